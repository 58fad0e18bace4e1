"""The thermal noise: the part of the data that no sky and no gains could fit.

It comes from `Differences` between the hands, and between neighbouring times and channels. Those of the data need no
model at all. Those of a residual hold less of the sky, and so give a closer limit. The lower of the two counts, so a
poor model cannot raise the noise, and cannot make an antenna look noisy.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.data.differences import CHANNEL, HAND, KINDS, LAG, TIME, Differences, channel_lag, least
from jaxcal.solver.settings import SETTINGS
from jaxcal.units import SPEED_OF_LIGHT

Levels = tuple[np.ndarray, np.ndarray]  # mean logarithms and their errors, from `least`

_EARTH = 7.292e-5  # its rotation, in radians a second


@dataclass(frozen=True, eq=False)
class Thermal:
    """A sample's thermal variance is `variance`, over its weight, times the factors of its antennas, time and channel.

    The units are those of a `Batch`, as for `state.Noise`. A factor is relative to the median, and is exactly 1 unless
    the data clearly show otherwise. An antenna is noisy only so far as its factor says.

    Attributes:
        variance: NaN if the data have too few neighbours. It is too high if every neighbour sees another sky and
            the model is poor, as with one hand, one channel and long integrations.
        redundancy: The variance of a mean over the band, over what it would be if the channels' noise were
            independent. It is 8/3 after Hanning smoothing, and the variance of an image grows by as much.
    """

    variance: float
    by_antenna: Float[np.ndarray, " antenna"]
    by_time: Float[np.ndarray, " time"]
    by_channel: Float[np.ndarray, " channel"]
    redundancy: float


def measure(
    data: Dataset,
    fitted: Batched | None = None,
    alive: Bool[np.ndarray, "interval antenna"] | None = None,
    absorbed: float = 0.0,
    batches: int | None = None,
) -> Thermal:
    """From the data alone, which costs nothing; or from a residual as well, which takes a pass over it on the host.

    Judge antennas with a residual: in raw data with a bright source, their gains change between all neighbours.

    Args:
        fitted: An evaluation's residual.
        alive: Where that residual counts.
        absorbed: The share of the noise that the unknowns have fitted.
        batches: Read only so many of the residual's first batches. `by_time` is then 1.
    """
    own = data.found.differences
    own = own._replace(by_antenna=own.by_antenna[:, data.axes.antennas])
    found = [_scaled(own, 1 / data.unit**2 / data.weight_unit)]
    if fitted is not None:
        found.append(_scaled(_of_residual(data, fitted, alive, batches), 1 / (1 - absorbed)))
    by_antenna, by_time, by_channel = (np.concatenate([each[axis] for each in found]) for axis in range(3))
    kinds = KINDS * len(found)
    lag = channel_lag(len(data.axes.layout.frequency))

    of_antenna, of_time, of_channel = _log_factors(
        data,
        least(by_antenna),
        least(by_time[[TIME not in axes for axes in kinds]] * (batches is None)),  # else those read seem the quietest
        least(by_channel[[CHANNEL not in axes for axes in kinds]]),
    )

    # The mean logarithm of each kind holds these factors too, in the samples that it was taken from.
    totals = by_time.sum(axis=1, keepdims=True)
    level, error = (float(part[0]) for part in least(totals))
    for kind, axes in enumerate(kinds):
        totals[kind, 0, 0] -= by_antenna[kind, :, 1] @ of_antenna
        totals[kind, 0, 0] -= by_time[kind, :, 1] @ _of_pairs(of_time, int(TIME in axes))
        totals[kind, 0, 0] -= by_channel[kind, :, 1] @ _of_pairs(of_channel, lag * (CHANNEL in axes))
    variance = float(np.exp(least(totals)[0][0] + np.euler_gamma))
    redundancy = _redundancy(np.array([each.by_lag for each in found]), level, error, len(of_channel))
    return Thermal(variance, np.exp(of_antenna), np.exp(of_time), np.exp(of_channel), redundancy)


def _of_pairs(excess: np.ndarray, lag: int) -> np.ndarray:
    """The logarithm of the mean variance of each place and the one that is `lag` further on."""
    return np.logaddexp(excess, np.roll(excess, -lag)) - np.log(2)


def _of_residual(data: Dataset, fitted: Batched, alive: np.ndarray | None, batches: int | None) -> Differences:
    axes = data.axes
    first, second = axes.ends
    sums = Differences.empty(len(axes.antennas), *axes.layout.shape[::2])
    hands = slice(None, None, 3 if data.equation.feeds == 4 else 1)
    for batch, own in islice(data.rows(fitted), batches):
        if batches is not None and batch.time[0] >= batches * data.batching.length:
            continue  # those of another process come first
        weight = np.abs(data.unpack(batch.weight).real)
        if alive is not None:
            weight *= (alive[batch.interval][:, first] & alive[batch.interval][:, second])[:, None, :, None]
        residual = data.unpack(own.residual)
        sums.add(residual[..., hands].swapaxes(1, 2), weight[..., hands].swapaxes(1, 2), batch.time, axes.ends)
    return Differences(*map(sum_over_processes, sums))


def _scaled(differences: Differences, factor: float) -> Differences:
    """With every variance multiplied by `factor`."""
    return Differences(*(sums + sums[..., 1:] * [np.log(factor), 0] for sums in differences))


def _log_factors(data: Dataset, *levels: Levels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of the antennas, times and channels, from the mean logarithm of each.

    Each mean also holds the other factors of its samples, as when one antenna alone has data at some time. So they are
    found in turn, with the others taken out.
    """
    by_antenna, by_time, by_channel = levels
    samples = data.found.samples[:, data.axes.antennas]
    coverage = data.found.coverage
    antennas = samples.shape[1]
    # An antenna's baselines also carry the mean of the other antennas' noise.
    scale = (antennas - 1) / max(antennas - 2, 1) * _sees_the_same_sky(data)

    def mean(counts: np.ndarray, logs: np.ndarray) -> np.ndarray:
        return counts @ logs / np.maximum(counts.sum(axis=1), 1)

    of_time = np.zeros(len(samples))
    for _ in range(3):
        of_antenna = scale * _excess(by_antenna, mean(samples.T, of_time))
        of_channel = _excess(by_channel, mean(coverage.T, of_time))
        of_time = _excess(by_time, 2 * mean(samples, of_antenna) + mean(coverage, of_channel))
    return of_antenna, of_time, of_channel


def _excess(levels: Levels, explained: Float[np.ndarray, " place"]) -> Float[np.ndarray, " place"]:
    """The logarithm of each place's variance over the median, beyond what is `explained`, where it is clearly not 0."""
    level, error = levels
    if np.isnan(level).all():
        return np.zeros(len(level))
    excess = level - explained - np.nanmedian(level - explained)
    return np.where(np.abs(excess) > SETTINGS.thermal_significance * error, excess, 0)


def _sees_the_same_sky(data: Dataset) -> Bool[np.ndarray, " antenna"]:
    """Whether some neighbours on most of an antenna's baselines are so close that the sky cannot pass for noise.

    The hands always are. Times and channels are if a source halfway to the image's edge turns by under a radian.
    """
    layout = data.axes.layout
    antennas = len(data.axes.antennas)
    if data.found.differences.by_time[KINDS.index((HAND,))].any():
        return np.ones(antennas, bool)
    steps = [np.inf]  # of a baseline in the uv plane, as a share of its length
    if len(layout.time) > 1:
        steps.append(_EARTH * np.median(np.diff(layout.time)))
    if len(layout.frequency) > 1:
        steps.append(np.median(np.diff(np.log(layout.frequency))) * channel_lag(len(layout.frequency)))
    turn = 2 * np.pi * max(data.grid.shape) * data.grid.cell / 4 * data.frequency / SPEED_OF_LIGHT
    close = data.lengths < 1 / (turn * min(steps))
    votes = sum(np.bincount(end, np.where(close, 1, -1) * (data.lengths > 0), antennas) for end in data.axes.ends)
    return np.asarray(votes) > 0


def _redundancy(by_lag: Float[np.ndarray, "kind lag 2"], level: float, error: float, channels: int) -> float:
    """1 + 2 Σ (1 − k / channels) ρ_k. Channels k apart, with a correlation ρ_k, differ by 1 − ρ_k of the variance."""
    near, near_error = least(by_lag)
    clear = np.logical_and.accumulate(level - near > SETTINGS.thermal_significance * np.hypot(error, near_error))
    correlation = np.where(clear, 1 - np.exp(near - level), 0)
    return float(1 + 2 * (1 - np.arange(1, LAG) / channels) @ correlation)
