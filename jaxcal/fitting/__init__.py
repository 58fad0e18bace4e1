"""A whole solve as one pure function, which `jit`, `vmap` and `grad` go through.

It minimises h/2 plus the priors of a `ScreenModel` and a `SkyModel`. Where the weights are inverse variances,
that is the negative log posterior.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.fitting.curvature import apply_blocks, diagonal_blocks, gauss_newton, hessian, solve
from jaxcal.fitting.posterior import Fit, Parameters, cost, flux_of, predict
from jaxcal.fitting.result import assemble
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.fourier.planning.preparation import prepare
from jaxcal.io.scratch import spill_to_disk
from jaxcal.models import ScreenModel, SkyModel
from jaxcal.objective import Scalar, misfit
from jaxcal.options import Options
from jaxcal.runtime.newton import add, dot

__all__ = ["Fit", "Parameters", "cost", "fit", "flux_errors", "predict", "to_result"]

_Problem = tuple[Measurement, ScreenModel, SkyModel]


@partial(jax.jit, static_argnames="steps")
def fit(
    measurement: Measurement, screens: ScreenModel, sky: SkyModel, start: Parameters | None = None, *, steps: int = 100
) -> Fit:
    """At most `steps` projected Gauss-Newton steps from `start`, or from zeros.

    First derivatives of the result, with respect to any array of the measurement or the models, come from the
    implicit function theorem, so their memory does not grow with the steps. They hold while the parameters at
    their bounds stay there.
    """
    if measurement.shape[2] != len(measurement.position) or measurement.known.ndim != 1:
        raise InputError("this measurement is for Fourier screens; call jaxcal.measure without a support")
    dtype = measurement.weight.dtype
    problem: _Problem = jax.tree.map(
        lambda leaf: leaf if leaf.dtype.kind != "f" else leaf.astype(dtype), (measurement, screens, sky)
    )
    if start is None:
        start = Parameters(jnp.zeros(jnp.shape(sky.rms)), jnp.zeros((*measurement.shape[:2], *jnp.shape(screens.rms))))
    fixed, start = jax.lax.stop_gradient((problem, Parameters._make(part.astype(dtype) for part in start)))
    found, converged = _minimise(*fixed, start, steps)

    # A Newton step from the solution is zero, and its derivative is the solution's. What a bound holds moves with it.
    free = found.sky > fixed[2].lower
    curvature = hessian(*fixed, found), diagonal_blocks(*fixed, found)
    found = found._replace(sky=jnp.where(found.sky == fixed[2].lower, problem[2].lower, found.sky))
    gradient = jax.grad(partial(cost, *problem))(found)
    change = jax.tree.map(lambda leaf: leaf - jax.lax.stop_gradient(leaf), gradient)
    found = add(found, -1.0, solve(*curvature, free, change))
    return Fit(found, flux_of(problem[0], problem[2], found.sky), cost(*problem, found), converged)


@jax.jit
def flux_errors(
    measurement: Measurement, screens: ScreenModel, sky: SkyModel, result: Fit
) -> Float[Array, "*channel pixel"]:
    """One standard deviation of each of `result.flux`, with the screens marginalised.

    It is the Laplace approximation, from one conjugate-gradient solve with the exact Hessian for each flux, and
    needs weights that are inverse variances. A flux that its bound holds gets 0.
    """
    found = result.parameters
    free = found.sky > sky.lower
    curvature = hessian(measurement, screens, sky, found), diagonal_blocks(measurement, screens, sky, found)

    def variance(row: Array) -> Scalar:
        return (row * solve(*curvature, free, Parameters(row, jnp.zeros_like(found.screens))).sky).sum()

    rows = jax.jacfwd(partial(flux_of, measurement, sky))(found.sky).reshape(-1, len(found.sky))
    return jnp.sqrt(jax.lax.map(variance, rows)).reshape(result.flux.shape)


def to_result(
    measurement: Measurement,
    screens: ScreenModel,
    sky: SkyModel,
    result: Fit,
    observation: VisibilitySource,
    known: Sky,
    *,
    side: int = 33,
) -> Result:
    """One fit as `jaxcal.save`, `predict`, `write_columns` and the plots take it. This cannot be traced.

    Args:
        observation, known: What `jaxcal.measure` was given.
        side: The logarithm of each screen is stored at side × side points over the image, and interpolated.
    """
    if jnp.ndim(result.cost) or not jnp.isfinite(result.cost):
        raise InputError("this is a batch of fits, or one whose cost is not finite; give one good fit")
    if not isinstance(side, int) or not 2 <= side <= 513:
        raise InputError(f"side is {side!r}; give a whole number from 2 to 513")
    double = measurement.weight.dtype.itemsize == 8
    solint = len(measurement.vis) // measurement.shape[0]
    options = Options(method="paper", support=1, solint=solint, precision="double" if double else "single")
    with jax.enable_x64(double):
        return assemble(prepare(observation, known, options, spill_to_disk)[0], measurement, screens, sky, result, side)


def _minimise(
    measurement: Measurement, screens: ScreenModel, sky: SkyModel, start: Parameters, steps: int
) -> tuple[Parameters, Bool[Array, ""]]:
    """Levenberg-Marquardt, damped with the diagonal blocks, until the step that remains is lost in rounding."""
    problem = measurement, screens, sky
    Carry = tuple[Array, Parameters, Scalar, Array]
    eps = jnp.finfo(start.sky.dtype).eps
    power_of_data = misfit(measurement, measurement.vis)

    def step(carry: Carry) -> Carry:
        count, point, damping, _ = carry
        value, gradient = jax.value_and_grad(partial(cost, *problem))(point)
        free = (point.sky > sky.lower) | (gradient.sky < 0)
        blocks = diagonal_blocks(*problem, point)
        matrix = gauss_newton(*problem, point)

        def damped(vector: Parameters) -> Parameters:
            return add(matrix(vector), damping, apply_blocks(blocks, vector))

        move = solve(damped, blocks, free, gradient, 1e-3)
        trial = add(point, -1.0, move)
        trial = trial._replace(sky=jnp.maximum(trial.sky, sky.lower))
        rounding = 10 * eps * jnp.sqrt(jnp.abs(value) * power_of_data)
        better = cost(*problem, trial) <= value + rounding
        done = (dot(gradient, move) <= eps**0.5 * rounding + eps**2 * power_of_data * 100) & (damping < 1e-4)
        point = jax.tree.map(partial(jnp.where, better), trial, point)
        return count + 1, point, jnp.where(better, damping / 5, jnp.maximum(damping * 10, 1e-6)), done

    first = (
        jnp.int32(0),
        start._replace(sky=jnp.maximum(start.sky, sky.lower)),
        jnp.full((), 0.1, eps.dtype),
        jnp.bool_(False),
    )
    _, found, _, converged = jax.lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[3], step, first)
    return found, converged
