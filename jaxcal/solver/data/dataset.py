"""The data as the solver's kernels take them: real matrices in batches of times, in units of their own scale."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, VisibilitySource
from jaxcal.data.schedule import pointing_starts, scan_starts, track_starts
from jaxcal.model.equation import Equation
from jaxcal.runtime import hardware
from jaxcal.runtime.arithmetic import split
from jaxcal.runtime.cluster import Batched, Cluster, Kernel, Spill, sum_over_processes
from jaxcal.runtime.threads import cores
from jaxcal.solver.data.arrays import Batch
from jaxcal.solver.data.batching import Batching
from jaxcal.solver.data.held_out import held_rows, held_share
from jaxcal.solver.data.inspection import Inspection, Products
from jaxcal.solver.data.sketch import FINER_SAMPLES, SAMPLES, Sketch
from jaxcal.solver.settings import SETTINGS, TINY


@dataclass(frozen=True, eq=False)
class Axes:
    """The times, antennas and baselines that are solved.

    Attributes:
        intervals: Interval i holds the times intervals[i]:intervals[i + 1].
        antennas: Those of the layout that have data. The solver counts only these.
        baselines: Those of the layout between two of them.
        longest_batch: The most times in a batch, if the forward model needs far more memory than the data.
    """

    layout: Layout
    intervals: Int[np.ndarray, " edge"]
    antennas: Int[np.ndarray, " antenna"]
    baselines: Int[np.ndarray, " baseline"]
    longest_batch: int | None = None

    @staticmethod
    def plan(layout: Layout, found: Inspection, stamps: int, seconds: float | None) -> "Axes":
        """Intervals of `stamps` times, or of `seconds`, which each lie within one scan and one pointing."""
        starts: list[int] = []
        for start, stop in pairwise([*np.union1d(scan_starts(layout), pointing_starts(layout)), len(layout.time)]):
            time = layout.time[start:stop] - layout.time[start]
            slack = np.diff(time).min(initial=np.inf) / 2 if len(time) > 1 else 0.0  # stamps are rounded
            label = np.arange(len(time)) // stamps if seconds is None else (time + slack) // seconds
            starts += list(start + np.unique(label, return_index=True)[1])
        antennas = np.flatnonzero(found.samples.any(axis=0))
        kept = np.isin(layout.antenna1, antennas) & np.isin(layout.antenna2, antennas)
        baselines = np.flatnonzero(kept & (layout.antenna1 != layout.antenna2))
        return Axes(layout, np.array([*starts, len(layout.time)]), antennas, baselines)

    @cached_property
    def ends(self) -> tuple[Int[np.ndarray, " baseline"], Int[np.ndarray, " baseline"]]:
        """Each baseline's two antennas."""
        first = self.layout.antenna1[self.baselines]
        second = self.layout.antenna2[self.baselines]
        return np.searchsorted(self.antennas, first), np.searchsorted(self.antennas, second)

    @cached_property
    def interval_of(self) -> Int[np.ndarray, " time"]:
        return np.repeat(np.arange(len(self.intervals) - 1), np.diff(self.intervals))

    @cached_property
    def night_of(self) -> Int[np.ndarray, " interval"]:
        """A number that rises from 0 at each long gap, and wherever the data go on in another file."""
        starts = self.intervals[1:-1]
        file = self.layout.file
        is_new = np.diff(self.layout.time)[starts - 1] > SETTINGS.night_gap
        if file is not None:
            is_new |= file[starts] != file[self.intervals[:-2]]
        return np.r_[0, np.cumsum(is_new)]

    @cached_property
    def tied(self) -> tuple[Bool[np.ndarray, " interval"], Bool[np.ndarray, " channel"]]:
        """Whether each interval is in the scan of the one before, and each channel in the window of the one before."""
        window = np.zeros(len(self.layout.frequency)) if self.layout.window is None else self.layout.window
        return ~np.isin(self.intervals[:-1], track_starts(self.layout)), np.r_[False, np.diff(window) == 0]

    @property
    def spans(self) -> Float[np.ndarray, "interval 2"]:
        """The first and last time stamp of each interval."""
        return np.stack([self.layout.time[self.intervals[:-1]], self.layout.time[self.intervals[1:] - 1]], axis=1)

    def by_interval(self, by_time: np.ndarray) -> np.ndarray:
        """Sums over the times of each interval."""
        if len(by_time) == len(self.intervals) - 1:
            return by_time
        return np.add.reduceat(by_time, self.intervals[:-1])

    def add_by_interval(self, totals: np.ndarray, times: slice, by_time: np.ndarray) -> None:
        """Add the values of some consecutive times to the `totals` of their intervals."""
        interval = self.interval_of[times]
        first = np.flatnonzero(np.diff(interval, prepend=-1))
        totals[interval[0] : interval[-1] + 1] += (
            np.add.reduceat(by_time, first) if len(first) < len(interval) else by_time
        )


class Tracks(NamedTuple):
    """The antennas' paths through the uv plane.

    Attributes:
        mean: Each antenna's (u, v), in wavelengths of the first channel.
        blur: Their variance within an interval.
        radians: The phase of one such wavelength, towards a source that is one pixel off.
    """

    mean: Float[np.ndarray, "interval antenna 2"]
    blur: float
    radians: Float[np.ndarray, " channel"]


@dataclass(frozen=True, eq=False)
class Dataset:
    """An observation, read into batches, with what the solver needs to know of it.

    Attributes:
        unit: The Jy in one unit of `Batch.vis`.
        weight_unit: The data's weight in one unit of `Batch.weight`, which is their mean.
        frequency: The sky's reference frequency.
        turning: Whether the feeds turn against the sky.
        sensitivity: A mosaic's, for the beam's nominal width. `Forward.sensitivity` gives that of a state.
    """

    axes: Axes
    grid: Grid
    equation: Equation
    found: Inspection
    unit: float
    weight_unit: float
    frequency: float
    dtype: np.dtype
    batching: Batching
    cluster: Cluster
    batches: Batched
    sketch: Sketch
    turning: bool
    sensitivity: Sensitivity | None = None

    def subsets(self, time: Int[np.ndarray, " time"]) -> Int[np.ndarray, "time baseline"]:
        """A mosaic's `Mosaic.subsets` at some times."""
        assert self.sensitivity is not None
        layout = self.axes.layout
        baselines = self.axes.baselines
        first, second = layout.antenna1[baselines], layout.antenna2[baselines]
        return self.sensitivity.mosaic.subsets(layout.aims.index[time], first, second)

    @property
    def log_frequency(self) -> Float[np.ndarray, " channel"]:
        """log(ν / ν₀)."""
        return np.log(self.axes.layout.frequency / self.frequency)

    @property
    def samples(self) -> int:
        """Those of Stokes I, or of both parallel hands if the feeds are told apart."""
        return _count(self.found, self.axes.layout, self.equation)

    @property
    def visibilities(self) -> float:
        """The `samples`, with both hands of a baseline, time and channel counted as one."""
        return _visibilities(self.samples, self.equation)

    @property
    def is_large(self) -> bool:
        """Whether passes over the data take most of a solve's time, so that it should make few."""
        return self.visibilities >= SETTINGS.many_visibilities

    @cached_property
    def lengths(self) -> Float[np.ndarray, " baseline"]:
        """Each baseline's rms projected length, in metres."""
        sums = np.zeros((2, len(self.axes.baselines)))
        for (batch,) in self.rows():
            squares = np.square(batch.baselines[..., :2], dtype=float).sum(axis=-1)
            squares *= batch.weight.any(axis=(1, 2, 3, 4))[:, None]  # or padding would count
            sums += squares.sum(axis=0), np.count_nonzero(squares, axis=0)
        total, count = sum_over_processes(sums)
        return np.sqrt(total / np.maximum(count, 1))

    @cached_property
    def separations(self) -> Float[np.ndarray, "antenna antenna"]:
        """The `lengths` between all antennas. Those of a missing baseline go by way of other antennas."""
        direct = np.zeros((len(self.axes.antennas),) * 2)
        direct[self.axes.ends] = self.lengths
        paths = csgraph.shortest_path(direct, directed=False)
        return np.where(np.isfinite(paths), paths, direct.max())

    @cached_property
    def closure_share(self) -> float:
        """The share of a small source's fall with baseline length that no amplitudes of the antennas can mimic."""
        first, second = self.axes.ends
        fall = self.lengths**2
        antennas = len(self.axes.antennas)
        first, second, fall = (part[fall > 0] for part in (first, second, fall))
        pairs = np.zeros((antennas, antennas))
        pairs[first, second] = pairs[second, first] = 1
        sums = np.bincount(first, fall, antennas) + np.bincount(second, fall, antennas)
        own = np.linalg.lstsq(pairs + np.diag(pairs.sum(axis=1)), sums)[0]
        return float(np.sum((fall - own[first] - own[second]) ** 2) / (len(fall) * fall.var() + TINY))

    @cached_property
    def tracks(self) -> Tracks:
        axes = self.axes
        frequency = axes.layout.frequency
        uv = np.zeros((len(axes.layout.time), len(axes.antennas), 2))
        for (batch,) in self.rows():
            real = batch.weight.any(axis=(1, 2, 3, 4))
            uv[batch.time[real]] = batch.uvw[real, 0, :2].sum(axis=2).swapaxes(1, 2)
        uv = sum_over_processes(uv)
        present = uv.any(axis=-1, keepdims=True)
        mean = axes.by_interval(uv) / np.maximum(axes.by_interval(present.astype(int)), 1)
        blur = float(np.mean(present * (uv - mean[axes.interval_of]) ** 2))
        return Tracks(mean, blur, 2 * np.pi * self.grid.cell * frequency / frequency[0])

    @cached_property
    def orientations(self) -> Float[np.ndarray, "sample 2 2"]:
        """Those of the feeds of the antennas that have data, at some times throughout."""
        every = np.zeros((len(self.axes.layout.time), len(self.axes.antennas), 2, 2))
        for (batch,) in self.rows():
            real = batch.weight.any(axis=(1, 2, 3, 4))
            every[batch.time[real]] = batch.orientation[real]
        present = sum_over_processes(every)[self.found.samples[:, self.axes.antennas] > 0]
        return present[:: len(present) // SAMPLES + 1]

    def unturned(self) -> "Dataset":
        """The same data, taken to have the rotation of the feeds removed."""
        identity = np.eye(2, dtype=self.dtype)[None, None, None]

        def without(fetch: Any) -> Any:
            return lambda: (batch := fetch())._replace(orientation=0 * batch.orientation + identity)

        return replace(self, batches=list(map(without, self.batches)), turning=False)

    def cast(self, tree: Any) -> Any:
        """Real numbers and arrays in the solver's precision."""
        return jax.tree.map(lambda value: np.asarray(value, self.dtype), tree)

    def local(self, build: Callable[[Int[np.ndarray, " time"]], Any]) -> Batched:
        """A kernel's argument that `build` makes from each batch's times, whenever it is needed."""
        return self.cluster.arguments(lambda batch: build(self.batching.times_of(batch)))

    def sweep(
        self, kernel: Kernel, *batched: Batched, shared: Any, collect: Callable[[slice, Any], None]
    ) -> tuple[Batched, Any]:
        """As `Cluster.sweep`, but `collect` is told the times of each batch that has any."""

        def of_batch(batch: int, values: Any) -> None:
            if batch < self.batching.count:
                collect(self.batching.span_of(batch), values)

        return self.cluster.sweep(kernel, *batched, shared=shared, collect=of_batch)

    def rows(self, *batched: Batched) -> Iterator[tuple[Any, ...]]:
        """For each batch of this process, the batch and its part of each argument, as NumPy (time, channel, ...)."""
        for batch, *others in zip(*map(self.cluster.own, (self.batches, *batched)), strict=True):
            yield self.batching.for_host(batch), *jax.tree.map(self.batching.as_times, others)

    def batch_groups(self, grid: Grid) -> Iterator[tuple[Float[np.ndarray, "time baseline 3"], np.ndarray]]:
        """The UVW and the times of this process's batches, as many at once as suit an image on `grid`."""
        each = self.batching.length * len(self.axes.baselines) * len(self.log_frequency)
        rows = self.rows()
        while group := [
            (own.baselines, own.time) for (own,) in islice(rows, math.ceil(samples_at_once(grid.size) / each))
        ]:
            baselines, times = zip(*group, strict=True)
            yield np.concatenate(baselines), np.concatenate(times)

    def unpack(self, matrices: np.ndarray) -> np.ndarray:
        """Complex (time, channel, baseline, product)."""
        return self.equation.unpack(matrices, *self.axes.ends)


def samples_at_once(pixels: int) -> int:
    """As many as make an image's FFTs a small part of the work of gridding them."""
    return max(2 * pixels, 2**20)


def plan_batches(axes: Axes, equation: Equation, dtype: np.dtype) -> Batching:
    times = len(axes.layout.time)
    channels = len(axes.layout.frequency)
    if axes.longest_batch:
        return Batching.unpadded(times, channels, axes.longest_batch)
    return Batching.plan(times, channels, len(axes.antennas), equation.feeds, dtype)


def workers(batches: int) -> int:
    """Batches in flight at once: XLA does not spread these small kernels over a CPU's cores itself."""
    if jax.device_count() > 1 or not hardware.current().on_host:
        return 1
    return min(cores(), batches)


def load(
    source: VisibilitySource,
    grid: Grid,
    found: Inspection,
    axes: Axes,
    equation: Equation,
    frequency: float,
    orientation: Float[np.ndarray, "time antenna 2 2"],
    dtype: np.dtype,
    room: tuple[float, Spill],
) -> Dataset:
    """Read every batch. `room` is the bytes that may stay in memory, and the place for the rest."""
    layout = source.layout
    batching = plan_batches(axes, equation, dtype)
    devices = jax.devices()
    count = _count(found, layout, equation)
    batches = math.ceil(batching.count / len(devices)) * len(devices)
    cluster = Cluster(devices, batches, *room, workers(batches))
    unit = found.typical_amplitude
    weight_unit = float(found.weight.sum()) / count
    waves = layout.frequency / SPEED_OF_LIGHT
    first, second = axes.ends
    antennas = len(axes.antennas)
    share = held_share(_visibilities(count, equation) / len(waves))
    before = np.r_[0, found.weight.cumsum()]
    marks = np.concatenate([(np.arange(size) + 0.5) * before[-1] / size for size in (SAMPLES, FINER_SAMPLES)])
    sketch = np.zeros((len(marks), 5))

    def build(batch: int) -> Batch:
        time = batching.times_of(batch)
        span = batching.span_of(batch)
        products = Products.of(source.read(int(time[0]), int(time[-1]) + 1), grid)
        places = time - time[0]
        present = np.arange(len(time)) < span.stop - span.start
        vis, weight = (part[:, axes.baselines].swapaxes(1, 2) for part in products.for_feeds(equation.feeds))
        position, misclosure = products.positions()
        uvw = np.nan_to_num(products.observation.uvw[:, axes.baselines])
        held = np.zeros(uvw.shape[:2], bool)
        for place, index in zip(places[present], time[present], strict=True):
            usable = weight[place].any(axis=(0, 2))
            held[place] = held_rows(int(index), share, np.hypot(*uvw[place, :, :2].T), usable, axes.ends)
            rng = np.random.default_rng(index)
            chosen = np.flatnonzero((marks >= before[index]) & (marks < before[index + 1]))
            cumulative = weight[place].sum(axis=-1, dtype=float).cumsum()
            drawn = np.searchsorted(cumulative, (1 - rng.random(len(chosen))) * cumulative[-1])
            channel, baseline = np.divmod(drawn, len(first))
            sketch[chosen] = np.c_[uvw[place, baseline] * waves[channel, None], np.full(len(chosen), index), channel]
        weight = (weight / weight_unit * np.where(held, -1, 1)[:, None, :, None]).astype(dtype)
        vis = (vis / unit * (weight != 0)).astype(np.result_type(dtype, np.complex64))
        extra = None
        if not equation.closes:
            extra = np.zeros((len(uvw), 3, antennas, antennas), dtype)
            extra[..., first, second] = misclosure[:, axes.baselines].swapaxes(1, 2)
            extra = (extra - extra.swapaxes(-1, -2))[places]
        position = position[:, None, axes.antennas] * waves[:, None, None]
        return Batch(
            vis=equation.pack(vis, first, second, antennas)[places],
            weight=equation.pack(weight, first, second, antennas)[places] * present[:, None, None, None, None],
            uvw=np.moveaxis(split(position, dtype), 2, -1)[places],
            misclosure=extra,
            baselines=uvw[places].astype(dtype),
            orientation=orientation[time][:, axes.antennas].astype(dtype),
            time=time.astype(np.int32),
            interval=axes.interval_of[time].astype(np.int32),
        )

    kept = cluster.distribute(lambda batch: batching.for_kernels(build(batch)))

    def sketch_of(rows: np.ndarray) -> Sketch:
        time, channel = rows[:, 3:].T.astype(int)
        return Sketch(rows[:, :3], np.log(layout.frequency[channel] / frequency), time, channel, grid)

    rough, finer = map(sketch_of, np.split(sum_over_processes(sketch), [SAMPLES]))
    return Dataset(
        axes,
        grid,
        equation,
        found,
        unit,
        weight_unit,
        frequency,
        dtype,
        batching,
        cluster,
        kept,
        replace(rough, finer=finer),
        not np.allclose(orientation, np.eye(2), rtol=0, atol=1e-6),
    )


def _visibilities(samples: int, equation: Equation) -> float:
    return samples / min(equation.feeds, 2)


def _count(found: Inspection, layout: Layout, equation: Equation) -> int:
    merged = equation.feeds == 1 and len(layout.products) > 1
    return max(int(found.samples.sum()) // (4 if merged else 2), 1)
