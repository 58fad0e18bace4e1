"""Points and Gaussians on pixels, with their sub-pixel positions and sizes."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy import sparse

FWHM = math.sqrt(8 * math.log(2))
Values = Float[np.ndarray, " source"]
Image = Float[np.ndarray, "y x"]

_TAPS = np.arange(-3, 4)  # about the nearest pixel, so that a tiny Gaussian on a centre spills only its variance
_ON_CENTRE = 1e-6  # pixels
_SAMPLED = 1.0  # σ in pixels from which plain samples keep a Gaussian's moments, to 2e-7
_STEP = 0.9  # pixels between the points along a thin Gaussian; under 1, so that it shows no lumps
_RADIUS = 5.5  # σ; the flux beyond is 4e-8
_CHUNK = 2**17  # points that are spread at once


def paint(
    shape: tuple[int, int], y: Values, x: Values, widths: Float[np.ndarray, "source 3"], flux: Values, tag: Values
) -> tuple[Image, Image]:
    """An image of the fluxes, and each pixel's mean of `tag`, weighted by the size of what each source puts there.

    `widths` holds σ along and across the axis in pixels, and the axis's angle from +y towards −x.
    """
    image = np.zeros(shape)
    tagged = np.zeros(shape, complex)  # Σ |flux| · (1 + i · tag), both sums in one pass
    wide = widths[:, :2].min(axis=1) >= _SAMPLED
    for k in np.flatnonzero(wide):
        box, values = _sample(shape, y[k], x[k], *widths[k])
        image[box] += flux[k] * values
        tagged[box] += abs(flux[k]) * (1 + 1j * tag[k]) * values
    for owner, north, west, share in _points(widths, np.flatnonzero(~wide)):
        rows = _lagrange(y[owner] + north, shape[0]).T.tocsr()
        columns = _lagrange(x[owner] + west, shape[1])
        part = flux[owner] * share
        _add(image, rows, columns, part)
        if tag.any():
            rows.data = np.abs(rows.data)
            columns.data = np.abs(columns.data)
            _add(tagged, rows, columns, np.abs(part) * (1 + 1j * tag[owner]))
    return image, np.divide(tagged.imag, tagged.real, out=np.zeros(shape), where=tagged.real > 0)


def shift(image: Image, north: float, west: float, shape: tuple[int, int]) -> Float[np.ndarray, "rows columns"]:
    """An image of another shape, with pixel (y, x) put at (y + north, x + west) as `paint` would put a point."""
    rows = _lagrange(np.arange(image.shape[0]) + north, shape[0])
    columns = _lagrange(np.arange(image.shape[1]) + west, shape[1])
    return rows.T @ (image @ columns)


def _sample(
    shape: tuple[int, int], y: float, x: float, major: float, minor: float, angle: float
) -> tuple[tuple[slice, slice], Image]:
    cos = math.cos(angle)
    sin = math.sin(angle)
    rows = _span(y, _RADIUS * math.hypot(major * cos, minor * sin), shape[0])
    columns = _span(x, _RADIUS * math.hypot(major * sin, minor * cos), shape[1])
    north = np.arange(rows.start, rows.stop)[:, None] - y
    west = np.arange(columns.start, columns.stop) - x
    along = north * (cos / major) - west * (sin / major)
    across = north * (sin / minor) + west * (cos / minor)
    return (rows, columns), np.exp(-(along**2 + across**2) / 2) / (2 * math.pi * major * minor)


def _span(middle: float, radius: float, size: int) -> slice:
    start = min(max(math.floor(middle - radius), 0), size)
    return slice(start, max(min(math.ceil(middle + radius) + 1, size), start))


def _points(widths: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Points with the moments of the chosen Gaussians: their source, offsets in y and x, and share of its flux."""
    sigma = widths[chosen, :2]
    counts = np.select(
        [sigma == 0, sigma < 0.3, sigma < 0.7, sigma < _SAMPLED], [1, 3, 5, 9], 2 * np.ceil(_RADIUS * sigma / _STEP) + 1
    )
    counts = np.minimum(counts, _CHUNK + 1).astype(int)
    for pair in np.unique(counts, axis=0):
        (first, first_share), (second, second_share) = map(_quadrature, pair)
        share = np.outer(first_share, second_share)
        group = chosen[(counts == pair).all(axis=1)]
        for owner in np.array_split(group, min(math.ceil(len(group) * share.size / _CHUNK), len(group))):
            major, minor, angle = widths[owner].T[..., None, None]
            along = major * first[:, None]
            across = minor * second
            north = along * np.cos(angle) + across * np.sin(angle)
            west = across * np.cos(angle) - along * np.sin(angle)
            yield np.repeat(owner, share.size), north.ravel(), west.ravel(), np.tile(share.ravel(), len(owner))


@lru_cache(256)
def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a unit Gaussian."""
    if count <= 9:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        nodes = np.linspace(-_RADIUS, _RADIUS, count)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _lagrange(position: np.ndarray, size: int) -> sparse.csr_array:
    """(point, pixel): interpolation weights along one axis. They sum to 1, or to 0 for a point beyond the edge."""
    nearest = np.floor(position + 0.5 + _ON_CENTRE)  # rounding errors must not choose the side for a point half way
    position = np.where(np.abs(position - nearest) <= _ON_CENTRE, nearest, position)
    distance = position - nearest - _TAPS[:, None]
    weights = np.empty_like(distance)
    for k, tap in enumerate(_TAPS):
        others = tap != _TAPS
        weights[k] = distance[others].prod(axis=0) / (tap - _TAPS[others]).prod()
    weights *= (nearest >= 0) & (nearest < size)
    pixels = np.clip(nearest[:, None] + _TAPS, 0, size - 1).astype(np.int32)  # the edge keeps what would fall beyond it
    starts = np.arange(0, pixels.size + 1, len(_TAPS), dtype=np.int32)
    return sparse.csr_array((weights.T.ravel(), pixels.ravel(), starts), shape=(len(position), size))


def _add(image: np.ndarray, rows: sparse.csr_array, columns: sparse.csr_array, values: np.ndarray) -> None:
    """image += rows · diag(values) · columns."""
    data = columns.data * np.repeat(values, len(_TAPS))
    product = (rows @ sparse.csr_array((data, columns.indices, columns.indptr), columns.shape)).tocoo()
    image[product.row, product.col] += product.data
