"""Find new sources in the residual image, on all scales at once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from jaxcal.data.grid import Grid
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

_CANDIDATES = 4096  # on each scale
_FINE = 3  # samples in a σ of a blurred PSF, between which straight lines are good to 1.5%
_MOST_COARSE = 2048  # pixels a side, of the image in which bright sources are looked for beyond the sky's
_WIDEST = 1.3  # a field's side in direction cosines, short of where its corners meet the horizon


class _Peaks(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    scale: np.ndarray
    value: np.ndarray
    offset: np.ndarray  # of the true peak from the pixel, (y, x)


class Findings(NamedTuple):
    """Attributes:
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
        variances = np.r_[0, ladder[ladder < min(data.grid.shape) / 10] ** 2][: 1 if self.points_only else None]
        return variances[TAPER * variances * data.sketch.shortest**2 < 1]

    @cached_property
    def _noise(self) -> np.ndarray:
        return np.array([self.imager.noise(self._filter(each)) for each in self.variances])

    def prepare(self) -> None:
        """Work out what every search needs."""
        _ = self._noise, self._heights

    def find(
        self, residual: Image, sensitivity: float, chi2: float, old: Components, expected: PerComponent,
        asymmetry: float, depth: float = SETTINGS.depth, doubt: PerComponent | None = None,
    ) -> Findings:  # fmt: skip
        """A peak is left alone if it is like an `old` source, or near one whose `expected` fall of χ² explains it.

        It is sure if it is `asymmetry` times as high as the negative sidelobes around it, as artefacts are not.
        A resolved source leaves those wherever it is not a Gaussian. So a peak on one need only explain its
        `doubt`: the χ² that errors of its gains could pass off as structure.
        """
        grid, resolution2 = self.imager.data.grid, self.imager.data.sketch.resolution**2
        noise, residual = self._noise / np.sqrt(sensitivity), residual.astype(np.float32)
        transform = fft.rfft2(residual, workers=cores())
        smoothed = in_threads(lambda own: fft.irfft2(transform * self._filter(own), grid.shape), self.variances[1:])
        planes = [residual, *smoothed]
        highest = max(max(plane.max(), -plane.min()) / own for plane, own in zip(planes, noise, strict=True))
        roughness = np.maximum.accumulate(np.maximum([_robust_rms(plane) for plane in planes] / noise, 1))
        dominant = np.sqrt(SETTINGS.dominant_peak * chi2)
        floor = np.minimum(SETTINGS.detection * roughness, dominant).clip(max(SETTINGS.detection, depth * highest))
        found = in_threads(lambda scale: _peaks(planes[scale], (floor * noise)[scale], scale), range(len(planes)))
        peaks = _Peaks(*map(np.concatenate, zip(*found, strict=True)))
        width, sigma = self.variances[peaks.scale] + resolution2, noise[peaks.scale]
        place, gain = np.c_[peaks.y, peaks.x] + peaks.offset, (peaks.value / sigma) ** 2
        least = np.maximum(floor[peaks.scale] * sigma, peaks.value / 2)
        least[_explained(place, width, gain, old.pixels(grid), old.variance + resolution2, expected)] = np.inf
        deepest = np.zeros(len(least))
        for scale, plane in enumerate(planes):
            own = peaks.scale == scale
            deepest[own] = _deepest_near(
                plane, SETTINGS.surroundings * np.sqrt(self.variances[scale] + resolution2), peaks.y[own], peaks.x[own]
            )
        standing = np.maximum(least, np.minimum(asymmetry * deepest, dominant * sigma))
        if doubt is not None and len(place) and (resolved := old.variance > 0).any():
            distance, near = KDTree(old[resolved].pixels(grid)).query(place)
            on_it = likeness(distance**2, width, old.variance[resolved][near] + resolution2) > SETTINGS.touching
            standing = np.where(on_it, np.clip(np.sqrt(doubt[resolved][near]) * sigma, least, standing), standing)
        room = SETTINGS.most_components - len(old)
        sure, of_sure = self._pursue(peaks, standing, sigma, room)
        every, of_every = self._pursue(peaks, least, sigma, min(len(sure) + SETTINGS.doubtful_peaks, room))

        def around(sky: Components) -> PerComponent:
            y, x = np.clip(sky.pixels(grid), 0, np.array(grid.shape) - 1).astype(int).T
            deepest = _deepest_near(residual, SETTINGS.surroundings * np.sqrt(resolution2), y, x) * sky.inside(grid)
            return np.minimum(
                np.maximum(deepest / (SETTINGS.usual_trough * noise[0]), roughness[0]),
                max(dominant / SETTINGS.keeping, 1),
            )

        return Findings(sure, every, of_sure, max(of_every - of_sure, 0.0), np.abs(residual).max() / noise[0], around)

    def _pursue(self, peaks: _Peaks, least: np.ndarray, noise: np.ndarray, most: int) -> tuple[Components, float]:
        """Take the best peak, subtract its sidelobes from the others, and so on. Also returns the fall of χ²."""
        grid, (y, x, scale, value, offset) = self.imager.data.grid, peaks
        value, place, width = (
            value.copy(),
            np.c_[y, x] + offset,
            self.variances[scale] + self.imager.data.sketch.resolution**2,
        )
        # The scale that takes most out of this image fits best, even where a wider filter has less noise.
        heights = self._heights
        chosen: list[int] = []
        gain, left = 0.0, np.arange(len(value))
        while len(chosen) < most and len(left := left[value[left] > least[left]]):
            best = left[(value[left] / np.sqrt(heights[scale[left]])).argmax()]
            chosen.append(best)
            gain += (value[best] / noise[best]) ** 2
            left = left[likeness(np.square(place[left] - place[best]).sum(axis=1), width[left], width[best]) < 0.4]
            for other in np.unique(scale[left]):
                same = left[scale[left] == other]
                sidelobes = self._response(scale[best], other, y[same] - y[best], x[same] - x[best])
                value[same] -= value[best] / heights[scale[best]] * sidelobes
        l, m = grid.lm(*place[chosen].T)
        flux, variance = value[chosen] / heights[scale[chosen]], self.variances[scale[chosen]]
        return Components.of(flux, l / grid.cell, m / grid.cell, variance), float(gain)

    def find_beyond(self, residual: Batched, inner: Image, old: Components) -> Components:
        """Bright points around the image: first on coarse pixels, then each on a few fine ones."""
        grid, found = self.imager.data.grid, old[:0]
        side = max(grid.shape)
        factor = min(SETTINGS.outer_field, _WIDEST / (side * grid.cell))
        if factor < 1.2:
            return found
        factor *= side / (coarse := min(side, _MOST_COARSE))
        wide = Grid(
            (coarse, coarse), grid.cell * factor, grid.centre, (grid.offset[0] / factor, grid.offset[1] / factor)
        )
        image = self.imager.image(residual, grid=wide, accuracy=ROUGH)
        y, x, _, value, _ = _peaks(
            image, max((SETTINGS.detection + 2) * _robust_rms(image), np.abs(image).max() / 2), 0
        )
        l, m = wide.lm(y, x)
        peaks = Components.of(value, l / grid.cell, m / grid.cell)
        for peak in (peaks[[k]] for k in np.argsort(-value)[:8]):
            (east, north), taken = peak.values[0, column.POSITION], (old + found).values[:, column.POSITION]
            if peak.inside(grid)[0] or (np.hypot(*(taken - [east, north]).T) < SETTINGS.peeling_width * side).any():
                continue
            patch = Grid((32, 32), grid.cell, grid.centre, (-north, east))
            fine = self.imager.image(residual, grid=patch, accuracy=ROUGH)
            y, x, _, value, offset = _peaks(fine, max(fine.max() * 0.999, inner.max() / 2), 0)
            l, m = patch.lm(y + offset[:, 0], x + offset[:, 1])
            found += Components.of(value, l / grid.cell, m / grid.cell)[:1]
        return found

    def _filter(self, variance: float) -> np.ndarray:
        """A Gaussian's visibility in the `Cells`. It is made from its two axes, since all would take much memory."""
        ny, nx = self.imager.data.grid.shape
        v, u = fft.fftfreq(ny).astype(np.float32), fft.rfftfreq(nx).astype(np.float32)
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
        variance, (ny, nx) = float(large + small * (small > large / 5)), self.imager.psf.shape
        step = max(int(np.sqrt(variance) / _FINE), 1)
        rows, columns = (ny, nx) if step == 1 else (2 * fft.next_fast_len(side // step // 2 + 1) for side in (ny, nx))
        if variance not in self._psfs:
            kept = np.r_[: (rows + 1) // 2, -(rows // 2) : 0], slice(columns // 2 + 1)
            transform, radius2 = (part[kept] for part in self._psf_transform)
            blurred = transform * _gaussian(variance, radius2) * (rows * columns / ny / nx)
            self._psfs[variance] = fft.irfft2(blurred, (rows, columns), workers=cores()).astype(np.float16)
        within, psf = (np.abs(dy) < ny // 2) & (np.abs(dx) < nx // 2), self._psfs[variance]
        if step == 1:
            return psf[dy % ny, dx % nx].astype(float) * within
        (y, up), (x, right) = np.divmod(dy * (rows / ny), 1), np.divmod(dx * (columns / nx), 1)
        y, x = ((np.array([own, own + 1], int)) for own in (y, x))
        corners = psf[y[:, None] % rows, x % columns] * np.array([1 - up, up])[:, None] * np.array([1 - right, right])
        return corners.sum(axis=(0, 1)) * within


def _gaussian(variance: float, radius2: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(np.float32(-TAPER * variance) * radius2, -20))  # denormal numbers are slow


def _robust_rms(image: Image) -> float:
    return 1.4826 * float(np.median(np.abs(image.ravel()[:: image.size // 30011 | 1])))


def _deepest_near(plane: Image, radius: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Minus the least pixel within one to two times `radius`."""
    if not len(y):
        return np.zeros(0)
    side = max(int(radius), 2)
    tiles = np.array([plane[start : start + side].min(axis=0) for start in range(0, len(plane), side)])
    tiles = np.minimum.reduceat(tiles, np.arange(0, plane.shape[1], side), axis=1)
    return -ndimage.minimum_filter(tiles, 3, mode="nearest")[y // side, x // side]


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
    return ((alike > 0.9) | ((alike > SETTINGS.touching) & (expected[near] > gain[:, None] / 2))).any(axis=1)
