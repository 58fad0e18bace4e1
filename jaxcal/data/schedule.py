"""Group times into scans and solution intervals, and intervals into batches."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.observation import Layout

_GAP = 3.0  # times the median spacing


def scan_starts(layout: Layout) -> Int[np.ndarray, " scan"]:
    """The first time of each run of times without a gap or a change of scan."""
    spacing = np.diff(layout.time)
    breaks = (np.diff(layout.scan) != 0) | (spacing > _GAP * np.median(spacing)) if len(spacing) else spacing
    return np.r_[0, np.flatnonzero(breaks) + 1]


def pointing_starts(layout: Layout) -> Int[np.ndarray, " visit"]:
    """The first time of each visit to a pointing."""
    return np.r_[0, np.flatnonzero(np.diff(layout.aims.index)) + 1]


def track_starts(layout: Layout) -> Int[np.ndarray, " track"]:
    """As `scan_starts`, less the moves between a mosaic's pointings that take no longer than a usual visit or step."""
    starts = scan_starts(layout)
    visits = pointing_starts(layout)
    if len(visits) == 1:
        return starts
    stay = np.median(layout.time[np.r_[visits[1:], len(layout.time)] - 1] - layout.time[visits])
    spacing = np.diff(layout.time)
    quick = spacing[visits[1:] - 1] <= max(_GAP * np.median(spacing), stay)
    return np.setdiff1d(starts, visits[1:][quick])


@dataclass(frozen=True, eq=False)
class Schedule:
    """The times that Fourier operators are built for.

    Attributes:
        intervals: Interval i holds the times intervals[i]:intervals[i + 1].
        batches: Batch k holds the intervals batches[k]:batches[k + 1], perhaps none.
    """

    intervals: Int[np.ndarray, " edge"]
    batches: Int[np.ndarray, " edge"]

    @staticmethod
    def plan(layout: Layout, solint: int) -> "Schedule":
        """One batch, of intervals that have at most `solint` times and lie within a scan."""
        scans = pairwise([*scan_starts(layout), len(layout.time)])
        starts = [time for start, stop in scans for time in range(start, stop, solint)]
        return Schedule(np.array([*starts, len(layout.time)]), np.array([0, len(starts)]))

    @property
    def solint(self) -> int:
        """The times that every interval is padded to."""
        return int(np.diff(self.intervals).max())

    @property
    def length(self) -> int:
        """The intervals that every batch is padded to."""
        return int(np.diff(self.batches).max())

    def times(self, batch: int) -> Int[np.ndarray, " time"]:
        """The layout's time at each place of a batch; −1 is padding."""
        edges = self.intervals[self.batches[batch] : self.batches[batch + 1] + 1]
        times = edges[:-1, None] + np.arange(self.solint)
        times = np.where(times < edges[1:, None], times, -1)
        return np.pad(times, ((0, self.length - len(times)), (0, 0)), constant_values=-1).ravel()

    def spans(self, layout: Layout) -> Float[np.ndarray, "interval 2"]:
        """The first and last time stamp of each interval."""
        return np.stack([layout.time[self.intervals[:-1]], layout.time[self.intervals[1:] - 1]], axis=1)
