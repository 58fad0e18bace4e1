"""The image's minor cycle: many proximal steps against the PSF, in pure JAX.

    minimise  ½ (x − x₀)ᵀ P (x − x₀) − dᵀ (x − x₀) + r(x)

x₀ is the image so far, d its naturally weighted residual image, and P the convolution with the PSF, which couples the
spectral terms. r is reweighted SARA on the first term of Stokes I, which may not be negative. Every other term has a
Gaussian prior whose rms is in proportion to that one.

The method is ADMM (Boyd et al. 2011), which inverts P in the uv plane. So its speed hardly depends on how uneven the
uv coverage is. But it meets the bound on the pixels only slowly where P is large, so what it leaves on the shortest
baselines is removed by conjugate gradients.

Fluxes are in units of the noise of a point's flux, and P has a diagonal of 1.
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
from jaxcal.runtime.newton import conjugate_gradients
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


class Momentum(NamedTuple):
    """Nesterov's: the share m, and the change v of the minimum from the last cycle but one to the last."""

    share: Float[Array, ""]
    velocity: Terms


def deconvolve(
    iterations: int, problem: Deconvolution, start: Multipliers, momentum: Momentum
) -> tuple[Terms, Multipliers]:
    """The new image, which lies beyond the minimum by the `momentum`."""
    density = _curvature(problem)[0, 0]
    window = _window(problem)
    prior = reweighted(
        problem.image[0, 0], problem.residual[0, 0], density, window, problem.threshold, problem.artefacts
    )
    dual = Dual(start.subgradient[0], start.subgradient[1:], prior.synthesise(start.subgradient))
    image, splitting, dual = admm(iterations, problem, prior, start.splitting, dual)
    subgradient = jnp.concatenate([dual.pixels[None], dual.planes])
    return _refined(problem, image, splitting, momentum), Multipliers(splitting, subgradient)


def _refined(problem: Deconvolution, image: Terms, splitting: Padded, momentum: Momentum) -> Terms:
    """x₀ + (1 + m)·(x − x₀) + m²·v, where x is the minimum, from ADMM's `image` and the priors' gradient there.

    Conjugate gradients move the lit pixels to make up for what ADMM has left, and for the pixels that the bound cuts.
    They take the largest eigenvalues of P first, which are those of the shortest baselines.
    """
    share, velocity = momentum
    window = _window(problem)
    curvature = _curvature(problem)

    def convolved(terms: Terms) -> Terms:
        return _filtered(curvature, _padded(problem, terms))[window]

    def bounded(terms: Terms) -> Terms:
        return jnp.where((terms[:1, :1] > 0) & (problem.upper[None, None] > 0), terms, 0)

    coasting = problem.image + share**2 * velocity
    image = bounded(coasting + (1 + share) * (image - problem.image))
    pull = (problem.residual - SETTINGS.admm_stiffness * splitting)[window]
    right = (1 + share) * pull - convolved(image - coasting)
    freedom = jnp.sqrt(image[:1, :1])  # faint pixels move least, so that few turn negative
    limits: dict[str, Any] = {"iterations": SETTINGS.refinement_iterations, "forcing": 0.0}
    return bounded(image + conjugate_gradients(convolved, partial(jnp.multiply, freedom), right, **limits)[0])


def admm(
    iterations: int, problem: Deconvolution, prior: Any, splitting: Padded, dual: Any
) -> tuple[Terms, Padded, Any]:
    """The new image and multipliers, under any r that has the `prox` of a `Prior`. `dual` is that prox's state."""
    window = _window(problem)
    curvature = _curvature(problem)
    pad = partial(_padded, problem)
    terms = np.arange(len(curvature))
    inverse = _inverse(curvature.at[terms, terms].add(SETTINGS.admm_stiffness))
    first = pad(problem.image)

    def iterate(carry: tuple[Terms, Padded, Any], _: None) -> tuple[tuple[Terms, Padded, Any], None]:
        image, splitting, dual = carry
        right = problem.residual + SETTINGS.admm_stiffness * (pad(image) - splitting - first)
        fitted = first + _filtered(inverse, right)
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
    """P in the uv plane. A truncated PSF's transform is negative in places; its modulus bounds P from above.

    But truncation also spreads it to where there are no samples, and the prior could then move nothing there. So it is
    kept below a few times the transform of the tapered PSF, which spreads only to the next cells.
    """
    hann = np.outer(*(np.cos(np.pi * np.arange(side) / side) ** 2 for side in problem.psfs.shape[1:]))
    psfs = problem.psfs, problem.psfs * hann[None].astype(problem.psfs.dtype)
    plain, tapered = (jnp.abs(jnp.fft.rfft2(own).real) for own in psfs)
    density = jnp.minimum(plain, SETTINGS.psf_spread * tapered)
    return jnp.einsum("bs,bt,bvu->stvu", problem.spectra, problem.spectra, density, precision="highest")


def _padded(problem: Deconvolution, terms: Terms) -> Padded:
    return jnp.pad(terms, [(0, 0), (0, 0), *((side.start, side.start) for side in _window(problem)[1:])])


def _filtered(matrices: Float[Array, "term term v u"], terms: Padded) -> Padded:
    """With the terms multiplied by a matrix in each cell of the uv plane."""
    cells = jnp.fft.rfft2(terms)
    product = sum(matrices[None, :, term].astype(cells.dtype) * cells[:, None, term] for term in range(len(matrices)))
    return jnp.fft.irfft2(product, terms.shape[2:])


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
    padded = residual.shape
    plain = Sara()
    white = jax.random.normal(jax.random.key(0), padded, density.dtype)
    noise = jnp.fft.irfft2(scaled(jnp.fft.rfft2(white), jnp.sqrt(density)), padded)
    images = jnp.stack([noise[window], residual[window], _measured(image, density, padded)])
    of_noise, of_residual, of_image = jax.lax.map(plain.analyse, images)
    thermal = _rms_by_scale(of_noise)
    highest = _by_scale(jnp.abs(of_residual), partial(jnp.max, initial=0))
    level = jnp.maximum(thermal, jnp.minimum(artefacts * _rms_by_scale(of_residual), SETTINGS.image_depth * highest))
    error = level / jnp.maximum(len(of_noise) * thermal**2, SETTINGS.least_curvature)
    return Sara(threshold * level * error / (error + jnp.abs(of_image)), iterations=1)


def _measured(image: Float[Array, "y x"], density: Float[Array, "v u"], padded: tuple[int, ...]) -> Float[Array, "y x"]:
    """Without the scales that are finer than any baseline sees. Reweighting would let stripes grow on them."""

    def radius2(shape: tuple[int, ...]) -> np.ndarray:
        return (np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2).astype(density.dtype)

    long4 = jnp.sqrt(jnp.sum(density * radius2(padded) ** 4) / jnp.sum(density))  # the eighth moment is of the longest
    response = jnp.exp(-(radius2(image.shape) ** 2) / (SETTINGS.finest_scale**4 * long4))
    return jnp.fft.irfft2(scaled(jnp.fft.rfft2(image), response), image.shape)


def _rms_by_scale(coefficients: Coefficients) -> Coefficients:
    """From the mean modulus, which peaks move less than they move the mean square."""
    return _by_scale(jnp.abs(coefficients), jnp.mean) * math.sqrt(math.pi / 2)


def _by_scale(values: Coefficients, reduce: Callable[..., Array]) -> Coefficients:
    """The mean or the maximum of the pixels' values, and of those on each level of the wavelets, in their places."""
    planes = reduce(values[1:], axis=0)
    result = jnp.zeros_like(values[0])
    y, x = jnp.indices(planes.shape, np.int32)
    corners = [[math.ceil(side / 2**depth) for side in planes.shape] for depth in range(wavelets.LEVELS + 1)]
    for outer, inner in zip(corners, [*corners[1:], (0, 0)], strict=True):
        own = (y < outer[0]) & (x < outer[1]) & ((y >= inner[0]) | (x >= inner[1]))
        result = jnp.where(own, reduce(planes, where=own), result)
    return jnp.broadcast_to(result, values.shape).at[0].set(reduce(values[0]))


def _inverse(matrices: Float[Array, "term term v u"]) -> Float[Array, "term term v u"]:
    """Of positive definite matrices along the first two axes, by Gauss and Jordan's elimination."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        row = matrices[k]
        column = matrices[:, k]
        matrices = matrices - column[:, None] * (row * pivot[None])[None]
        matrices = matrices.at[k].set(row * pivot[None]).at[:, k].set(-column * pivot[None]).at[k, k].set(pivot)
    return matrices
