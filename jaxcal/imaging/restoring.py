"""The restoring beam, and sky models as images."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.result import Beam
from jaxcal.data.sky import Sky, Sources
from jaxcal.imaging.drawing import FWHM, paint

Image = Float[np.ndarray, "y x"]


def fit_beam(psf: Image, grid: Grid) -> Beam:
    """Least squares on −log PSF, over the pixels joined to the peak above half of it, and its neighbours."""
    from scipy import ndimage

    y0, x0 = psf.shape[0] // 2, psf.shape[1] // 2
    labels = ndimage.label(psf > 0.5)[0]
    lobe = labels == labels[y0, x0]
    lobe[max(y0 - 1, 0) : y0 + 2, max(x0 - 1, 0) : x0 + 2] = True
    y, x = np.nonzero(lobe)
    value, east, north = np.clip(psf[y, x], 0.02, 1), x0 - x, y - y0
    terms = np.stack([east**2, 2 * east * north, north**2], axis=1) / 2
    ee, en, nn = np.linalg.lstsq(terms * value[:, None], -np.log(value) * value)[0]
    curvature, axes = np.linalg.eigh([[ee, en], [en, nn]])
    major, minor = FWHM / np.sqrt(np.maximum(curvature, (FWHM / max(psf.shape)) ** 2)) * grid.cell
    return Beam(float(major), float(minor), (math.atan2(*axes[:, 0]) + math.pi / 2) % math.pi - math.pi / 2)


def convolve(image: Image, beam: Beam, grid: Grid) -> Image:
    """Jy/pixel to Jy/beam."""
    reach = min(math.ceil(2.5 * beam.major / grid.cell), max(grid.shape))
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] * grid.cell
    kernel = _gaussian(y, x, beam)
    shape = [fft.next_fast_len(size + 2 * reach, real=True) for size in image.shape]
    full = fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(kernel, shape), shape)
    return full[reach : reach + image.shape[0], reach : reach + image.shape[1]]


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
    widths = np.asarray(sources.shape, float) / np.array([[FWHM * grid.cell, FWHM * grid.cell, 1]])
    y, x = grid.pixel(ra[seen], dec[seen])
    return paint(grid.shape, y, x, widths[seen], flux[seen], sources.index_at(frequency)[seen])


def render(sky: Sky) -> Image:
    """The image and the listed sources together, in Jy/pixel."""
    assert sky.grid is not None
    image = np.zeros(sky.grid.shape) if sky.image is None else np.array(sky.image, float)
    return image + draw(sky.sources, sky.grid, sky.frequency)[0] if sky.sources else image


def exact(sky: Sky) -> Sky:
    """The same sky with no `components`: they replace the image if it is still their drawing, or else are dropped."""
    plain = replace(sky, components=None)
    if sky.components is None or sky.image is None or sky.grid is None:
        return plain
    image, index = draw(sky.components, sky.grid, sky.frequency)
    # The tolerances let through a copy in single precision.
    if np.shape(sky.image) != image.shape or not np.allclose(sky.image, image, 1e-6, 1e-9 * np.abs(image).max()):
        return plain
    if sky.spectral_index is not None and not np.allclose(sky.spectral_index, index, 1e-6, 1e-6):
        return plain
    sources = sky.components if sky.sources is None else sky.sources.join(sky.components)
    return replace(plain, image=None, spectral_index=None, sources=sources)


def _gaussian(north: np.ndarray, west: np.ndarray, shape: Beam) -> np.ndarray:
    along = north * math.cos(shape.angle) - west * math.sin(shape.angle)
    across = north * math.sin(shape.angle) + west * math.cos(shape.angle)
    return np.exp(-(FWHM**2) / 2 * ((along / shape.major) ** 2 + (across / shape.minor) ** 2))
