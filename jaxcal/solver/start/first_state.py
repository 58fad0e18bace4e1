"""The first state: a sky, and gains near enough to the truth for Gauss-Newton steps."""

import logging
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from jaxcal.data.screens import Screens
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.model.skies.components import FOUND, POSITION, STOKES, Components
from jaxcal.prediction.coherency import antenna_places
from jaxcal.solver.gains.smoothing import Series
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky import layers
from jaxcal.solver.sky.detection import Finder
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.start.alignment import Aligner, Alignment, started
from jaxcal.solver.start.stored_terms import restored
from jaxcal.solver.state import Noise, State
from jaxcal.solver.steps.objective import Objective

log = logging.getLogger(__name__)


def blank(forward: Forward) -> State:
    """No sky, and gains of 1."""
    data = forward.data
    screen = forward.screen
    alive = data.axes.by_interval(data.found.samples)[:, data.axes.antennas] > 0
    intervals, antennas = alive.shape
    channels = len(data.log_frequency)
    modes = len(forward.modes[BY_TIME])
    rms = np.zeros(0) if screen is None else np.asarray(screen.rms, float)
    by_time = Series.off(intervals, antennas, modes + len(rms)).switched_on(modes + np.arange(len(rms)), rms**2, False)
    factors = np.ones(antennas), np.ones(len(data.axes.layout.time)), np.ones(channels)
    even = Noise(1.0, *factors, alive, np.ones((antennas, antennas)))
    return State(
        Components.of([], [], []), by_time, Series.off(channels, antennas, len(forward.modes[BY_CHANNEL])),
        np.zeros((channels, 2, antennas)), np.zeros((0, 3)), even, np.zeros((0, data.equation.parameters)),
    )  # fmt: skip


def from_model(forward: Forward, empty: State, known: Components, smooth: bool) -> State:
    """Trust a model's positions, but not its fluxes, least of all those beyond the image, which the beam dims."""
    power = forward.data.sketch.power(known)
    inside = known.inside(forward.data.grid)
    inside |= not inside.any()
    dimming = np.minimum(1, SETTINGS.outer_amplitude * np.sqrt(power[inside].sum() / power))
    sky = known.scaled(np.where(inside, 1.0, dimming))
    sky = sky.scaled(power[inside].sum() ** -0.5)
    best = _aligned(forward, empty, sky, smooth)
    if _differ(forward, refitted := _refitted(forward, replace(empty, sky=sky)), sky):
        # One wrong flux can mislead the gains into moving another source onto its place.
        best = min(best, _aligned(forward, empty, refitted, smooth), key=lambda option: option.left)
    for _ in range(2):
        sky = _refitted(forward, best.state)
        if not _differ(forward, sky, best.state.sky):
            return replace(best.state, sky=sky)
        best = _aligned(forward, empty, sky, smooth)
    return best.state


def _differ(forward: Forward, first: Components, second: Components) -> bool:
    """Whether two sets of fluxes of the same sources differ by more than a scale."""
    a, b = (np.sqrt(forward.data.sketch.power(sky)) for sky in (first, second))
    return bool(a.any() and (a @ b) ** 2 < SETTINGS.fluxes_alike * (a @ a) * (b @ b))


def lacks_brightest(forward: Forward, known: Components, dirty: np.ndarray) -> bool:
    """Whether the data's own image has a clear peak that is brighter than it is at any source of the model."""
    peak = dirty.max()
    inside = known.inside(forward.data.grid)
    if not inside.any() or peak < 2 * SETTINGS.detection * np.median(np.abs(dirty)):
        return False
    return bool(_heights(forward, known, dirty).max() < SETTINGS.start_margin * peak)


def brightest_peaks(
    forward: Forward, empty: State, known: Components, finder: Finder, dirty: np.ndarray, sensitivity: float
) -> State:
    """The state with the brightest sources of the data's own image, beside the known ones, and gains of 1."""
    chi2 = 2.0 * forward.data.samples
    known = known[known.inside(forward.data.grid)]
    known = known.scaled(np.maximum(_heights(forward, known, dirty), SETTINGS.least_listed * dirty.max()) / known.flux)
    found = finder.find(
        dirty, sensitivity, chi2, known, np.zeros(len(known)), SETTINGS.asymmetry.settled, SETTINGS.first_depth
    )
    sky, diffuse = layers.handed_over(forward, known + found.sure, None, sensitivity**-0.5)
    return replace(empty, sky=sky, diffuse=diffuse)


def holds(forward: Forward, state: State, known: Components) -> bool:
    """Whether most of a model's flux is in sources that this sky has at the same places."""
    kept = state.sky[state.sky.origin != FOUND]
    if not len(kept):
        return False
    known = known[known.inside(forward.data.grid)]
    distance = KDTree(kept.values[:, POSITION]).query(known.values[:, POSITION])[0]
    return bool(known.flux @ (distance < forward.data.sketch.resolution) > known.flux.sum() / 2)


def _heights(forward: Forward, sky: Components, dirty: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(dirty, sky.pixels(forward.data.grid).T, order=1)


def from_image(forward: Forward, empty: State, first: State, smooth: bool) -> State:
    """The sky of `first`; or one point, if the data fit that much better once their phases are free."""
    data = forward.data
    sky = first.sky + patches(first.diffuse)
    with_image = replace(empty, diffuse=first.diffuse, memory=first.memory, offsets=first.offsets)
    imaged = (
        _aligned(forward, with_image, first.sky, smooth)
        if len(sky)
        else Alignment(empty, scale=1.0, left=1.0, as_they_came=0.0)
    )
    y, x = data.grid.pixel(*data.axes.layout.phase_centre)
    place = np.array(data.grid.lm(y, x)) / data.grid.cell
    coherent = imaged.as_they_came > SETTINGS.coherent_power
    if coherent:
        place = sky.values[data.sketch.power(sky).argmax(), POSITION]
    point = _aligned(forward, empty, Components.of([1.0], *place), smooth)
    has_positions = coherent or imaged.as_they_came >= SETTINGS.coherent_signal * (1 - point.left)
    margin = SETTINGS.start_margin if has_positions else 1.0
    if point.left > margin * imaged.left and margin * (1 - point.left) <= max(1 - imaged.left, 0):
        return imaged.state
    if not coherent:
        log.warning(
            "The data make no image as they are, so self-calibration starts from a point at the phase centre. "
            "Positions and fluxes are then only relative; give a model to fix them."
        )
    return point.state


def from_earlier(forward: Forward, state: State, known: Components, screens: Screens, smooth: bool) -> State:
    """The gains of `screens`, unless they fit much worse than `state`.

    A term that this solve cannot take over whole counts in all directions as it does towards the brightest source.
    """
    data = forward.data
    layout = data.axes.layout
    sky = known.scaled(1 / data.unit) if len(known) else state.sky
    if not len(sky):
        return state
    stored, screens = restored(forward, blank(forward), screens)
    direction = screens.grid.pixel(*data.grid.radec(*sky[[int(data.sketch.power(sky).argmax())]].pixels(data.grid).T))
    fields = screens.fields(*direction, layout.frequency, data.axes.spans.mean(axis=1), elements=2)
    fields = fields[..., antenna_places(layout, screens)[data.axes.antennas], 0]
    fields[1] *= data.equation.feeds > 1
    fields.imag = np.unwrap(np.unwrap(fields.imag, axis=2), axis=1)
    static = fields.mean(axis=1)
    varying = (fields - static[:, None]).mean(axis=2)
    by_time, by_channel = (
        np.stack([own[0].real, own[0].imag, own[1].real, own[1].imag], axis=-1) for own in (varying, static.real)
    )
    given = replace(
        state,
        sky=sky,
        offsets=static.imag.swapaxes(0, 1),
        by_time=started(forward, 0, stored.by_time, by_time, smooth),
        by_channel=started(forward, 1, stored.by_channel, by_channel, smooth),
        peeled=stored.peeled,
    )
    given = replace(given, sky=_refitted(forward, given))
    return given if misfit(forward, given) < SETTINGS.stored_margin * misfit(forward, state) else state


def is_unturned(turned: tuple[Forward, State], unturned: tuple[Forward, State]) -> bool:
    """Whether the data have the feeds' rotation removed.

    They must fit significantly better so, and by a polarised signal that no leakage of all antennas could pass for.
    """
    forward, state = unturned
    other, other_state = turned
    state = replace(state, sky=_refitted(forward, state))
    left = misfit(forward, state)
    better = misfit(other, replace(other_state, sky=_refitted(other, other_state))) - left
    polarised = misfit(forward, replace(state, sky=state.sky.changed(STOKES, 0))) - left
    is_significant = better > SETTINGS.detection**2 * left / (2 * forward.data.samples)
    return is_significant and max(better, polarised) > SETTINGS.shared_leakage**2 * misfit(forward, blank(forward))


def misfit(forward: Forward, state: State) -> float:
    """Under the data's own weights."""
    plain = replace(state.noise, variance=1.0)
    return forward.evaluate(
        state, noise.weighting(forward, forward.evaluate(state, None), plain, False).weights, Scope.NONE
    ).misfit


def _aligned(forward: Forward, empty: State, sky: Components, smooth: bool) -> Alignment:
    aligned = Aligner(forward, forward.evaluate(replace(empty, sky=sky), None), smooth).align()
    log.debug("  %d components leave %.3g of the power", len(sky), aligned.left)
    return aligned


def _refitted(forward: Forward, state: State) -> Components:
    """The sky with the fluxes that fit best under these gains."""
    weighting = noise.weighting(forward, forward.evaluate(state, None), state.noise, True)
    objective = Objective.of(forward, weighting, state.sky)
    return objective.sky_step(objective.evaluate(state), 1e-4, Scope.NONE, fluxes_only=True).at.state.sky
