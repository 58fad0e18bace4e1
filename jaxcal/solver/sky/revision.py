"""Change the sources as the data ask: give or take sizes, free positions, merge pairs, and drop the doubtful."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxcal.imaging.restoring import Image
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components, PerComponent, covariance
from jaxcal.solver.data.sketch import PARAMETERS, Sketch, neighbourhoods
from jaxcal.solver.misfit.forward import PerParameter
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.companions import coming_losses

# The parameters that three nested fits of a source set free.
_FLUX = [column.FLUX]
_WITH_POSITION = [*_FLUX, column.EAST, column.NORTH]
_WITH_SIZE = [*_WITH_POSITION, column.EE, column.EN, column.NN]
_OF_POSITION = slice(len(_FLUX), len(_WITH_POSITION))  # places among those
_OF_SIZE = slice(len(_WITH_POSITION), None)
_SEED = 1e-6  # pixels², enough to make a point a Gaussian
_PAIRS_AT_ONCE = 256  # each takes a few arrays of the sketch's size


class _OwnStep(NamedTuple):
    """A Gauss-Newton step of each source on its own, its covariance, and the fall of χ² that is expected of it."""

    step: Float[np.ndarray, "component free"]
    covariance: Float[np.ndarray, "component free free"]
    fall: PerComponent

    @staticmethod
    def of(
        curvature: Float[np.ndarray, "component sketched sketched"], slope: PerParameter, free: list[int]
    ) -> "_OwnStep":
        inverse = np.linalg.inv(curvature[:, free][:, :, free])
        step = -np.einsum("kij,kj->ki", inverse, slope[:, free])
        return _OwnStep(step, inverse, -(step * slope[:, free]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Reviser:
    """Decides which components get a size or a free position, which are merged, and which are dropped.

    Attributes:
        sensitivity: The misfit's curvature in the flux of a point.
        unexplained: The part of χ² that is beyond the thermal noise.
    """

    sketch: Sketch
    sky: Components
    sensitivity: float
    unexplained: float

    @cached_property
    def threshold(self) -> PerComponent:
        """The fall of χ² that a change must bring. What is not yet explained is mostly the bright sources' gains."""
        power = self.sketch.power(self.sky)
        return SETTINGS.reshaping + SETTINGS.doubt * self.unexplained * power / max(power.sum(), TINY)

    @property
    def least_variance(self) -> float:
        """In pixels²: a smaller size passes for an error of the gains."""
        return SETTINGS.unresolved * self.sketch.resolution**2

    def reshaped(self, slope: PerParameter, settled: bool, unmimicked: PerComponent) -> tuple[Components, PerComponent]:
        """The sky with sizes and positions freed or taken away, and the fall of χ² still expected of each source.

        `unmimicked` is the share of the evidence for a small size that the gains could not take over.
        """
        sky = self.sky
        own = self.sensitivity * self.sketch.own_curvature(self.sky)
        own += (1e-9 * np.diagonal(own, 0, 1, 2) + 1e-200)[..., None] * np.eye(PARAMETERS)
        basic, placed, sized = (_OwnStep.of(own, slope, free) for free in (_FLUX, _WITH_POSITION, _WITH_SIZE))

        size = sky.values[:, column.SIZE]
        resolved = sky.variance > 0
        wanted = sky.changed(column.SIZE, size + sized.step[:, _OF_SIZE])
        variances, angle = wanted.axes()
        grows = ~resolved & (sized.fall - placed.fall > self.threshold) & (wanted.variance > self.least_variance)
        # Both where it is and where it is heading, a size must be too small to tell from none.
        precision = np.linalg.inv(sized.covariance[:, _OF_SIZE, _OF_SIZE])
        evidence = [np.einsum("ki,kij,kj->k", each, precision, each) for each in (size, covariance(variances, angle))]
        tiny = np.maximum(sky.variance, wanted.variance) < self.least_variance
        # Amplitudes stay near 1, so they cannot mimic a size beyond the beam's, which empties the long baselines.
        left = 1 - (1 - unmimicked) / (1 + sky.variance / self.sketch.resolution**2)
        # Without the size, the gains would leave that share of its gradient, by whose square a size is granted.
        shrinks = resolved & (tiny | (np.maximum(*evidence) * left**2 < self.threshold / 2))

        values = sky.values.copy()
        values[grows, column.SIZE] = covariance(_SEED * (variances > 0), angle)[grows]
        # A source that becomes a point takes the flux that fits its old visibilities best.
        coupling = (own[:, column.FLUX, column.SIZE] * size).sum(axis=1)
        values[shrinks, column.FLUX] += coupling[shrinks] / own[shrinks, column.FLUX, column.FLUX]
        values[shrinks, column.SIZE] = 0
        within_errors = np.hypot(*placed.step[:, _OF_POSITION].T) < SETTINGS.position_error.when(settled)
        pinned = sky.pinned & (within_errors | (placed.fall - basic.fall < self.threshold))
        expected = np.where(grows | resolved, sized.fall, np.where(pinned, basic.fall, placed.fall))
        return Components(values, sky.origin, pinned), expected

    def merged(self) -> Components:
        """With each close pair that the data cannot tell from one Gaussian replaced by it."""
        sky = self.sky
        label = np.arange(len(self.sky))
        first, second = close_pairs(sky, self.sketch.resolution, SETTINGS.mergeable)
        swap = (sky.flux[first] < sky.flux[second]) & (sky.origin[first] < 0) | (sky.origin[first] < 0) & (
            sky.origin[second] >= 0
        )
        first, second = np.where(swap, second, first), np.where(swap, first, second)
        cost = np.zeros(len(first))
        resolved = np.flatnonzero(~self._is_one_point(sky[first], sky[second]))
        for start in range(0, len(resolved), _PAIRS_AT_ONCE):
            own = resolved[start : start + _PAIRS_AT_ONCE]
            cost[own] = self._merging_cost(sky[first[own]], sky[second[own]])
        taken = np.zeros(len(sky), bool)
        for pair in np.argsort(cost, kind="stable"):
            a, b = first[pair], second[pair]
            if cost[pair] < SETTINGS.reshaping and not (taken[a] or taken[b] or sky.pinned[a] or sky.pinned[b]):
                label[b] = a
                taken[[a, b]] = True
        return sky.merged(label)

    def _is_one_point(self, first: Components, second: Components) -> Bool[np.ndarray, " pair"]:
        """Whether each of the `first` and its `second` would have no size together, even if both were as bright.

        Merging them costs nothing. With two spectra, such a pair is a point that moves with frequency. That is a phase
        of each antenna, which the gains can undo.
        """
        apart = np.square(first.values[:, column.POSITION] - second.values[:, column.POSITION]).sum(axis=1)
        return (first.variance + second.variance) / 2 + apart / 8 < self.least_variance

    def _merging_cost(self, first: Components, second: Components) -> PerComponent:
        """The rise of χ² if each of the `first` and its `second` became one Gaussian."""
        merged = (first + second).merged(np.tile(np.arange(len(first)), 2))
        error = sum(
            sign * part.flux[:, None].astype(np.float32) * self.sketch.visibilities(part)
            for sign, part in ((1, first), (1, second), (-1, merged))
        )
        return self.sensitivity * np.square(np.abs(error), dtype=float).mean(axis=1)

    def pruned(self, roughness: Callable[[Components], PerComponent], residual: Image | None = None) -> Components:
        """Without the sources whose flux is not significant, the least first; their neighbours take it up.

        One that stands alone must also stand out of its surroundings, which are `roughness` times too noisy.
        With the `residual` of settled gains, a bright source's companion is judged by the flux that it is heading for.
        """
        sky = self.sky[self.sky.flux > 0]
        flux = sky.flux.copy()
        losses = 0 * flux if residual is None else coming_losses(self.sketch, sky, residual)
        least = SETTINGS.keeping * roughness(sky)
        least[close_pairs(sky, self.sketch.resolution).ravel()] = SETTINGS.keeping
        for members in neighbourhoods(sky):
            matrix = self.sketch.flux_curvature(sky[members])
            variance = np.linalg.inv(self.sensitivity * (matrix + np.diag(1e-5 * np.diag(matrix) + 1e-30)))
            own = flux[members]
            kept = np.ones(len(members), bool)
            while kept.any():
                needed = least[members] * np.sqrt(np.abs(np.diag(variance)) + TINY)
                significance = np.where(kept, (own - losses[members]) / needed, np.inf)
                if significance[weakest := int(significance.argmin())] >= 1:
                    break
                share = variance[:, weakest] / variance[weakest, weakest]
                own = own - share * own[weakest]
                variance = variance - np.outer(share, variance[weakest])
                kept[weakest] = False
            flux[members] = own * kept
        return sky.scaled(flux / sky.flux)[flux > 0]


def likeness(distance2: np.ndarray, width1: np.ndarray, width2: np.ndarray) -> np.ndarray:
    """The correlation of two round Gaussians with these variances, whose centres are √`distance2` apart."""
    return 2 * np.sqrt(width1 * width2) / (width1 + width2) * np.exp(-distance2 / (2 * (width1 + width2)))


def crowding(sketch: Sketch, sky: Components) -> PerComponent:
    """The power of the sources that overlap each, over its own."""
    power = sketch.power(sky)
    first, second = close_pairs(sky, sketch.resolution)
    return np.bincount(np.r_[first, second], np.r_[power[second], power[first]], len(sky)) / (power + TINY)


def objects(sky: Components, resolution: float) -> Int[np.ndarray, " component"]:
    """A number for each component, which is the same for those that overlap, directly or through others."""
    first, second = close_pairs(sky, resolution)
    return connected_components(coo_array((np.ones(len(first)), (first, second)), (len(sky),) * 2), directed=False)[1]


def extended_share(sketch: Sketch, sky: Components) -> float:
    """The share of the power in objects so large that a screen can vary across them."""
    label = objects(sky, sketch.resolution)
    whole = sky.merged(np.unique(label, return_index=True)[1][label])
    large = whole.variance > (SETTINGS.anisoplanatic * max(sketch.grid.shape)) ** 2
    power = sketch.power(sky)
    return float(power @ large[label] / max(power.sum(), TINY))


def close_pairs(sky: Components, resolution: float, least: float = SETTINGS.overlapping) -> Int[np.ndarray, "2 pair"]:
    """The pairs whose `likeness`, as the array sees them, is at least `least`."""
    position = sky.values[:, column.POSITION]
    width = sky.variance + resolution**2
    near = KDTree(position).query_ball_point(position, np.sqrt(-4 * np.log(least) * width))
    first = np.repeat(np.arange(len(sky)), [len(each) for each in near])
    second = np.array([k for each in near for k in each], int)
    alike = likeness(np.square(position[first] - position[second]).sum(axis=1), width[first], width[second]) >= least
    return np.unique(np.sort([first, second], axis=0)[:, alike & (first != second)], axis=1)
