"""Learn the noise of the residual, and weight each sample by it.

The likelihood is a Student-t, taken by reweighting: a sample with q = weight · |residual|² / variance counts
(ν + 2) / (ν + 2q) times. Variances come from the mean of log q, which a few outliers hardly move. Where all baselines
of some length fit badly, the sky is at fault and they are no outliers, so ν grows with their level.

Until the fit has settled, nor is a residual an outlier if it is small beside the model's own visibility. The few
baselines between outer antennas are all that tell those antennas' gains from the sky's fine structure. They are the
last to fit, and would never do so if they were weighted down.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxcal.model.gains.modes import AMPLITUDE
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.runtime.programs import kept
from jaxcal.solver.data import thermal
from jaxcal.solver.data.arrays import Batch, Fitted, Host, Samples, both_hands
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.state import Noise, State


class _Shared(NamedTuple):
    """What the weights of all batches depend on.

    Attributes:
        freedom: The Student-t's ν.
        let_in: 1 if the held rows are let in.
        model_error: The share of the model that it may be wrong by.
    """

    freedom: Float[Host, "antenna antenna"]
    let_in: Float[Host, ""]
    model_error: Float[Host, ""]
    redundancy: Float[Host, ""]


class _Factors(NamedTuple):
    """What the weights of one batch depend on.

    Attributes:
        inverse: A sample's weight is multiplied by those of its two antennas. It is 0 if an antenna has no signal.
        power: |gain|².
    """

    inverse: Float[Host, "slot antenna"]
    power: Float[Host, "slot antenna"]


class _Sums(NamedTuple):
    """Over ordered pairs. The first axis of the first three holds the count, Σ log q and Σ q."""

    by_row: Float[np.ndarray, "3 time antenna"]
    by_channel: Float[np.ndarray, "3 channel"]
    by_pair: Float[np.ndarray, "3 antenna antenna"]
    held: Float[np.ndarray, " 3"]
    sensitivity: Float[np.ndarray, "time antenna"]
    misfit: Float[np.ndarray, ""]


class Scores(NamedTuple):
    """Variances of one residual.

    Attributes:
        variance: The noise's, with the share that the unknowns have fitted put back.
        held, fitted: Of the held rows and of the others, each a plain mean square under the noise's factors.
        held_plain: The held rows' mean square, under the data's own weights.
        held_share: Their share of the samples.
    """

    variance: float
    held: float
    fitted: float
    held_plain: float
    held_share: float


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of one cycle.

    Attributes:
        weights: Inverse variances, with the outliers weighted down.
        sensitivity: Σ weight · |g_a g_b|² over the other antennas: the curvature that a source of flux 1 gives.
        standing_out: The residual's variance over the median, where it is clearly higher; else 1.
        misfit: Of the residual that the weights are from, under them.
    """

    weights: Batched
    sensitivity: Float[np.ndarray, "interval antenna"]
    standing_out: Float[np.ndarray, "interval antenna"]
    misfit: float

    @property
    def total(self) -> float:
        """The misfit's second derivative in the flux of a point."""
        return float(self.sensitivity.sum())


@kept
def weigh(batch: Batch, fitted: Fitted, factors: _Factors, shared: _Shared) -> tuple[Any, Any]:
    """A `Cluster.sweep` kernel. It keeps the weights, and collects the sums of each slot and antenna."""
    freedom, let_in, model_error, redundancy = shared
    antennas = batch.orientation.shape[1]
    freedom = jnp.tile(freedom, (1, 1, *[batch.vis.shape[-1] // antennas] * 2))
    row = jnp.tile(factors.inverse, (1, batch.vis.shape[-1] // antennas))[:, None]
    weight = batch.weight * row[..., None] * row[..., None, :]
    q = jnp.abs(weight) * _power(fitted.residual)
    freedom += 2 * model_error**2 * jnp.abs(weight) * _power(batch.vis - fitted.residual)
    log = jnp.log(jnp.maximum(q, 1e-30))
    held = (weight < 0).astype(q.dtype)
    weight = jnp.maximum(weight, -let_in * weight)
    used = (weight > 0).astype(q.dtype)
    robust = weight * (freedom + 2) / (freedom + 2 * q) / redundancy
    parts = [both_hands(part, antennas) for part in (used, used * log, used * q)]
    sensitivity = (both_hands(robust, antennas) * factors.power[:, None]).sum(axis=-1) * factors.power
    by_slot = *(part.sum(axis=-1) for part in parts), sensitivity
    by_pair = jnp.stack([part.sum(axis=0) for part in parts])
    misfit = (robust * fitted.residual**2).sum() / 2
    of_held = jnp.stack([held.sum(), (held * q).sum(), -(held * batch.weight * fitted.residual**2).sum()])
    return (robust, by_slot), (by_pair, of_held, misfit)


def _power(matrices: Samples) -> Samples:
    """|V|², at both (a, b) and (b, a)."""
    return (matrices**2 + matrices.swapaxes(-1, -2) ** 2) / 2


def weighting(forward: Forward, at: Evaluation, noise: Noise, robust: bool) -> Weighting:
    """The weights for the next steps."""
    weights, sums = _sweep(forward, at, noise, robust)
    sensitivity, count, logs = (
        forward.data.axes.by_interval(np.asarray(part, float)) for part in (sums.sensitivity, *sums.by_row[:2])
    )
    return Weighting(weights, sensitivity, variance_factors(np.ones(count.shape), logs, count), float(sums.misfit))


def learn(forward: Forward, at: Evaluation, robust: bool) -> tuple[Noise, Scores]:
    """The noise that this residual shows, and how well it fits."""
    state = at.state
    noise = state.noise
    sums = _sweep(forward, at, noise, robust)[1]
    count, logs, plain = np.asarray(sums.by_row, float)
    count_c, logs_c, _ = np.asarray(sums.by_channel, float)
    total = max(count.sum(), 1)
    mean = logs.sum() / max(count.sum(), 1)
    held_count, held_q, held_squares = np.asarray(sums.held, float)
    held = noise.variance * np.array([held_q / held_count if held_count else np.nan, plain.sum() / total])
    variance = noise.variance * np.exp(np.euler_gamma + mean) if robust else held[1]
    measured = thermal.measure(forward.data, at.fitted, noise.alive, absorbed(forward, state), 1)
    if robust:
        old = noise.by_antenna, noise.by_time, noise.by_channel
        by_antenna = variance_factors(old[0], logs.sum(axis=0), count.sum(axis=0))
        # A poor sky also misfits some antennas more than others, but adds no noise.
        by_antenna = np.clip(measured.by_antenna, 1, by_antenna)
        by_time = variance_factors(old[1], logs.sum(axis=1) / 2, count.sum(axis=1) / 2)
        by_channel = variance_factors(old[2], logs_c / 2, count_c / 2)
        shares = 2 * count.sum(axis=0), count.sum(axis=1), count_c
        changes = zip(shares, (by_antenna, by_time, by_channel), old, strict=True)
        variance /= np.exp(sum(share @ np.log(new / before) for share, new, before in changes) / total)
        excess = _excess(forward, np.asarray(sums.by_pair, float), mean)
        noise = replace(noise, by_antenna=by_antenna, by_time=by_time, by_channel=by_channel, excess=excess)
    variance = max(variance / (1 - absorbed(forward, state)), SETTINGS.floor)
    held_plain = max(held_squares / held_count, SETTINGS.floor) if held_count else np.nan
    share = float(np.fmin(measured.variance / variance, 1))
    noise = replace(noise, variance=variance, thermal=measured.variance)
    noise = replace(noise, redundancy=1 + (measured.redundancy - 1) * share)
    return noise, Scores(variance, held[0], held[1], held_plain, held_count / total)


def unexplained(forward: Forward, state: State) -> float:
    """The part of χ² that is beyond the thermal noise.

    Even at the noise, the gains are wrong by the noise that they fit. On large data that is a very small share.
    """
    least = min(absorbed(forward, state), SETTINGS.least_excess)
    share = np.maximum(1 - state.noise.thermal / state.noise.variance, least)
    return 2.0 * forward.data.samples / state.noise.redundancy * float(np.fmin(share, 1))


def absorbed(forward: Forward, state: State) -> float:
    """The share of the noise that the unknowns fit."""
    unknowns = state.by_time.freedom + state.by_channel.freedom + state.nights.freedom + 3 * len(state.sky)
    return min(state.noise.redundancy * unknowns / (2 * forward.data.samples), SETTINGS.most_absorbed)


def _excess(forward: Forward, sums: np.ndarray, mean: float) -> Float[np.ndarray, "antenna antenna"]:
    """The median level of the baselines that are nearest in length to each, over the mean level."""
    first, second = forward.data.axes.ends
    excess = np.ones(sums.shape[1:])
    order = np.argsort(forward.data.lengths, kind="stable")
    order = order[sums[0, first[order], second[order]] > 0]
    count, logs, _ = sums[:, first[order], second[order]]
    level = ndimage.median_filter(logs / count - mean, 2 * int(np.sqrt(len(order)) / 4) + 3, mode="mirror")
    excess[first[order], second[order]] = excess[second[order], first[order]] = np.exp(np.maximum(level, 0))
    return excess


def variance_factors(old: np.ndarray, logs: np.ndarray, count: np.ndarray) -> np.ndarray:
    """1 for all but those whose variance stands clearly above the median."""
    level = np.log(old) + logs / np.maximum(count, 1)
    excess = level - np.median(level[count > 0]) if (count > 0).any() else 0 * level
    clear = (count > 0) & (
        excess > np.log(SETTINGS.noisy) + SETTINGS.noisy_significance * np.pi / np.sqrt(6 * np.maximum(count, 1))
    )
    return np.exp(excess * clear)


def _sweep(forward: Forward, at: Evaluation, noise: Noise, robust: bool) -> tuple[Batched, _Sums]:
    data = forward.data
    state = at.state
    along_time, along_frequency = forward.modes
    by_row = noise.alive[data.axes.interval_of] / noise.by_antenna / np.sqrt(noise.by_time)[:, None]
    level = along_time.constant & (along_time.part == AMPLITUDE)
    power = (
        np.exp(2 * state.by_time.values[..., : len(along_time)] @ (level * along_time.profiles.mean(axis=1))),
        np.exp(2 * state.by_channel.values @ (along_frequency.part == AMPLITUDE)),
    )
    freedom = SETTINGS.freedom * noise.excess**2 if robust else 1e12 * noise.excess
    of_channel = (noise.by_channel * noise.variance)[None, :, None] ** -0.5

    def factors(time: np.ndarray) -> _Factors:
        parts = by_row[time, None] * of_channel, power[0][data.axes.interval_of[time], None] * power[1][None]
        return _Factors(*map(data.batching.as_slots, data.cast(parts)))

    by_time = np.zeros((4, *by_row.shape))
    by_channel = np.zeros((3, len(noise.by_channel)))

    def collect(times: slice, by_slot: tuple[np.ndarray, ...]) -> None:
        sums = np.array([data.batching.as_times(part)[: times.stop - times.start] for part in by_slot], float)
        by_time[:, times] = sums.sum(axis=2)
        by_channel[:] += sums[:3].sum(axis=(1, 3))

    let_in = len(state.record.held) > 0
    shared = data.cast(_Shared(freedom, let_in, 0 if let_in else SETTINGS.model_error, noise.redundancy))
    weights, totals = data.sweep(weigh, data.batches, at.fitted, data.local(factors), shared=shared, collect=collect)
    by_pair, held, misfit = totals
    of_times = sum_over_processes(by_time)
    return weights, _Sums(of_times[:3], sum_over_processes(by_channel), by_pair, held, of_times[3], misfit)
