"""Points that the image took up before they were found as components.

A bright one is a sharp peak of the image. But the prior blurs a faint one over the PSF's main lobe, and leaves too
little of it in the residual. So the residual is searched again, with the image's faint parts put back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage
from scipy.spatial import KDTree

from jaxcal.data.diffuse import Diffuse
from jaxcal.imaging.restoring import Image
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.solver.data.sketch import Sketch
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky import layers

Pixels = Int[np.ndarray, " pixel"]
Psf = Float[np.ndarray, "rows columns"]


def sharp_peaks(sketch: Sketch, diffuse: Diffuse, others: Components, least: float) -> tuple[Components, Diffuse]:
    """The image's unresolved peaks that hold a flux of at least `least`, as points; and the image without them.

    A peak stays where one of the `others` is.
    """
    resolution = sketch.resolution
    points = others[:0]
    terms = diffuse.terms.copy()
    blurred = layers.blurred(diffuse, resolution)
    width = np.hypot(resolution, 1.0)
    radius = SETTINGS.ring * width
    peaks = np.argwhere((blurred == ndimage.maximum_filter(blurred, 3)) & (blurred * radius**2 > least))
    if len(others) and len(peaks):
        peaks = peaks[KDTree(others.pixels(diffuse.grid)).query(peaks)[0] > radius]
    ring = layers.ring(blurred, peaks.astype(float), np.full(len(peaks), width))
    alone = blurred[*peaks.T] > SETTINGS.promotion * ring.max(axis=1, initial=0)
    for peak, level in zip(peaks[alone], np.median(ring[alone], axis=1), strict=True):
        y, x = _disc(diffuse, peak.astype(float), radius)
        flux = terms[0, 0, y, x]
        share = np.maximum(1 - level / (flux + TINY), 0)
        if share @ flux < least:
            continue
        source = _as_component(diffuse, y, x, share * terms[..., y, x])
        point = source.changed(column.SIZE, 0)
        # The fit would not soon recover from the loss of a bright peak's structure.
        change = np.diff(sketch.visibilities(source + point), axis=0) * source.flux[0]
        if source.variance[0] < max(resolution, 1) ** 2 and np.sqrt(np.mean(np.abs(change) ** 2)) < least:
            points += point
            terms[..., y, x] *= 1 - share
    return points, replace(diffuse, terms=terms) if len(points) else diffuse


def blurred_points(
    sketch: Sketch, diffuse: Diffuse, residual: Image, psf: Psf, find: Callable[[Image], Components], least: float
) -> tuple[Components, Diffuse]:
    """The points that `find` sees once the emission under `least` a beam is put back; and the image without them."""
    in_beams = layers.blurred(diffuse, sketch.resolution) * 2 * np.pi * sketch.resolution**2
    faint = diffuse.terms[0, 0] * (in_beams < least)
    y, x = np.ogrid[: faint.shape[0], : faint.shape[1]]
    corner = np.rint(diffuse.corner(sketch.grid)).astype(int)
    image = residual.copy()
    on_grid = np.clip(y + corner[0], 0, image.shape[0] - 1), np.clip(x + corner[1], 0, image.shape[1] - 1)
    image[on_grid] += _convolved(faint, psf)

    points = find(image)
    points = points[(points.variance == 0) & points.inside(diffuse.grid)].changed(column.INDEX, diffuse.index)
    ring = layers.ring(in_beams, points.pixels(diffuse.grid), np.full(len(points), np.hypot(sketch.resolution, 1.0)))
    points = points[points.flux > SETTINGS.promotion * ring.max(axis=1, initial=0)]

    terms = diffuse.terms.copy()
    width = max(sketch.main_lobe, 1.0)
    for centre, flux in zip(points.pixels(diffuse.grid), points.flux, strict=True):
        y, x = _disc(diffuse, centre, SETTINGS.lobe_surroundings * width)
        nearness = np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / (2 * width**2)) * (in_beams[y, x] < least)
        terms[..., y, x] *= 1 - np.minimum(nearness * flux / (nearness @ terms[0, 0, y, x] + TINY), 1)
    return points, replace(diffuse, terms=terms) if len(points) else diffuse


def _convolved(image: Image, psf: Psf) -> Image:
    """With a PSF that is centred on its middle pixel, and is at least as large as the image."""
    shape = np.minimum(psf.shape, 2 * np.array(image.shape))
    y, x = np.array(psf.shape) // 2 - shape // 2
    kernel = fft.ifftshift(psf[y : y + shape[0], x : x + shape[1]])
    return fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(kernel), shape)[: image.shape[0], : image.shape[1]]


def _disc(diffuse: Diffuse, centre: Float[np.ndarray, " 2"], radius: float) -> tuple[Pixels, Pixels]:
    """The window's pixels (y, x) within `radius`."""
    low, high = np.clip(np.ceil(centre + np.array([[-radius], [radius]])), 0, diffuse.grid.shape).astype(int)
    y, x = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1)
    within = np.hypot(y - centre[0], x - centre[1]) < radius
    return y[within], x[within]


def _as_component(diffuse: Diffuse, y: Pixels, x: Pixels, terms: Float[np.ndarray, "stokes term pixel"]) -> Components:
    """With the pixels' moments."""
    east, north = np.array(diffuse.grid.lm(y, x)) / diffuse.grid.cell
    one = Components.of(terms[0, 0], east, north).merged(np.zeros(len(y), int))
    total = terms.sum(axis=2)
    index = diffuse.index + np.clip(total[0, 1:2].sum() / total[0, 0], -2, 2)
    return one.changed(column.INDEX, index).changed(slice(column.Q, column.Q + len(total) - 1), total[1:, 0])
