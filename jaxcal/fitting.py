"""A whole solve as one pure function, which `jit`, `vmap` and `grad` go through.

It minimises h/2 plus the priors of a `ScreenModel` and a `SkyModel`. Where the weights are inverse variances,
that is the negative log posterior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from jaxcal.errors import InputError
from jaxcal.models import ScreenModel, SkyModel
from jaxcal.operators.arithmetic import einsum, for_each_matrix, gram, power
from jaxcal.operators.interface import Visibilities, adjoint_of
from jaxcal.solvers.measurement import Measurement

__all__ = ["Fit", "Parameters", "cost", "fit", "flux_errors", "predict"]

Scalar = Float[Array, ""]
_CG_STEPS = 500


class Parameters(NamedTuple):
    sky: Float[Array, " parameter"]
    screens: Float[Array, "interval antenna screen_parameter"]


class Fit(NamedTuple):
    """Attributes:
    flux: The sky model's value.
    converged: If not, neither the parameters nor gradients through them can be trusted.
    """

    parameters: Parameters
    flux: Float[Array, "*channel pixel"]
    cost: Scalar
    converged: Bool[Array, ""]


Linear = Callable[[Parameters], Parameters]
_Problem = tuple[Measurement, ScreenModel, SkyModel]


def predict(measurement: Measurement, screens: ScreenModel, sky: SkyModel, parameters: Parameters) -> Visibilities:
    """The model's visibilities."""
    gains = jax.vmap(jax.vmap(partial(_screen, measurement, screens)))(parameters.screens)
    return measurement.predict(_flux(measurement, sky, parameters.sky), gains.swapaxes(1, 2))


def cost(measurement: Measurement, screens: ScreenModel, sky: SkyModel, parameters: Parameters) -> Scalar:
    """What `fit` minimises, within the sky's bounds."""
    residual = predict(measurement, screens, sky, parameters) - measurement.vis
    priors = _dot(parameters, _times(_precision(screens, sky), parameters)) / 2 + (sky.slope * parameters.sky).sum()
    return (measurement.weight * power(residual)).sum() / 2 + priors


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

    # A Newton step from the solution is zero, and its derivative is the solution's.
    free = found.sky > fixed[2].lower
    gradient = jax.grad(partial(cost, *problem))(found)
    change = jax.tree.map(lambda leaf: leaf - jax.lax.stop_gradient(leaf), gradient)
    found = _add(found, -1.0, _solve(_hessian(*fixed, found), _preconditioner(*fixed, found, free), free, change))
    return Fit(found, _flux(problem[0], problem[2], found.sky), cost(*problem, found), converged)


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
    hessian, precondition = (
        _hessian(measurement, screens, sky, found),
        _preconditioner(measurement, screens, sky, found, free),
    )

    def variance(row: Array) -> Scalar:
        return (row * _solve(hessian, precondition, free, Parameters(row, jnp.zeros_like(found.screens))).sky).sum()

    rows = jax.jacfwd(partial(_flux, measurement, sky))(found.sky).reshape(-1, len(found.sky))
    return jnp.sqrt(jax.lax.map(variance, rows)).reshape(result.flux.shape)


def _minimise(
    measurement: Measurement, screens: ScreenModel, sky: SkyModel, start: Parameters, steps: int
) -> tuple[Parameters, Bool[Array, ""]]:
    """Levenberg-Marquardt, damped with the diagonal blocks, until the step that remains is lost in rounding."""
    problem = measurement, screens, sky
    Carry = tuple[Array, Parameters, Scalar, Array]
    eps = jnp.finfo(start.sky.dtype).eps
    power_of_data = (measurement.weight * power(measurement.vis)).sum()

    def step(carry: Carry) -> Carry:
        count, point, damping, _ = carry
        value, gradient = jax.value_and_grad(partial(cost, *problem))(point)
        free = (point.sky > sky.lower) | (gradient.sky < 0)
        blocks, gauss_newton = _blocks(*problem, point), _gauss_newton(*problem, point)

        def damped(vector: Parameters) -> Parameters:
            return _add(gauss_newton(vector), damping, _apply(blocks, vector))

        move = _solve(damped, _inverse(blocks, free), free, gradient, 1e-3)
        trial = _add(point, -1.0, move)
        trial = trial._replace(sky=jnp.maximum(trial.sky, sky.lower))
        rounding = 10 * eps * jnp.sqrt(jnp.abs(value) * power_of_data)
        better = cost(*problem, trial) <= value + rounding
        done = (_dot(gradient, move) <= eps**0.5 * rounding + eps**2 * power_of_data * 100) & (damping < 1e-4)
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


def _screen(measurement: Measurement, screens: ScreenModel, parameters: Array) -> Array:
    gains = screens.function(parameters, measurement.position, measurement.frequency)
    return jnp.broadcast_to(gains, (len(measurement.frequency), len(measurement.position))).astype(
        measurement.vis.dtype
    )


def _flux(measurement: Measurement, sky: SkyModel, parameters: Array) -> Array:
    return sky.function(parameters, measurement.known, measurement.frequency)


def _precision(screens: ScreenModel, sky: SkyModel) -> Parameters:
    return Parameters(jnp.asarray(sky.rms) ** -2, jnp.asarray(screens.rms) ** -2)


def _hessian(measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters) -> Linear:
    return jax.linearize(jax.grad(partial(cost, measurement, screens, sky)), point)[1]


def _gauss_newton(measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters) -> Linear:
    def model(*parameters: Array) -> Visibilities:
        return predict(measurement, screens, sky, Parameters(*parameters))

    forward, backward = jax.linearize(model, *point)[1], adjoint_of(model, *point)
    precision = _precision(screens, sky)
    return lambda vector: _add(
        Parameters(*backward(measurement.weight * forward(*vector))), 1.0, _times(precision, vector)
    )


def _blocks(measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters) -> Parameters:
    """The Gauss-Newton matrix's block for the sky, and for each antenna in each interval."""
    screen, operator = partial(_screen, measurement, screens), measurement._operator
    gains = measurement._gains(jax.vmap(jax.vmap(screen))(point.screens).swapaxes(1, 2))
    flux, slope = (
        f(point.sky) for f in (partial(_flux, measurement, sky), jax.jacfwd(partial(_flux, measurement, sky)))
    )
    planes = measurement._flux(flux)

    by_gain = jnp.repeat(jax.vmap(jax.vmap(jax.jacfwd(screen)))(point.screens), measurement._solint, axis=0)
    design = einsum("tcabk,tackp->tcabp", operator.design(operator.view(planes), gains), by_gain)
    antennas = 2 * gram(design, measurement.weight).real.reshape(
        len(point.screens), -1, *design.shape[2:3], *2 * design.shape[-1:]
    ).sum(axis=1)

    unit = operator.design(operator.view(measurement._spectra), gains) * gains[:, :, :, None]
    pixels = unit[..., len(measurement._listed) :].swapaxes(0, 1).reshape(len(planes), -1, flux.shape[-1])
    by_channel = gram(pixels, measurement.weight.swapaxes(0, 1).reshape(len(planes), -1)).real
    slope = jnp.broadcast_to(slope, (len(planes), *slope.shape[-2:]))
    precision = _precision(screens, sky)
    own = einsum("ckp,ckl,clq->pq", slope, by_channel, slope) + jnp.diag(precision.sky)
    return Parameters(own, antennas + jnp.diag(precision.screens))


def _preconditioner(
    measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters, free: Array
) -> Linear:
    return _inverse(_blocks(measurement, screens, sky, point), free)


def _inverse(blocks: Parameters, free: Array) -> Linear:
    def invert(matrix: Array) -> Array:
        diagonal = jnp.diag(matrix)
        return jnp.linalg.inv(matrix + jnp.diag(jnp.where(diagonal > 0, 1e-6 * diagonal, 1)))

    antennas = for_each_matrix(invert, blocks.screens.reshape(-1, *blocks.screens.shape[2:]))
    return partial(
        _apply, Parameters(invert(blocks.sky * free * free[:, None]), antennas.reshape(blocks.screens.shape))
    )


def _solve(
    matrix: Linear, precondition: Linear, free: Array, right: Parameters, tolerance: float | None = None
) -> Parameters:
    """matrix⁻¹ · right, on the screens and the free parameters of the sky."""

    def within(vector: Parameters) -> Parameters:
        return vector._replace(sky=vector.sky * free)

    def restricted(vector: Parameters) -> Parameters:
        product = matrix(within(vector))
        return product._replace(sky=jnp.where(free, product.sky, vector.sky))

    tolerance = tolerance or float(jnp.finfo(right.sky.dtype).eps) ** 0.7
    return within(cg(restricted, within(right), M=precondition, tol=tolerance, maxiter=_CG_STEPS)[0])


def _apply(blocks: Parameters, vector: Parameters) -> Parameters:
    return jax.tree.map(lambda block, part: (block * part[..., None, :]).sum(axis=-1), blocks, vector)


def _times(a: Parameters, b: Parameters) -> Parameters:
    return jax.tree.map(jnp.multiply, a, b)


def _add(a: Parameters, factor: Scalar | float, b: Parameters) -> Parameters:
    return jax.tree.map(lambda first, second: first + factor * second, a, b)


def _dot(a: Parameters, b: Parameters) -> Scalar:
    return (a.sky * b.sky).sum() + (a.screens * b.screens).sum()
