"""The restoring beam, and sky models as images."""

import math

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.result import Beam
from jaxcal.data.sky import Sky

FWHM = math.sqrt(8 * math.log(2))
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


def render(sky: Sky) -> Image:
    """The sky in Jy/pixel. A listed point goes to its nearest pixel; flux beyond the image is left out."""
    assert sky.grid is not None and sky.image is not None
    grid, sources, image = sky.grid, sky.sources, np.array(sky.image, float)
    if not sources:
        return image
    near_side = direction_cosines(sources.ra, sources.dec, grid.centre)[:, 2] > 0
    fluxes = sources.flux_at(np.array([sky.frequency]))[0] * near_side
    for y, x, flux, (major, minor, angle) in zip(
        *grid.pixel(sources.ra, sources.dec), fluxes, sources.shape, strict=True
    ):
        reach = min(int(2 * major / grid.cell), max(grid.shape))
        rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1] + np.round([y, x]).astype(int)[:, None, None]
        shape = Beam(max(major, grid.cell), max(minor, grid.cell), angle)
        values = _gaussian((rows - y) * grid.cell, (columns - x) * grid.cell, shape)
        inside = (rows >= 0) & (rows < grid.shape[0]) & (columns >= 0) & (columns < grid.shape[1])
        image[rows[inside], columns[inside]] += flux * values[inside] / values.sum()
    return image


def _gaussian(north: np.ndarray, west: np.ndarray, shape: Beam) -> np.ndarray:
    along = north * math.cos(shape.angle) - west * math.sin(shape.angle)
    across = north * math.sin(shape.angle) + west * math.cos(shape.angle)
    return np.exp(-(FWHM**2) / 2 * ((along / shape.major) ** 2 + (across / shape.minor) ** 2))
