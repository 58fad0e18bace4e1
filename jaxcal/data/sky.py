"""Sky models: an image, sources at exact positions, or both."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcal.data.grid import Grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sources:
    """Points and Gaussians, as a source list gives them.

    With x = ν / reference_frequency and c = spectrum, the flux density is flux · x^(c₀ + c₁ log₁₀ x + …)
    where `logarithmic`, and flux + c₀ (x − 1) + c₁ (x − 1)² + … elsewhere.

    Attributes:
        ra, dec: Radians.
        flux: Jy at the reference frequency.
        shape: Major and minor FWHM, and position angle from north through east, in radians.
            Zero widths make a point.
        reference_frequency: Hz; any positive number where the spectrum is flat.
        polarisation: Q/I, U/I and V/I at the reference frequency. None is unpolarised.
        rotation_measure: In rad/m²: the angle of linear polarisation grows by this times λ². None is 0.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    ra: Float[np.ndarray, " source"]
    dec: Float[np.ndarray, " source"]
    flux: Float[np.ndarray, " source"]
    shape: Float[np.ndarray, "source 3"]
    spectrum: Float[np.ndarray, "source term"]
    logarithmic: Bool[np.ndarray, " source"]
    reference_frequency: Float[np.ndarray, " source"]
    polarisation: Float[np.ndarray, "source 3"] | None = None
    rotation_measure: Float[np.ndarray, " source"] | None = None

    def __len__(self) -> int:
        return len(self.names)

    def flux_at(self, frequency: Float[np.ndarray, " channel"]) -> Float[np.ndarray, "channel source"]:
        """Flux densities in Jy."""
        ratio = np.asarray(frequency)[:, None] / self.reference_frequency
        powers = np.arange(self.spectrum.shape[1])
        exponent = (self.spectrum * np.log10(ratio)[..., None] ** powers).sum(axis=-1)
        polynomial = (self.spectrum * (ratio - 1)[..., None] ** (powers + 1)).sum(axis=-1)
        return np.where(self.logarithmic, self.flux * ratio ** (exponent * self.logarithmic), self.flux + polynomial)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sky:
    """The sum of an image and a list of sources. Either may be absent.

    Attributes:
        image: Jy/pixel at `frequency`, on `grid`.
        spectral_index: α of each pixel, whose flux density is image · (ν / frequency)^α. None is flat.
        frequency: Hz. Needed only with a spectral index.
        sources: Sources that are not in `image`.
        components: The points and Gaussians that `image` and `spectral_index` were drawn from, if any. They stand
            in for the pixels in predictions, for as long as those two are left as they are.
    """

    image: Float[np.ndarray, "y x"] | None = None
    grid: Grid | None = field(default=None, metadata={"static": True})
    spectral_index: Float[np.ndarray, "y x"] | None = None
    frequency: float | None = field(default=None, metadata={"static": True})
    sources: Sources | None = None
    components: Sources | None = None

    @property
    def has_spectra(self) -> bool:
        """Whether any part changes with frequency."""
        return self.spectral_index is not None or bool(self.sources and self.sources.spectrum.any())
