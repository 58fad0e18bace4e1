"""Search for the bright sources' rotation measures, which wrap too often for a Gauss-Newton step to find."""

import numpy as np

from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import TAPER
from jaxcal.model.skies.components import Components
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.images import corrected_rows

_OVERSAMPLING = 8  # trials for each channel, so that the nearest is close enough for a step to finish


def with_rotation(data: Dataset, sky: Components, residual: Batched, calibrators: tuple[int, ...]) -> Components:
    """Each source's Q + iU in each channel is its model's plus what `residual`, from `images.corrected`, has there."""
    bright = np.argsort(-data.sketch.power(sky), kind="stable")[: SETTINGS.faraday_sources]
    frequency = data.axes.layout.frequency
    own = sky.values[bright]
    waves = frequency / SPEED_OF_LIGHT
    sums = np.zeros((3, len(bright), len(frequency)))
    for batch, values, weight in corrected_rows(data, residual):
        uvw = batch.baselines.reshape(-1, 3).astype(float)
        u, v = uvw[:, :2].T * data.grid.cell
        for source, (lmn, size) in enumerate(zip(sky[bright].lmn(data.grid).T, own[:, column.SIZE], strict=True)):
            turns = np.outer(uvw @ lmn, waves)
            angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            fall = np.exp(-TAPER * np.outer(size @ [u * u, 2 * u * v, v * v], waves**2).astype(np.float32))
            matched = values[1:3].real * np.cos(angle) + values[1:3].imag * np.sin(angle)
            sums[:, source] += *(matched * fall).sum(axis=1), (weight * fall**2).sum(axis=0)
    q, u, weight = 2 * sum_over_processes(sums)

    turn = np.expm1(-2 * data.log_frequency)
    spectrum = np.exp(own[:, column.SPECTRUM] @ [data.log_frequency, data.log_frequency**2])
    model = (own[:, [column.Q]] + 1j * own[:, [column.U]]) * np.exp(1j * own[:, [column.ROTATION]] * turn)
    weight = weight * spectrum**2
    measured = (q + 1j * u) * spectrum
    largest = np.pi / np.median(np.abs(np.diff(turn)))
    trials = np.linspace(-largest, largest, _OVERSAMPLING * len(turn) + 1)
    total = weight.sum(axis=1) + TINY
    found = (measured + weight * model) @ np.exp(-1j * np.outer(turn, trials)) / total[:, None]
    best = np.abs(found).argmax(axis=1)
    peak = found[np.arange(len(own)), best]
    present = ((measured + weight * model) * np.exp(-1j * own[:, [column.ROTATION]] * turn)).sum(axis=1) / total
    better = np.abs(peak) > SETTINGS.faraday_margin * np.abs(present)
    better &= np.abs(peak) ** 2 * total > 4 * SETTINGS.detection**2
    better &= ~np.isin(sky.origin[bright], calibrators)
    values = sky.values.copy()
    values[np.ix_(bright[better], [column.Q, column.U, column.ROTATION])] = np.c_[peak.real, peak.imag, trials[best]][
        better
    ]
    return sky.changed(slice(None), values)
