"""Work on the sky alone, with the PSF standing in for the operator between exact residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real
from scipy.spatial import KDTree

from jaxcal.fourier.dirty import blur
from jaxcal.imaging.restoring import Image
from jaxcal.priors import Prior

_CANDIDATES = 8192
_DEPTH = 0.03  # of the first peak; the PSF is no better a model of the operator than that
_COMPANION = 0.01  # of its peak
_NEIGHBOURHOOD = 2.5  # pixels
_BRIGHTEST = 10
_LOOP_GAIN = 0.7
_PROXIMAL_STEPS = 150


class Proposal(NamedTuple):
    """Pixels that the residual asks for, their likely fluxes, and the residual power that they would explain."""

    pixels: Int[np.ndarray, " pixel"]
    flux: Float[np.ndarray, " pixel"]
    explained: float


def propose(
    residual: Image, correlation: Float[np.ndarray, "v u"], model: Image, threshold: float, most: int
) -> Proposal:
    """Greedy coordinate descent with positivity, as in Clark's CLEAN, until `most` new pixels are lit."""
    values, current = residual.ravel(), model.ravel()
    threshold = max(threshold, _DEPTH * float(np.abs(values).max()))
    pixels = np.flatnonzero(values > threshold / 2)
    if len(pixels) > _CANDIDATES:
        pixels = pixels[np.argpartition(values[pixels], -_CANDIDATES)[-_CANDIDATES:]]
    pixels = np.union1d(pixels, np.flatnonzero(current))
    y, x = np.unravel_index(pixels, residual.shape)
    remaining, flux, new = values[pixels].astype(float), np.abs(current[pixels]), current[pixels] == 0
    before, lit = flux.copy(), 0
    for _ in range(10 * most if len(pixels) else 0):
        wanted = np.maximum(_LOOP_GAIN * remaining, -flux)
        best = np.abs(wanted).argmax()
        if abs(wanted[best]) < _LOOP_GAIN * threshold or lit >= most:
            break
        lit += new[best] and flux[best] == 0
        flux[best] += wanted[best]
        remaining -= wanted[best] * correlation[y - y[best], x - x[best]]
    chosen = new & (flux > 0)
    return Proposal(pixels[chosen], flux[chosen], float((flux - before) @ (values[pixels] + remaining)))


def around_resolved_peaks(model: Image, unknown: np.ndarray, threshold: float) -> Proposal:
    """The 3 × 3 pixels about each new peak that is wider than a pixel, credited with the peak's flux.

    A peak counts as wide if it has a companion, or if most of the brightest peaks have one.
    Screens can mimic most of a source's width, so the residual never asks for these pixels: it points farther
    out. Only a joint step, given all of them at no charge, can tell the true shape.
    """
    padded, (y, x) = np.pad(model, 2), np.nonzero(model > threshold)
    steps = np.arange(5)
    around = padded[y[:, None, None] + steps[:, None], x[:, None, None] + steps]
    peaks = np.flatnonzero(around[:, 1:4, 1:4].max(axis=(1, 2), initial=0) == model[y, x])
    peaks = peaks[np.argsort(-model[y, x][peaks], kind="stable")]
    resolved = (around[peaks] > np.maximum(threshold, _COMPANION * model[y, x][peaks, None, None])).sum(axis=(1, 2)) > 1
    peaks = peaks[resolved | (2 * resolved[:_BRIGHTEST].sum() > len(resolved[:_BRIGHTEST]))]
    peaks = peaks[unknown[y[peaks], x[peaks]]]
    y, x = y[peaks, None, None], x[peaks, None, None]
    pixels = np.ravel_multi_index((y + steps[:3, None] - 1, x + steps[:3] - 1), model.shape, mode="clip")
    return Proposal(pixels.ravel(), np.repeat(model[y, x], 9), 0.0)


def outshone(pixels: Real[np.ndarray, "component 2"], flux: Float[np.ndarray, " component"], beam: float) -> np.ndarray:
    """The components that are too faint to count as companions of a neighbour within `beam` pixels.

    They stand for a slight shift or widening of the neighbour, which screens mimic, so being far above the
    noise does not make them real.
    """
    first, second = KDTree(pixels).query_pairs(min(beam, _NEIGHBOURHOOD), p=np.inf, output_type="ndarray").T
    brightest = np.zeros_like(flux)
    np.maximum.at(brightest, np.r_[first, second], flux[np.r_[second, first]])
    return flux < _COMPANION * brightest


class Quadratic(NamedTuple):
    """gradient·Δ + ½ Δ·(PSF ∗ Δ) + ½ precision·Δ², for a change Δ of `image` that stays within the bounds."""

    image: Float[Array, "y x"]
    gradient: Float[Array, "y x"]
    transfer: Float[Array, "v u"]
    precision: Float[Array, "y x"]
    lower: Float[Array, "y x"]
    upper: Float[Array, "y x"]


@jax.jit
def minimise(model: Quadratic, prior: Prior | None, strength: Float[Array, ""]) -> Float[Array, "y x"]:
    """Accelerated forward-backward steps on the quadratic plus strength·r."""
    step = 1 / (model.transfer.max() + model.precision.max())

    def iterate(carry: tuple[Array, Array, Any], count: Array) -> tuple[tuple[Array, Array, Any], None]:
        image, previous, state = carry
        ahead = image + count / (count + 4) * (image - previous)
        change = ahead - model.image
        moved = ahead - step * (model.gradient + blur(change, model.transfer) + model.precision * change)
        if prior is None:
            return (jnp.clip(moved, model.lower, model.upper), image, state), None
        moved, state = prior.prox(moved, step * strength, model.lower, model.upper, state)
        return (moved, image, state), None

    start = model.image, model.image, () if prior is None else prior.start(model.image)
    return jax.lax.scan(iterate, start, jnp.arange(_PROXIMAL_STEPS, dtype=step.dtype))[0][0]
