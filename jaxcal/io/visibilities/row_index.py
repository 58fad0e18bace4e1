"""Where a file keeps the rows of each time, field and spectral set-up."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxcal.errors import InputError
from jaxcal.io.visibilities.visibility_file import RowKeys, VisibilityFile, Window

_KEY_ROWS = 1 << 18
_PIECE_SAMPLES = 1 << 19
# Consecutive rows with one time, field and set-up. `cross` is whether any is a cross-correlation.
_RUN = np.dtype(
    {
        "names": ["row", "count", "time", "field", "setup", "scan", "cross", "interval"],
        "formats": ["i8", "i4", "f8", "i4", "i4", "i4", "?", "f4"],
    }
)


class RowIndex:
    """One pass over a file's keys. Rows are kept as runs, so that a file in time order takes almost no room.

    Attributes:
        runs: In the file's order.
        pairs: For each (field, set-up), which (antenna1, antenna2) have rows.
        fields: The numbers of the fields that have rows.
        interval: The shortest integration in seconds; infinite if none is given.
        antenna_names: The file's names, made distinct.
    """

    def __init__(self, file: VisibilityFile) -> None:
        if file.row_count == 0:
            raise InputError(f"{file.path} has no rows; give a file that holds visibilities")
        self.file = file
        self.interval = np.inf
        shape = (len(file.antenna_names),) * 2
        self.pairs: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(shape, bool))
        self.runs = np.concatenate([self._scan(start) for start in range(0, file.row_count, _KEY_ROWS)])
        self.fields = sorted({field for field, _ in self.pairs})
        used = np.any([pairs.any(axis=0) | pairs.any(axis=1) for pairs in self.pairs.values()], axis=0)
        self.antenna_names = _distinct(file.antenna_names, used)

    def windows(self, fields: list[int]) -> list[Window]:
        """The windows in which any of `fields` has rows."""
        setups = {setup for field, setup in self.pairs if field in fields}
        return [window for window in self.file.windows if window.setup in setups]

    def keys_of(self, runs: np.ndarray) -> Iterator[tuple[RowKeys, np.ndarray]]:
        """The keys and UVW of the rows of some runs, a bounded number at once."""
        chunk = runs["row"] // _KEY_ROWS  # no run crosses from one to the next
        for some in (runs[chunk == number] for number in np.unique(chunk)):
            start, stop = int(some["row"].min()), int((some["row"] + some["count"]).max())
            shift = some["row"] - start - (np.cumsum(some["count"]) - some["count"])
            rows = np.arange(some["count"].sum()) + np.repeat(shift, some["count"])
            yield RowKeys(*(key[rows] for key in self.file.keys(start, stop))), self.file.uvw(start, stop)[rows]

    def _scan(self, start: int) -> np.ndarray:
        keys = self.file.keys(start, min(start + _KEY_ROWS, self.file.row_count))
        changed = np.any([key[1:] != key[:-1] for key in (keys.time, keys.field, keys.setup)], axis=0)
        first = np.flatnonzero(np.append(True, changed))
        runs = np.empty(len(first), _RUN)
        runs["row"] = start + first
        runs["count"] = np.diff(first, append=len(keys.time))
        for name in ("time", "field", "setup"):
            runs[name] = getattr(keys, name)[first]
        runs["scan"] = np.minimum.reduceat(keys.scan, first)
        runs["interval"] = np.maximum.reduceat(np.nan_to_num(keys.interval, posinf=0).clip(0, 1e9), first)
        runs["cross"] = np.logical_or.reduceat(keys.antenna1 != keys.antenna2, first)
        self._check(keys, runs)
        for field in np.unique(runs["field"]):
            for setup in np.unique(runs["setup"][runs["field"] == field]):
                rows = (keys.field == field) & (keys.setup == setup)
                self.pairs[int(field), int(setup)][keys.antenna1[rows], keys.antenna2[rows]] = True
        self.interval = keys.interval.min(where=keys.interval > 0, initial=self.interval)
        return runs

    def _check(self, keys: RowKeys, runs: np.ndarray) -> None:
        antennas = np.concatenate([keys.antenna1, keys.antenna2])
        for fault, sound in {
            "whose time is not finite": np.isfinite(runs["time"]),
            "of an antenna that it does not list": (antennas >= 0) & (antennas < len(self.file.antenna_names)),
            "of a field that it does not list": np.isin(runs["field"], list(self.file.fields)),
            "of a spectral window that it does not list": np.isin(
                runs["setup"], [window.setup for window in self.file.windows]
            ),
        }.items():
            if not sound.all():
                raise InputError(f"{self.file.path} has rows {fault}; repair the file or export it again")


def pieces(runs: np.ndarray, window: Window) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of `runs` that hold `window`, ascending and a bounded number at once, with their times."""
    runs = runs[runs["setup"] == window.setup]
    runs = runs[np.argsort(runs["row"])]
    ends = np.cumsum(runs["count"], dtype=np.int64)
    shift = runs["row"] - (ends - runs["count"])
    time = runs["time"]
    total = int(ends[-1]) if len(runs) else 0
    step = max(1, _PIECE_SAMPLES // max(4, len(window.frequency) * len(window.correlations)))
    for start in range(0, total, step):
        position = np.arange(start, min(start + step, total))
        run = np.searchsorted(ends, position, side="right")
        yield position + shift[run], time[run]


def _distinct(names: list[str], used: np.ndarray) -> list[str]:
    """Add "#row" to blank and repeated names. The first antenna of a name that has data keeps it."""
    distinct = list(names)
    taken = {""}
    for row in np.argsort(~used, kind="stable"):
        while distinct[row] in taken:
            distinct[row] += f"#{row}"
        taken.add(distinct[row])
    return distinct
