"""The grid of a solve, and the checks that its model must pass."""

import math

import jax
import numpy as np

from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.observation import Layout, VisibilitySource
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.default_grid import suggest_grid
from jaxcal.imaging.resolution import check_resolution
from jaxcal.options import Options
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.runtime.resources import check_image, default_memory

_FARTHEST_SOURCE = math.radians(30)


def choose_grid(source: VisibilitySource, known: Sky, options: Options) -> Grid:
    """The model image's; with another size or scale, one about the phase centre; or else one that suits the data."""
    grid = known.grid
    if grid is None:
        memory = _shared_memory(options) if options.method == "fast" and options.size is None else None
        grid = suggest_grid(source, options.size, options.scale, memory)
    else:
        size = options.size or max(grid.shape)
        scale = options.scale or grid.cell
        if size != max(grid.shape) or not math.isclose(scale, grid.cell, rel_tol=1e-6):
            grid = suggest_grid(source, size, scale)
    if known.grid or options.scale:
        check_image(grid, False, options.memory or default_memory())  # this needs no data, so it comes first
        has_model = known.image is not None or bool(known.sources or known.components or known.diffuse)
        check_resolution(source, grid, has_model, is_of_model=options.scale is None)
    return grid


def _shared_memory(options: Options) -> float:
    """The least of all the processes' limits, since they must choose the same grid."""
    limits = np.zeros(jax.process_count())
    limits[jax.process_index()] = options.memory or default_memory()
    return float(sum_over_processes(limits).min())


def check_sky(layout: Layout, grid: Grid, known: Sky) -> None:
    """Refuse a model whose parts do not fit together, or that is of another part of the sky."""
    if known.image is not None and known.grid is None:
        raise InputError("the model has an image but no grid; give Sky(image, grid)")
    shape = (known.grid or grid).shape
    for name, array in (("image", known.image), ("spectral index", known.spectral_index)):
        if array is not None and np.shape(array) != shape:
            raise InputError(f"the model's {name} has shape {np.shape(array)}; give it the grid's, {shape}")
    if known.image is not None and np.isinf(known.image).any():
        raise InputError("the model image holds an infinite value; replace it with a flux or 0")
    if known.spectral_index is not None and known.frequency is None:
        raise InputError("the model has spectral indices but no frequency; give the frequency of its image")
    check_directions(layout, known.grid or grid, known)


def check_directions(layout: Layout, grid: Grid, known: Sky) -> None:
    """Refuse a model of another part of the sky."""

    def degrees_away(ra: np.ndarray, dec: np.ndarray) -> float:
        lmn = direction_cosines(ra, dec, layout.phase_centre)
        return math.degrees(np.arctan2(np.hypot(lmn[..., 0], lmn[..., 1]), lmn[..., 2]).min())

    width = math.degrees(max(grid.shape) * grid.cell)
    away = degrees_away(*grid.radec(grid.shape[0] // 2, grid.shape[1] // 2))
    if away > 2 * width:
        raise InputError(
            f"the model is {away:.3g}° from the phase centre and only {width:.3g}° wide; check the model and the field"
        )
    if known.sources:
        away = degrees_away(known.sources.ra, known.sources.dec)
        if away > min(max(5 * width, 1.0), math.degrees(_FARTHEST_SOURCE) + width / 2):
            raise InputError(
                f"the nearest listed source is {away:.3g}° from the phase centre, and the image is {width:.3g}° wide; "
                "check the model and the field, or enlarge the image"
            )
