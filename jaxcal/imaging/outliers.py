"""Find the sources that clearly stand out of a coarse dirty image, which is made from a share of the data."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from jaxcal.data.grid import Grid, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT, VisibilitySource
from jaxcal.imaging.gridding import ROUGH, Cells, back_project, briggs_taper
from jaxcal.imaging.restoring import Image

_MOST_PIXELS = 1024  # a side
_MOST_SAMPLES = 1 << 20
_FEWEST_RUNS, _MOST_RUNS = 4, 32  # of consecutive times, spread over the observation
_FINEST = 0.4  # fringes in a pixel, of the longest baseline that is used
_MOST_W_TURNS = 16  # of the w-term across the image; the gridder transforms a few planes for each
_PEAKS = 256
_PSF_SAMPLES = 8192  # which give a sidelobe to 1% of the peak
_NEAR = 48  # pixels on each side of a peak, in which its surroundings are judged
# Uncalibrated data make speckle, whose brightness has an exponential tail: each step from the 90th percentile to the
# 99th is ten times rarer. Six more leave one false peak in 10⁸ beams. In Gaussian noise that is 8.6σ.
_DECADES = 6
_ASYMMETRY = 2.0  # a source over the deepest negative pixel near it: errors of the gains give both signs alike


@dataclass(frozen=True, eq=False)
class _Samples:
    """Visibilities with their UVW in wavelengths, and weights that sum to 1."""

    uvw: Float[np.ndarray, "sample 3"]
    vis: Complex[np.ndarray, " sample"]
    weight: Float[np.ndarray, " sample"]


def find_outliers(source: VisibilitySource, inner: Grid, size: int) -> Float[np.ndarray, "source 2"]:
    """Pixel coordinates (y, x) on `inner` of the sources beyond it, within a square of `size` of its pixels."""
    side = min(size // 4 * 3, _MOST_PIXELS)
    grid = Grid((side, side), inner.cell * size / side, inner.centre)
    samples = _weighted(source, grid)
    if samples is None:
        return np.zeros((0, 2))
    values = (samples.vis * samples.weight)[:, None]
    image = back_project(grid, samples.uvw, np.array([SPEED_OF_LIGHT]), values, accuracy=ROUGH)
    peaks, least = _peaks(image)
    places = (peaks - side // 2) * size / side + inner.reference_pixel
    beyond = ((places < 0) | (places > np.subtract(inner.shape, 1))).any(axis=1)
    candidates = beyond & (image[*peaks.T] > least)
    if not candidates.any():
        return np.zeros((0, 2))
    return places[candidates & (_without_sidelobes(samples, grid, peaks, image[*peaks.T]) > least)]


def _weighted(source: VisibilitySource, grid: Grid) -> _Samples | None:
    """The samples that `grid` can image cheaply, under Briggs weights. None if there are none."""
    times, baselines, channels = source.layout.shape
    count = min(times, max(_MOST_SAMPLES // (baselines * channels), _FEWEST_RUNS))
    kept = slice(None, None, math.ceil(count * baselines * channels / _MOST_SAMPLES))
    frequency = source.layout.frequency[kept]
    corner = grid.shape[0] * grid.cell / math.sqrt(2)
    parts = []
    for run in np.array_split(np.arange(times), min(count, _MOST_RUNS)):
        block = source.read(int(run[0]), int(run[0]) + math.ceil(len(run) * count / times))
        uvw = np.asarray(block.uvw)[:, :, None] * frequency[:, None] / SPEED_OF_LIGHT
        vis, weight = np.asarray(block.vis)[..., kept], np.asarray(block.weight)[..., kept]
        fringes = np.hypot(uvw[..., 0], uvw[..., 1]) * grid.cell
        usable = (weight > 0) & np.isfinite(weight) & np.isfinite(vis) & (fringes > 0) & (fringes < _FINEST)
        usable &= np.abs(uvw[..., 2] * n_minus_one(corner, 0)) < _MOST_W_TURNS
        parts.append((uvw[usable], vis[usable], weight[usable].astype(float)))
    uvw, vis, weight = map(np.concatenate, zip(*parts, strict=True))
    if not vis.any():
        return None
    weight /= weight.max()
    cells = Cells(grid).index(uvw, np.array([SPEED_OF_LIGHT]))[:, 0]
    weight *= briggs_taper(np.bincount(cells, weight), "briggs", 0.0)[cells]
    return _Samples(uvw, vis / np.abs(vis).max(), weight / weight.sum())


def _peaks(image: Image) -> tuple[np.ndarray, Float[np.ndarray, " peak"]]:
    """The highest local maxima (y, x), and the height that each needs to stand out of what is around it."""
    peaks = np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > 0))
    peaks = peaks[np.argsort(-image[*peaks.T], kind="stable")[:_PEAKS]]
    least = np.zeros(len(peaks))
    for index, (y, x) in enumerate(np.maximum(peaks - _NEAR, 0)):
        near = image[y : y + 2 * _NEAR + 1, x : x + 2 * _NEAR + 1]
        common, rare = np.percentile(near, [90, 99])
        least[index] = max(rare + _DECADES * (rare - common), -_ASYMMETRY * near.min())
    return peaks, least


def _without_sidelobes(
    samples: _Samples, grid: Grid, peaks: np.ndarray, height: Float[np.ndarray, " peak"]
) -> Float[np.ndarray, " peak"]:
    """Each peak's height less the sidelobes of the higher ones, or 0 if they make half of it.

    This is Högbom's CLEAN among the peaks alone, with the PSF summed directly.
    """
    drawn = np.random.default_rng(0).choice(len(samples.weight), _PSF_SAMPLES, p=samples.weight)
    l, m = grid.lm(*peaks.T)
    phase = (2 * np.pi * np.c_[l, m, n_minus_one(l, m)] @ samples.uvw[drawn].T).astype(np.float32)
    waves = np.c_[np.cos(phase), np.sin(phase)]
    psf = waves @ waves.T / _PSF_SAMPLES
    left = height.astype(float)
    own = np.zeros(len(height))
    for _ in peaks:
        best = np.argmax(np.where(own > 0, -np.inf, left))
        if left[best] <= 0:
            break
        own[best] = left[best]
        left -= own[best] * psf[best]
    return own * (own > height / 2)
