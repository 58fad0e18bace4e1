"""Find new sources in the residual image, on all scales at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage
from scipy.spatial import KDTree

from jaxcal.data.grid import Grid
from jaxcal.imaging.background import background
from jaxcal.imaging.gridding import ROUGH, Cells
from jaxcal.imaging.restoring import Image
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import TAPER
from jaxcal.model.skies.components import Components, PerComponent
from jaxcal.runtime.cluster import Batched
from jaxcal.runtime.threads import cores, in_threads
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.images import Imager
from jaxcal.solver.sky.revision import likeness

Tiled = Float[np.ndarray, "rows columns"]  # a value for each tile of an image
_CANDIDATES = 4096  # on each scale
_TILES = 32  # along a side of the image, in each of which sidelobes are taken to be equally high
_FINE = 3  # samples in a σ of a blurred image, between which straight lines are good to 1.5%
_MOST_COARSE = 2048  # pixels a side, of the image in which bright sources are looked for beyond the sky's
_EVERY_CELL = slice(None), slice(None)
_WIDEST = 1.3  # a field's side in direction cosines, short of where its corners meet the horizon


class _Peaks(NamedTuple):
    """Local maxima of the filtered residual: the pixel of each, the index of its scale, and its height."""

    y: np.ndarray
    x: np.ndarray
    scale: np.ndarray
    value: np.ndarray
    offset: np.ndarray  # of the true peak from the pixel, (y, x)

    def magnified(self, step: np.ndarray) -> "_Peaks":
        """From a plane whose samples are `step` pixels apart along y and x."""
        sample = np.c_[self.y, self.x]
        pixel = (sample * step).astype(int)
        return self._replace(y=pixel[:, 0], x=pixel[:, 1], offset=(sample + self.offset) * step - pixel)


class Findings(NamedTuple):
    """What one search of a residual image has found.

    Attributes:
        sure, every: New sources, without and with those that could be artefacts.
        fall, doubtful: The fall of χ² that the former bring, and that the latter add.
        peak: The significance of the image's highest peak or deepest trough.
        roughness: Around each of some sources, the image's noise over what the residual's variance would give.
    """

    sure: Components
    every: Components
    fall: float
    doubtful: float
    peak: float
    roughness: Callable[[Components], PerComponent]


@dataclass(frozen=True, eq=False)
class Finder:
    """Matched filters for a point and for round Gaussians, each twice as wide as the last."""

    imager: Imager
    points_only: bool = False
    _psfs: dict[float, Image] = field(default_factory=dict)

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each scale, in pixels². The widest is a tenth of the image, or the last that the array can see."""
        data = self.imager.data
        ladder = data.sketch.resolution * 2.0 ** np.arange(20)
        variances = np.r_[0, ladder[ladder < min(data.grid.shape) * SETTINGS.widest_scale] ** 2]
        variances = variances[: 1 if self.points_only else None]
        return variances[TAPER * variances * data.sketch.shortest**2 < 1]

    @cached_property
    def _noise(self) -> np.ndarray:
        return np.array([self.imager.noise(self._filter(each)) for each in self.variances])

    @cached_property
    def _radii(self) -> np.ndarray:
        """Of a peak's surroundings on each scale, in pixels."""
        sketch = self.imager.data.sketch
        of_filters = SETTINGS.surroundings * np.sqrt(self.variances + sketch.resolution**2)
        return np.maximum(of_filters, SETTINGS.lobe_surroundings * sketch.main_lobe)

    def prepare(self) -> None:
        """Work out what every search needs."""
        _ = self._noise, self._heights

    def find(
        self, residual: Image, sensitivity: float, chi2: float, old: Components, expected: PerComponent,
        asymmetry: float, depth: float = 0.0, doubt: PerComponent | None = None,
    ) -> Findings:  # fmt: skip
        """A peak is left alone if it is like an `old` source, or near one whose `expected` fall of χ² explains it.

        It is sure if it is `asymmetry` times as high as the negative sidelobes around it, as artefacts are not.
        A resolved source leaves those wherever it is not a Gaussian. So a peak on one need only explain its
        `doubt`: the χ² that errors of its gains could pass off as structure. None is taken below the share `depth` of
        the highest.
        """
        grid = self.imager.data.grid
        resolution2 = self.imager.data.sketch.resolution**2
        noise = self._noise / np.sqrt(sensitivity)
        residual = residual.astype(np.float32)
        transform = fft.rfft2(residual, workers=cores())
        planes = [residual, *in_threads(partial(self._smoothed, transform), self.variances[1:])]
        highest = max(max(plane.max(), -plane.min()) / own for plane, own in zip(planes, noise, strict=True))
        roughness = np.maximum.accumulate(np.maximum([background(plane) for plane in planes] / noise, 1))
        dominant = np.sqrt(SETTINGS.dominant_peak * chi2)
        floor = np.minimum(SETTINGS.detection * roughness, dominant).clip(max(SETTINGS.detection, depth * highest))
        floor[1:] = np.maximum(floor[1:], SETTINGS.depth * highest)
        side, sidelobes = self._sidelobes(residual)
        floor[0] = max(floor[0], sidelobes.min() / noise[0])
        found = [_peaks(plane, (floor * noise)[scale], scale) for scale, plane in enumerate(planes)]
        steps = [np.divide(grid.shape, plane.shape) for plane in planes]
        surroundings = zip(planes, self._radii, steps, found, strict=True)
        deepest = np.concatenate(
            [_deepest_near(plane, radius / step.mean(), own.y, own.x) for plane, radius, step, own in surroundings]
        )
        peaks = _Peaks(*map(np.concatenate, zip(*map(_Peaks.magnified, found, steps), strict=True)))
        width = self.variances[peaks.scale] + resolution2
        sigma = noise[peaks.scale]
        place = np.c_[peaks.y, peaks.x] + peaks.offset
        gain = (peaks.value / sigma) ** 2
        least = np.maximum(floor[peaks.scale] * sigma, peaks.value / 2)
        points = peaks.scale == 0
        least[points] = np.maximum(least[points], sidelobes[peaks.y[points] // side, peaks.x[points] // side])
        least[_explained(place, width, gain, old.pixels(grid), old.variance + resolution2, expected)] = np.inf
        standing = np.maximum(least, np.minimum(asymmetry * deepest, dominant * sigma))
        if doubt is not None and len(place) and (resolved := old.variance > 0).any():
            distance, near = KDTree(old[resolved].pixels(grid)).query(place)
            on_it = likeness(distance**2, width, old.variance[resolved][near] + resolution2) > SETTINGS.touching
            standing = np.where(on_it, np.clip(np.sqrt(doubt[resolved][near]) * sigma, least, standing), standing)
        room = SETTINGS.most_components - len(old)
        as_point = self._as_point(peaks, residual, noise[0])
        sure, of_sure = self._pursue(peaks, as_point, standing, sigma, room)
        every, of_every = self._pursue(peaks, as_point, least, sigma, min(len(sure) + SETTINGS.doubtful_peaks, room))

        def around(sky: Components) -> PerComponent:
            y, x = np.clip(sky.pixels(grid), 0, np.array(grid.shape) - 1).astype(int).T
            deepest = _deepest_near(residual, self._radii[0], y, x) * sky.inside(grid)
            return np.minimum(
                np.maximum(deepest / (SETTINGS.usual_trough * noise[0]), roughness[0]),
                max(dominant / SETTINGS.keeping, 1),
            )

        return Findings(sure, every, of_sure, max(of_every - of_sure, 0.0), np.abs(residual).max() / noise[0], around)

    def _sidelobes(self, residual: Image) -> tuple[int, Tiled]:
        """The side of a tile, and the height in each that the sidelobes of the image's peaks and troughs could have."""
        side, envelope = self._envelope
        highest = -_least_in_tiles(-np.abs(residual), side)
        y, x = np.indices(highest.shape).reshape(2, -1)
        apart = np.maximum(np.abs(y[:, None] - y), np.abs(x[:, None] - x))
        return side, (envelope[apart] * highest.ravel()).max(axis=1).reshape(highest.shape)

    @cached_property
    def _envelope(self) -> tuple[int, np.ndarray]:
        """The side of a tile, and the share of a peak that may be left over at each distance in tiles."""
        side = math.ceil(max(self.imager.data.grid.shape) / _TILES)
        highest = -_least_in_tiles(-np.abs(self.imager.psf), side)
        y, x = (
            np.abs(np.arange(count) - length // 2 // side)
            for count, length in zip(highest.shape, self.imager.psf.shape, strict=True)
        )
        apart = np.maximum.outer(y, x)
        rings = [np.quantile(highest[apart == own], SETTINGS.sidelobe_quantile) for own in range(apart.max() + 1)]
        beyond = np.maximum.accumulate(rings[::-1])[::-1]
        gaps = np.clip(np.arange(_TILES) - 1, 0, len(beyond) - 1)
        return side, np.minimum(SETTINGS.sidelobe_error * beyond[gaps], SETTINGS.depth)

    def _as_point(self, peaks: _Peaks, residual: Image, noise: float) -> np.ndarray:
        """A point's flux over each peak's value; 0 for a peak that needs its size, by the test that keeps a size."""
        flux = residual[peaks.y, peaks.x]
        of_size = (peaks.value**2 / self._heights[peaks.scale] - flux**2) / noise**2
        will_do = (flux > SETTINGS.keeping * noise) & (of_size < SETTINGS.reshaping / 2)
        return np.where(peaks.scale > 0, will_do * flux / peaks.value, 1)

    def _pursue(
        self, peaks: _Peaks, as_point: np.ndarray, least: np.ndarray, noise: np.ndarray, most: int
    ) -> tuple[Components, float]:
        """Take the best peak, subtract its sidelobes from the others, and so on. Also returns the fall of χ²."""
        grid = self.imager.data.grid
        y, x, scale, value, offset = peaks
        value = value.copy()
        place = np.c_[y, x] + offset
        width = self.variances[scale] + self.imager.data.sketch.resolution**2
        # The scale that takes most out of this image fits best, even where a wider filter has less noise.
        heights = self._heights
        chosen: list[int] = []
        gain = 0.0
        left = np.arange(len(value))
        while len(chosen) < most and len(left := left[value[left] > least[left]]):
            best = left[(value[left] / np.sqrt(heights[scale[left]])).argmax()]
            chosen.append(best)
            gain += (value[best] / noise[best]) ** 2
            alike = likeness(np.square(place[left] - place[best]).sum(axis=1), width[left], width[best])
            left = left[alike < SETTINGS.same_peak]
            for other in np.unique(scale[left]):
                same = left[scale[left] == other]
                sidelobes = self._response(scale[best], other, y[same] - y[best], x[same] - x[best])
                value[same] -= value[best] / heights[scale[best]] * sidelobes
        is_point = as_point[chosen] > 0
        flux = value[chosen] * np.where(is_point, as_point[chosen], 1 / heights[scale[chosen]])
        variance = self.variances[scale[chosen]] * ~is_point
        l, m = grid.lm(*place[chosen].T)
        return Components.of(flux, l / grid.cell, m / grid.cell, variance), float(gain)

    def find_beyond(self, residual: Batched, inner: Image, old: Components) -> Components:
        """Bright points around the image: first on coarse pixels, then each on a few fine ones."""
        grid = self.imager.data.grid
        found = old[:0]
        side = max(grid.shape)
        factor = min(SETTINGS.outer_field, _WIDEST / (side * grid.cell))
        if factor < SETTINGS.least_outer_field:
            return found
        factor *= side / (coarse := min(side, _MOST_COARSE))
        wide = Grid(
            (coarse, coarse), grid.cell * factor, grid.centre, (grid.offset[0] / factor, grid.offset[1] / factor)
        )
        image = self.imager.image(residual, grid=wide, accuracy=ROUGH)
        y, x, _, value, _ = _peaks(image, max((SETTINGS.detection + 2) * background(image), np.abs(image).max() / 2), 0)
        l, m = wide.lm(y, x)
        peaks = Components.of(value, l / grid.cell, m / grid.cell)
        for peak in (peaks[[k]] for k in np.argsort(-value)[: SETTINGS.outer_peaks]):
            east, north = peak.values[0, column.POSITION]
            taken = (old + found).values[:, column.POSITION]
            if peak.inside(grid)[0] or (np.hypot(*(taken - [east, north]).T) < SETTINGS.peeling_width * side).any():
                continue
            patch = Grid((32, 32), grid.cell, grid.centre, (-north, east))
            fine = self.imager.image(residual, grid=patch, accuracy=ROUGH)
            y, x, _, value, offset = _peaks(fine, max(fine.max() * 0.999, inner.max() / 2), 0)
            l, m = patch.lm(y + offset[:, 0], x + offset[:, 1])
            found += Components.of(value, l / grid.cell, m / grid.cell)[:1]
        return found

    def _smoothed(self, transform: np.ndarray, variance: float) -> Image:
        """An image through one filter, from its transform, on as few samples as that needs."""
        shape = self.imager.data.grid.shape
        coarse, kept = _coarse(shape, variance)
        response = self._filter(variance, kept) * (math.prod(coarse) / math.prod(shape))
        return fft.irfft2(transform[kept] * response, coarse)

    def _filter(self, variance: float, kept: tuple[Any, slice] = _EVERY_CELL) -> np.ndarray:
        """A Gaussian's visibility in the `Cells`. It is made from its two axes, since all would take much memory."""
        ny, nx = self.imager.data.grid.shape
        v = fft.fftfreq(ny).astype(np.float32)[kept[0]]
        u = fft.rfftfreq(nx).astype(np.float32)[kept[1]]
        return np.outer(_gaussian(variance, v**2), _gaussian(variance, u**2))

    @cached_property
    def _psf_transform(self) -> tuple[np.ndarray, np.ndarray]:
        psf = fft.ifftshift(self.imager.psf)
        return fft.rfft2(psf, workers=cores()), Cells(replace(self.imager.data.grid, shape=psf.shape)).radius2()

    @cached_property
    def _heights(self) -> np.ndarray:
        """The `_response` of each scale in its own filter, at no offset."""
        return np.array([self._response(own, own, *np.zeros((2, 1), int))[0] for own in range(len(self.variances))])

    def _response(self, first: int, second: int, dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        """What a unit source on one scale gives in the other's filter, at these offsets."""
        small, large = np.sort(self.variances[[first, second]])
        variance = float(large + small * (small > large / 5))
        ny, nx = self.imager.psf.shape
        (rows, columns), kept = _coarse((ny, nx), variance)
        if variance not in self._psfs:
            transform, radius2 = (part[kept] for part in self._psf_transform)
            blurred = transform * _gaussian(variance, radius2) * (rows * columns / ny / nx)
            self._psfs[variance] = fft.irfft2(blurred, (rows, columns), workers=cores()).astype(np.float16)
        within = (np.abs(dy) < ny // 2) & (np.abs(dx) < nx // 2)
        psf = self._psfs[variance]
        if (rows, columns) == (ny, nx):
            return psf[dy % ny, dx % nx].astype(float) * within
        y, up = np.divmod(dy * (rows / ny), 1)
        x, right = np.divmod(dx * (columns / nx), 1)
        y, x = ((np.array([own, own + 1], int)) for own in (y, x))
        corners = psf[y[:, None] % rows, x % columns] * np.array([1 - up, up])[:, None] * np.array([1 - right, right])
        return corners.sum(axis=(0, 1)) * within


def _coarse(shape: tuple[int, int], variance: float) -> tuple[tuple[int, int], tuple[Any, slice]]:
    """The shape that holds an image once it is blurred by this variance, and its part of the image's transform."""
    if (step := int(np.sqrt(variance) / _FINE)) <= 1:
        return shape, _EVERY_CELL
    rows, columns = (2 * fft.next_fast_len(side // step // 2 + 1) for side in shape)
    return (rows, columns), (np.r_[: rows // 2, -(rows // 2) : 0], slice(columns // 2 + 1))


def _gaussian(variance: float, radius2: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(np.float32(-TAPER * variance) * radius2, -20))  # denormal numbers are slow


def _deepest_near(plane: Image, radius: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Minus the least pixel within one to two times `radius`."""
    if not len(y):
        return np.zeros(0)
    side = max(int(radius), 2)
    return -ndimage.minimum_filter(_least_in_tiles(plane, side), 3, mode="nearest")[y // side, x // side]


def _least_in_tiles(plane: Image, side: int) -> Tiled:
    rows = np.array([plane[start : start + side].min(axis=0) for start in range(0, len(plane), side)])
    return np.minimum.reduceat(rows, np.arange(0, plane.shape[1], side), axis=1)


def _peaks(plane: Image, least: float, scale: int) -> _Peaks:
    """The local maxima above `least`, each placed by a parabola through its neighbours."""
    y, x = np.divmod(np.flatnonzero(plane > least), plane.shape[1])

    def beside(dy: int, dx: int) -> np.ndarray:
        return plane[np.clip(y + dy, 0, plane.shape[0] - 1), np.clip(x + dx, 0, plane.shape[1] - 1)]

    for dy, dx in np.ndindex(3, 3):
        kept = plane[y, x] >= beside(dy - 1, dx - 1)
        y, x = y[kept], x[kept]
    highest = np.argsort(-plane[y, x], kind="stable")[:_CANDIDATES]
    y, x = y[highest], x[highest]
    value = plane[y, x].astype(float)
    sides = [(beside(-dy, -dx), beside(dy, dx)) for dy, dx in ((1, 0), (0, 1))]
    offset = np.stack(
        [(after - before) / (2 * (2 * value - before - after) + 1e-30) for before, after in sides], axis=1
    )
    return _Peaks(y, x, np.full(len(y), scale), value, np.clip(offset, -0.5, 0.5))


def _explained(
    place: np.ndarray,
    width: np.ndarray,
    gain: np.ndarray,
    old_place: np.ndarray,
    old_width: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    if not len(place) or not len(old_place):
        return np.zeros(len(place), bool)
    distance, near = KDTree(old_place).query(place, list(range(1, min(len(old_place), 8) + 1)))
    alike = likeness(distance**2, width[:, None], old_width[near])
    is_part = (alike > SETTINGS.touching) & (expected[near] > gain[:, None] / 2)
    return ((alike > SETTINGS.same_source) | is_part).any(axis=1)
