"""The cycle loop, as one compiled `lax.scan` with masked early stopping."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcal.objective import Box, Scalar, Stack, coupling, sigma, unstack
from jaxcal.operators.arithmetic import power
from jaxcal.priors import Prior
from jaxcal.runtime import progress
from jaxcal.solvers.measurement import Measurement
from jaxcal.solvers.paper.screen_steps import alternate, stefcal
from jaxcal.solvers.paper.sky_steps import SkyState, sensitivity, sky_steps

_SCREEN_TOLERANCE = 1e-6  # the paper's ξ_U


@dataclass(frozen=True)
class Counts:
    """Attributes:
    screen_iterations: J_cyc − 1.
    screen_steps: J_U; 0 solves each antenna's problem exactly, as StEFCal does.
    sky_steps: J_ε.
    """

    cycles: int
    screen_iterations: int
    screen_steps: int
    sky_steps: int = 1000
    exact_every: int = 50
    progress: bool = False


class Constants(NamedTuple):
    """Attributes:
    significance: η follows the residual down, to this many times the noise of h's gradient.
    zeta: Stop when a cycle changes the objective by less than this fraction.
    sky_box: On the whole sky, x_o + ε.
    """

    nu: Scalar
    significance: Scalar
    zeta: Scalar
    screen_box: Box
    sky_box: Box
    prior: Prior
    transfer: Float[Array, "v u"]


class Iterate(NamedTuple):
    sky: SkyState
    u1: Stack
    u2: Stack
    eta: Scalar


class Outcome(NamedTuple):
    """Attributes:
    objective: After each cycle; NaN for those that did not run.
    """

    iterate: Iterate
    objective: Float[Array, " cycle"]
    converged: Bool[Array, ""]
    diverged: Bool[Array, ""]


@partial(jax.jit, static_argnames="counts")
def run_cycles(measurement: Measurement, start: Iterate, constants: Constants, counts: Counts) -> Outcome:
    """Alternate between screens and sky. η only ever falls, so with `screen_steps` > 0 the objective never rises."""
    samples = (measurement.weight > 0).sum(dtype=measurement.weight.dtype)

    def cycle(iterate: Iterate) -> tuple[Iterate, Scalar]:
        view = measurement._operator.view(measurement._flux(iterate.sky.sky))
        u1, u2 = _screens(measurement, view, iterate, constants, counts)
        model = measurement._operator.correlate(
            view, measurement._gains(unstack(u1)), measurement._gains(unstack(sigma(u2)))
        )
        variance = (measurement.weight * power(model - measurement.vis)).sum() / samples
        eta = jnp.fmin(iterate.eta, constants.significance * 2 * jnp.sqrt(variance * sensitivity(measurement, u1)))
        sky, misfit = sky_steps(
            measurement, iterate.sky, u1, u2, eta, constants.prior, constants.sky_box, constants.transfer,
            counts.sky_steps, counts.exact_every,
        )  # fmt: skip
        if counts.progress:
            jax.debug.callback(progress.advance, misfit / samples)
        return Iterate(sky, u1, u2, eta), misfit + eta * constants.prior.value(sky.sky) + constants.nu * coupling(
            u1, u2
        )

    def masked(carry: Outcome, _: None) -> tuple[Outcome, Scalar]:
        stopped = carry.converged | carry.diverged
        iterate, value = jax.lax.cond(stopped, lambda same: (same, carry.objective), cycle, carry.iterate)
        finite = jnp.isfinite(value) & ~carry.diverged
        iterate = jax.tree.map(lambda new, old: jnp.where(finite, new, old), iterate, carry.iterate)
        converged = carry.converged | (abs(value - carry.objective) < constants.zeta * value)
        return Outcome(iterate, value, converged, ~finite), jnp.where(stopped, jnp.nan, value)

    first = Outcome(start, jnp.full((), jnp.inf, samples.dtype), jnp.bool_(False), jnp.bool_(False))
    last, history = jax.lax.scan(masked, first, length=counts.cycles)
    return last._replace(objective=history)


def _screens(
    measurement: Measurement, view: object, iterate: Iterate, constants: Constants, counts: Counts
) -> tuple[Stack, Stack]:
    Carry = tuple[Int[Array, ""], Stack, Stack, Scalar]

    def step(carry: Carry) -> Carry:
        done, u1, u2, _ = carry
        if counts.screen_steps:
            new = alternate(measurement, view, u1, u2, constants.nu, constants.screen_box, counts.screen_steps)
        else:
            new = stefcal(measurement, view, u1, constants.nu, done % 2 == 1)
        moves = [
            jnp.linalg.norm(a - b, axis=(-2, -1)) / jnp.linalg.norm(a, axis=(-2, -1))
            for a, b in zip(new, (u1, u2), strict=True)
        ]
        return done + 1, *new, jnp.nanmax(jnp.stack(moves))

    start = jnp.int32(0), iterate.u1, iterate.u2, jnp.ones((), iterate.u1.dtype)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < counts.screen_iterations) & (carry[3] >= _SCREEN_TOLERANCE), step, start
    )[1:3]
