"""Group times into solution intervals, intervals into windows, and windows into batches.

Screens are smoothed within a window, which never spans a gap between scans. A batch is what one device works
on at once. Windows do not depend on the devices, so neither does the result.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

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
    starts, visits = scan_starts(layout), pointing_starts(layout)
    if len(visits) == 1:
        return starts
    stay = np.median(layout.time[np.r_[visits[1:], len(layout.time)] - 1] - layout.time[visits])
    spacing = np.diff(layout.time)
    quick = spacing[visits[1:] - 1] <= max(_GAP * np.median(spacing), stay)
    return np.setdiff1d(starts, visits[1:][quick])


@dataclass(frozen=True, eq=False)
class Schedule:
    """Attributes:
    intervals: Interval i holds the times intervals[i]:intervals[i + 1].
    windows: Window j holds the intervals windows[j]:windows[j + 1].
    batches: Batch k holds the intervals batches[k]:batches[k + 1], perhaps none.
    """

    intervals: Int[np.ndarray, " edge"]
    windows: Int[np.ndarray, " edge"]
    batches: Int[np.ndarray, " edge"]

    @staticmethod
    def plan(layout: Layout, solint: int, window: int, batch: int, devices: int) -> "Schedule":
        """At most `solint` times an interval, `window` intervals a window, and `batch` or a window's a batch."""
        intervals: list[int] = []
        windows = []
        for start, stop in pairwise([*scan_starts(layout), len(layout.time)]):
            count = math.ceil((stop - start) / solint)
            pieces = math.ceil(count / window)
            windows += [len(intervals) + piece * count // pieces for piece in range(pieces)]
            intervals += range(start, stop, solint)
        edges = np.array([*windows, len(intervals)])
        return Schedule(np.array([*intervals, len(layout.time)]), edges, _batches(edges, max(batch, window), devices))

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

    def tied(self, batch: int) -> Bool[np.ndarray, " interval"]:
        """Whether each interval of a batch shares its window with the one before."""
        intervals = self.batches[batch] + np.arange(self.length)
        return ~np.isin(intervals, self.windows) & (intervals < self.batches[batch + 1])

    def spans(self, layout: Layout) -> Float[np.ndarray, "interval 2"]:
        """The first and last time stamp of each interval."""
        return np.stack([layout.time[self.intervals[:-1]], layout.time[self.intervals[1:] - 1]], axis=1)

    def join(self, parts: np.ndarray) -> np.ndarray:
        """(batch, interval, ...) as (interval, ...), without the padding."""
        return np.concatenate([part[:count] for part, count in zip(parts, np.diff(self.batches), strict=True)])

    def part(self, values: np.ndarray, batch: int) -> np.ndarray:
        """A batch's share of (interval, ...), padded with zeros."""
        share = values[self.batches[batch] : self.batches[batch + 1]]
        return np.pad(share, [(0, self.length - len(share))] + [(0, 0)] * (values.ndim - 1))


def _batches(windows: Int[np.ndarray, " window_edge"], most: int, devices: int) -> Int[np.ndarray, " edge"]:
    """Join windows into the fewest rounds that `most` allows, with batches as short as those rounds allow."""

    def packed(length: int) -> list[int]:
        edges = [0]
        while edges[-1] < windows[-1]:
            edges.append(windows[np.searchsorted(windows, edges[-1] + length, "right") - 1])
        return edges

    most = min(most, int(windows[-1]))
    count = math.ceil((len(packed(most)) - 1) / devices) * devices
    lengths = range(int(np.diff(windows).max()), most + 1)
    edges = packed(lengths[bisect_left(lengths, True, key=lambda length: len(packed(length)) - 1 <= count)])
    return np.pad(edges, (0, count + 1 - len(edges)), mode="edge")
