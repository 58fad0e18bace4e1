"""Forward-backward steps on the sky with the screens fixed.

The operator is dear, so only every `exact_every`-th step takes the exact gradient of h. The steps between
correct it with the PSF, and an exact line search over each such run keeps the objective from rising.
With `exact_every` = 1 these are the paper's steps as written.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcal.imaging.dirty import blur
from jaxcal.objective import Box, Scalar, Stack, sigma, unstack
from jaxcal.operators.arithmetic import power
from jaxcal.operators.interface import Visibilities
from jaxcal.priors import Prior
from jaxcal.solvers.measurement import Measurement

Image = Float[Array, "y x"]
_POWER_ITERATIONS = 4  # a cycle, each cycle going on from the last
_STEP = 1.8
_TOLERANCE = 1e-5  # the paper's ξ_ε


class SkyState(NamedTuple):
    """Attributes:
    sky: x_o + ε.
    warm: The prior's warm start.
    leading: The running estimate of GF's leading singular vector.
    """

    sky: Image
    warm: Any
    leading: Image


def sensitivity(measurement: Measurement, u1: Stack) -> Scalar:
    """Σ weight · |d_a|² |d_b|², averaged over a period of the screens: half of h's curvature in one pixel."""
    gain = power(measurement._gains(unstack(u1))).sum(axis=-1)
    return (measurement.weight * gain[..., None] * gain[..., None, :]).sum()


def sky_steps(
    measurement: Measurement,
    state: SkyState,
    u1: Stack,
    u2: Stack,
    eta: Scalar,
    prior: Prior,
    box: Box,
    transfer: Float[Array, "v u"],
    steps: int,
    exact_every: int,
) -> tuple[SkyState, Scalar]:
    """At most `steps` steps within `box`, a box on the whole sky. Also returns h."""
    operator, weight = measurement._operator, measurement.weight
    kernel = operator.kernel(measurement._gains(unstack(u1)), measurement._gains(unstack(sigma(u2))))

    def forward(sky: Image, listed: float = 0.0) -> Visibilities:
        return operator.apply(kernel, measurement._flux(sky, listed))

    def misfit(residual: Visibilities) -> Scalar:
        return (weight * power(residual)).sum()

    def gradient(residual: Visibilities) -> Image:
        return jax.grad(lambda change: misfit(residual + forward(change)))(jnp.zeros_like(state.sky))

    def sharpen(vector: Image, _: None) -> tuple[Image, Scalar]:
        image = jax.grad(lambda sky: misfit(forward(sky)))(vector)
        return image / jnp.linalg.norm(image), jnp.linalg.norm(image)

    leading, norms = jax.lax.scan(sharpen, state.leading, length=_POWER_ITERATIONS)
    transfer = 2 * sensitivity(measurement, u1) * transfer
    length = _STEP / jnp.maximum(norms[-1], transfer.max())

    def run(carry: tuple[Array, Image, Any, Visibilities, Array]) -> tuple[Array, Image, Any, Visibilities, Array]:
        done, anchor, warm, residual, _ = carry
        exact = gradient(residual)

        def step(inner: tuple[Image, Any], _: None) -> tuple[tuple[Image, Any], Scalar]:
            sky, warm = inner
            moved = sky - length * (exact + blur(sky - anchor, transfer))
            new, warm = prior.prox(moved, length * eta, box.lower, box.upper, warm)
            return (new, warm), jnp.linalg.norm(new - sky)

        (sky, warm), moves = jax.lax.scan(step, (anchor, warm), length=exact_every)
        change = forward(sky - anchor)
        slope = (exact * (sky - anchor)).sum() + eta * (prior.value(sky) - prior.value(anchor))
        bend = misfit(change)
        share = jnp.where(slope + bend < 0, 1, jnp.clip(-slope / jnp.where(bend > 0, 2 * bend, 1), 0, 1))
        sky = anchor + share * (sky - anchor)
        settled = share * moves[-1] <= _TOLERANCE * jnp.linalg.norm(sky - measurement.known)
        return done + exact_every, sky, warm, residual + share * change, settled

    start = jnp.int32(0), state.sky, state.warm, forward(state.sky, 1.0) - measurement.vis, jnp.bool_(False)
    _, sky, warm, residual, _ = jax.lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[-1], run, start)
    return SkyState(sky, warm, leading), misfit(residual)
