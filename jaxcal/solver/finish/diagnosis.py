"""The figures of the fit that the verdict rests on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.imaging.restoring import Image
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.solver.data import thermal
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.data.thermal import Thermal
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.noise import absorbed
from jaxcal.solver.settings import SETTINGS, TINY

_LENGTH_BINS = 24  # of the report's χ² by baseline length


@dataclass(frozen=True)
class _Residuals:
    """Over all the samples of antennas that have a signal. q is weight · |residual|², over the `Thermal` factors.

    Attributes:
        by_baseline, by_time, by_channel, by_length: Σ weight · |residual|², and the number of samples.
        totals: Σ q, Σ log q, Σ weight · |data|², and the number of samples that were held out.
    """

    by_baseline: Float[np.ndarray, "2 baseline"]
    by_time: Float[np.ndarray, "2 time"]
    by_channel: Float[np.ndarray, "2 channel"]
    by_length: Float[np.ndarray, "2 bin"]
    totals: Float[np.ndarray, " 4"]


def diagnose(forward: Forward, at: Evaluation) -> Diagnostics:
    """All but what needs the images or the model. Apart from the history, every figure is of this very residual."""
    data = forward.data
    state = at.state
    axes = data.axes
    layout = axes.layout
    fitted_share = absorbed(forward, state)
    noise = thermal.measure(data, at.fitted, state.noise.alive, fitted_share)
    lengths = np.hypot(*data.sketch.uvw[:, :2].T).clip(1e-3)
    edges = np.geomspace(lengths.min(), lengths.max() * 1.001, _LENGTH_BINS + 1)
    sums = _summed(data, at, noise, edges)
    by_antenna = np.zeros((2, len(layout.antenna_names)))
    for end in axes.ends:
        np.add.at(by_antenna.T, axes.antennas[end], sums.by_baseline.T)

    def chi2(part: np.ndarray) -> np.ndarray:
        return part[0] / np.where(part[1] > 0, part[1], np.nan) / noise.variance

    squares, logs, power, held_samples = sums.totals.tolist()
    samples = max(float(sums.by_time[1].sum()), 1)
    expected = noise.variance * (1 - fitted_share)
    held, fitted = state.record.held / noise.variance if len(state.record.held) else (np.nan, np.nan)
    dropped = dict(zip(("not finite", "exactly zero"), data.found.dropped.tolist(), strict=True))
    alive = state.noise.alive
    off_source = data.found.samples.any(axis=1) & ~alive[axes.interval_of].any(axis=1)
    return Diagnostics(
        thermal=float(data.unit * np.sqrt(noise.variance * data.weight_unit)),
        redundancy=noise.redundancy,
        chi2=float(np.exp(logs / samples + np.euler_gamma) / expected),
        chi2_plain=squares / samples / expected,
        chi2_held=float(held),
        chi2_fitted=float(fitted),
        absorbed=fitted_share,
        samples=samples,
        held_samples=held_samples,
        explained=float(1 - sums.by_time[0].sum() / max(power, TINY)),
        chi2_by_cycle=state.record.variance / noise.variance,
        chi2_by_antenna=chi2(by_antenna),
        chi2_by_time=chi2(sums.by_time),
        chi2_by_channel=chi2(sums.by_channel),
        chi2_by_length=chi2(sums.by_length),
        time=layout.time,
        frequency=layout.frequency,
        length=np.sqrt(edges[1:] * edges[:-1]),
        dropped={cause: count for cause, count in dropped.items() if count},
        unsolved=tuple(layout.antenna_names[index] for index in axes.antennas[~alive.any(axis=0)]),
        off_source=tuple(f"time {index}" for index in np.flatnonzero(off_source)),
        noisy=tuple(_noisy(data, noise)),
        telescope=layout.telescope,
        specsys=layout.specsys,
        start=float(layout.time[0]),
    )


def with_image(figures: Diagnostics, residual: Image, restored: Image, beam: float, independent: float) -> Diagnostics:
    """With the figures of the residual image.

    Args:
        beam: The restoring beam's FWHM, in pixels.
        independent: The thermal rms of the image, if no channels shared noise.
    """
    level = independent * figures.redundancy**0.5
    figures = replace(figures, thermal_image=level)
    if figures.lines or figures.variables or figures.negatives or not level > 0:  # the image holds those
        return figures
    nearby = ndimage.maximum_filter(restored, 2 * int(SETTINGS.beside * beam) + 1)
    return replace(
        figures,
        image_rms=float(np.sqrt(np.mean(np.square(residual / level)))),
        image_highest=float(residual.max() / level),
        image_lowest=float(residual.min() / level),
        image_apart=float(np.max(np.abs(residual) - SETTINGS.shape_error * np.maximum(nearby, 0)) / level),
        image_by_lowest=float(nearby.flat[residual.argmin()] / level),
    )


def _summed(data: Dataset, at: Evaluation, noise: Thermal, edges: np.ndarray) -> _Residuals:
    layout = data.axes.layout
    first, second = data.axes.ends
    sizes = len(first), len(layout.time), len(layout.frequency), _LENGTH_BINS
    by_baseline, by_time, by_channel, by_length = (np.zeros((2, size)) for size in sizes)
    totals = np.zeros(4)
    waves = layout.frequency / SPEED_OF_LIGHT
    steady = np.outer(noise.by_channel, noise.by_antenna[first] * noise.by_antenna[second])
    for batch, fitted in data.rows(at.fitted):
        alive = at.state.noise.alive[batch.interval]
        signed = data.unpack(batch.weight).real * (alive[:, first] & alive[:, second])[:, None, :, None]
        weight = np.abs(signed, dtype=float)
        squares = weight * np.abs(data.unpack(fitted.residual)) ** 2
        q = (squares / (noise.by_time[batch.time, None, None] * steady)[..., None])[weight > 0]
        power = np.vdot(weight, np.abs(data.unpack(batch.vis)) ** 2)
        totals += q.sum(), np.log(np.maximum(q, 1e-30)).sum(), power, np.count_nonzero(signed < 0)
        length = np.linalg.norm(batch.baselines[..., :2], axis=-1)[:, None] * waves[:, None]
        bins = np.searchsorted(edges[1:-1], length).ravel()
        for row, values in enumerate((squares.sum(axis=-1), np.count_nonzero(weight, axis=-1))):
            by_baseline[row] += values.sum(axis=(0, 1))
            by_time[row] += np.bincount(batch.time, values.sum(axis=(1, 2)), len(layout.time))
            by_channel[row] += values.sum(axis=(0, 2))
            by_length[row] += np.bincount(bins, values.ravel(), _LENGTH_BINS)
    return _Residuals(*map(sum_over_processes, (by_baseline, by_time, by_channel, by_length, totals)))


def _noisy(data: Dataset, noise: Thermal) -> Iterator[str]:
    for antenna in data.axes.antennas[noise.by_antenna > SETTINGS.very_noisy]:
        yield f"antenna {data.axes.layout.antenna_names[antenna]}"
    for name, factors in (("channel", noise.by_channel), ("time", noise.by_time)):
        yield from (f"{name} {index}" for index in np.flatnonzero(factors > SETTINGS.very_noisy))
