"""The penalties on a sky of pixels: ηr, and the pull of the known fluxes and spectra."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcal.imaging.restoring import convolve, fit_beam
from jaxcal.priors import L1, Prior, Sara
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.images import Imager
from jaxcal.solver.sky.pixel_sky import PixelSky, Table
from jaxcal.solver.state import State

PerMember = Float[np.ndarray, " every"]
_GAUSSIAN_AREA = math.pi / math.log(16)  # over the product of the FWHM


@dataclass(frozen=True, eq=False)
class PixelPrior:
    """slope · flux + ½ Σ precision · (value − mean)² + strength · r(jansky · image), for a `PixelSky`'s table.

    Attributes:
        slope: The weighted ℓ1 norm of a sky that cannot be negative.
        hold: Adds ½ (hold · (flux − mean))², which keeps the known fluxes right on average. The other penalties would
            otherwise dim them, and with them the finest scales, which the data hold least.
        lower, upper: The bounds on the flux.
        jansky: The Jy in one unit of flux.
        prior: r, unless `slope` stands for it.
        rounding: In Jy. Gauss-Newton steps see SARA with its corners rounded over this much.
        eta: η, in the units of the data.
    """

    sky: PixelSky
    dtype: np.dtype
    mean: Table
    precision: Table
    slope: PerMember
    hold: PerMember
    lower: PerMember
    upper: PerMember
    jansky: float
    prior: Prior | None
    strength: float
    rounding: float
    eta: float

    @staticmethod
    def of(
        sky: PixelSky, data: Dataset, state: State, brightness: PerMember | None, sensitivity: float, absorbed: float,
        imager: Imager,
    ) -> "PixelPrior":  # fmt: skip
        """Reweighted, so that the penalty vanishes on flux that is far above the noise.

        Args:
            brightness: What each pixel counts as in that reweighting, if the pixels are fitted as a list.
            absorbed: The share of the noise that the gains fit. The misfit's gradient holds only the rest.
        """
        scale = sky.scale(state)
        jansky = 1 / scale if scale > 0 else data.unit
        mean, precision, lower, upper = _known(sky, state, jansky, (brightness is None) / sensitivity)
        root = np.sqrt(mean[:, 0])
        hold = np.divide(
            math.sqrt(SETTINGS.flux_hold * data.samples), root * root.sum(), out=np.zeros_like(root), where=root > 0
        )
        noise = jansky / math.sqrt(sensitivity)
        gradient_noise = math.sqrt(1 - absorbed) / noise
        twice_variance = 2 * state.noise.variance * data.unit**2 * data.weight_unit
        given = None if sky.eta is None else sky.eta / twice_variance
        image = jansky * sky.values(state)[sky.listed :, 0].reshape(sky.grid.shape)
        prior = sky.prior
        slope = np.zeros(len(mean))
        rounding = 0.0
        if isinstance(prior, L1):
            strength = (SETTINGS.whole_threshold if brightness is None else SETTINGS.detection) * gradient_noise
            strength = strength if given is None else given
            if brightness is None:
                level = convolve(image, fit_beam(imager.psf, sky.grid), sky.grid).ravel()
            else:
                level = jansky * brightness[sky.listed :]
            weights = np.broadcast_to(prior.weights, sky.grid.shape).ravel()
            slope[sky.listed :] = jansky * strength * weights / (1 + np.abs(level) / noise)
            slope[mean[:, 0] > 0] = 0
        else:
            beam = fit_beam(imager.psf, sky.grid)
            # Noise is correlated over a beam, and each of the nine bases takes a third of an amplitude.
            width = math.sqrt(max(_GAUSSIAN_AREA * beam.major * beam.minor / sky.grid.cell**2, 1))
            rounding = noise / width / 3
            strength = gradient_noise * width / 3 if given is None else given
            if isinstance(prior, Sara):
                prior = _reweighted(prior, *data.cast((image, SETTINGS.reweighting * rounding)))
        explicit = None if isinstance(prior, L1) else prior
        eta = strength * twice_variance
        return PixelPrior(
            sky, data.dtype, mean, precision, slope, hold, lower, upper, jansky, explicit, strength, rounding, eta
        )

    @cached_property
    def exact(self) -> "PixelPrior":
        """With r as it is, for a step in which the gains hold the flux scale."""
        return replace(self, rounding=0.0, hold=0 * self.hold)

    def penalty(self, values: Table) -> float:
        """The sum above."""
        penalty = self.slope @ values[:, 0] + np.vdot(self.precision, (values - self.mean) ** 2) / 2
        penalty += (self.hold @ (values - self.mean)[:, 0]) ** 2 / 2
        if self.prior is not None:
            penalty += self.strength * float(_rounded(self.prior, self._image(values), self._rounding)[0])
        return float(penalty)

    def smooth_gradient(self, values: Table) -> Table:
        """That of all but r."""
        gradient = self.precision * (values - self.mean)
        gradient[:, 0] += self.slope + self.hold * (self.hold @ (values - self.mean)[:, 0])
        return gradient

    def gradient(self, values: Table) -> Table:
        """That of the whole penalty."""
        gradient = self.smooth_gradient(values)
        if self.prior is not None:
            of_r = _rounded(self.prior, self._image(values), self._rounding)[1]
            gradient[self.sky.listed :, 0] += self.strength * self.jansky * np.ravel(of_r)
        return gradient

    def shrinking(self, values: Table) -> float:
        """The derivative of ηr in the logarithm of the whole sky's flux."""
        return float(values[:, 0] @ (self.slope + (self.gradient(values) - self.smooth_gradient(values))[:, 0]))

    def majorant(self, values: Table) -> Float[Array, "basis y x"] | None:
        """The weights of the coefficients in the quadratic that touches the rounded SARA from above."""
        if not isinstance(self.prior, Sara):
            return None
        factor = np.asarray(self.strength * self.jansky**2, self.dtype)
        return _majorant(self.prior, self._image(values), self._rounding, factor)

    def times_majorant(self, weights: Array, step: Float[np.ndarray, " pixel"]) -> Float[np.ndarray, " pixel"]:
        """That quadratic's Hessian times a step of every pixel."""
        return np.ravel(_weighted_frame(weights, step.reshape(self.sky.grid.shape).astype(self.dtype)))

    @property
    def _rounding(self) -> np.ndarray:
        return np.asarray(self.rounding, self.dtype)

    def _image(self, values: Table) -> Float[np.ndarray, "y x"]:
        return (self.jansky * values[self.sky.listed :, 0]).reshape(self.sky.grid.shape).astype(self.dtype)


def _known(sky: PixelSky, state: State, jansky: float, noise2: float) -> tuple[Table, Table, PerMember, PerMember]:
    """The mean, the precision and the bounds. A known image of extended emission is also off by a noise of its own."""
    mean = sky.known_values.copy()
    mean[:, 0] /= jansky
    known = mean[:, 0] > 0
    if sky.spectral_terms and state.diffuse and sky.known.spectral_index is not None:
        mean[sky.listed :, 1] += (sky.model[1].index - state.diffuse.index) * known[sky.listed :]
    precision = np.full(mean.shape, SETTINGS.spectrum_rms**-2)
    variance = (sky.tolerance * mean[:, 0]) ** 2 + noise2
    precision[:, 0] = np.divide(known, variance, out=np.zeros(len(mean)), where=variance > 0)
    fixed = np.where(known, sky.tolerance == 0, np.arange(len(mean)) < sky.listed)
    return mean, precision, np.where(fixed, mean[:, 0], 0), np.where(fixed, mean[:, 0], np.inf)


@jax.jit
def _reweighted(prior: Sara, image: Array, floor: Array) -> Sara:
    return prior.reweighted(image, floor)


@jax.jit
def _rounded(prior: Any, image: Array, rounding: Array) -> tuple[Array, Array]:
    def value(image: Array) -> Array:
        if isinstance(prior, Sara):
            return (prior.weights * jnp.sqrt(prior.analyse(image) ** 2 + rounding**2)).sum()
        return prior.value(image)

    penalty, gradient = jax.value_and_grad(value)(image)
    return penalty, jnp.nan_to_num(gradient)


@jax.jit
def _majorant(prior: Sara, image: Array, rounding: Array, factor: Array) -> Array:
    return factor * jnp.divide(prior.weights, jnp.sqrt(prior.analyse(image) ** 2 + rounding**2))


@jax.jit
def _weighted_frame(weights: Array, image: Array) -> Array:
    return Sara().synthesise(weights * Sara().analyse(image))
