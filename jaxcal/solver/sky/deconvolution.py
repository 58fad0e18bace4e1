"""The image's minor cycle: many proximal steps against the PSF, in pure JAX.

    minimise  ½ (x − x₀)ᵀ P (x − x₀) − dᵀ (x − x₀) + r(x)

x₀ is the image so far, d its naturally weighted residual image, and P the convolution with the PSF, which couples the
spectral terms. r is reweighted SARA on the first term of Stokes I, which may not be negative. Every other term has a
Gaussian prior whose rms is in proportion to that one.

The method is ADMM (Boyd et al. 2011), which inverts P in the uv plane. So its speed hardly depends on how uneven the
uv coverage is. Fluxes are in units of the noise of a point's flux, and P has a diagonal of 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcal.priors import wavelets
from jaxcal.priors.sparsity import Dual, Sara
from jaxcal.runtime.arithmetic import scaled
from jaxcal.runtime.programs import record
from jaxcal.solver.settings import SETTINGS

Terms = Float[Array, "stokes term y x"]
Padded = Float[Array, "stokes term rows columns"]
Coefficients = Float[Array, "basis y x"]


class Deconvolution(NamedTuple):
    """One minor cycle's problem.

    Attributes:
        residual: d, on a window that is padded so that the PSF does not wrap round it. The image is in its middle.
        psfs: Of each band, centred on the first pixel.
        spectra: Each term's value in each band.
        term_rms: The prior's rms of each term, over the first of Stokes I.
        upper: The bound on that term: infinite, or 0 where a mask allows no emission.
        threshold: The weight of r, in units of the noise on each scale.
        artefacts: This times the residual's rms on a scale counts as its noise, if that is more.
    """

    image: Terms
    residual: Padded
    psfs: Float[Array, "band rows columns"]
    spectra: Float[Array, "band term"]
    term_rms: Float[Array, "stokes term"]
    upper: Float[Array, "y x"]
    threshold: Float[Array, ""]
    artefacts: Float[Array, ""]


@record
class Multipliers(NamedTuple):
    """ADMM's, and the subgradient of r. The next minor cycle starts from them."""

    splitting: Padded
    subgradient: Coefficients


def deconvolve(iterations: int, problem: Deconvolution, start: Multipliers) -> tuple[Terms, Multipliers]:
    """The new image."""
    density, window = _curvature(problem)[0, 0], _window(problem)
    prior = reweighted(
        problem.image[0, 0], problem.residual[0, 0], density, window, problem.threshold, problem.artefacts
    )
    dual = Dual(start.subgradient[0], start.subgradient[1:], prior.synthesise(start.subgradient))
    image, splitting, dual = admm(iterations, problem, prior, start.splitting, dual)
    return image, Multipliers(splitting, jnp.concatenate([dual.pixels[None], dual.planes]))


def admm(
    iterations: int, problem: Deconvolution, prior: Any, splitting: Padded, dual: Any
) -> tuple[Terms, Padded, Any]:
    """The new image and multipliers, under any r that has the `prox` of a `Prior`. `dual` is that prox's state."""
    padded, window, curvature = problem.residual.shape[2:], _window(problem), _curvature(problem)

    def pad(terms: Terms) -> Padded:
        return jnp.pad(terms, [(0, 0), (0, 0), *((side.start, side.start) for side in window[1:])])

    terms = np.arange(len(curvature))
    inverse = _inverse(curvature.at[terms, terms].add(SETTINGS.admm_stiffness))
    first = pad(problem.image)

    def iterate(carry: tuple[Terms, Padded, Any], _: None) -> tuple[tuple[Terms, Padded, Any], None]:
        image, splitting, dual = carry
        right = jnp.fft.rfft2(problem.residual + SETTINGS.admm_stiffness * (pad(image) - splitting - first))
        change = sum(inverse[None, :, term].astype(right.dtype) * right[:, None, term] for term in terms)
        fitted = first + jnp.fft.irfft2(change, padded)
        target = SETTINGS.admm_relaxation * fitted + (1 - SETTINGS.admm_relaxation) * pad(image) + splitting
        flux, dual = prior.prox(target[window][0, 0], 1 / SETTINGS.admm_stiffness, 0.0, problem.upper, dual)
        variance = SETTINGS.admm_stiffness * jnp.square(problem.term_rms[:, :, None, None] * flux[None, None])
        image = (target[window] * variance / (1 + variance)).at[0, 0].set(flux)
        return (image, target - pad(image), dual), None

    return jax.lax.scan(iterate, (problem.image, splitting, dual), length=iterations)[0]


def _window(problem: Deconvolution) -> tuple:
    """The image's place in the padded arrays."""
    sides = zip(problem.residual.shape[2:], problem.image.shape[2:], strict=True)
    return ..., *(slice((outer - inner) // 2, (outer + inner) // 2) for outer, inner in sides)


def _curvature(problem: Deconvolution) -> Float[Array, "term term v u"]:
    """P in the uv plane. A truncated PSF's transform is negative in places; its modulus bounds P from above."""
    density = jnp.abs(jnp.fft.rfft2(problem.psfs).real)
    return jnp.einsum("bs,bt,bvu->stvu", problem.spectra, problem.spectra, density, precision="highest")


def reweighted(
    image: Float[Array, "y x"],
    residual: Float[Array, "rows columns"],
    density: Float[Array, "v u"],
    window: tuple,
    threshold: Float[Array, ""],
    artefacts: Float[Array, ""] | float = 0.0,
) -> Sara:
    """Each scale's threshold follows its thermal noise, or its artefacts while those are larger.

    A coefficient that stands out of its own error is thresholded less, which removes the bias of the ℓ1 norm.
    """
    padded, plain = residual.shape, Sara()
    white = jax.random.normal(jax.random.key(0), padded, density.dtype)
    noise = jnp.fft.irfft2(scaled(jnp.fft.rfft2(white), jnp.sqrt(density)), padded)
    images = jnp.stack([noise[window], residual[window], image])
    of_noise, of_residual, of_image = jax.lax.map(plain.analyse, images)
    thermal = _rms_by_scale(of_noise)
    highest = _by_scale(jnp.abs(of_residual), partial(jnp.max, initial=0))
    level = jnp.maximum(thermal, jnp.minimum(artefacts * _rms_by_scale(of_residual), SETTINGS.image_depth * highest))
    error = level / jnp.maximum(len(of_noise) * thermal**2, SETTINGS.least_curvature)
    return Sara(threshold * level * error / (error + jnp.abs(of_image)), iterations=1)


def _rms_by_scale(coefficients: Coefficients) -> Coefficients:
    """From the mean modulus, which peaks move less than they move the mean square."""
    return _by_scale(jnp.abs(coefficients), jnp.mean) * math.sqrt(math.pi / 2)


def _by_scale(values: Coefficients, reduce: Callable[..., Array]) -> Coefficients:
    """The mean or the maximum of the pixels' values, and of those on each level of the wavelets, in their places."""
    planes, result = reduce(values[1:], axis=0), jnp.zeros_like(values[0])
    y, x = jnp.indices(planes.shape, np.int32)
    corners = [[math.ceil(side / 2**depth) for side in planes.shape] for depth in range(wavelets.LEVELS + 1)]
    for outer, inner in zip(corners, [*corners[1:], (0, 0)], strict=True):
        own = (y < outer[0]) & (x < outer[1]) & ((y >= inner[0]) | (x >= inner[1]))
        result = jnp.where(own, reduce(planes, where=own), result)
    return jnp.broadcast_to(result, values.shape).at[0].set(reduce(values[0]))


def _inverse(matrices: Float[Array, "term term v u"]) -> Float[Array, "term term v u"]:
    """Of positive definite matrices along the first two axes, by Gauss and Jordan's elimination."""
    for k in range(len(matrices)):
        pivot, row, column = 1 / matrices[k, k], matrices[k], matrices[:, k]
        matrices = matrices - column[:, None] * (row * pivot[None])[None]
        matrices = matrices.at[k].set(row * pivot[None]).at[:, k].set(-column * pivot[None]).at[k, k].set(pivot)
    return matrices
