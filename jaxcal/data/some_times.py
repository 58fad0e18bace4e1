"""Visibilities at only some of their times."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Int

from jaxcal.data.observation import Layout, Observation, VisibilitySource


@dataclass(frozen=True, eq=False)
class SomeTimes:
    """A `VisibilitySource` of another's `times`, which ascend."""

    source: VisibilitySource
    times: Int[np.ndarray, " time"]

    @cached_property
    def layout(self) -> Layout:
        return self.source.layout.at(self.times)

    def read(self, start: int, stop: int) -> Observation:
        """The times `start:stop` of this selection."""
        times = self.times[start:stop]
        runs = np.split(times, np.flatnonzero(np.diff(times) > 1) + 1)
        blocks = (self.source.read(int(run[0]), int(run[-1]) + 1) for run in runs)
        parts = [(block.uvw, block.vis, block.weight, block.correlations) for block in blocks]
        uvw, vis, weight, correlations = jax.tree.map(lambda *own: np.concatenate(own), *parts)
        return Observation(self.layout.between(start, stop), uvw, vis, weight, correlations)
