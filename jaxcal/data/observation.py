"""Stokes I visibilities on a (time, baseline, channel) grid."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import ArrayLike

from jaxcal.data.grid import Direction
from jaxcal.errors import InputError

SPEED_OF_LIGHT = 299792458.0
_BLOCK_SAMPLES = 1 << 20
_UVW_AGREEMENT = 0.01  # of a baseline; averaging under different flags moves a row's UVW a little


@dataclass(frozen=True, eq=False)
class Layout:
    """The axes of an observation.

    Attributes:
        time: Ascending, in seconds (MJD × 86400).
        scan: A label for each time. Screens are not smoothed across a change of label.
        frequency: Ascending, in Hz: the channels of all spectral windows.
        antenna1, antenna2: Indices into `antenna_names`, with antenna1 ≤ antenna2.
        antenna_positions: ITRF metres; zeros when unknown. Only written to outputs.
        phase_centre: (ra, dec) in radians.
        products: The correlations of `Observation.correlations`: ("I",), the two parallel hands, or all four in the
            order pp, pq, qp, qq, such as ("XX", "XY", "YX", "YY"). A file with one hand counts as ("I",).
        window: A label for each channel's spectral window. None is one window.
        channel_width: Hz, positive. None is unknown.
        integration: The seconds over which a sample was averaged; 0 is unknown.
        telescope, specsys: For the headers of images; empty is unknown.
        dish_diameter: Metres. None is unknown.
        receptor_angle: The first feed's angle on the dish, in radians. None is 0.
        mounts: Each antenna's, in lower case, such as "alt-az" or "equatorial". Empty is unknown.
    """

    time: Float[np.ndarray, " time"]
    scan: Int[np.ndarray, " time"]
    frequency: Float[np.ndarray, " channel"]
    antenna1: Int[np.ndarray, " baseline"]
    antenna2: Int[np.ndarray, " baseline"]
    antenna_names: tuple[str, ...]
    antenna_positions: Float[np.ndarray, "antenna 3"]
    phase_centre: Direction
    products: tuple[str, ...] = ("I",)
    window: Int[np.ndarray, " channel"] | None = None
    channel_width: Float[np.ndarray, " channel"] | None = None
    integration: float = 0.0
    telescope: str = ""
    specsys: str = ""
    dish_diameter: Float[np.ndarray, " antenna"] | None = None
    receptor_angle: Float[np.ndarray, " antenna"] | None = None
    mounts: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """(times, baselines, channels)."""
        return len(self.time), len(self.antenna1), len(self.frequency)

    def between(self, start: int, stop: int) -> "Layout":
        """The layout of the times `start:stop`."""
        return replace(self, time=self.time[start:stop], scan=self.scan[start:stop])


class VisibilitySource(Protocol):
    """Visibilities that can be read a few times at once: an `Observation`, or an open file."""

    @property
    def layout(self) -> Layout: ...

    def read(self, start: int, stop: int) -> "Observation":
        """The times `start:stop`, with every baseline and channel of `layout`."""
        ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observation:
    """Visibilities in memory. Build one with `from_rows`, or read one from a file.

    Attributes:
        uvw: Metres, with the sign that a Measurement Set stores; NaN where the baseline has no row.
        vis: Stokes I in Jy; 0 wherever the weight is 0.
        weight: Inverse variances, at any scale; 0 marks a flagged or missing sample.
    """

    layout: Layout = field(metadata={"static": True})
    uvw: Float[np.ndarray, "time baseline 3"]
    vis: Complex[np.ndarray, "time baseline channel"]
    weight: Float[np.ndarray, "time baseline channel"]

    def read(self, start: int, stop: int) -> "Observation":
        """The times `start:stop`."""
        times = slice(start, stop)
        return Observation(self.layout.between(start, stop), self.uvw[times], self.vis[times], self.weight[times])

    @staticmethod
    def from_rows(
        *,
        time: ArrayLike,
        antenna1: ArrayLike,
        antenna2: ArrayLike,
        uvw: ArrayLike,
        frequency: ArrayLike,
        vis: ArrayLike,
        weight: ArrayLike = 1.0,
        flag: ArrayLike = False,
        scan: ArrayLike = 0,
        phase_centre: Direction = (0.0, 0.0),
        antenna_names: Sequence[str] | None = None,
    ) -> "Observation":
        """Arrange table rows, in any order, as an observation.

        `time`, `antenna1`, `antenna2` and `scan` are (row,), `uvw` is (row, 3) in metres, `frequency` is
        (channel,) in Hz, and `vis` is (row, channel). `weight` and `flag` broadcast to `vis`. Samples that
        are not finite count as flagged, and repeated ones are averaged.
        """
        time, frequency = np.asarray(time, float), np.atleast_1d(np.asarray(frequency, float))
        first, second, uvw, vis = np.asarray(antenna1), np.asarray(antenna2), np.asarray(uvw), np.asarray(vis)
        rows = time.size
        for name, array, shape in [
            ("time", time, (rows,)),
            ("antenna1", first, (rows,)),
            ("antenna2", second, (rows,)),
            ("uvw", uvw, (rows, 3)),
            ("vis", vis, (rows, frequency.size)),
        ]:
            if array.shape != shape:
                raise InputError(f"{name} has shape {array.shape}; give it the shape {shape}")
        if rows == 0 or not np.isfinite(time).all():
            raise InputError("time is empty or not finite; give one time in seconds for each row")
        if not (np.isfinite(frequency) & (frequency > 0)).all():
            raise InputError("a frequency is not a positive number; give each channel's in Hz")
        if first.dtype.kind not in "iu" or second.dtype.kind not in "iu" or min(first.min(), second.min()) < 0:
            raise InputError("antenna1 or antenna2 is negative or not an integer; number the antennas from 0")
        antennas = int(max(first.max(), second.max())) + 1
        names = tuple(map(str, range(antennas) if antenna_names is None else antenna_names))
        if len(names) < antennas:
            raise InputError(f"there are {antennas} antennas but {len(names)} names; name every antenna")
        try:
            weight = np.where(np.broadcast_to(flag, vis.shape), 0.0, np.broadcast_to(weight, vis.shape))
            scan = np.broadcast_to(scan, time.shape)
        except ValueError:
            raise InputError(
                f"weight, flag or scan has the wrong shape; the first two must broadcast to {vis.shape}, "
                f"and scan to {time.shape}"
            ) from None

        times, first_row = np.unique(time, return_index=True)
        pairs = np.unique(np.stack([np.minimum(first, second), np.maximum(first, second)]), axis=1).astype(int)
        layout = Layout(
            times,
            scan[first_row],
            np.unique(frequency),
            pairs[0],
            pairs[1],
            names,
            np.zeros((len(names), 3)),
            phase_centre,
        )
        return arrange(layout, [Rows(time, first, second, uvw, frequency, vis, weight)])


@dataclass(frozen=True, eq=False)
class Rows:
    """Table rows that share their channels, as a file stores them. Flagged samples have weight 0."""

    time: Float[np.ndarray, " row"]
    antenna1: Int[np.ndarray, " row"]
    antenna2: Int[np.ndarray, " row"]
    uvw: Float[np.ndarray, "row 3"]
    frequency: Float[np.ndarray, " channel"]
    vis: Complex[np.ndarray, "row channel"]
    weight: Float[np.ndarray, "row channel"]

    def locate(self, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Indices of these samples in `layout`: time (row, 1), baseline (row, 1) and channel (channel,)."""
        baseline = np.full((len(layout.antenna_names),) * 2, -1)
        baseline[layout.antenna1, layout.antenna2] = np.arange(len(layout.antenna1))
        baseline[layout.antenna2, layout.antenna1] = np.arange(len(layout.antenna1))
        return (
            np.searchsorted(layout.time, self.time)[:, None],
            baseline[self.antenna1, self.antenna2][:, None],
            np.searchsorted(layout.frequency, self.frequency),
        )


def time_blocks(layout: Layout) -> list[tuple[int, int]]:
    """(start, stop) of blocks of times that are small enough to hold in memory; the last may be shorter."""
    times, baselines, channels = layout.shape
    blocks = math.ceil(times / max(1, _BLOCK_SAMPLES // (baselines * channels)))
    size = math.ceil(times / blocks)
    return [(start, min(start + size, times)) for start in range(0, times, size)]


def arrange(layout: Layout, tables: Iterable[Rows]) -> Observation:
    """Put rows on the axes of `layout`, which must hold all their times, baselines and channels."""
    times, baselines, channels = layout.shape
    uvw, has_data = np.full((times * baselines, 3), np.nan), np.zeros(times * baselines, bool)
    vis, weight = np.zeros(layout.shape, complex), np.zeros(layout.shape)
    for rows in tables:
        time, baseline, channel = rows.locate(layout)
        slot = (time * baselines + baseline)[:, 0]
        placed = np.isfinite(rows.uvw).all(axis=1)
        usable = placed[:, None] & np.isfinite(rows.vis) & np.isfinite(rows.weight) & (rows.weight > 0)
        row_weight = np.where(usable, rows.weight, 0).astype(float, copy=False)
        weighted = np.where(usable, rows.vis, 0).astype(complex, copy=False)
        weighted *= row_weight
        swapped = rows.antenna1 > rows.antenna2
        weighted[swapped] = weighted[swapped].conj()
        row_uvw = rows.uvw * np.where(swapped, -1.0, 1.0)[:, None]
        _place_uvw(uvw, has_data, slot[placed], row_uvw[placed], usable.any(axis=1)[placed])
        # `add.at` is many times faster with one flat index than with several.
        sample = (slot[:, None] * channels + channel).ravel()
        np.add.at(vis.reshape(-1), sample, weighted.ravel())
        np.add.at(weight.reshape(-1), sample, row_weight.ravel())
    for part in (vis.real, vis.imag):
        np.divide(part, weight, out=part, where=weight > 0)
    return Observation(layout, uvw.reshape(times, baselines, 3), vis, weight)


def _place_uvw(
    uvw: np.ndarray, has_data: np.ndarray, slot: np.ndarray, row_uvw: np.ndarray, with_data: np.ndarray
) -> None:
    """Enter rows' UVW in their slots. A flagged row may hold a wrong one, so a row with data overrules it."""
    spare = np.flatnonzero(~with_data & ~has_data[slot])
    spare = spare[np.isnan(uvw[slot[spare], 0]) | ~uvw[slot[spare]].any(axis=1)]
    uvw[slot[spare]] = row_uvw[spare]
    slot, row_uvw = slot[with_data], row_uvw[with_data]
    first = ~has_data[slot]
    uvw[slot[first]] = row_uvw[first]
    has_data[slot] = True
    difference = uvw[slot] - row_uvw
    if difference.any() and np.any(
        np.linalg.norm(difference, axis=1) > _UVW_AGREEMENT * np.linalg.norm(row_uvw, axis=1)
    ):
        raise InputError(
            "rows of one baseline and time have different UVW; give distinct antennas distinct names or "
            "numbers, and distinct integrations distinct times"
        )
