"""The sky's part of a stage's objective, on the components that the stage works on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import fft, linalg

from jaxcal.fourier.dirty import PixelImager, padded_shape
from jaxcal.fourier.planning.problem import Problem
from jaxcal.priors import Prior, Sara

Parameters = Float[np.ndarray, "row component"]  # flux, and spectral index if it is fitted
PerComponent = Float[np.ndarray, " component"]
BRIGHT = 0.03  # of the brightest component
INDEX_PRECISION = 1.0
STEP_DAMPING = 1e-3  # holds back directions so nearly free that the linearisation fails along them
_DAMPING = 0.01  # of a pixel's own curvature: restrains what the uv coverage does not measure


@dataclass(frozen=True, eq=False)
class SkySubset:
    """Some of the sky's components: the listed sources, then a padded set of pixels or the whole image."""

    problem: Problem
    components: Int[np.ndarray, " component"]
    whole: bool

    @cached_property
    def real(self) -> np.ndarray:
        """False for padding."""
        return np.ones(len(self.components), bool) if self.whole else self.problem.first_of_each(self.components)

    @cached_property
    def known(self) -> PerComponent:
        return self.take(self.problem.known_flux)

    def take(self, values: Float[np.ndarray, "... every"]) -> Float[np.ndarray, "... component"]:
        """The selected entries of vectors over every component."""
        return values[..., self.components] * self.real

    def put(self, parameters: Parameters) -> Float[np.ndarray, "row every"]:
        """The inverse of `take`. A component without flux keeps no spectral index."""
        values = np.zeros((len(parameters), len(self.problem.known_flux)))
        values[:, self.components[self.real]] = (parameters * (parameters[0] != 0))[:, self.real]
        return values

    def planes(self, parameters: Parameters) -> Float[np.ndarray, "plane component"]:
        """The operator's flux."""
        return self.tangents(parameters)[0] * parameters[0]

    def tangents(self, parameters: Parameters) -> Float[np.ndarray, "row plane component"]:
        """The derivative of `planes`."""
        if len(parameters) == 1:
            return self._spectra[None]
        log_ratio = np.log(self.problem.planner.spectrum.frequency / self.problem.known.frequency)[:, None]
        spectra = self._spectra * np.exp(log_ratio * parameters[1])
        return np.stack([spectra, spectra * log_ratio * parameters[0]])

    @cached_property
    def _spectra(self) -> Float[np.ndarray, "plane component"]:
        return self.problem.spectra(self.components)


@dataclass(frozen=True, eq=False)
class SkyTerms:
    """slope·x + ½ precision·(x − known)² + stiffness·(scale of the known fluxes − 1)² + ½ index² + strength·r.

    Attributes:
        curvature: The misfit's second derivative in one pixel's flux.
        slope: The weighted ℓ1 norm of a sky that cannot be negative.
        prior: Any other r, on the whole image. Joint steps see SARA with its corners rounded over `rounding`.
    """

    selection: SkySubset
    imager: PixelImager
    curvature: float
    tolerance: float
    stiffness: float
    slope: PerComponent
    prior: Prior | None = None
    strength: float = 0.0
    rounding: float = 0.0

    @cached_property
    def precision(self) -> PerComponent:
        """A known image of extended emission has its own noise, so its pixels may be off by that too."""
        known = self.selection.known
        variance = (self.tolerance * known) ** 2 + self.selection.whole / self.curvature
        return np.divide(known != 0, variance, out=np.zeros_like(known), where=variance > 0)

    @cached_property
    def bounds(self) -> tuple[PerComponent, PerComponent]:
        """The set E: no new negative flux, nothing in the padding, and the known sky if it is exact."""
        known, listed = self.selection.known, np.arange(len(self.slope)) < self.selection.problem.listed
        fixed = ~self.selection.real | np.where(known == 0, listed, self.tolerance == 0)
        return np.where(fixed, known, np.where(known < 0, -np.inf, 0)), np.where(fixed, known, np.inf)

    def value(self, parameters: Parameters, rounded: bool = True) -> float:
        """Without `rounded`, r is exact and the scale is free."""
        flux = parameters[0]
        value = self.slope @ flux + self.precision @ (flux - self.selection.known) ** 2 / 2
        value += INDEX_PRECISION * np.square(parameters[1:]).sum() / 2
        if rounded:
            value += self.stiffness * (self._scale @ (flux - self.selection.known)) ** 2
        if self.prior is not None:
            value += self.strength * float(_smooth(self.prior, self.image(flux), self.rounding * rounded)[0])
        return float(value)

    def gradient(self, parameters: Parameters) -> Parameters:
        gradient = INDEX_PRECISION * parameters
        gradient[0] = self.slope + self._quadratic(parameters[0] - self.selection.known)
        if self.prior is not None:
            slope = _smooth(self.prior, self.image(parameters[0]), self.rounding)[1]
            gradient[0, self.selection.problem.listed :] += self.strength * np.ravel(slope)
        return gradient

    def hessian(self, parameters: Parameters) -> tuple[Callable[[Parameters], Parameters], float]:
        """A product with the curvature, and the typical size of r's part in it."""
        listed, damping = (
            self.selection.problem.listed,
            (_DAMPING if self.selection.whole else STEP_DAMPING) * self.curvature,
        )
        weights = None
        if isinstance(self.prior, Sara):
            weights = self.strength * _majorant(self.prior, self.image(parameters[0]), self.rounding)

        def product(step: Parameters) -> Parameters:
            result = INDEX_PRECISION * step
            result[0] = self._quadratic(step[0]) + damping * step[0]
            if weights is not None:
                result[0, listed:] += np.ravel(_weighted_frame(self.prior, weights, self.image(step[0])))
            return result

        lit = parameters[0, listed:] > 0
        typical = 0.0 if weights is None or not lit.any() else float(np.mean(np.ravel(weights[0])[lit]))
        return product, damping + typical

    def preconditioner(
        self, parameters: Parameters, free: np.ndarray, floor: float
    ) -> Callable[[Parameters], Parameters]:
        """Inverts the Hessian that the PSF would give, on the free parameters."""
        problem, listed = self.selection.problem, self.selection.problem.listed
        lever = np.log(problem.layout.frequency / problem.known.frequency)
        gain = np.stack([np.ones_like(parameters[0]), np.sqrt(np.mean(lever**2)) * parameters[0]])[: len(free)]
        own = np.stack([self.precision + floor, np.full(len(self.slope), INDEX_PRECISION)])[: len(free)]
        diagonal = self.curvature * gain**2 + own
        places = [listed + np.flatnonzero(row[listed:]) for row in free]
        solvers: list[Callable[[np.ndarray], np.ndarray]]
        if self.selection.whole:
            shape = padded_shape(problem.grid.shape)
            inverse = 1 / (self.curvature * self.imager.transfer + floor)

            def deconvolve(values: np.ndarray) -> np.ndarray:
                image = np.zeros(problem.grid.size, inverse.dtype)
                image[places[0] - listed] = values
                image = fft.irfft2(fft.rfft2(image.reshape(problem.grid.shape), shape) * inverse, shape)
                return image[: problem.grid.shape[0], : problem.grid.shape[1]].ravel()[places[0] - listed]

            solvers = [deconvolve]
        else:
            solvers = [self._factorised(*row) for row in zip(places, gain, own, strict=True)]

        def precondition(residual: Parameters) -> Parameters:
            result = free * residual / diagonal
            for row, solver in enumerate(solvers):
                result[row, places[row]] = solver(residual[row, places[row]])
            return result

        return precondition

    def image(self, flux: PerComponent) -> Any:
        """The pixels of a whole selection, in the solver's precision."""
        problem = self.selection.problem
        return problem.cast(flux[problem.listed :].reshape(problem.grid.shape))

    @cached_property
    def _scale(self) -> PerComponent:
        return scale_weights(self.selection.known)

    def _quadratic(self, change: PerComponent) -> PerComponent:
        return self.precision * change + 2 * self.stiffness * (self._scale @ change) * self._scale

    def _factorised(self, places: np.ndarray, gain: np.ndarray, own: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        problem = self.selection.problem
        y, x = np.unravel_index(self.selection.components[places] - problem.listed, problem.grid.shape)
        matrix = self.imager.correlation[y[:, None] - y, x[:, None] - x] + _DAMPING * np.eye(len(y))
        factor = linalg.cho_factor(
            self.curvature * matrix * np.outer(gain[places], gain[places]) + np.diag(own[places])
        )
        return lambda values: linalg.cho_solve(factor, values, check_finite=False)


def faint(known: PerComponent, flux: PerComponent) -> np.ndarray:
    """The components that a solve is out to find. Without a model, the bright ones count as known."""
    return known == 0 if known.any() else flux < BRIGHT * flux.max(initial=0)


def scale_weights(known: PerComponent) -> PerComponent:
    """w such that w · flux is the mean of flux / known, weighted by the square root of the known flux."""
    root = np.sqrt(np.maximum(known, 0))
    return np.divide(1, root * root.sum(), out=np.zeros_like(root), where=root > 0)


@jax.jit
def _smooth(prior: Any, image: Array, rounding: float) -> tuple[Array, Array]:
    def value(image: Array) -> Array:
        if isinstance(prior, Sara):
            return (prior.weights * jnp.sqrt(prior.analyse(image) ** 2 + rounding**2)).sum()
        return prior.value(image)

    value_, gradient = jax.value_and_grad(value)(image)
    return value_, jnp.nan_to_num(gradient)


@jax.jit
def _majorant(prior: Sara, image: Array, rounding: float) -> Array:
    return jnp.divide(prior.weights, jnp.sqrt(prior.analyse(image) ** 2 + rounding**2))


@jax.jit
def _weighted_frame(prior: Sara, weights: Array, image: Array) -> Array:
    return prior.synthesise(weights * prior.analyse(image))
