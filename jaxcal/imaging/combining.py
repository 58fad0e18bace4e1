"""Move skies between grids, and add them together."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxcal.data.grid import Direction, Grid, direction_cosines
from jaxcal.data.sky import Sky, Sources
from jaxcal.errors import InputError
from jaxcal.imaging.drawing import paint
from jaxcal.imaging.restoring import draw, exact, render
from jaxcal.options import MAX_SIZE

MOST_POINTS = 10_000  # more pixels than this are cheaper to interpolate onto a grid than to keep as sources
_MARGIN = 3  # pixels that interpolation reaches
_LEAST_N = 0.5  # of the direction cosine n; farther out, SIN's pixels are over twice as long as they are wide

Placement = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (y, x) to (ra, dec)


def pixel_sources(sky: Sky, radec: Placement) -> Sources:
    """A point for each pixel of the image that holds flux and lies on the sky."""
    assert sky.image is not None
    y, x = np.nonzero(np.asarray(sky.image))
    ra, dec = radec(y, x)
    placed = np.isfinite(ra + dec)
    y = y[placed]
    x = x[placed]
    count = int(placed.sum())
    return Sources(
        names=tuple(f"x{column}y{row}" for row, column in zip(y.tolist(), x.tolist(), strict=True)),
        ra=ra[placed],
        dec=dec[placed],
        flux=np.asarray(sky.image)[y, x],
        shape=np.zeros((count, 3)),
        spectrum=np.zeros((count, 1)) if sky.spectral_index is None else np.asarray(sky.spectral_index)[y, x, None],
        logarithmic=np.ones(count, bool),
        reference_frequency=np.full(count, sky.frequency or 1.0),
    )


def from_pixels(sky: Sky, radec: Placement) -> Sky:
    """An image whose pixels form no `Grid`: as points, or if those are many, on a new grid that covers it."""
    assert sky.image is not None
    points = pixel_sources(sky, radec)
    if len(points) <= MOST_POINTS:
        return Sky(sources=points)
    y, x = np.array(sky.image.shape) // 2
    ra, dec = radec(y + np.array([0, 1, 0]), x + np.array([0, 0, 1]))
    centre = float(ra[0]), float(dec[0])
    cell = np.hypot(*direction_cosines(ra[1:], dec[1:], centre)[:, :2].T).min()
    lmn = direction_cosines(points.ra, points.dec, centre)
    side = 2 * (np.ceil(np.abs(lmn[:, :2]).max() / cell) + _MARGIN + 1)
    if not (side <= MAX_SIZE and lmn[:, 2].min() > _LEAST_N):
        return Sky(sources=points)
    return _drawn(points, Grid((int(side), int(side)), cell, centre), sky.frequency)


def add_skies(skies: Sequence[Sky]) -> Sky:
    """Their sum, on the grid of the widest image. Pixels of other grids become points, as in `from_pixels`."""
    if len(skies) == 1:
        return skies[0]
    lists = [sky.sources for sky in skies if sky.sources]
    grid = max((sky.grid for sky in skies if sky.grid), key=lambda grid: grid.size * grid.cell**2, default=None)
    images = [sky for sky in skies if sky.image is not None and sky.grid == grid]
    for sky in skies:
        if grid and sky.grid and sky.grid != grid and (points := pixel_sources(sky, sky.grid.radec)):
            if len(points) > MOST_POINTS:
                place = np.stack(grid.pixel(points.ra, points.dec), axis=-1)
                inside = ((place >= _MARGIN) & (place < np.subtract(grid.shape, _MARGIN))).all(axis=1)
                inside &= direction_cosines(points.ra, points.dec, grid.centre)[:, 2] > 0
                images.append(_drawn(points.select(inside), grid, sky.frequency))
                points = points.select(~inside)
            lists += [points] if points else []
    sources = lists[0].join(*lists[1:]) if lists else None
    return Sky(sources=sources) if grid is None else _add_images(images, grid, sources)


def recentre(sky: Sky, centre: Direction) -> Sky:
    """The sky at its frequency as one image that covers its grid, with even sides and `centre` in the middle."""
    sky, old = exact(sky), sky.grid
    assert old is not None
    edges = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in old.shape))
    lmn = direction_cosines(*old.radec(*edges), centre).reshape(-1, 3)
    ny, nx = 2 * (np.round(np.abs(lmn[:, 1::-1]).max(axis=0) / old.cell) + _MARGIN + 1)
    if max(ny, nx) > MAX_SIZE or lmn[:, 2].min() < 0:
        raise InputError(f"an image about that centre would be over {MAX_SIZE} pixels wide; check the field")
    grid = Grid((int(ny), int(nx)), old.cell, centre)
    sources = sky.sources and sky.sources.with_absolute_shapes(old.centre)
    image = render(replace(sky, image=None, grid=grid, sources=sources))
    if sky.image is not None:
        y, x = np.nonzero(sky.image)
        place = grid.pixel(*old.radec(y, x))
        image += paint(grid.shape, *place, np.zeros((len(y), 3)), sky.image[y, x], np.zeros(len(y)))[0]
    return Sky(image, grid, frequency=sky.frequency)


def _drawn(points: Sources, grid: Grid, frequency: float | None) -> Sky:
    image, index = draw(points, grid, frequency)
    return Sky(image, grid, index if points.spectrum.any() else None, frequency)


def _add_images(skies: list[Sky], grid: Grid, sources: Sources | None) -> Sky:
    """Where two share a pixel, its index is the mean of theirs, weighted by the size of each flux."""
    sloped = [sky for sky in skies if sky.spectral_index is not None]
    frequency = next((sky.frequency for sky in sloped + skies if sky.frequency), None)
    total, weight, slope = np.zeros((3, *grid.shape))
    for sky in skies:
        index = 0.0 if sky.spectral_index is None else sky.spectral_index
        flux = np.asarray(sky.image) * (frequency / sky.frequency if frequency and sky.frequency else 1.0) ** index
        total += flux
        weight += np.abs(flux)
        slope += np.abs(flux) * index
    return Sky(total, grid, slope / np.where(weight > 0, weight, 1) if sloped else None, frequency, sources)
