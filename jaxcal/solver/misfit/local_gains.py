"""From the coefficients of the whole observation to the `BatchGains` of one batch, and from their gradient back.

A batch gets only its own times. So the work of a pass over the data is linear in their number.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcal.model.gains.modes import Modes
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.solver.data.arrays import BatchGains
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.gains.smoothing import Coefficients

Bandpass = Float[np.ndarray, "channel element 2 antenna"]
Index = Int[np.ndarray, " mode"]


@dataclass(frozen=True, eq=False)
class GainLayout:
    """Where each mode along time lies in `BatchGains.by_time`.

    Attributes:
        parameters: The number of a user's own, which follow the modes.
    """

    data: Dataset
    modes: Modes
    parameters: int

    @cached_property
    def size(self) -> int:
        """A row for each pair of profile and shape, and then one for each parameter."""
        return len(self.modes.profile_index.first) * len(self.modes.shape_index.first) + self.parameters

    @cached_property
    def rows(self) -> Index:
        """Each mode's. Modes that have the same effect share one."""
        _, profile = self.modes.profile_index
        shapes, shape = self.modes.shape_index
        return np.r_[profile * len(shapes) + shape, np.arange(self.size - self.parameters, self.size)]

    def for_batches(self, modes: Index, values: Coefficients, bandpass: Bandpass, by_night: Any = None) -> Batched:
        """The `BatchGains` for `values` of these `modes`. Each is made when needed. `by_night` is as in `State`."""
        data = self.data
        batching = data.batching
        rows, row = np.unique(self.rows[modes], return_inverse=True)
        merged = np.equal.outer(np.arange(len(rows)), row).astype(data.dtype) @ data.cast(values).mT

        def build(time: Int[np.ndarray, " time"]) -> BatchGains:
            interval = data.axes.interval_of[time]
            by_time = np.zeros((batching.padded_length, self.size, merged.shape[2]), data.dtype)
            by_time[: len(time), rows] = merged[interval]
            by_slot = batching.as_slots(data.cast(bandpass)[None])
            if by_night is not None:
                batching.as_times(by_slot)[:, :, :2] += by_night[data.axes.night_of[interval]]
            return BatchGains(by_time, by_slot)

        return data.local(build)


class GainSums:
    """Adds up the batches' gradients in their `BatchGains`, for some of the modes along time and for the bandpass."""

    def __init__(self, layout: GainLayout, modes: Index) -> None:
        data = layout.data
        antennas = len(layout.data.axes.antennas)
        self._data = data
        self._rows = layout.rows[modes]
        self._by_time = np.zeros((len(data.axes.spans), antennas, len(modes)), data.dtype)
        self._bandpass = np.zeros((data.batching.channels, data.equation.feeds, 2, antennas))

    def add(self, times: slice, gradients: list[BatchGains]) -> None:
        """The `collect` of a sweep."""
        count = times.stop - times.start
        for gradient in gradients:
            self._data.axes.add_by_interval(self._by_time, times, gradient.by_time[:count, self._rows].mT)
            self._bandpass += self._data.batching.as_times(gradient.bandpass)[:count].sum(axis=0)

    def totals(self) -> tuple[Coefficients, Bandpass]:
        """Over all processes."""
        return sum_over_processes(self._by_time), sum_over_processes(self._bandpass)
