"""The first of the paper's two steps, and the defaults that scale with the data."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.objective import Scalar, fidelity, misfit, screen_box, sigma, sky_box, stack, unstack
from jaxcal.paper.cycles import count_samples, run_cycles
from jaxcal.paper.sky_steps import psf_transfer
from jaxcal.paper.state import Info, Plan, Settings, State, Warm
from jaxcal.priors import L1
from jaxcal.runtime.arithmetic import for_each_matrix, phasor, scaled

TOLERANCE = 0.2
_COUPLING = 0.05  # ν over the diagonal of HᴴH; the paper's ν = 1000 is about this on its point sources
_SIGNIFICANCE = 0.3
_THETA = 4.0  # standard deviations of a coefficient
_CENTRAL = 1.5  # the wide box's bound on a central coefficient, in mean gains
_LEEWAY = 0.5  # its default θ, likewise


class Table(NamedTuple):
    """The paper's ζ and its bounds τ for trusting the first image."""

    zeta: float
    low: float
    high: float


POINTS = Table(2e-2, 0.6, 0.9)
EXTENDED = Table(1e-2, 0.2, 1.1)


def initialise(measurement: Measurement, settings: Settings) -> tuple[State, Info | None]:
    """The state before the first cycle on `measurement`, and the record of step 1 if there was one."""
    scalar = measurement.direction_independent()
    modes = measurement.shape[2]
    table = POINTS if settings.prior is None or isinstance(settings.prior, L1) else EXTENDED
    phases, gain = first_gains(scalar)
    solved = (scalar.weight > 0).any(axis=(1, 3)).reshape(len(phases), -1, phases.shape[1]).any(axis=1)
    nu = _given(settings.nu, _COUPLING * misfit(scalar, scalar.vis) / solved.sum(dtype=gain.dtype) / gain**2)
    state = _first_state(scalar, settings, table, phases, gain, nu)
    if modes == 1:
        return state, None

    found, info = run_cycles(scalar, state, settings.cycles)
    theta = _given(settings.theta, _theta(scalar, found, modes, gain))
    central = (_CENTRAL + _LEEWAY * (settings.theta is None)) * gain
    box = screen_box(modes, theta, central if settings.box == "wide" else None)
    u1 = jnp.pad((found.u1 + sigma(found.u2)) / 2, [(0, 0)] * 3 + [(modes // 2,) * 2])
    u1 = u1 if settings.stefcal else box.project(u1)
    iterations, steps = (30, 0) if settings.stefcal else (10, 5)
    plan = replace(state.plan, screen_box=box, theta=theta, screen_iterations=iterations, screen_steps=steps)
    epsilon = trusted_image(scalar, found.epsilon, found.u1, found.u2, table)
    return State(epsilon, u1, sigma(u1), state.eta, nu, state.objective, found.warm, plan), info


def first_gains(scalar: Measurement) -> tuple[Complex[Array, "interval antenna"], Scalar]:
    """Phase factors from the leading eigenvector of data ∘ conj(model), and one amplitude for all antennas."""
    intervals, antennas, _ = scalar.shape
    model = scalar.predict(scalar.known, jnp.ones(scalar.shape, scalar.vis.dtype))
    products = (scaled(scalar.vis, scalar.weight) * model.conj()).reshape(intervals, -1, antennas, antennas).sum(axis=1)

    def leading(matrix: Array) -> Array:
        degree = abs(matrix).sum(axis=1)
        root = jnp.sqrt(jnp.where(degree > 0, degree, 1))
        vector = jnp.linalg.eigh(matrix / jnp.outer(root, root).astype(matrix.dtype))[1][:, -1]
        return jnp.where(degree > 0, phasor(jnp.angle(vector)), 0)

    # The data leave one phase an interval free: keep it continuous in time, and the gains near 1.
    def align(previous: Array, phases: Array) -> tuple[Array, Array]:
        turned = phases * phasor(-jnp.angle(((previous.conj() + 1e-3) * phases).sum()))
        return (jnp.where(phases == 0, previous, turned),) * 2

    phases = jax.lax.scan(align, jnp.zeros_like(products[0, 0]), for_each_matrix(leading, products))[1]
    phases = jnp.where(phases == 0, 1, phases)
    matched = (phases.conj()[..., None] * products * phases[:, None]).real.sum()
    return phases, jnp.where(matched > 0, jnp.sqrt(matched / misfit(scalar, model)), 1)


def trusted_image(scalar: Measurement, epsilon: Float[Array, "*sky"], u1: Array, u2: Array, table: Table) -> Array:
    """Step 1's ε, by the size of its visibilities against the known sky's: dropped, kept, or thresholded."""
    screens = unstack(u1), unstack(sigma(u2))
    forward = scalar.with_screens(*screens)
    known = misfit(scalar, scalar.predict(scalar.known, *screens))
    levels = jnp.append(jnp.sort(abs(epsilon), axis=None), jnp.inf)

    def above(place: Array) -> Array:
        return jnp.where(abs(epsilon) >= levels[place], epsilon, 0)

    def bisect(span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (span[0] + span[1]) // 2
        too_large = misfit(scalar, forward(above(middle))) > table.high**2 * known
        return jnp.where(too_large, middle + 1, span[0]), jnp.where(too_large, span[1], middle)

    last = jnp.int32(epsilon.size)
    first = jnp.where(misfit(scalar, forward(epsilon)) < table.low**2 * known, last, 0)
    return above(jax.lax.while_loop(lambda span: span[0] < span[1], bisect, (first, last))[0])


def _first_state(
    scalar: Measurement, settings: Settings, table: Table, phases: Array, gain: Scalar, nu: Scalar
) -> State:
    known = scalar.known
    one = jnp.ones_like(gain)
    wide = settings.box == "wide"
    # Data whose noise can be measured are real, and then so are the errors of the known sky.
    tolerance = _given(settings.tolerance, jnp.where(scalar.noise > 0, TOLERANCE * one, 0))
    image_noise = jnp.where(tolerance > 0, scalar.noise / jnp.sqrt(count_samples(scalar)) / gain**2, 0)
    theta = _given(settings.theta, 0 * one)
    theta = jnp.where(theta > 0, theta, _LEEWAY * (gain if wide else one))
    plan = Plan(
        screen_box=screen_box(1, theta, _CENTRAL * gain if wide else None),
        sky_box=sky_box(known, tolerance * abs(known) + 3 * image_noise),
        theta=theta,
        tolerance=tolerance,
        significance=one * (_SIGNIFICANCE if settings.eta is None else jnp.inf),
        convergence=_given(settings.convergence, table.zeta * one),
        prior=settings.prior,
        transfer=psf_transfer(scalar),
        screen_iterations=100,
        screen_steps=0 if settings.stefcal else 2,
        callback=settings.callback,
    )
    u1 = plan.screen_box.project(gain * stack(phases[..., None]))
    # A flat image alone would be invisible on a uv grid with no zero spacing, and stall the power iteration.
    leading = jnp.full_like(known, known.size**-0.5).at[tuple(side // 2 for side in known.shape)].add(1) / 2**0.5
    warm = Warm(() if settings.prior is None else settings.prior.start(known), leading)
    eta = _given(settings.eta, jnp.inf * one)
    nu = nu * (0 if settings.stefcal else 2)
    return State(jnp.zeros_like(known), u1, sigma(u1), eta, nu, jnp.inf * one, warm, plan)


def _theta(scalar: Measurement, state: State, modes: int, gain: Scalar) -> Scalar:
    """Screens of relative variance v leave about 2v of the data's power after step 1, on top of the noise."""
    residual = fidelity(scalar, state.epsilon, state.u1, state.u2)
    excess = jnp.maximum(residual - scalar.noise**2 * scalar.weight.sum(), 0.01 * residual) / misfit(scalar, scalar.vis)
    return _THETA * gain * jnp.sqrt(excess / 2 / (2 * (modes - 1)))


def _given(value: ArrayLike | None, default: Scalar) -> Scalar:
    return default if value is None else jnp.asarray(value, default.dtype)
