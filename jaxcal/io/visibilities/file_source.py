"""The selected rows of one or more files, as one `VisibilitySource`."""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcal.data.correlations import common_products, to_products
from jaxcal.data.dishes import half_power_width
from jaxcal.data.grid import Direction
from jaxcal.data.observation import Layout, Observation, arrange
from jaxcal.data.rows import Rows, as_slice, screened
from jaxcal.errors import InputError
from jaxcal.io.visibilities.fields import Phasing, choose_fields, require_named, require_overlap
from jaxcal.io.visibilities.integrations import SAME_UVW, Stamped, integrations
from jaxcal.io.visibilities.parts import Part, Piece
from jaxcal.io.visibilities.row_index import RowIndex, pieces
from jaxcal.io.visibilities.selection import Selection, format_time
from jaxcal.io.visibilities.visibility_file import Dish

log = logging.getLogger(__name__)
_SCAN_GAP = 5  # in usual steps between time stamps


class FileSource:
    """Visibilities that stay on disk until they are read.

    With `every_row`, the layout also holds autocorrelations and windows without Stokes I, as is needed to
    predict for each row. Several fields must overlap, by themselves or through the pointings in `bridges`; None
    allows any. Their data are shifted to one phase centre.
    """

    def __init__(
        self,
        indexes: Sequence[RowIndex],
        selection: Selection,
        *,
        every_row: bool = False,
        bridges: Sequence[Direction] | None = (),
    ) -> None:
        self._selection = selection
        self._every_row = every_row
        self._has_warned = every_row  # whoever writes every row has read them before
        self._name = ", ".join(str(index.file.path) for index in indexes)
        dishes: dict[str, Dish] = {}
        for index in indexes:
            for name, dish in zip(index.antenna_names, index.file.dishes, strict=True):
                dishes.setdefault(name, dish)
        numbers = {name: number for number, name in enumerate(dishes)}
        self.parts = [self._part(index, numbers) for index in indexes]
        if not every_row:  # columns are written one file at a time, and another may hold the rest
            require_named(self.parts, selection.field)
        frequency = self._frequencies()
        time, scan, file = self._select_times()
        windows = [window for part in self.parts for window in part.windows]
        stated = np.median(np.concatenate([part.runs["interval"] for part in self.parts]))
        frames = {window.frame for window in windows}
        positions, diameters, mounts = zip(*dishes.values(), strict=True)
        angles = self._receptor_angles(len(numbers))
        recorded = np.concatenate([own.frequency for part in self.parts for own in part.index.windows(part.fields)])
        self.layout = Layout(
            time,
            scan,
            frequency,
            *self._baselines(len(numbers)),
            tuple(dishes),
            np.array(positions),
            self.parts[0].file.fields[self.parts[0].fields[0]].centre,
            common_products(name for window in windows if window.hands for name in window.correlations),
            *self._channels(frequency),
            integration=float(min(stated, np.median(np.diff(time)) if len(time) > 1 else np.inf)),
            telescope=", ".join(dict.fromkeys(filter(None, (index.file.telescope for index in indexes)))),
            specsys=frames.pop() if len(frames) == 1 else "",
            dish_diameter=_completed(np.array(diameters, float)),
            receptor_angle=angles[:, 0],
            mounts=mounts if any(mounts) else (),
            second_receptor_angle=angles[:, 1],
            clock_offset=indexes[0].file.clock_offset,
            file=file if file.any() else None,
            recorded_band=(float(recorded.min()), float(recorded.max())),
        )
        beam_width = half_power_width(self.layout, frequency[0])
        if bridges is not None:
            require_overlap(self.parts, selection.field, beam_width, bridges)
        self.phasing = Phasing.of(self.parts, time, beam_width)
        self.layout = replace(self.layout, phase_centre=self.phasing.centre, pointings=self.phasing.pointings)

    def read(self, start: int, stop: int) -> Observation:
        """The times `start:stop`, with every baseline and channel of `layout`."""
        stored = arrange(self.layout.between(start, stop), map(self.rows, self.pieces(start, stop)), self._mismatch)
        return self.phasing.shifted(stored, start)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """The stored rows of the times `start:stop`."""
        times = self.layout.time[start:stop]
        for part in self.parts if len(times) else []:
            stamps = part.runs["time"]
            runs = part.runs[bisect_left(stamps, times[0]) : bisect_right(stamps, times[-1])]
            for window in part.windows:
                for rows, time in pieces(runs, window):
                    yield Piece(part, window, rows, time, part.file.samples(rows, window))

    def rows(self, piece: Piece) -> Rows:
        """The selected channels of a piece, as the layout's products."""
        samples = piece.samples
        channels = piece.part.windows[piece.window]
        frequency = piece.window.frequency[channels]
        names = piece.window.correlations
        kept = as_slice(np.flatnonzero((samples.antenna1 != samples.antenna2) | self._every_row))
        uvw = samples.uvw[kept]
        vis, weight, flag = _cells(piece, kept)
        if self._selection.uv_range is not None:
            flag = flag | (np.isfinite(uvw).all(axis=1)[:, None] & ~self._selection.keeps_uv(uvw, frequency))[..., None]
        vis, weight, dropped = screened(uvw, vis, weight, flag, names)
        vis, weight = to_products(vis, weight, names, self.layout.products)
        first, second = (piece.part.antennas[stored[kept]] for stored in (samples.antenna1, samples.antenna2))
        return Rows(piece.time[kept], first, second, uvw, frequency, vis, weight, dropped)

    def require_usable(self) -> None:
        """Read as far as the first usable sample. If there is none, say which test none passed."""
        unflagged = weighted = finite = False
        start = 0
        while start < len(self.layout.time):
            stop = start + min(start + 1, 256)
            for piece in self.pieces(start, stop):
                if self.rows(piece).weight[..., [0, -1]].any():
                    return
                cross = piece.samples.antenna1 != piece.samples.antenna2
                placed = np.isfinite(piece.samples.uvw[cross]).all(axis=1, keepdims=True)
                vis, weight, flag = (cells[..., piece.window.hands] for cells in _cells(piece, cross))
                good = ~flag & (weight > 0) & (weight < np.inf)
                unflagged |= not flag.all()
                weighted |= bool(good.any())
                finite |= bool((good & placed[..., None] & np.isfinite(vis)).any())
            start = stop
        if not unflagged:
            raise InputError(f"every selected visibility of {self._name} is flagged; unflag or select other data")
        if not weighted:
            raise InputError(
                f"the weights of {self._name} (in {self.parts[0].file.weight_name}) are all zero or invalid; "
                "set them first, for instance with CASA's initweights"
            )
        if not finite:
            raise InputError(f"the data or UVW of {self._name} are all NaN or infinite; select other data")
        raise InputError(f"no data of {self._name} lie in uv_range {self._selection.uv_range!r}; widen it")

    def _mismatch(self, share: float) -> None:
        if share > 2 * SAME_UVW and not self._has_warned:
            self._has_warned = True
            log.warning(
                "Rows of one baseline and time in %s differ in UVW by %.2g%% but must share one, which blurs distant "
                "sources. Flag all windows alike before averaging, or solve each with --windows.",
                self._name, 100 * share,
            )  # fmt: skip

    def _part(self, index: RowIndex, numbers: dict[str, int]) -> Part:
        file = index.file
        selection = self._selection
        fields = choose_fields(file, index.fields, selection.field)
        windows = {}
        for window in index.windows(fields):
            number = np.array(window.number)
            channels = np.arange(len(window.frequency))
            channels = channels[selection.keeps("channels", channels, window.frequency)]
            if selection.keeps("windows", number, number) and len(channels):
                if not (np.isfinite(window.frequency) & (window.frequency > 0))[channels].all():
                    raise InputError(
                        f"window {window.number} of {file.path} has a frequency that is not positive; "
                        "leave it out with --windows or --channels"
                    )
                windows[window] = channels
        if windows and not self._every_row:
            products = " ".join(next(iter(windows)).correlations)
            windows = {window: channels for window, channels in windows.items() if window.hands}
            if not windows:
                raise InputError(
                    f"{file.path} has only the correlations {products}, which hold no Stokes I; "
                    "give data with a parallel hand (XX, YY, RR or LL) or I"
                )
        runs = index.runs
        setups = [window.setup for window in windows]
        runs = runs[np.isin(runs["field"], fields) & np.isin(runs["setup"], setups) & (runs["cross"] | self._every_row)]
        antennas = np.array([numbers[name] for name in index.antenna_names])
        return Part(index, fields, windows, runs[np.argsort(runs["time"], kind="stable")], antennas)

    def _frequencies(self) -> np.ndarray:
        present = [window for part in self.parts for window in part.index.windows(part.fields)]
        numbers = np.unique([window.number for window in present])
        if not all(span.holds(numbers).any() for span in self._selection.ranges("windows")):
            raise InputError(
                f"windows {self._selection.windows!r} names one that {self._name} lacks; "
                f"choose from {', '.join(map(str, numbers))}"
            )
        chosen = [window.frequency[kept] for part in self.parts for window, kept in part.windows.items()]
        if not chosen:
            band = np.concatenate([window.frequency for window in present]) / 1e6
            last = max(len(window.frequency) for window in present) - 1
            raise InputError(
                f"channels {self._selection.channels!r} selects nothing in {self._name}; choose within "
                f"0~{last} or {band.min():g}~{band.max():g}MHz"
            )
        return np.unique(np.concatenate(chosen))

    def _receptor_angles(self, antennas: int) -> np.ndarray:
        """(antenna, 2), from the first file that lists the antenna, in its window of the most correlations."""
        angles = np.zeros((antennas, 2))
        for part in reversed(self.parts):
            if part.windows:
                window = max(part.windows, key=lambda window: len(window.correlations))
                angles[part.antennas] = part.file.receptor_angles(window)
        return np.nan_to_num(angles)

    def _channels(self, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Each channel's window, counted from 0 upwards in frequency, and its width."""
        window = np.zeros(len(frequency), int)
        width = np.zeros(len(frequency))
        chosen = [(stored, kept) for part in self.parts for stored, kept in part.windows.items()]
        chosen.sort(key=lambda pair: pair[0].frequency[pair[1]].min())
        for label, (stored, kept) in reversed(list(enumerate(chosen))):
            place = np.searchsorted(frequency, stored.frequency[kept])
            window[place] = label
            width[place] = stored.width[kept]
        return np.unique(window, return_inverse=True)[1], _completed(width)

    def _select_times(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The layout's times, scans and files. Moves each part's runs onto those times, and drops the others."""
        if not any(len(part.runs) for part in self.parts):
            raise InputError(f"{self._name} holds only autocorrelations; give data with cross-correlations")
        interval = min(part.index.interval for part in self.parts)
        starts, time = integrations([Stamped(part.index, part.runs, part.antennas) for part in self.parts])
        kept = self._selection.keeps("times", np.arange(len(time)), time)
        if not kept.any():
            raise InputError(
                f"times {self._selection.times!r} selects nothing in {self._name}; choose within "
                f"0~{len(time) - 1} or {format_time(time[0])}~{format_time(time[-1])}"
            )
        scan = np.zeros(len(time), int)
        owner = np.zeros(len(time), int)
        for number, part in reversed(list(enumerate(self.parts))):
            slot = np.searchsorted(starts, part.runs["time"], side="right") - 1
            scan[slot] = part.runs["scan"]
            owner[slot] = number
            np.minimum.at(scan, slot, part.runs["scan"])
            part.runs["time"] = time[slot]
            part.runs = part.runs[kept[slot]]
        if len(time) > 1:
            # Scan numbers say nothing between files, nor in a format without them: there, a gap ends a scan.
            steps = np.diff(time)
            numbered = np.array([part.file.has_scans for part in self.parts])[owner[1:]] & (np.diff(owner) == 0)
            gap = steps > _SCAN_GAP * max(np.median(steps), interval if interval < np.inf else 0)
            scan[1:] += np.cumsum(gap & ~numbered & (np.diff(scan) == 0)) * (np.ptp(scan) + 1)
        return time[kept], scan[kept], owner[kept]

    def _baselines(self, antennas: int) -> tuple[np.ndarray, np.ndarray]:
        present = np.zeros((antennas, antennas), bool)
        for part in self.parts:
            setups = set(np.unique(part.runs["setup"]).tolist())
            for (field, setup), pairs in part.index.pairs.items():
                if field in part.fields and setup in setups:
                    present[np.ix_(part.antennas, part.antennas)] |= pairs
        first, second = np.nonzero(np.triu(present | present.T, 0 if self._every_row else 1))
        return first, second


def _cells(piece: Piece, rows: slice | np.ndarray) -> Iterator[np.ndarray]:
    """Visibility, weight and flag (row, channel, correlation) in the selected channels."""
    samples = piece.samples
    channels = as_slice(piece.part.windows[piece.window])
    for array in (samples.vis, np.broadcast_to(samples.weight, samples.vis.shape), samples.flag):
        yield array[:, channels][rows]


def _completed(sizes: np.ndarray) -> np.ndarray | None:
    """Sizes with the median in place of those that are unknown; None if all are."""
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, np.median(sizes[known])) if known.any() else None
