"""Gains that bring a model in line with data of any phase, delay and scale, where a Gauss-Newton step would fail."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.model.gains.modes import BY_CHANNEL, FEED_PHASE, PHASE
from jaxcal.model.skies.block import hold_each
from jaxcal.runtime.arithmetic import complex_type
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.runtime.programs import kept
from jaxcal.solver.data.arrays import Batch, Fitted, hand_matrices
from jaxcal.solver.gains.smoothing import Series
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.start import signal
from jaxcal.solver.state import State

# Enough iterations for a start, which Gauss-Newton steps then finish.
_PHASE_STEPS = 8
_STEFCAL_STEPS = 20
_DELAY_OVERSAMPLING = 8  # the nearest trial leaves under 0.2 rad at a window's edges


class _Normal(NamedTuple):
    """Σ weight · data · conj(model), and Σ weight · |model|², for each of several sets of antenna gains."""

    product: Complex[np.ndarray, "set antenna antenna"]
    power: Float[np.ndarray, "set antenna antenna"]

    def phases(self) -> Complex[np.ndarray, "set antenna"]:
        """From the leading eigenvector, sharpened; 0 for an antenna without data."""
        degree = np.abs(self.product).sum(axis=-1)
        scale = np.where(degree > 0, degree, 1) ** -0.5
        gains = np.linalg.eigh(self.product * scale[..., None] * scale[..., None, :])[1][..., -1]
        for _ in range(_PHASE_STEPS):
            gains = np.sign(np.sign(gains) + np.sign(self._pull(np.sign(gains))))
        return gains * (degree > 0)

    def gains(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """StEFCal from `start`: the gains, and the curvature of each."""
        # Where the model matches nothing, start as large as chance would: from far smaller gains, StEFCal overflows.
        matched = max(self.matched(start), float(np.linalg.norm(self.product)), TINY)
        gains = start * np.sqrt(matched / max(self.power.sum(), TINY))
        for _ in range(_STEFCAL_STEPS):
            curvature = (self.power @ np.abs(gains[..., None]) ** 2)[..., 0]
            gains = (gains + self._pull(gains) / np.where(curvature > 0, curvature, 1)) / 2
        return gains * (curvature > 0), curvature

    def matched(self, phases: np.ndarray) -> float:
        return float(np.vdot(phases, self._pull(phases)).real)

    def _pull(self, gains: np.ndarray) -> np.ndarray:
        return (self.product @ gains[..., None])[..., 0]


class _Option(NamedTuple):
    """Phases in time and frequency, and the share of the data's power that they leave."""

    left: float
    varies: bool
    gains: np.ndarray
    bandpass: np.ndarray

    def beats(self, simpler: "_Option") -> bool:
        """Only by far: free phases also fit what a model lacks, and the steps that follow find small ones."""
        return 2 * self.left < simpler.left or 1 - self.left > 2 * max(1 - simpler.left, 0)


class Alignment(NamedTuple):
    """Gains that bring a sky into line with the data.

    Attributes:
        unscaled: The state with those gains, and with the sky as it was given.
        scale: The factor that the sky's fluxes need as well.
        left: The share of the data's power that it leaves, beyond chance.
        as_they_came: The share that the sky explains without those gains.
    """

    unscaled: State
    scale: float
    left: float
    as_they_came: float

    @property
    def state(self) -> State:
        """With the gains and the scale."""
        return self.unscaled.scaled(self.scale)


@kept
def correlate(batch: Batch, fitted: Fitted, given: tuple[Array, Array], _: None) -> tuple[Any, Array]:
    """A `Cluster.sweep` kernel. `given` holds the gains to take out of each slot, and the row that the slot adds to.

    It collects the real and imaginary product and the power of each row's `_Normal`, and sums the data's power.
    """
    gains, row = given
    vis, model, weight = (
        hand_matrices(part, gains.shape[-1]) for part in (batch.vis, batch.vis - fitted.residual, jnp.abs(batch.weight))
    )
    vis_mirror, model_mirror = hold_each((vis.mT, model.mT))
    strength = (vis**2 + vis_mirror**2) / 2
    weight /= jnp.maximum(strength / SETTINGS.clip**2, 1)
    real = vis * model + vis_mirror * model_mirror
    imag = vis * model_mirror - vis_mirror * model
    parts = hold_each(tuple(weight / 2 * part for part in (real, imag, model**2 + model_mirror**2)))
    pairs = gains[..., None].conj() * gains[..., None, :]
    cos, sin = hold_each((pairs.real, pairs.imag))
    terms = parts[0] * cos - parts[1] * sin, parts[0] * sin + parts[1] * cos, parts[2] * (cos**2 + sin**2)
    return (None, tuple(jax.ops.segment_sum(term, row, len(row)) for term in terms)), (weight * strength).sum()


@dataclass(frozen=True, eq=False)
class Aligner:
    """Multiplies the gains of `at` by one for each interval, and by one for each channel and feed, that fit best."""

    forward: Forward
    at: Evaluation
    smooth: bool

    def align(self) -> Alignment:
        """The state with those gains."""
        data = self.forward.data
        intervals, antennas = self.at.state.noise.alive.shape
        ones = np.ones((intervals, antennas), complex)
        flat = np.ones((len(data.log_frequency), min(data.equation.feeds, 2), antennas), complex)
        in_time, total = self._sums(ones, flat, False)
        in_frequency = self._by_channel(ones)

        def option(normal: _Normal, varies: bool, bandpass: np.ndarray) -> _Option:
            gains = normal.phases() if varies else ones
            unknowns = (bandpass[0].size if _is_steady(bandpass) else bandpass.size) * (bandpass is not flat)
            unknowns += int(normal.power.any(axis=-1).sum()) * varies
            left = 1 - max(normal.matched(gains), 0) ** 2 / max(normal.power.sum() * total, TINY)
            return _Option(
                max(left, 0) * (1 + SETTINGS.start_gain * unknowns / (2 * data.samples)), varies, gains, bandpass
            )

        # Phases may be steady in time, or flat in frequency, or neither: then one interval gives the bandpass.
        plain = option(in_time, False, flat)
        in_time_alone = option(in_time, True, flat)
        others = []
        one = ones * (np.arange(intervals) == in_time.power.sum(axis=(1, 2)).argmax())[:, None]
        whole_band = _Normal(*(part.reshape(*flat.shape, antennas).sum(axis=0) for part in in_frequency))
        for normal in (whole_band, in_frequency, self._by_channel(in_time_alone.gains), self._by_channel(one)):
            bandpass = flat * normal.phases().reshape(-1, *flat.shape[1:])
            normal = self._sums(ones, np.where(bandpass == 0, 1, bandpass), False)[0]
            others += [option(normal, varies, bandpass) for varies in (False, True)]
        best = min(others, key=lambda each: each.left)
        best = best if best.beats(in_time_alone) else in_time_alone
        left, varies, gains, bandpass = best if best.beats(plain) else plain

        in_frequency = in_frequency if gains is ones else self._by_channel(gains)
        bandpass = bandpass if _is_steady(bandpass) else in_frequency.phases().reshape(flat.shape)
        if bandpass is not flat:
            in_time = self._sums(ones, np.where(bandpass == 0, 1, bandpass), False)[0]
        state, scale = self._fitted(in_time, in_frequency, varies, bandpass, left * total)
        return Alignment(state, scale if scale > 0 else 1.0, left, 1 - plain.left)

    def steady_gains(self) -> tuple[Float[np.ndarray, " antenna"], Float[np.ndarray, "channel 2 antenna"]]:
        """Each antenna's amplitude over all times; and its phase and delay against the mean, as `State.offsets`."""
        axes = self.forward.data.axes
        intervals, antennas = self.at.state.noise.alive.shape
        frequency = axes.layout.frequency
        normal = self._by_channel(np.ones((intervals, antennas), complex))
        phases = normal.phases()
        gains, curvature = normal.gains(phases)
        amplitudes = (np.abs(gains) * curvature).sum(axis=0) / (curvature.sum(axis=0) + TINY)
        phases = phases.reshape(len(frequency), -1, antennas)
        phases = np.where(phases == 0, 1, phases * np.sign(phases.sum(axis=-1, keepdims=True)).conj())
        reference = int(phases.real.sum(axis=(0, 1)).argmax())
        return amplitudes, _delays(phases, frequency, axes.tied[BY_CHANNEL], reference)[0]

    def _by_channel(self, gains: np.ndarray) -> _Normal:
        data = self.forward.data
        return self._sums(gains, np.ones((len(data.log_frequency), min(data.equation.feeds, 2), gains.shape[1])), True)[
            0
        ]

    def _sums(self, gains: np.ndarray, bandpass: np.ndarray, over_time: bool) -> tuple[_Normal, float]:
        """Of each channel and hand under the `gains`, or else of each interval under the `bandpass`."""
        data = self.forward.data
        batching = data.batching
        antennas = gains.shape[1]
        sums = np.zeros((3, *(bandpass.shape if over_time else gains.shape), antennas))

        def given(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            factors = (
                gains[data.axes.interval_of[time], None, None] * np.ones(bandpass.shape)
                if over_time
                else bandpass[None]
            )
            row = np.indices((len(time), len(bandpass)), np.int32)[int(over_time)]
            return batching.as_slots(factors.astype(complex_type(data.dtype))), batching.as_slots(row)

        def collect(times: slice, parts: tuple[np.ndarray, ...]) -> None:
            for total, part in zip(sums, parts, strict=True):
                if over_time:
                    total += part[: len(total)]
                else:
                    data.axes.add_by_interval(total, times, part[: times.stop - times.start].sum(axis=1))

        total = data.sweep(correlate, data.batches, self.at.fitted, data.local(given), shared=None, collect=collect)[1]
        real, imag, power = sum_over_processes(sums).reshape(3, -1, antennas, antennas)
        return _Normal(real + 1j * imag, power.copy()), float(total)

    def _fitted(
        self, in_time: _Normal, in_frequency: _Normal, varies: bool, bandpass: np.ndarray, left: float
    ) -> tuple[State, float]:
        """The state with the gains of the chosen option, and the factor for its fluxes."""
        forward = self.forward
        state = self.at.state
        data = forward.data
        variance = max(left / (2 * data.samples), SETTINGS.floor)
        phases = in_time.phases()
        power = in_time.power.sum(axis=(1, 2))
        matched = np.einsum("ta,tab,tb->t", phases.conj(), in_time.product, phases).real / np.maximum(power, TINY)
        on = signal.on_source(data, matched, power / variance)
        in_time = _Normal(*(part * on[:, None, None] for part in in_time))
        phases = phases * on[:, None]
        gains, curvature = in_time.gains(phases if varies else np.abs(phases) + 0j)
        alive = signal.with_signal(data, gains, curvature / variance)
        scale = in_time.matched(phases if varies else phases**0) / max(in_time.power.sum(), TINY)

        by_time, by_channel = (np.zeros((len(part), part.shape[-1], 4)) for part in (phases, bandpass))
        if varies:
            by_time[..., PHASE] = _continuous(phases * alive)
        offsets, ripple = _delays(
            bandpass, data.axes.layout.frequency, data.axes.tied[BY_CHANNEL], int(alive.sum(axis=0).argmax())
        )
        by_channel[..., PHASE] = ripple[:, 0]
        by_channel[..., FEED_PHASE] = ripple[:, 1]

        response, curvature = (
            part.reshape(bandpass.shape) for part in in_frequency.gains(bandpass.reshape(-1, phases.shape[1]))
        )
        heard = (np.abs(response) ** 2 * curvature > SETTINGS.audible**2 * variance) & alive.any(axis=0)
        level = np.log(np.where(heard, np.abs(response), 1))
        if heard.any() and level[heard].std() > SETTINGS.uncalibrated:
            scale = float(np.exp(2 * level[heard].mean()))
            by_channel[..., 0], by_channel[..., 2] = _halves(np.where(heard, level - level[heard].mean(), 0)).swapaxes(
                0, 1
            )
        aligned = replace(
            state,
            by_time=started(forward, 0, state.by_time, by_time, self.smooth),
            by_channel=started(forward, 1, state.by_channel, by_channel, self.smooth),
            offsets=state.offsets + offsets,
            noise=replace(state.noise, alive=alive, variance=variance),
        )
        return aligned, scale


def started(
    forward: Forward, axis: int, series: Series, by_part: Float[np.ndarray, "place antenna part"], smooth: bool
) -> Series:
    """Each part of the log gain is added to the first mode that is the same in all directions and channels, if any."""
    modes = forward.modes[axis]
    values = series.values.copy()
    flat = modes.constant & (np.ptp(modes.profiles, axis=1) < 1e-9 if axis == 0 else True)
    for part in range(by_part.shape[-1]):
        mode = np.flatnonzero(flat & (modes.part == part))[:1]
        power = np.square(by_part[..., part]).mean()
        if power > 1e-12:
            values[..., mode] += by_part[..., [part]][..., : len(mode)]
            series = series.switched_on(mode[series.level[mode] == 0], power, smooth or axis > 0)
    return replace(series, values=values)


def _is_steady(bandpass: np.ndarray) -> bool:
    return bool((bandpass == bandpass[0]).all())


def _continuous(phases: Complex[np.ndarray, "interval antenna"]) -> Float[np.ndarray, "interval antenna"]:
    """Angles, with the one free phase of each interval chosen so that they change least."""
    angles = np.zeros(phases.shape)
    last = np.zeros(phases.shape[1])
    for interval, own in enumerate(phases):
        change = own * np.exp(-1j * last)
        last = angles[interval] = last + np.angle(change * np.conj(change.sum()))
    return angles


def _delays(
    bandpass: np.ndarray, frequency: np.ndarray, tied: np.ndarray, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """The phases as a straight line in each window, and what is left; each as the `_halves` of the two feeds."""
    bandpass = bandpass * np.where(bandpass[..., [reference]] == 0, 1, bandpass[..., [reference]]).conj()
    line = np.zeros(bandpass.shape)
    for start, stop in pairwise([*np.flatnonzero(~tied), len(tied)]):
        own = bandpass[start:stop]
        offset = frequency[start:stop] - frequency[start:stop].mean()
        trials = _DELAY_OVERSAMPLING * len(own)
        slopes = np.fft.fftfreq(trials, np.median(np.diff(offset)) / (2 * np.pi)) if len(own) > 2 else np.zeros(1)
        sums = np.tensordot(np.exp(-1j * np.outer(slopes, offset)), own, 1)
        best = np.abs(sums).argmax(axis=0)
        line[start:stop] = np.angle(np.take_along_axis(sums, best[None], 0)) + offset[:, None, None] * slopes[best]
    ripple = np.angle(bandpass * np.exp(-1j * line)) * (bandpass != 0)
    return _halves(line), _halves(ripple - ripple.mean(axis=-1, keepdims=True))


def _halves(by_feed: Float[np.ndarray, "channel feed antenna"]) -> Float[np.ndarray, "channel 2 antenna"]:
    """The mean of the feeds, and half of their difference."""
    return np.stack([by_feed[:, 0] + by_feed[:, -1], by_feed[:, 0] - by_feed[:, -1]], axis=1) / 2
