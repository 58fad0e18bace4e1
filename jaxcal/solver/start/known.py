"""A starting model, of any kind and on any grid, as components."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from jaxcal.data.sky import Sky
from jaxcal.imaging.restoring import exact
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import FROM_IMAGE, FWHM, Components
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.sky.revision import close_pairs
from jaxcal.solver.steps.sources import feasible

_MOST_PIXELS = 2**16  # of a model image, the brightest: far more than become components


def components_of(known: Sky, data: Dataset) -> Components:
    """In Jy. What lies within a beam becomes one component, and what is then negative is left out.

    A pixel that stands alone is pinned to its centre: a model that puts all of a source there is taken at its word.
    """
    listed = len(known.sources or ())
    whole = exact(known)
    grid = data.grid
    sky = Components.of([], [], [])
    if whole.sources:
        sky = Components.from_sources(whole.sources, grid, data.frequency, data.axes.layout.frequency)
        sky = replace(sky, origin=np.where(sky.origin < listed, sky.origin, FROM_IMAGE))
    sky = _gathered(sky[sky.flux != 0], data.sketch.resolution, FWHM / 2)
    if whole.image is not None and whole.grid is not None:
        pixels = _pixels(whole, data)
        sky += _gathered(pixels, np.hypot(data.sketch.resolution, whole.grid.cell / grid.cell / 2), FWHM)
    if whole.diffuse is not None:
        own = whole.diffuse
        parts = patches(own)
        listed_patches = parts.to_sources(("",) * len(parts), own.grid, own.frequency)
        parts = Components.from_sources(listed_patches, grid, data.frequency, data.axes.layout.frequency)
        sky += replace(parts, origin=np.full(len(parts), FROM_IMAGE))
    sky = sky[sky.flux > 0]
    radius = FWHM
    # Smooth emission needs few wide components to start from, not one in each beam.
    while len(crowded := _overlapping(sky, data.sketch.resolution)) > SETTINGS.most_known_crowded:
        radius *= SETTINGS.gathering_growth
        apart = np.setdiff1d(np.arange(len(sky)), crowded)
        sky = sky[apart] + _gathered(sky[crowded], radius * data.sketch.resolution, 1.0)
    return feasible(sky[np.sort(np.argsort(-sky.flux, kind="stable")[: SETTINGS.most_known])])


def _overlapping(sky: Components, resolution: float) -> np.ndarray:
    """The indices of the components that overlap another."""
    return np.unique(close_pairs(sky, resolution, SETTINGS.known_overlap))


def _pixels(known: Sky, data: Dataset) -> Components:
    assert known.grid is not None and known.image is not None
    image = np.nan_to_num(np.asarray(known.image, float)).ravel()
    grid = data.grid
    lit = np.flatnonzero(image)
    lit = lit[np.argsort(-np.abs(image[lit]), kind="stable")[:_MOST_PIXELS]]
    y, x = np.unravel_index(lit, known.grid.shape)
    l, m = grid.lm(*((y, x) if known.grid == grid else grid.pixel(*known.grid.radec(y, x))))
    index = 0.0 if known.spectral_index is None else np.nan_to_num(known.spectral_index).ravel()[lit]
    flux = image[lit] * (data.frequency / (known.frequency or data.frequency)) ** index
    pixels = Components.of(flux, l / grid.cell, m / grid.cell, origin=FROM_IMAGE).changed(column.INDEX, index)
    return replace(pixels, pinned=np.full(len(lit), known.grid == grid))


def _gathered(sky: Components, resolution: float, radius: float) -> Components:
    """From the brightest down, each takes in the compact ones within `radius` beams' σ that are not yet taken."""
    position = sky.values[:, column.POSITION]
    label = np.full(len(sky), -1)
    compact = sky.variance <= resolution**2
    tree = KDTree(position)
    for seed in np.argsort(-np.abs(sky.flux), kind="stable"):
        if label[seed] < 0:
            near = np.array(tree.query_ball_point(position[seed], radius * resolution * compact[seed]), int)
            label[near[(label[near] < 0) & compact[near] & compact[seed]]] = label[seed] = seed
    return sky.merged(label)
