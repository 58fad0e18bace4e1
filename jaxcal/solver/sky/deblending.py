"""Fit a bright object anew, if it is a few beams wide, under the gains as they are.

Gaussians that overlap have many local minima, and at a high dynamic range steps do not leave a wrong one. But the
fluxes of points on a fine grid are a convex problem, which non-negative least squares solves. So small an object needs
only the residual's means in coarse cells of the uv plane, which take one pass over the data.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import optimize
from scipy.cluster.hierarchy import fclusterdata
from scipy.spatial.distance import cdist

from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import TAPER
from jaxcal.model.skies.components import Components, PerComponent
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.noise import unexplained
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.images import corrected, corrected_rows
from jaxcal.solver.sky.layers import is_compact
from jaxcal.solver.sky.revision import objects
from jaxcal.solver.steps.objective import Objective
from jaxcal.solver.steps.sources import feasible

log = logging.getLogger(__name__)
PerCell = Complex[np.ndarray, " cell"]
Position = Float[np.ndarray, " 2"]  # pixels east and north
_LIMITS = {"ftol": 1e-4, "max_nfev": 100}  # the cycle's own steps finish the fit


class ObjectFit(NamedTuple):
    """Components for an object, and the χ² that they leave in the cells."""

    sky: Components
    chi2: float


@dataclass(frozen=True, eq=False)
class UVMeans:
    """The mean coordinates of the samples in each cell of the uv plane, with phases that are referred to one object.

    Attributes:
        centre: The object's l and m, in pixels.
        uv: In cycles a pixel.
        fringe: The turns of phase for a pixel's move from the centre: `uv`, and the slope of the w-term.
        scale: One over the noise of a cell's mean visibility, in its real part.
    """

    centre: Float[np.ndarray, " 2"]
    uv: Float[np.ndarray, "2 cell"]
    fringe: Float[np.ndarray, "2 cell"]
    log_frequency: Float[np.ndarray, " cell"]
    scale: Float[np.ndarray, " cell"]

    def visibilities(self, sky: Components) -> Complex[np.ndarray, "component cell"]:
        """For a flux of 1, in units of the noise."""
        u, v = self.uv
        x = self.log_frequency
        spectrum = sky.values[:, column.SPECTRUM] @ [x, x * x]
        taper = TAPER * sky.values[:, column.SIZE] @ [u * u, 2 * u * v, v * v]
        turns = (sky.values[:, column.POSITION] - self.centre) @ self.fringe
        return self.scale * np.exp(spectrum - taper + 2j * np.pi * turns)


def deblended(objective: Objective, at: Evaluation, suspect: Position | None = None) -> Evaluation:
    """With the brightest object fitted anew if it is compact, and then the one at a `suspect` place."""
    forward = objective.forward
    sensitivity = objective.weighting.total
    sky = at.state.sky
    if not at.placement.power.any():
        return at
    label = objects(sky, forward.data.sketch.resolution)
    brightest = label == np.bincount(label, at.placement.power).argmax()
    if is_tried := _can_be_refitted(forward, sky[brightest], sensitivity, SETTINGS.compact):
        at = _refitted(objective, at, brightest)
    if suspect is None or (is_tried and _object_at(forward, sky, suspect)[brightest].any()):
        return at
    chosen = _object_at(forward, at.state.sky, suspect)
    is_possible = _can_be_refitted(forward, at.state.sky[chosen], sensitivity, SETTINGS.deblended)
    return _refitted(objective, at, chosen) if is_possible else at


def roughest(
    forward: Forward, sky: Components, sensitivity: float, roughness: Callable[[Components], PerComponent]
) -> Position | None:
    """The place of the bright object with the worst residual around it, if that is clearly worse than the others'."""
    bright = sky[sensitivity * forward.data.sketch.power(sky) > SETTINGS.blended**2]
    if not len(bright):
        return None
    levels = roughness(bright)
    return bright.values[levels.argmax(), column.POSITION] if levels.max() > SETTINGS.noisy * levels.min() else None


def _refitted(objective: Objective, at: Evaluation, chosen: Bool[np.ndarray, " component"]) -> Evaluation:
    """With an object as one Gaussian if that fits as well, or as new points if they remove much of the misfit."""
    forward = objective.forward
    sky = at.state.sky
    chosen = chosen & (sky.flux > 0)
    old = sky[chosen]
    resolution = forward.data.sketch.resolution
    grid = grid_around(old, resolution)
    means, residual = _binned(objective, at, _whole(old), np.ptp(grid.values[:, column.EAST]))
    wanted = old.flux @ means.visibilities(old) + residual
    chi2 = np.sum(np.abs(residual) ** 2)

    fit = as_gaussian(means, _whole(old), wanted) if len(old) > 1 else ObjectFit(old, np.inf)
    allowed = SETTINGS.reshaping * (len(old) - 1)  # the rise of χ² that fewer components are worth
    if fit.chi2 > chi2 + allowed:
        of_artefacts = SETTINGS.artefacts * unexplained(forward, at.state)
        if chi2 - 2 * len(residual) < of_artefacts:  # no fit could gain enough
            return at
        fit = as_points(means, grid, wanted, resolution)
        allowed = 0.0
        if chi2 - fit.chi2 < max(of_artefacts, SETTINGS.reshaping * len(fit.sky)):
            return at
    log.debug("  %d components in place of %d expect a fall of χ² of %.4g", len(fit.sky), len(old), chi2 - fit.chi2)
    trial = objective.evaluate(replace(at.state, sky=sky[~chosen] + _with_origins(fit.sky, old)))
    return trial if 2 * (objective.value(trial) - objective.value(at)) < allowed else at


def grid_around(old: Components, resolution: float) -> Components:
    """Points of flux 1 on and around an object, with the spectra and the polarisation of its components near each."""
    whole = _whole(old)
    radius = SETTINGS.deblending_radius * np.sqrt(whole.axes()[0][0, 0] + resolution**2)
    along = np.arange(-radius, radius, SETTINGS.deblending_step * resolution * (2 - is_compact(whole, resolution)[0]))
    offsets = np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2)
    position = whole.values[0, column.POSITION] + offsets[np.hypot(*offsets.T) < radius]
    width = old.variance + resolution**2
    near = np.exp(-cdist(position, old.values[:, column.POSITION], "sqeuclidean") / (2 * width)) / width
    weight = old.flux * near + TINY
    values = weight / weight.sum(axis=1, keepdims=True) @ old.scaled(1 / old.flux).values
    points = replace(Components.of(values[:, column.FLUX], 0, 0), values=values)
    return points.changed(column.POSITION, position).changed(column.SIZE, 0)


def as_gaussian(means: UVMeans, start: Components, wanted: PerCell) -> ObjectFit:
    """The one Gaussian whose visibilities are nearest to those `wanted`."""
    shape = slice(column.EAST, column.Q)

    def moved(change: np.ndarray) -> Components:
        return feasible(start.scaled(1 + change[0]).changed(shape, start.values[:, shape] + change[1:]))

    def error(change: np.ndarray) -> np.ndarray:
        return _stacked((sky := moved(change)).flux @ means.visibilities(sky) - wanted)

    fit = optimize.least_squares(error, np.zeros(6), **_LIMITS)
    return ObjectFit(moved(fit.x), 2 * fit.cost)


def as_points(means: UVMeans, grid: Components, wanted: PerCell, resolution: float) -> ObjectFit:
    """The points whose visibilities are nearest to those `wanted`: first on the `grid`, and then wherever is best."""
    flux = optimize.nnls(_stacked(means.visibilities(grid)).T, _stacked(wanted), maxiter=10 * len(grid))[0]
    points = grid.scaled(flux)[flux > 0]
    if len(points) < 2:
        return ObjectFit(points, np.inf)
    # Neighbours on the grid, also along a diagonal, stand for one point between them.
    diagonal = 1.5 * SETTINGS.deblending_step * resolution
    group = fclusterdata(points.values[:, column.POSITION], diagonal, "distance", method="complete") - 1
    points = points.merged(np.unique(group, return_index=True)[1][group]).changed(column.SIZE, 0)
    total = points.flux.sum()

    def moved(unknowns: np.ndarray) -> tuple[Components, np.ndarray]:
        """The points, and the square root of each one's share of the flux, which so cannot turn negative."""
        unknowns = unknowns.reshape(-1, 3)
        return points.changed(column.POSITION, means.centre + resolution * unknowns[:, 1:]), unknowns[:, :1]

    def error(unknowns: np.ndarray) -> np.ndarray:
        sky, root = moved(unknowns)
        return _stacked((total * root**2 * means.visibilities(sky)).sum(axis=0) - wanted)

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        sky, root = moved(unknowns)
        own = total * root * means.visibilities(sky)
        slopes = [2 * own, *(2j * np.pi * resolution * fringe * root * own for fringe in means.fringe)]
        return _stacked(np.stack(slopes, axis=1)).reshape(unknowns.size, -1).T

    start = np.c_[np.sqrt(points.flux / total), (points.values[:, column.POSITION] - means.centre) / resolution]
    fit = optimize.least_squares(error, start.ravel(), jacobian, **_LIMITS)
    sky, root = moved(fit.x)
    return ObjectFit(sky.scaled(total * root[:, 0] ** 2 / sky.flux), 2 * fit.cost)


def _object_at(forward: Forward, sky: Components, place: Position) -> Bool[np.ndarray, " component"]:
    """The components of the object that is nearest to a place."""
    label = objects(sky, forward.data.sketch.resolution)
    return label == label[np.linalg.norm(sky.values[:, column.POSITION] - place, axis=1).argmin()]


def _can_be_refitted(forward: Forward, parts: Components, sensitivity: float, widest: float) -> bool:
    """Whether an object is bright, free to change, and resolved, with a σ of less than `widest` times the beam's."""
    parts = parts[parts.flux > 0]
    sketch = forward.data.sketch
    if not len(parts):
        return False
    is_small = 0 < _whole(parts).variance[0] < (widest * sketch.resolution) ** 2
    is_bright = sensitivity * sketch.power(parts).sum() > SETTINGS.blended**2
    is_held = parts.pinned | np.isin(parts.origin, forward.calibrators) | (parts.origin == column.NEGATIVE)
    return bool(is_small and is_bright and not is_held.any())


def _binned(objective: Objective, at: Evaluation, whole: Components, width: float) -> tuple[UVMeans, PerCell]:
    """Cells that suit an object `width` pixels across, and the residual's mean in each, in units of its noise."""
    forward = objective.forward
    weighting = objective.weighting
    data = forward.data
    lmn = whole.lmn(forward.data.grid)[:, 0]
    waves = data.axes.layout.frequency / SPEED_OF_LIGHT
    side = SETTINGS.deblending_cells * width
    half = int(side / data.sketch.resolution) + 1  # cells out to five times the baseline that sets the resolution
    sums = np.zeros((7, (2 * half + 1) ** 2))
    residual = corrected(forward, at, weighting.weights, whole.field_position(data.grid)[0])
    for batch, values, weight in corrected_rows(data, residual):
        baselines = np.asarray(batch.baselines, float).reshape(-1, 3)
        turned = values[0] * np.exp(-2j * np.pi * np.outer(baselines @ lmn, waves))
        sign = np.where(baselines[:, :1] < 0, -1, 1)  # a sample and its conjugate share a cell
        u, v, w = (sign * baselines).T[..., None] * waves * data.grid.cell
        row, across = (np.clip(np.rint(each * side), -half, half).astype(int) + half for each in (u, v))
        cell = (row * (2 * half + 1) + across).ravel()
        coordinates = (weight * each for each in (1, u, v, w, data.log_frequency))
        for total, part in zip(sums, [*coordinates, turned.real, sign * turned.imag], strict=True):
            total += np.bincount(cell, part.ravel(), len(total))
    sums = sum_over_processes(sums)
    weight, *others = sums[:, sums[0] > 0]
    u, v, w, log_frequency, real, imaginary = np.array(others) / weight
    uv = np.array([u, v])
    scale = np.sqrt(weighting.total * weight / weight.sum())
    fringe = uv - np.outer(lmn[:2] / (1 + lmn[2]), w)
    return UVMeans(whole.values[0, column.POSITION], uv, fringe, log_frequency, scale), scale * (real + 1j * imaginary)


def _with_origins(new: Components, old: Components) -> Components:
    """Each listed source passes its place in the list to the nearest new component."""
    listed = old[old.origin != column.FOUND]
    origin = np.full(len(new), column.FOUND)
    listed = listed[np.argsort(listed.flux)]  # the brightest is assigned last, and so stays
    origin[cdist(listed.values[:, column.POSITION], new.values[:, column.POSITION]).argmin(axis=1)] = listed.origin
    return replace(new, origin=origin)


def _whole(parts: Components) -> Components:
    return parts.merged(np.zeros(len(parts), int))


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], axis=-1)
