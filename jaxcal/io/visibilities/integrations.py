"""Which time stamps belong to one integration.

Averaging gives each row the mean time of its unflagged inputs, so that the stamps of an integration spread over it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcal.io.visibilities.row_index import RowIndex

_ROUNDING = 0.01  # seconds: about the step of a single-precision fraction of a day
_INSTANT = 0.1  # seconds, in which the Earth turns a baseline by less than SAME_UVW
SAME_UVW = 1e-5  # of a baseline: 2° of phase, 500 fringes from the phase centre
_FILLED = 0.99  # of an interval: stamps a whole one apart, give or take rounding, are of different integrations
_BATCH_ROWS = 1 << 21


class Stamped(NamedTuple):
    """Some runs of one file, and the common number of each of its antennas."""

    rows: RowIndex
    runs: np.ndarray
    antennas: np.ndarray


def integrations(files: Sequence[Stamped]) -> tuple[np.ndarray, np.ndarray]:
    """The first stamp of each integration, ascending, and its time: the median of its rows' stamps.

    Stamps are joined into as few, and then as tight, groups as possible. A group is shorter than an integration, and
    holds no baseline at two stamps, unless in different windows with the same UVW.
    """
    runs = np.concatenate([file.runs for file in files])
    stamps = _unrounded(np.unique(runs["time"]), min(_ROUNDING, min(file.rows.interval for file in files) / 10))
    counts = np.bincount(np.searchsorted(stamps, runs["time"], side="right") - 1, runs["count"])
    gaps = np.diff(stamps)
    interval = float(runs["interval"].max())
    # Stamps closer than a dump's length overlap, so they are not a fast correlator's.
    close = gaps[gaps < _INSTANT]
    jitters = len(close) > 0 and bool(np.median(close) < 0.75 * interval)
    if jitters and interval < _INSTANT:
        interval = 0.0  # a placeholder
    baselines = sum(_baselines(file) for file in files)
    fit_together = counts[:-1] + counts[1:] <= baselines * np.ceil(counts.max() / baselines)
    if not (jitters or (fit_together & (gaps < _FILLED * (interval or np.inf))).any()):
        return stamps, stamps
    starts = []
    for start, stop in _batches(stamps, counts, 0, len(stamps)):
        slot, baseline, setup, uvw = _rows(files, stamps, start, stop)
        earliest, step = _conflicts(stamps[start:stop], slot, baseline, setup, uvw, jitters)
        longest = min(step, interval or np.inf)
        longest = _FILLED * longest if longest < np.inf else _INSTANT
        starts.append(start + _partition(stamps[start:stop], counts[start:stop], earliest, longest))
    first = np.concatenate(starts)
    before = np.append(0, np.cumsum(counts))
    middle = (before[first] + before[np.append(first[1:], len(stamps))]) / 2
    return stamps[first], stamps[np.searchsorted(before, middle) - 1]


def _unrounded(stamps: np.ndarray, tolerance: float) -> np.ndarray:
    """The first of each cluster of ascending stamps. A chain longer than `tolerance` is real sampling."""
    starts = np.diff(stamps, prepend=-np.inf) > tolerance
    ends = np.append(starts[1:], True)
    is_chain = stamps[ends] - stamps[starts] > tolerance
    return stamps[starts | is_chain[np.cumsum(starts) - 1]]


def _baselines(file: Stamped) -> int:
    """The rows of a complete integration, at most."""
    fields, setups = (set(np.unique(file.runs[name]).tolist()) for name in ("field", "setup"))
    return sum(int(pairs.sum()) for key, pairs in file.rows.pairs.items() if key[0] in fields and key[1] in setups)


def _batches(stamps: np.ndarray, counts: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Ranges of stamps whose rows' keys fit in memory, cut at the widest gap near each middle."""
    if counts[start:stop].sum() <= _BATCH_ROWS or stop - start < 4:
        yield start, stop
        return
    margin = (stop - start) // 4
    cut = start + margin + 1 + int(np.argmax(np.diff(stamps[start + margin : stop - margin])))
    yield from _batches(stamps, counts, start, cut)
    yield from _batches(stamps, counts, cut, stop)


def _rows(files: Sequence[Stamped], stamps: np.ndarray, start: int, stop: int) -> list[np.ndarray]:
    """For each row of the stamps `start:stop`: its stamp counted from `start`, baseline, set-up and UVW."""
    found = []
    for number, (index, runs, antennas) in enumerate(files):
        within = (runs["time"] >= stamps[start]) & (runs["time"] < np.append(stamps, np.inf)[stop])
        for keys, uvw in index.keys_of(runs[within]):
            first, second = antennas[keys.antenna1], antennas[keys.antenna2]
            found.append(
                (
                    np.searchsorted(stamps, keys.time, side="right") - 1 - start,
                    np.minimum(first, second) << 32 | np.maximum(first, second),
                    keys.setup * len(files) + number,
                    np.where((first > second)[:, None], -uvw, uvw).astype(np.float32),
                )
            )
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _conflicts(
    stamps: np.ndarray, slot: np.ndarray, baseline: np.ndarray, setup: np.ndarray, uvw: np.ndarray, jitters: bool
) -> tuple[np.ndarray, float]:
    """For each stamp the earliest that may share a group with it, and the usual step between a baseline's rows."""
    earliest = np.zeros(len(stamps), int)
    step = np.inf
    for in_one_window, order in (
        (False, np.lexsort((slot, baseline))),
        (True, np.lexsort((slot, setup, baseline))),
    ):
        before, after = order[:-1], order[1:]
        paired = (baseline[before] == baseline[after]) & (slot[before] < slot[after])
        if in_one_window:
            paired &= setup[before] == setup[after]
        before, after = before[paired], after[paired]
        apart = stamps[slot[after]] - stamps[slot[before]]
        with np.errstate(all="ignore"):  # flagged rows may hold anything
            distinct = np.linalg.norm(uvw[after] - uvw[before], axis=1) > SAME_UVW * np.linalg.norm(uvw[after], axis=1)
        if in_one_window:
            distinct |= apart >= _INSTANT * jitters
            step = float(np.median(apart[distinct])) if distinct.any() else step
        np.maximum.at(earliest, slot[after[distinct]], slot[before[distinct]] + 1)
    return np.maximum.accumulate(earliest), step


def _partition(stamps: np.ndarray, counts: np.ndarray, earliest: np.ndarray, longest: float) -> np.ndarray:
    """Where each group starts, by dynamic programming: a group costs 1, and the scatter of its rows far less."""
    earliest = np.maximum(earliest, np.searchsorted(stamps, stamps - longest, side="right"))
    share = counts / counts.sum()
    cost = np.zeros(len(stamps) + 1)
    opening = np.arange(len(stamps))
    for last in range(len(stamps)):
        members = np.arange(last, min(earliest[last], last) - 1, -1)
        offset = (stamps[members] - stamps[last]) / longest
        weight = share[members]
        scatter = np.cumsum(weight * offset**2) - np.cumsum(weight * offset) ** 2 / np.cumsum(weight)
        total = cost[members] + 1 + scatter
        cost[last + 1] = total.min()
        opening[last] = members[total.argmin()]
    starts = [len(stamps)]
    while starts[-1] > 0:
        starts.append(int(opening[starts[-1] - 1]))
    return np.array(starts[:0:-1])
