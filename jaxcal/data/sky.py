"""Sky models: an image, sources at exact positions, or both."""

from dataclasses import dataclass, field, fields

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT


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

    def index_at(self, frequency: float | None) -> Float[np.ndarray, " source"]:
        """The spectral index d ln S / d ln ν, or 0 where S is 0. None stands for each reference frequency."""
        reference, spectrum = np.asarray(self.reference_frequency, float), np.asarray(self.spectrum, float)
        ratio = np.ones(len(self)) if frequency is None else frequency / reference
        flux = np.asarray(self.flux) if frequency is None else self.flux_at(np.array([frequency]))[0]
        powers = np.arange(spectrum.shape[1])
        variable = np.where(self.logarithmic, np.log10(ratio), ratio - 1)
        slope = (spectrum * (powers + 1) * variable[:, None] ** powers).sum(axis=1)
        return np.where(self.logarithmic, slope, slope * ratio / np.where(flux != 0, flux, np.inf))

    def stokes_at(self, frequency: Float[np.ndarray, " channel"]) -> Float[np.ndarray, "channel source 4"]:
        """I, Q, U and V in Jy. All follow I's spectrum, and Q + iU turns by exp(2i · RM · (λ² − λ_ref²))."""
        flux = self.flux_at(frequency)
        q, u, v = np.zeros((3, len(self))) if self.polarisation is None else np.asarray(self.polarisation).T
        linear = flux * (q + 1j * u)
        if self.rotation_measure is not None:
            change = np.asarray(frequency, float)[:, None] ** -2 - np.asarray(self.reference_frequency, float) ** -2
            linear = linear * np.exp(2j * np.asarray(self.rotation_measure) * SPEED_OF_LIGHT**2 * change)
        return np.stack([flux, linear.real, linear.imag, flux * v], axis=-1)

    def select(self, which: ArrayLike | slice) -> "Sources":
        """The sources that a mask, a slice or some indices pick."""
        if not isinstance(which, slice):
            which = np.atleast_1d(which) if np.size(which) else slice(0)
        index = np.arange(len(self))[which]
        columns = {name: np.asarray(column)[index] for name in _COLUMNS if (column := getattr(self, name)) is not None}
        return Sources(tuple(self.names[k] for k in index), **columns)

    def join(self, *others: "Sources") -> "Sources":
        """These sources, followed by the others."""
        parts = (self, *others)
        columns = {}
        for name in _COLUMNS:
            arrays = [getattr(part, name) for part in parts]
            if given := [np.shape(array)[1:] for array in arrays if array is not None]:
                padded = [_padded(array, len(part), max(given)) for array, part in zip(arrays, parts, strict=True)]
                columns[name] = np.concatenate(padded)
        return Sources(tuple(name for part in parts for name in part.names), **columns)


_COLUMNS = [column.name for column in fields(Sources) if column.name != "names"]


def _padded(column: np.ndarray | None, count: int, width: tuple[int, ...]) -> np.ndarray:
    """A column of shape (count, *width), with zeros for what it lacks."""
    if column is None:
        return np.zeros((count, *width))
    return np.pad(column, [(0, 0), (0, width[0] - column.shape[1])]) if width else np.asarray(column)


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
        diffuse: The extended emission that was drawn into them with the components, if any.
    """

    image: Float[np.ndarray, "y x"] | None = None
    grid: Grid | None = field(default=None, metadata={"static": True})
    spectral_index: Float[np.ndarray, "y x"] | None = None
    frequency: float | None = field(default=None, metadata={"static": True})
    sources: Sources | None = None
    components: Sources | None = None
    diffuse: Diffuse | None = None

    @property
    def has_spectra(self) -> bool:
        """Whether any part changes with frequency."""
        return self.spectral_index is not None or bool(self.sources and self.sources.spectrum.any())
