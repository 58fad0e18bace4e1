"""How many channels a solve may average, and the check afterwards of what that cost.

Every pass over the data is linear in the channels, and the smearing that averaging causes is modelled. So the limits
are the loss that the user accepts in the image's corners, and how fast the gains change with frequency.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy import optimize

from jaxcal.data.binning import BinnedChannels, even_runs
from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, Observation, VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.smearing import Smearing
from jaxcal.fourier.operators.planning import DEFAULT_ACCURACY
from jaxcal.prediction.coherency import antenna_places
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.solver.settings import SETTINGS

log = logging.getLogger(__name__)
_PROBES = 8  # times that are read at every channel
_APART = 3  # channels: Hanning smoothing leaves the noise of these independent
_LENGTHS = 8  # groups of baselines, each of which must pass


def binned(source: VisibilitySource, grid: Grid, loss: float | None) -> BinnedChannels | None:
    """As far as `loss` and the gains allow, or None if that is not at all.

    `loss` is the share of its amplitude that a source in the image's corner may lose on the longest baseline.
    """
    if not loss:
        return None
    layout = source.layout
    probes = _probes(source)
    runs = even_runs(layout)
    radius = _radius(layout, grid)
    step = np.delete(np.diff(layout.frequency), runs[1:-1] - 1).max(initial=0)
    longest = max(float(_lengths(probe).max()) for probe in probes) if probes else 0.0
    turns = optimize.brentq(lambda turns: 1 - np.sinc(turns) - loss, 0, 1)
    limits = {
        "the field": turns * SPEED_OF_LIGHT / max(longest * radius * step, 1e-9),
        "the band": min(len(layout.frequency) / SETTINGS.fewest_channels, np.diff(runs).max()),
    }
    limit = min(limits, key=limits.__getitem__)
    count = int(limits[limit]) if probes else 1
    while count > 1 and _varies(probes, runs, max(count, 2 * _APART), radius * step / SPEED_OF_LIGHT):
        count = count // 2
        limit = "the gains"
    if count < 2:
        log.info("No channels are averaged, because of %s.", limit)
        return None
    channels = BinnedChannels.of(source, count)
    log.info("The %d channels are averaged to %d, a limit set by %s.", channels.edges[-1], len(channels.counts), limit)
    return channels


def at_every_channel(result: Result, channels: BinnedChannels) -> Result:
    """A result of the averaged data as one of the data as they came."""
    screens = result.screens
    layout = channels.source.layout
    assert screens.chain is not None
    found = screens.smearing
    smearing = found and Smearing.of(layout, np.array([found.bandwidth_factor, found.time_factor]))
    return replace(result, screens=replace(screens, chain=channels.at_every_channel(screens.chain), smearing=smearing))


def checked(result: Result, channels: BinnedChannels) -> Result:
    """With how well it fits the channels as they came, and a warning if that is worse than it fits their means."""
    ratio, error = _excess(result, channels)
    if ratio > 1 + SETTINGS.averaging_error + SETTINGS.detection * error:
        log.warning(
            "The channels as they came have %.2f times the χ² of the averaged ones, so the gains or the sky change "
            "within the %d that were averaged. Columns that are written keep that error; lower --average, or leave "
            "it out.",
            ratio, channels.counts.max(),
        )  # fmt: skip
    figures = {"averaged_channels": int(channels.counts.max()), "unaveraged_chi2_ratio": ratio}
    return replace(result, settings=result.settings | figures)


def _probes(source: VisibilitySource) -> list[Observation]:
    """Times throughout the observation: the first that has data in each of a few equal parts."""
    probes = []
    for part in np.array_split(np.arange(len(source.layout.time)), _PROBES):
        tried = (source.read(time, time + 1) for time in part[:: len(part) // _PROBES + 1].tolist())
        probes.append(next((block for block in tried if _lengths(block).any()), None))
    return [probe for probe in probes if probe is not None]


def _lengths(probe: Observation) -> np.ndarray:
    """Projected, in metres; 0 for a baseline without data."""
    return np.where(probe.weight[0].any(axis=1), np.hypot(probe.uvw[0, :, 0], probe.uvw[0, :, 1]), 0)


def _radius(layout: Layout, grid: Grid) -> float:
    """From a pointing to the furthest corner of the image."""
    corners = np.transpose(grid.lm(*(np.indices((2, 2)).reshape(2, -1) * np.array(grid.shape)[:, None])))
    return float(np.linalg.norm(corners - layout.aims.offsets(grid.centre)[:, None], axis=-1).max())


def _varies(probes: list[Observation], runs: np.ndarray, lag: int, turns_per_metre: float) -> bool:
    """Whether the data change more over `lag` channels than the noise, and fringes from within the image, explain.

    A slope that gives channels `lag` apart a mean square difference d gives a bin that wide a variance of d / 12.
    """
    run = np.repeat(np.arange(len(runs) - 1), np.diff(runs))
    first = np.flatnonzero(run[:-lag] == run[lag:])
    parts = []
    for probe in probes:
        vis, weight = (part[0] for part in probe.by_product())
        here, near, far = (vis[:, first + offset] for offset in (0, _APART, lag))
        least = np.minimum.reduce([weight[:, first + offset] for offset in (0, _APART, lag)]).astype(float)
        squares = [(least * np.abs(own) ** 2).sum(axis=(1, 2)) for own in (here, near - here, far - here)]
        parts.append(np.stack([_lengths(probe), np.count_nonzero(least, axis=(1, 2)), *squares]))
    rows = np.concatenate(parts, axis=1)
    rows = rows[:, (rows[0] > 0) & (rows[1] > 0)]
    for group in np.array_split(rows[:, np.argsort(rows[0])], _LENGTHS, axis=1):
        if group.size:
            count, power, near, far = group[1:].sum(axis=1)
            fringes = max(power - near / 2, 0) * (2 * np.pi * turns_per_metre * lag * group[0].max()) ** 2
            chance = SETTINGS.detection * near * count**-0.5
            if (far - near - fringes - chance) / 12 > SETTINGS.averaging_error * near / 2:
                return True
    return False


def _excess(result: Result, channels: BinnedChannels) -> tuple[float, float]:
    """The residual's χ² in single channels over that in the bins, from medians; and the standard error of that."""
    screens = result.screens
    single: list[np.ndarray] = []
    averaged: list[np.ndarray] = []
    for probe in _probes(channels.source):
        layout = probe.layout
        vis, weight = probe.by_product()
        model = predict_coherencies(probe, result.sky, screens, DEFAULT_ACCURACY)
        model = np.einsum("...pp->...p", model)
        model = model.mean(axis=-1, keepdims=True) if len(layout.products) == 1 else model
        solved = screens.solved[screens.interval_of(layout.time)][:, antenna_places(layout, screens)]
        weight = weight * (solved[:, layout.antenna1] & solved[:, layout.antenna2])[..., None, None] * (vis != 0)
        parallel = slice(None, None, 3 if len(layout.products) == 4 else 1)
        residual = vis.copy()
        residual[..., parallel] -= model
        for powers, (values, own) in ((single, (residual, weight)), (averaged, channels.means(residual, weight))):
            powers.append((own * np.abs(values) ** 2)[..., parallel][own[..., parallel] > 0])
    in_channels = np.concatenate(single)
    in_bins = np.concatenate(averaged)
    if not len(in_bins):
        return np.nan, np.inf
    left = 1 - (result.diagnostics.absorbed if result.diagnostics else 0.0)  # of the bins' noise, by the fit
    return float(np.median(in_channels) / np.median(in_bins) * left), 1 / np.log(2) / np.sqrt(len(in_bins))
