"""Forward-backward steps on the sky with the screens fixed.

The operator is dear, so only every `exact_every`-th step takes the exact gradient of h. The steps between
correct it with the PSF, and an exact line search over each such run keeps the objective from rising.
Without a PSF these are the paper's steps as written.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from jaxcal.fourier.operators.interface import Visibilities
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.objective import Box, Scalar, Stack, misfit, penalty, proximal, sigma, unstack
from jaxcal.paper.state import Warm
from jaxcal.priors import Prior
from jaxcal.runtime.arithmetic import power, scaled

Flux = Float[Array, "*sky"]
Transfer = Float[Array, "v u"]
_POWER_ITERATIONS = 4  # a cycle, each cycle going on from the last
_STEP = 1.8
_TOLERANCE = 1e-5  # the paper's ξ_ε


def sensitivity(measurement: Measurement, u1: Stack) -> Scalar:
    """Σ weight · |d_a|² |d_b|², averaged over a period of the screens: half of h's curvature in one pixel."""
    gain = power(measurement.per_sample(unstack(u1))).sum(axis=-1)
    return (measurement.weight * gain[..., None] * gain[..., None, :]).sum()


def psf_transfer(scalar: Measurement) -> Transfer | None:
    """For `_blur`: the transform of h's curvature about the middle pixel, scaled to a peak of 1. None for a list."""
    if scalar.known.ndim != 2:
        return None
    ny, nx = scalar.known.shape
    forward = scalar.with_screens(jnp.ones(scalar.shape, scalar.vis.dtype))
    point = jnp.zeros_like(scalar.known).at[ny // 2, nx // 2].set(1)
    psf = jax.grad(lambda sky: misfit(scalar, forward(sky)))(point)
    psf *= jnp.asarray(np.outer(_taper(ny), _taper(nx)), psf.dtype) / psf[ny // 2, nx // 2]
    padded = jnp.zeros(_padded_shape((ny, nx)), psf.dtype).at[:ny, :nx].set(psf)
    return jnp.maximum(jnp.fft.rfft2(jnp.roll(padded, (-(ny // 2), -(nx // 2)), (0, 1))).real, 0)


def sky_steps(
    measurement: Measurement,
    epsilon: Flux,
    warm: Warm,
    u1: Stack,
    u2: Stack,
    eta: Scalar,
    prior: Prior | None,
    box: Box,
    transfer: Transfer | None,
    steps: int = 1000,
    exact_every: int = 50,
) -> tuple[Flux, Warm, Scalar]:
    """At most `steps`, the paper's J_ε, within `box`. Also returns h."""
    Carry = tuple[Array, Flux, Any, Visibilities, Array]
    screens = unstack(u1), unstack(sigma(u2))
    forward = measurement.with_screens(*screens)
    known = measurement.known

    def gradient(residual: Visibilities) -> Flux:
        return jax.grad(lambda change: misfit(measurement, residual + forward(change)))(jnp.zeros_like(known))

    def sharpen(vector: Flux, _: None) -> tuple[Flux, Scalar]:
        image = gradient(forward(vector))
        return image / jnp.linalg.norm(image), jnp.linalg.norm(image)

    leading, norms = jax.lax.scan(sharpen, warm.leading, length=_POWER_ITERATIONS)
    if transfer is None:
        length = _STEP / norms[-1]
        exact_every = 1
    else:
        transfer = 2 * sensitivity(measurement, u1) * transfer
        length = _STEP / jnp.maximum(norms[-1], transfer.max())

    def run(carry: Carry) -> Carry:
        done, anchor, dual, residual, _ = carry
        exact = gradient(residual)

        def step(inner: tuple[Flux, Any], _: None) -> tuple[tuple[Flux, Any], Scalar]:
            point, dual = inner
            slope = exact if transfer is None else exact + _blur(point - anchor, transfer)
            new, dual = proximal(known, point - length * slope, length * eta, box, prior, dual)
            return (new, dual), jnp.linalg.norm(new - point)

        (point, dual), moves = jax.lax.scan(step, (anchor, dual), length=exact_every)
        change = forward(point - anchor)
        slope = (exact * (point - anchor)).sum() + eta * (penalty(known, point, prior) - penalty(known, anchor, prior))
        bend = misfit(measurement, change)
        share = jnp.where(slope + bend < 0, 1, jnp.clip(-slope / jnp.where(bend > 0, 2 * bend, 1), 0, 1))
        point = anchor + share * (point - anchor)
        settled = share * moves[-1] <= _TOLERANCE * jnp.linalg.norm(point)
        return done + exact_every, point, dual, residual + share.astype(change.dtype) * change, settled

    residual = measurement.predict(known + epsilon, *screens) - measurement.vis
    start = jnp.int32(0), epsilon, warm.prox, residual, jnp.bool_(False)
    _, epsilon, dual, residual, _ = jax.lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[-1], run, start)
    return epsilon, Warm(dual, leading), misfit(measurement, residual)


def _padded_shape(shape: tuple[int, ...]) -> list[int]:
    """Large enough to convolve with a PSF of the image's own size without wrapping."""
    return [next_fast_len(side * 3 // 2 + 1, real=True) for side in shape]


def _blur(image: Float[Array, "y x"], transfer: Transfer) -> Float[Array, "y x"]:
    padded = _padded_shape(image.shape)
    return jnp.fft.irfft2(scaled(jnp.fft.rfft2(image, padded), transfer), padded)[: image.shape[0], : image.shape[1]]


def _taper(size: int) -> Float[np.ndarray, " pixel"]:
    """Ends the PSF smoothly. It is an autocorrelation, so it keeps the PSF's transform from turning negative."""
    arch = np.sin(np.pi * (np.arange(size // 2 + 1) + 0.5) / (size // 2 + 1))
    return np.correlate(arch, arch, "full")[:size] / (arch @ arch)
