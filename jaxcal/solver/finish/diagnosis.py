"""The figures of the fit that the verdict rests on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.solver.data.thermal import measure
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.noise import absorbed
from jaxcal.solver.settings import SETTINGS

_LENGTH_BINS = 24


def diagnose(forward: Forward, at: Evaluation) -> Diagnostics:
    """All but what needs the images or the model."""
    data, noise, record = forward.data, at.state.noise, at.state.record
    axes, layout, (first, second) = data.axes, data.axes.layout, data.axes.ends
    reach = np.hypot(*data.sketch.uvw[:, :2].T).clip(1e-3)
    edges = np.geomspace(reach.min(), reach.max() * 1.001, _LENGTH_BINS + 1)
    sums = [np.zeros((2, size)) for size in (len(first), len(layout.time), len(layout.frequency), _LENGTH_BINS)]
    power = np.zeros(())
    for batch, fitted in data.rows(at.fitted):
        residual, vis = data.unpack(fitted.residual), data.unpack(batch.vis)
        alive = noise.alive[batch.interval]
        weight = np.abs(data.unpack(batch.weight).real) * (alive[:, first] & alive[:, second])[:, None, :, None]
        power += (weight * (vis.real**2 + vis.imag**2)).sum(dtype=float)
        length = (
            np.hypot(*np.moveaxis(batch.baselines[..., :2], -1, 0))[:, None]
            * layout.frequency[:, None]
            / SPEED_OF_LIGHT
        )
        bins = np.searchsorted(edges[1:-1], length).ravel()
        for row, values in enumerate((weight * (residual.real**2 + residual.imag**2), weight > 0)):
            values = values.sum(axis=-1, dtype=float)
            sums[0][row] += values.sum(axis=(0, 1))
            sums[1][row] += np.bincount(batch.time, values.sum(axis=(1, 2)), len(layout.time))
            sums[2][row] += values.sum(axis=(0, 2))
            sums[3][row] += np.bincount(bins, values.ravel(), _LENGTH_BINS)
    by_baseline, by_time, by_channel, by_length = map(sum_over_processes, sums)
    by_antenna = np.zeros((2, len(layout.antenna_names)))
    for end in (first, second):
        np.add.at(by_antenna.T, axes.antennas[end], by_baseline.T)

    units = data.unit**2 * data.weight_unit
    thermal = measure(data, at.fitted, noise.alive, absorbed(forward, at.state)).variance
    with np.errstate(invalid="ignore", divide="ignore"):
        each = [part[0] / part[1] / thermal for part in (by_antenna, by_time, by_channel, by_length)]
    held, fitted = record.held / thermal if len(record.held) else (np.nan, np.nan)
    dropped = dict(zip(("not finite", "exactly zero"), data.found.dropped.tolist(), strict=True))
    variance = noise.variance
    if len(record.variance):
        variance = record.variance.min() if record.is_spoilt else record.variance[-1]
    figures = Diagnostics(
        thermal=float(np.sqrt(thermal * units)), chi2=float(variance / thermal), chi2_held=float(held),
        chi2_fitted=float(fitted), explained=float(1 - by_time[0].sum() / max(sum_over_processes(power), 1e-300)),
        chi2_by_cycle=record.variance / thermal, time=layout.time, frequency=layout.frequency,
        length=np.sqrt(edges[1:] * edges[:-1]), dropped={cause: count for cause, count in dropped.items() if count},
        unsolved=tuple(layout.antenna_names[index] for index in axes.antennas[~noise.alive.any(axis=0)]),
        noisy=tuple(_noisy(forward, at)), telescope=layout.telescope, specsys=layout.specsys,
        start=float(layout.time[0]),
    )  # fmt: skip
    return replace(
        figures, chi2_by_antenna=each[0], chi2_by_time=each[1], chi2_by_channel=each[2], chi2_by_length=each[3]
    )


def _noisy(forward: Forward, at: Evaluation) -> Iterator[str]:
    axes, noise = forward.data.axes, at.state.noise
    for antenna in axes.antennas[noise.by_antenna > SETTINGS.very_noisy]:
        yield f"antenna {axes.layout.antenna_names[antenna]}"
    for name, factors in (("channel", noise.by_channel), ("time", noise.by_time)):
        yield from (f"{name} {index}" for index in np.flatnonzero(factors > SETTINGS.very_noisy))
