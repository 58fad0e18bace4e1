"""The restoring beam, and sky models as images."""

import logging
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.result import Beam
from jaxcal.data.sky import Sky, Sources, is_drawing, with_checksums
from jaxcal.imaging.drawing import FWHM, paint, shift

log = logging.getLogger(__name__)
Image = Float[np.ndarray, "y x"]
_STEEPEST = 5.0  # spectral index; the ratio of two faint pixels can be anything


def fit_beam(psf: Image, grid: Grid) -> Beam:
    """Least squares on −log PSF, over the pixels joined to the peak above half of it, and its neighbours."""
    from scipy import ndimage

    y0, x0 = psf.shape[0] // 2, psf.shape[1] // 2
    labels = ndimage.label(psf > 0.5)[0]
    lobe = labels == labels[y0, x0]
    lobe[max(y0 - 1, 0) : y0 + 2, max(x0 - 1, 0) : x0 + 2] = True
    y, x = np.nonzero(lobe)
    value = np.clip(psf[y, x], 0.02, 1)
    east = x0 - x
    north = y - y0
    terms = np.stack([east**2, 2 * east * north, north**2], axis=1) / 2
    ee, en, nn = np.linalg.lstsq(terms * value[:, None], -np.log(value) * value)[0]
    curvature, axes = np.linalg.eigh([[ee, en], [en, nn]])
    major, minor = FWHM / np.sqrt(np.maximum(curvature, (FWHM / max(psf.shape)) ** 2)) * grid.cell
    return Beam(float(major), float(minor), (math.atan2(*axes[:, 0]) + math.pi / 2) % math.pi - math.pi / 2)


def convolve(image: Image, beam: Beam, grid: Grid) -> Image:
    """Jy/pixel to Jy/beam."""
    radius = min(math.ceil(2.5 * beam.major / grid.cell), max(grid.shape))
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1] * grid.cell
    kernel = _gaussian(y, x, beam)
    shape = [fft.next_fast_len(size + 2 * radius, real=True) for size in image.shape]
    full = fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(kernel, shape), shape)
    return full[radius : radius + image.shape[0], radius : radius + image.shape[1]]


def draw(
    sources: Sources, grid: Grid, frequency: float | None, flux: Float[np.ndarray, " source"] | None = None
) -> tuple[Image, Image]:
    """Sources in Jy/pixel at `frequency`, and each pixel's spectral index, which is 0 where nothing is drawn.

    Flux, centroid and second moments are kept, however small a source is; the price is small negative pixels
    around one that lies between pixel centres. Flux beyond the image is left out.

    Args:
        frequency: Hz. None takes each source at its own reference frequency.
        flux: Jy, to draw in place of Stokes I.
    """
    if flux is None:
        flux = sources.flux if frequency is None else sources.flux_at(np.array([frequency]))[0]
    flux = np.asarray(flux, float)
    ra, dec = np.asarray(sources.ra, float), np.asarray(sources.dec, float)
    seen = (direction_cosines(ra, dec, grid.centre)[:, 2] > 0) & (flux != 0)
    widths = sources.shape_about(grid.centre) / np.array([[FWHM * grid.cell, FWHM * grid.cell, 1]])
    y, x = grid.pixel(ra[seen], dec[seen])
    return paint(grid.shape, y, x, widths[seen], flux[seen], sources.index_at(frequency)[seen])


def draw_diffuse(diffuse: Diffuse, grid: Grid, frequency: float | None) -> tuple[Image, Image]:
    """Stokes I of extended emission in Jy/pixel, and its spectral index, as `draw` gives them for sources."""
    at = np.array([frequency or diffuse.frequency])
    terms = np.asarray(diffuse.terms[0], float)
    factors = diffuse.spectra(at)[0]
    flux = np.tensordot(factors, terms, 1)
    slope = diffuse.index * flux + np.tensordot(np.arange(1, len(terms)) * factors[:-1], terms[1:], 1)
    image = _regridded(flux, diffuse.grid, grid)
    slope = _regridded(slope, diffuse.grid, grid)
    index = np.divide(slope, image, out=np.zeros(grid.shape), where=image != 0)
    return image, np.clip(index, -_STEEPEST, _STEEPEST, out=index)


def drawn(sky: Sky, spectral: bool = True) -> Sky:
    """The sky with a new `image`, and if `spectral` a new `spectral_index`, of its components and diffuse emission."""
    image, index = _drawing(sky)
    return with_checksums(replace(sky, image=image, spectral_index=index if spectral else None))


def render(sky: Sky) -> Image:
    """Stokes I of the whole sky, listed sources included, in Jy/pixel."""
    sky = exact(sky)
    image = _drawing(replace(sky, components=sky.sources))[0]
    return image if sky.image is None else image + np.asarray(sky.image, float)


def render_polarised(sky: Sky) -> Float[np.ndarray, "3 y x"]:
    """Q, U and V of the whole sky, in Jy/pixel."""
    sky = exact(sky)
    assert sky.grid is not None and sky.frequency is not None
    planes = np.zeros((3, *sky.grid.shape))
    frequency = np.array([sky.frequency])
    if sky.sources:
        for plane, flux in zip(planes, sky.sources.stokes_at(frequency)[0].T[1:], strict=True):
            plane += draw(sky.sources, sky.grid, sky.frequency, flux)[0]
    if diffuse := sky.diffuse:
        for plane, terms in zip(planes, diffuse.terms[1:], strict=False):
            plane += _regridded(np.tensordot(diffuse.spectra(frequency)[0], terms, 1), diffuse.grid, sky.grid)
    return planes


def exact(sky: Sky) -> Sky:
    """The same sky with each part once: `sources`, which take in the components, and `diffuse` or else `image`."""
    plain = replace(sky, components=None, checksums=None)
    if sky.components is None and sky.diffuse is None:
        return plain
    if not (is_drawing(sky) or equals_drawing(sky)):
        _warn_of_edited_pixels(sky.checksums)
        return replace(plain, diffuse=None)
    lists = [part for part in (sky.sources, sky.components) if part is not None]
    return replace(plain, image=None, spectral_index=None, sources=lists[0].join(*lists[1:]) if lists else None)


def equals_drawing(sky: Sky) -> bool:
    """Whether the sky's pixels are what its components and diffuse emission would give, to single precision."""
    if sky.image is None or sky.grid is None or np.shape(sky.image) != sky.grid.shape:
        return False
    image, index = _drawing(sky)
    if not np.allclose(sky.image, image, 1e-6, 1e-9 * np.abs(image).max()):
        return False
    return sky.spectral_index is None or np.allclose(sky.spectral_index, index, 1e-6, 1e-6)


@lru_cache(16)
def _warn_of_edited_pixels(checksums: tuple[int, int] | None) -> None:
    """Once for each solved sky."""
    log.warning(
        "The sky's image is not the drawing of its components and diffuse emission, so its pixels are used in their "
        "place, with no polarisation or spectral curvature. To use the components, give the sky image=None."
    )


def _drawing(sky: Sky) -> tuple[Image, Image]:
    """Of the components and the diffuse emission. Where both have flux, each index counts by the size of its own."""
    assert sky.grid is not None
    image, index = draw(sky.components, sky.grid, sky.frequency) if sky.components else np.zeros((2, *sky.grid.shape))
    if sky.diffuse is None:
        return image, index
    extended, extended_index = draw_diffuse(sky.diffuse, sky.grid, sky.frequency)
    covered = extended != 0  # often a small window of a large image
    share = np.abs(extended[covered]) / (np.abs(image[covered]) + np.abs(extended[covered]))
    index[covered] = (1 - share) * index[covered] + share * extended_index[covered]
    image += extended
    return image, index


def _regridded(image: Image, own: Grid, grid: Grid) -> Float[np.ndarray, "rows columns"]:
    """An image on the grid `own`, on another. It keeps its flux and moments, as in `draw`."""
    if (own.cell, own.centre) == (grid.cell, grid.centre):
        north, west = np.subtract(grid.reference_pixel, own.reference_pixel)
        return shift(image, north, west, grid.shape)
    y, x = np.nonzero(image)
    return paint(grid.shape, *grid.pixel(*own.radec(y, x)), np.zeros((len(y), 3)), image[y, x], np.zeros(len(y)))[0]


def _gaussian(north: np.ndarray, west: np.ndarray, shape: Beam) -> np.ndarray:
    along = north * math.cos(shape.angle) - west * math.sin(shape.angle)
    across = north * math.sin(shape.angle) + west * math.cos(shape.angle)
    return np.exp(-(FWHM**2) / 2 * ((along / shape.major) ** 2 + (across / shape.minor) ** 2))
