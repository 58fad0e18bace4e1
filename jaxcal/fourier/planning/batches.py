"""The data as batches of antenna matrices, and the operator's form for each batch."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxcal.data.observation import Observation, VisibilitySource
from jaxcal.data.schedule import Schedule
from jaxcal.data.sky import Sources
from jaxcal.data.statistics import rephase
from jaxcal.fourier.operators.interface import Targets, Visibilities
from jaxcal.fourier.operators.planning import Basis, Planner, Recipe, round_up
from jaxcal.runtime.cluster import Batched, Cluster

_KEPT_FORMS = 4


class MatrixBatch(NamedTuple):
    """The data of some solution intervals. Weights are multiplied by `BatchStore.weight_scale`."""

    vis: Visibilities
    weight: Float[Array, "time channel antenna antenna"]


class BatchStore:
    """Reads batches when they are first wanted, and keeps what is made of them.

    Attributes:
        imagers: By weighting. Each holds its PSF.
    """

    def __init__(self, source: VisibilitySource, planner: Planner, schedule: Schedule, cluster: Cluster) -> None:
        self._source = source
        self.planner = planner
        self._schedule = schedule
        self._cluster = cluster
        self._forms: dict[Recipe, Batched] = {}
        self.imagers: dict[tuple[str, float], Any] = {}

    @cached_property
    def weight_scale(self) -> float:
        """Makes weight · |vis|² about 1, whatever the units."""
        found = self.planner.survey
        return int(found.samples.sum()) / float(found.weight.sum()) / found.typical_amplitude**2

    @cached_property
    def data(self) -> Batched:
        def build(batch: int) -> MatrixBatch:
            observation = self._read(batch)
            planner = self.planner
            return MatrixBatch(
                planner.matrices(observation, observation.vis),
                planner.matrices(observation, observation.weight * self.weight_scale),
            )

        return self._cluster.distribute(build)

    def form(self, recipe: Recipe) -> Batched:
        """Each batch's form. Those last used are kept."""
        if recipe not in self._forms:
            counts = np.r_[0, self.planner.survey.samples.cumsum()][self._schedule.intervals[self._schedule.batches]]
            capacity = round_up(int(np.diff(counts).max()), 4)
            self._forms[recipe] = self._cluster.distribute(
                lambda batch: self.planner.form(recipe, self._read(batch), capacity)
            )
        self._forms[recipe] = self._forms.pop(recipe)
        if len(self._forms) > _KEPT_FORMS:
            del self._forms[next(iter(self._forms))]
        return self._forms[recipe]

    def operator(
        self, recipe: Recipe, pixels: Int[np.ndarray, " pixel"] | None, sources: Sources | None, basis: Basis
    ) -> tuple[Batched, tuple[Targets, ...]]:
        """The forms and targets of an `Operator` on some listed sources, then these pixels (None is all)."""
        recipes = [recipe]
        targets = [self.planner.pixel_targets(recipe, pixels, basis)]
        if sources:
            recipes.insert(0, self.planner.for_sources(sources))
            targets.insert(0, self.planner.source_targets(sources, basis))
        rounds = zip(*map(self.form, recipes), strict=True)
        return [_together(fetches) for fetches in rounds], self._cluster.share(tuple(targets))

    def _read(self, batch: int) -> Observation:
        times = self._schedule.times(batch)
        start = max(int(times[0]), 0)
        read = cross_correlations(
            rephase(self._source.read(start, max(int(times.max()), start) + 1), self.planner.grid)[0]
        )
        places = np.maximum(times - start, 0)
        present = (times >= 0)[:, None, None]
        layout = replace(read.layout, time=read.layout.time[places], scan=read.layout.scan[places])
        return Observation(layout, read.uvw[places], read.vis[places] * present, read.weight[places] * present)


def _together(fetches: tuple[Any, ...]) -> Any:
    return lambda: tuple(fetch() for fetch in fetches)


def cross_correlations(observation: Observation) -> Observation:
    """The observation with autocorrelations flagged, and zeros under every flag."""
    layout = observation.layout
    vis = observation.vis
    weight = observation.weight
    usable = (layout.antenna1 != layout.antenna2)[:, None] & (weight > 0) & np.isfinite(vis) & np.isfinite(weight)
    return replace(observation, vis=np.where(usable, vis, 0), weight=np.where(usable, weight, 0))
