"""Facets that approximate the screens, and their DS9 region file."""

import math
from numbers import Integral
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxcal.data.chain import Chain
from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.result import Result
from jaxcal.data.screens import Screens, checksum
from jaxcal.data.sky import Sources
from jaxcal.errors import InputError
from jaxcal.imaging.restoring import exact

DEFAULT_FACETS = 25
MAX_FACETS = 1000

_FAINTEST = 0.01  # of the brightest source
_SOURCE_SHARE = 0.75  # of the facets; the rest keep empty parts of the field covered
_CLOSEST = 0.2  # of the side of an average facet
_MOST_OUTLIERS = 32
_MARGIN = 2  # pixels by which the facets overlap the image's edge

Seeds = Float[np.ndarray, "facet 2"]  # pixel coordinates (y, x)


def check_facets(count: int | None) -> None:
    """Refuse a number of facets that cannot be written. None asks for the default."""
    if count is not None and not (isinstance(count, Integral) and 1 <= count <= MAX_FACETS):
        raise InputError(f"facets is {count!r}; give a whole number from 1 to {MAX_FACETS}")


def choose_seeds(result: Result, count: int | None = None) -> Seeds:
    """Where to sample the screens: at the brightest sources, then on a lattice, far from those."""
    check_facets(count)
    grid = result.screens.grid
    # One facet would hold a flat screen, but the major cycles of WSClean 3.1 go wrong with only one.
    count = count or (DEFAULT_FACETS if set(result.screens.terms) - set(uniform_terms(result.screens)) else 2)
    spacing = math.sqrt(grid.size / count)
    position, flux = _bright_points(result)
    seeds: list[np.ndarray] = []
    while len(flux) and len(seeds) < math.ceil(_SOURCE_SHARE * count):
        seeds.append(position[flux.argmax()])
        apart = np.hypot(*(position - seeds[-1]).T) > _CLOSEST * spacing
        position = position[apart]
        flux = flux[apart]

    steps = [math.ceil(size / spacing - 1e-9) for size in grid.shape]
    lines = [(np.arange(n) + 0.5) * size / n - 0.5 for n, size in zip(steps, grid.shape, strict=True)]
    lattice = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    distance = np.full(len(lattice), np.inf)
    for number in range(count):
        if number == len(seeds):
            seeds.append(lattice[distance.argmax()])
        distance = np.minimum(distance, np.hypot(*(lattice - seeds[number]).T))
    return np.array(seeds)


def outlier_seeds(result: Result) -> Seeds:
    """The brightest sources beyond the image. They have gains of their own, and so directions, but no facets."""
    sources = exact(result.sky).sources
    grid = result.screens.grid
    if not sources:
        return np.zeros((0, 2))
    position = np.stack(grid.pixel(sources.ra, sources.dec), axis=-1)
    flux = sources.flux_at(np.mean([result.screens.band], axis=1))[0]
    flux = flux * ~is_inside(position, grid) * (direction_cosines(sources.ra, sources.dec, grid.centre)[:, 2] > 0)
    return position[np.argsort(-flux, kind="stable")[: min((flux > 0).sum(), _MOST_OUTLIERS)]]


def is_inside(position: Seeds, grid: Grid) -> np.ndarray:
    """Whether each lies on the image."""
    return np.asarray(((position >= -0.5) & (position <= np.subtract(grid.shape, 0.5))).all(axis=1))


def solved_chain(screens: Screens) -> Chain | None:
    """The chain, unless the screens' coefficients were changed after it was attached."""
    return screens.chain if screens.chain and screens.chain.checksum == checksum(screens.coefficients) else None


def uniform_terms(screens: Screens) -> tuple[str, ...]:
    """The names of the terms that are the same in every direction."""
    if (chain := solved_chain(screens)) is None:
        return screens.terms if screens.support == 1 else ()
    varying = {term.name for term in chain.terms if term.shapes.kind != "polynomial" or term.shapes.nodes[:, :2].any()}
    return tuple(name for name in chain.names if name not in varying)


def facet_of(sources: Sources, seeds: Seeds, grid: Grid) -> np.ndarray:
    """The number of the seed that is nearest to each source; for a source on the image, of a seed that is too."""
    from scipy.spatial import KDTree

    position = np.stack(grid.pixel(sources.ra, sources.dec), axis=-1)
    facets = np.flatnonzero(is_inside(seeds, grid))
    within = facets[KDTree(seeds[facets]).query(position)[1]]
    return np.where(is_inside(position, grid), within, KDTree(seeds).query(position)[1])


def facet_names(count: int) -> list[str]:
    """The names that the region file, the H5parm and the source list share. They sort in the order of the seeds."""
    return [f"facet{number:03}" for number in range(count)]


def voronoi_cells(seeds: Seeds, shape: tuple[int, int]) -> list[Float[np.ndarray, "vertex 2"]]:
    """For each seed, the polygon of the image's points that are nearest to it."""
    from scipy.spatial import Voronoi

    # Mirror images of the seeds in the four edges make those edges cell boundaries.
    points = [seeds]
    for axis, size in enumerate(shape):
        for edge in (-_MARGIN, size - 1 + _MARGIN):
            points.append(np.where(np.arange(2) == axis, 2 * edge - seeds, seeds))
    diagram = Voronoi(np.concatenate(points))
    cells = []
    for seed, region in zip(seeds, diagram.point_region, strict=False):
        vertices = np.unique(diagram.vertices[diagram.regions[region]].round(6), axis=0)
        cells.append(vertices[np.argsort(np.arctan2(*(vertices - seed).T))])
    return cells


def write_regions(path: Path, seeds: Seeds, grid: Grid) -> None:
    """Write each seed's Voronoi cell as a polygon, followed by the seed as a point."""

    def degrees(pixels: np.ndarray) -> str:
        return ",".join(f"{angle:.12f}" for angle in np.degrees(grid.radec(*pixels.T)).T.ravel())

    lines = ["# Region file format: DS9 version 4.1", "fk5"]
    for name, seed, cell in zip(facet_names(len(seeds)), seeds, voronoi_cells(seeds, grid.shape), strict=True):
        lines += [f'polygon({degrees(cell)}) # text="{name}"', f"point({degrees(seed)})"]
    path.write_text("\n".join(lines) + "\n")


def _bright_points(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Positions and fluxes of the bright pixels, and of the bright listed sources in the field."""
    sky = exact(result.sky)
    grid = result.screens.grid
    position = np.zeros((0, 2))
    flux = np.zeros(0)
    if sky.image is not None:
        image = np.asarray(sky.image)
        bright = image > max(_FAINTEST * image.max(), 0)
        position = np.argwhere(bright).astype(float)
        flux = image[bright]
    if (sources := sky.sources) is not None:
        listed = np.stack(grid.pixel(sources.ra, sources.dec), axis=-1)
        inside = is_inside(listed, grid) & (direction_cosines(sources.ra, sources.dec, grid.centre)[:, 2] > 0)
        position = np.concatenate([position, listed[inside]])
        flux = np.concatenate([flux, sources.flux_at(np.mean([result.screens.band], axis=1))[0, inside]])
    bright = flux > _FAINTEST * flux.max(initial=0)
    return position[bright], flux[bright]
