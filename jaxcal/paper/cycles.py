"""One cycle, and the loop of them as one `lax.scan` with early stopping."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.objective import Scalar, Stack, fidelity, misfit, objective
from jaxcal.paper.screen_steps import alternate, stefcal
from jaxcal.paper.sky_steps import sensitivity, sky_steps
from jaxcal.paper.state import Info, State

_SCREEN_TOLERANCE = 1e-6  # the paper's ξ_U


def cycle(measurement: Measurement, state: State) -> tuple[State, Info]:
    """Screens, then sky. η only ever falls, so with `screen_steps` > 0 the objective never rises."""
    plan = state.plan
    samples = count_samples(measurement)
    # Weights come at any scale, and single precision holds the squares of the curvatures only near this one.
    level = misfit(measurement, measurement.vis) / samples
    level = jnp.where(level > 0, level, 1)
    scaled = measurement.replace(weight=measurement.weight / level)

    u1, u2 = _screens(scaled, state._replace(nu=state.nu / level))
    variance = fidelity(scaled, state.epsilon, u1, u2) / samples
    eta = jnp.fmin(state.eta, plan.significance * 2 * level * jnp.sqrt(variance * sensitivity(scaled, u1)))
    epsilon, warm, left = sky_steps(
        scaled, state.epsilon, state.warm, u1, u2, eta / level, plan.prior, plan.sky_box, plan.transfer
    )
    if plan.callback:
        jax.debug.callback(plan.callback, left / samples)

    value = objective(measurement, epsilon, u1, u2, eta=eta, nu=state.nu, prior=plan.prior)
    finite = jnp.isfinite(value)
    converged = abs(value - state.objective) < plan.convergence * value
    new = jax.tree.map(partial(jnp.where, finite), State(epsilon, u1, u2, eta, state.nu, value, warm, plan), state)
    return new, Info(new.objective, new.eta, finite.astype(jnp.int32), converged, ~finite)


def run_cycles(measurement: Measurement, state: State, cycles: int, start: Info | None = None) -> tuple[State, Info]:
    """At most `cycles`, and none after a `start` that diverged."""
    Carry = tuple[State, Info, Bool[Array, ""]]

    def advance(carry: Carry) -> Carry:
        state, info = cycle(measurement, carry[0])
        return state, info._replace(cycles=carry[1].cycles + info.cycles), jnp.bool_(True)

    def masked(carry: tuple[State, Info], _: None) -> tuple[tuple[State, Info], tuple[Scalar, Scalar]]:
        # A loop of one pass or none: under `vmap` a `cond` would go on computing after every solve had stopped.
        stopped = carry[1].converged | carry[1].diverged
        state, info, _stopped = jax.lax.while_loop(lambda inner: ~inner[2], advance, (*carry, stopped))
        return (state, info), (info.objective, info.eta)

    no = jnp.bool_(False)
    first = Info(state.objective, state.eta, jnp.int32(0), no, start.diverged if start else no)
    (state, last), (values, etas) = jax.lax.scan(masked, (state, first), length=cycles)
    return state, last._replace(objective=values, eta=etas, start=start)


def count_samples(measurement: Measurement) -> Scalar:
    """The unflagged entries of the visibility matrices; at least 1."""
    return jnp.maximum((measurement.weight > 0).sum(dtype=measurement.weight.dtype), 1)


def _screens(measurement: Measurement, state: State) -> tuple[Stack, Stack]:
    Carry = tuple[Int[Array, ""], Stack, Stack, Scalar]
    plan = state.plan
    design = measurement.with_sky(measurement.known + state.epsilon)

    def step(carry: Carry) -> Carry:
        done, u1, u2, _ = carry
        if plan.screen_steps:
            new = alternate(measurement, design, u1, u2, state.nu, plan.screen_box, plan.screen_steps)
        else:
            new = stefcal(measurement, design, u1, state.nu, done % 2 == 1)
        moves = [
            jnp.linalg.norm(a - b, axis=(-2, -1)) / jnp.linalg.norm(a, axis=(-2, -1))
            for a, b in zip(new, (u1, u2), strict=True)
        ]
        return done + 1, *new, jnp.nanmax(jnp.stack(moves))

    start = jnp.int32(0), state.u1, state.u2, jnp.ones((), state.u1.dtype)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < plan.screen_iterations) & (carry[3] >= _SCREEN_TOLERANCE), step, start
    )[1:3]
