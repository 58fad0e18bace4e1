"""Differences between neighbouring samples, in which the sky nearly cancels and the noise does not.

A difference d of complex Gaussian noise has an exponentially distributed power, so its variance is
exp(mean log |d|² + γ), with Euler's γ. Interference hardly moves that mean. Whatever is left of the sky only adds to
it, so every kind of difference gives an upper limit on the noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

TIME, BASELINE, CHANNEL, HAND = range(4)
# The axes along which each kind is taken. A second difference removes the sky that the first has left.
KINDS = ((HAND,), (TIME,), (CHANNEL,), (HAND, TIME), (HAND, CHANNEL), (TIME, CHANNEL))
LAG = 4  # channels, from which on the noise is independent; Hanning smoothing correlates it over 2
SCATTER = np.pi / np.sqrt(6)  # the standard deviation of log |d|²
_FEWEST = 30  # differences; they give a variance to 25%


class Differences(NamedTuple):
    """Σ log(|d|² / its variance at weight 1), and the number of terms, along the last axis.

    Attributes:
        by_time, by_channel: A difference counts for the first of its times and of its channels.
        by_lag: Between channels that are 1 to `LAG` − 1 apart, which may share their noise.
    """

    by_antenna: Float[np.ndarray, "kind antenna 2"]
    by_time: Float[np.ndarray, "kind time 2"]
    by_channel: Float[np.ndarray, "kind channel 2"]
    by_lag: Float[np.ndarray, "lag 2"]

    @staticmethod
    def empty(antennas: int, times: int, channels: int) -> "Differences":
        by_antenna, by_time, by_channel = (np.zeros((len(KINDS), size, 2)) for size in (antennas, times, channels))
        return Differences(by_antenna, by_time, by_channel, np.zeros((LAG - 1, 2)))

    @property
    def variance(self) -> float:
        """The least that any kind shows, for a sample of weight 1; NaN if none has enough terms."""
        return float(np.exp(least(self.by_time.sum(axis=1, keepdims=True))[0][0] + np.euler_gamma))

    def add(
        self,
        vis: Complex[np.ndarray, "some baseline channel hand"],
        weight: Float[np.ndarray, "some baseline channel hand"],
        times: Int[np.ndarray, " some"],
        ends: tuple[Int[np.ndarray, " baseline"], Int[np.ndarray, " baseline"]],
    ) -> None:
        """Add the differences within some consecutive times."""
        if vis.shape[HAND] == 2 and np.array_equal(vis[..., 0], vis[..., 1]):  # Stokes I, stored twice
            vis = vis[..., :1]
            weight = weight.sum(axis=HAND, keepdims=True)
        channels = vis.shape[CHANNEL]
        two_hands = vis.shape[HAND] == 2
        lags = {TIME: 1, HAND: 1, CHANNEL: channel_lag(channels)}
        variance = np.divide(1, weight, out=np.full(weight.shape, np.inf), where=weight > 0, dtype=float)
        taken: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {(): (vis, variance)}
        for kind, axes in enumerate(KINDS):
            taken[axes] = _differenced(*taken[axes[:-1]], axes[-1], lags[axes[-1]])
            if CHANNEL in axes and lags[CHANNEL] < LAG - 1 and two_hands:
                continue  # these few channels may share their noise, and the hands can do without them
            terms = _terms(*taken[axes])
            by_row = np.einsum("stbch->tbs", terms)
            for end in ends:
                np.add.at(self.by_antenna[kind], end, by_row.sum(axis=TIME))
            rows = _first_of_pairs(len(times), 1) if TIME in axes else slice(None)
            columns = _first_of_pairs(channels, lags[CHANNEL]) if CHANNEL in axes else slice(None)
            np.add.at(self.by_time[kind], times[rows], by_row.sum(axis=BASELINE))
            self.by_channel[kind, columns] += np.einsum("stbch->sch", terms).sum(axis=2).T
        for lag, sums in enumerate(self.by_lag, 1):
            terms = _terms(*_differenced(*taken[(HAND,) if two_hands else ()], CHANNEL, lag))
            sums += terms.reshape(2, -1).sum(axis=1)


def channel_lag(channels: int) -> int:
    """How far apart the channels of a difference are."""
    return max(min(LAG, channels - 1), 1)


def least(sums: Float[np.ndarray, "kind place 2"]) -> tuple[Float[np.ndarray, " place"], Float[np.ndarray, " place"]]:
    """For each place, the mean logarithm that sets the lowest limit, and its standard error; or NaN."""
    count = np.where(sums[..., 1] >= _FEWEST, sums[..., 1], np.nan)
    mean = sums[..., 0] / count
    error = SCATTER / np.sqrt(count)
    best = np.nan_to_num(mean + 2 * error, nan=np.inf).argmin(axis=0)
    places = np.arange(len(best))
    return mean[best, places], error[best, places]


def _first_of_pairs(size: int, lag: int) -> Int[np.ndarray, " pair"]:
    """The pairs are `lag` apart, and share no member."""
    first = np.arange(max(size - lag, 0))
    return first[first // lag % 2 == 0]


def _differenced(values: np.ndarray, variance: np.ndarray, axis: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
    first = _first_of_pairs(values.shape[axis], lag)
    difference = values.take(first, axis) - values.take(first + lag, axis)
    return difference, variance.take(first, axis) + variance.take(first + lag, axis)


def _terms(difference: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each one's logarithm and 1, along a new first axis; both are 0 if it is flagged, or is of two copies."""
    power = np.square(np.abs(difference), dtype=float) / variance
    terms = np.zeros((2, *power.shape))
    np.log(power, out=terms[0], where=power > 0)
    terms[1] = power > 0
    return terms
