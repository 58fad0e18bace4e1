"""Sky models: an image, sources at exact positions, or both."""

from dataclasses import dataclass, field, fields, replace
from zlib import crc32

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Direction, Grid
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.data.position_angles import shapes_on_plane, shapes_on_sky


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
            Zero widths make a point. It is the shape on the image's plane, so north is that at the image's centre.
        reference_frequency: Hz; any positive number where the spectrum is flat.
        polarisation: Q/I, U/I and V/I at the reference frequency. None is unpolarised.
        rotation_measure: In rad/m²: the angle of linear polarisation grows by this times λ². None is 0.
        absolute_shape: Where true, `shape` is that on the sky instead, with north at the source. None is false.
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
    absolute_shape: Bool[np.ndarray, " source"] | None = None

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
        reference = np.asarray(self.reference_frequency, float)
        spectrum = np.asarray(self.spectrum, float)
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

    def shape_about(self, centre: Direction) -> Float[np.ndarray, "source 3"]:
        """Every shape on the plane of an image with this centre."""
        shape = np.asarray(self.shape, float)
        if self.absolute_shape is None:
            return shape
        on_plane = shapes_on_plane(shape, np.asarray(self.ra), np.asarray(self.dec), centre)
        return np.where(np.asarray(self.absolute_shape)[:, None], on_plane, shape)

    def with_absolute_shapes(self, centre: Direction) -> "Sources":
        """The sources of an image with this centre, with the shapes that they have on the sky."""
        shape = shapes_on_sky(self.shape_about(centre), np.asarray(self.ra), np.asarray(self.dec), centre)
        return replace(self, shape=shape, absolute_shape=np.ones(len(self), bool))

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
        return np.zeros((count, *width), bool)  # it takes the type of the others
    return np.pad(column, [(0, 0), (0, width[0] - column.shape[1])]) if width else np.asarray(column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sky:
    """The sum of an image and a list of sources. Either may be absent.

    A solved sky also has the `components` and the `diffuse` emission that its image was drawn from. Those two are
    then the sky, and may be edited; `image` and `spectral_index` only show them, and may be left out. If you put
    other pixels in `image` or `spectral_index`, the pixels are the sky instead.

    Attributes:
        image: Jy/pixel at `frequency`, on `grid`.
        spectral_index: α of each pixel, whose flux density is image · (ν / frequency)^α. None is flat.
        frequency: Hz. Needed only with a spectral index.
        sources: Sources that are not in `image`.
        components: Points and Gaussians.
        diffuse: Extended emission.
        checksums: Of `image` and `spectral_index` as they were drawn, which tells if they have been edited since.
    """

    image: Float[np.ndarray, "y x"] | None = None
    grid: Grid | None = field(default=None, metadata={"static": True})
    spectral_index: Float[np.ndarray, "y x"] | None = None
    frequency: float | None = field(default=None, metadata={"static": True})
    sources: Sources | None = None
    components: Sources | None = None
    diffuse: Diffuse | None = None
    checksums: tuple[int, int] | None = field(default=None, metadata={"static": True})

    @property
    def has_spectra(self) -> bool:
        """Whether any part changes with frequency."""
        lists = (self.sources, self.components if self.image is None else None)
        diffuse = self.diffuse if self.image is None else None
        return (
            self.spectral_index is not None
            or any(part.spectrum.any() for part in lists if part)
            or (diffuse is not None and bool(diffuse.index != 0 or diffuse.terms[:, 1:].any()))
        )


def with_checksums(sky: Sky) -> Sky:
    """Record that the sky's pixels, as they are now, are only a drawing of its components and diffuse emission."""
    return replace(sky, checksums=(_checksum(sky, sky.image), _checksum(sky, sky.spectral_index)))


def is_drawing(sky: Sky) -> bool:
    """Whether the sky's pixels are absent, or are still those that `with_checksums` saw."""
    if sky.image is None:
        return True
    if sky.checksums is None or sky.checksums[0] != _checksum(sky, sky.image):
        return False
    return sky.spectral_index is None or sky.checksums[1] == _checksum(sky, sky.spectral_index)


def _checksum(sky: Sky, pixels: np.ndarray | None) -> int:
    """Of pixels with their place and frequency. A copy in single precision has the same."""
    grid = sky.grid
    place = [*grid.shape, grid.cell, *grid.centre, *grid.offset] if grid else []
    labels = np.array([*place, sky.frequency or 0], "<f8")
    values = np.ascontiguousarray(() if pixels is None else pixels, "<f4")
    return crc32(values.data, crc32(labels.data))
