"""Whose flux scale to keep: the data's, on which the gains' mean power is 1, or the model's."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.data.chain import Chain
from jaxcal.model.gains.modes import AMPLITUDE, BY_TIME
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.solver.gains.gauge import shifted
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.matching import matched, overlap
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State
from jaxcal.units import MAD_TO_RMS

# The gains are sampled at this many sources, intervals and channels.
_PROBES = 64
_INTERVALS = 32
_CHANNELS = 8


@dataclass(frozen=True)
class Comparison:
    """The solved sky against the model; see `Diagnostics` for `ratio`, `scatter` and `share`.

    Attributes:
        tilt: The solved spectral indices minus the model's.
        error: Of log `ratio`, from the scatter. Three sources or fewer do not measure it.
    """

    ratio: float = np.nan
    scatter: float = np.nan
    share: float = np.nan
    tilt: float = 0.0
    error: float = np.inf

    @property
    def is_far(self) -> bool:
        """Whether the ratio is beyond a catalogue's errors."""
        return bool(abs(np.log(self.ratio)) > np.log(SETTINGS.catalogue_error))


def apparent(forward: Forward, state: State) -> tuple[State, float]:
    """The same visibilities, with a mean |gain|² of 1 towards every source. Also the amplitudes' scatter.

    Neither takes in the times when dishes were off the source.
    """
    data = forward.data
    modes = forward.modes[BY_TIME]
    alive = state.noise.alive
    sky = state.sky + patches(state.diffuse)
    power = data.sketch.power(sky)
    probes = np.argsort(-power, kind="stable")[:_PROBES]
    channels = np.flatnonzero(data.found.by_channel)
    channels = channels[:: -(-len(channels) // _CHANNELS)]
    position = sky[probes].field_position(data.grid)
    intervals, shares = _sampled(forward, state, position)
    frequency = data.axes.layout.frequency
    kept = alive[intervals][:, None, :, None] * shares[:, None, None]
    fields = (
        Chain(tuple(forward.terms_of(state)), frequency)
        .fields(intervals, alive.shape[1], position, frequency[channels], elements=2)
        .real
    )
    dimmed = _dimmed(np.average(fields[0].mean(axis=1), -1, power[probes]), alive[intervals])
    kept = kept * np.where(dimmed, 1e-6, 1)[:, None, :, None]  # not 0: they may be all that a mosaic has of a source
    count = kept.sum(axis=(0, 1, 2))
    level = np.log((np.exp(2 * fields[0]) * np.cosh(2 * fields[1]) * kept).sum(axis=(0, 2)) / count) / 2
    swing = fields[0] - (fields[0] * kept).sum(axis=0) / np.maximum(kept.sum(axis=0), TINY)
    scatter = np.sqrt(np.average((swing**2 * kept).sum(axis=(0, 1, 2)) / count, weights=power[probes]) / len(channels))

    movable = np.flatnonzero((modes.part == AMPLITUDE) & (modes.constant | (state.by_time.level[: len(modes)] > 0)))
    movable = movable[forward.follows[movable]]
    design = modes.profiles[movable][:, channels, None] * modes.shapes(state.peeled_shapes, position)[movable, None]
    design = design.reshape(len(movable), -1)
    ridge = np.where(modes.constant[movable], 1e-9, 0.1)
    by_mode = np.zeros(len(modes))
    by_mode[movable] = np.linalg.solve(design @ design.T + np.diag(ridge), design @ level.ravel())
    idle = movable[state.by_time.level[movable] == 0]
    state = replace(state, by_time=state.by_time.switched_on(idle, 1e-12, False))
    return shifted(forward, state, by_mode, np.zeros(len(frequency))), float(scatter)


def _sampled(
    forward: Forward, state: State, position: Float[np.ndarray, "source 2"]
) -> tuple[Int[np.ndarray, " interval"], Float[np.ndarray, "interval source"]]:
    """Some intervals, and how much each counts for each source: in a mosaic, as the square of its pointing's beam."""
    axes = forward.data.axes
    grid = forward.data.grid
    pointing = axes.layout.aims.index[axes.intervals[:-1]]
    intervals = np.flatnonzero(state.noise.alive.any(axis=1))
    each = max(_INTERVALS // len(axes.layout.aims), _INTERVALS // 4)
    groups = [intervals[pointing[intervals] == own] for own in np.unique(pointing[intervals])]
    groups = [own[:: -(-len(own) // each)] for own in groups]
    shares = np.ones((len(groups), len(position)))
    if sensitivity := forward.sensitivity(state):
        l, m = grid.lm(*(position * grid.shape + np.array(grid.shape) // 2).T)
        shares = np.array([sensitivity.of_pointing(pointing[own[0]], l, m) / len(own) for own in groups]) + 1e-30
    return np.concatenate(groups), np.repeat(shares, [len(own) for own in groups], axis=0)


def _dimmed(
    level: Float[np.ndarray, "interval antenna"], alive: Bool[np.ndarray, "interval antenna"]
) -> Bool[np.ndarray, "interval antenna"]:
    """Where the log amplitude of the whole array, or of one antenna, is far below its usual range, as in a slew."""
    level = np.ma.masked_array(level, ~alive)
    level = level - np.ma.median(level, axis=0)
    dimmed = np.zeros(alive.shape, bool)
    for own, least in ((np.ma.median(level, axis=1, keepdims=True), SETTINGS.array_dip), (level, SETTINGS.antenna_dip)):
        # Only the upper side tells of the usual range, however many times are dimmed.
        usual = np.quantile(np.ma.compressed(own), 0.84) - np.ma.median(own)
        dimmed |= np.ma.filled(own < np.ma.median(own) - max(SETTINGS.dip_significance * usual, least), False)
    return dimmed


def compare(forward: Forward, sky: Components, known: Components) -> Comparison:
    """Both in Jy. Each known source counts by the flux that is really there, so a false one counts for nothing."""
    if not len(known) or not len(sky):
        return Comparison()
    sketch = forward.data.sketch
    power = sketch.power(sky)
    strong = np.argsort(-power)[: 8 * SETTINGS.compared_sources]
    is_known = overlap(known, sky[strong], sketch.resolution).max(axis=0) > SETTINGS.at_known_source
    share = power[strong] @ is_known / power[strong].sum()
    match = matched(forward, sky, known)
    seen = match.seen(SETTINGS.seen_flux)
    if not seen.any() or match.found.sum() < SETTINGS.least_found * sky.flux.max():
        return Comparison(np.nan, np.nan, float(share))
    found, listed = match.found[seen], match.listed[seen]
    weight = np.sqrt(found.sum(axis=1))
    logs = np.log(found.sum(axis=1) / listed.sum(axis=1))
    middle = _median(logs, weight)
    scatter = MAD_TO_RMS * _median(np.abs(logs - middle), weight)
    # Two sources may agree by chance, and must not make outliers of all the others.
    agreeing = np.abs(logs - middle) <= SETTINGS.discordant * max(scatter, SETTINGS.flux_agreement)
    mean = np.average(logs, weights=weight * agreeing)
    indices = [part @ own.values[:, column.INDEX] / part.sum(axis=1) for part, own in ((found, sky), (listed, known))]
    # Gains can move a wrong model's one or two brightest onto real sources, but not the rest as well.
    votes = np.sqrt(match.centres.flux)
    share = min(share, (votes[seen] @ (np.abs(logs - middle) < np.log(2)) / votes.sum()) ** 2)
    count = weight.sum() ** 2 / (weight @ weight)
    error = np.sqrt(np.average((logs - mean) ** 2, weights=weight) / (count - 3)) if count > 3 else np.inf
    return Comparison(float(np.exp(mean)), scatter, float(share), _median(indices[0] - indices[1], weight), error)


def choose(forward: Forward, state: State, comparison: Comparison) -> str:
    """The data's scale, unless a credible model is farther from it than these data can explain, or agrees with it
    and is the more precise."""
    if not comparison.share > SETTINGS.credible_share:
        return "data"
    some = slice(None, None, -(-len(state.noise.alive) // _INTERVALS))
    fields = forward.central_fields(state, some)[:, :, :2][..., state.noise.alive.any(axis=0)]
    level = fields.real.mean(axis=(0, 1, 2))
    coherence = np.abs(np.exp(1j * fields.imag).mean(axis=-1)).mean()
    if level.std() >= SETTINGS.uncalibrated or coherence <= SETTINGS.coherent_phase:
        return "model" if comparison.is_far else "data"
    # The true gains average to 1 only as well as so few antennas allow.
    gap = np.log(comparison.ratio)
    error = 2 * level.std() / np.sqrt(max(len(level) - 3, 1))
    agrees = abs(gap) < 3 * np.hypot(error, comparison.error) and not comparison.is_far
    # A model imaged from these data is dimmed by coherence², and is no evidence of its own.
    sharper = comparison.error < error and gap < -np.log(coherence)
    return "model" if (agrees and sharper) or abs(gap) > np.log(SETTINGS.flux_ratio) else "data"


def _median(values: np.ndarray, weight: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(weight[order].cumsum(), weight.sum() / 2)])
