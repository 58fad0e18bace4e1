"""The first state: a sky, and gains near enough to the truth for Gauss-Newton steps."""

import logging
from dataclasses import replace

import numpy as np

from jaxcal.skies.components import Components
from jaxcal.solvers.fast import noise
from jaxcal.solvers.fast.alignment import Aligner
from jaxcal.solvers.fast.detection import Finder
from jaxcal.solvers.fast.forward import Evaluation, Forward
from jaxcal.solvers.fast.settings import SETTINGS
from jaxcal.solvers.fast.smoothing import Series
from jaxcal.solvers.fast.sources import SkyPrior
from jaxcal.solvers.fast.state import Noise, State
from jaxcal.solvers.fast.steps import Objective

log = logging.getLogger(__name__)

_DEPTH = 0.15  # of the first image's peak: artefacts of poor gains lie below
_MARGIN = 0.75  # of what is left unexplained, for a start that gives up absolute positions to be preferred
_EXPLAINED = 0.5


def blank(forward: Forward) -> State:
    """No sky, and gains of 1."""
    data, screen = forward.data, forward.screen
    alive = data.axes.by_interval(data.found.samples)[:, data.axes.antennas] > 0
    (intervals, antennas), channels, modes = alive.shape, len(data.lever), len(forward.modes[0])
    rms = np.zeros(0) if screen is None else np.asarray(screen.rms, float)
    by_time = Series.off(intervals, antennas, modes + len(rms)).switched_on(modes + np.arange(len(rms)), rms**2, False)
    return State(
        Components.of([], [], []), by_time, Series.off(channels, antennas, len(forward.modes[1])),
        np.zeros((channels, 2, antennas)), np.zeros((0, 3)),
        Noise(1.0, np.ones(antennas), np.ones(len(data.axes.layout.time)), np.ones(channels), alive, np.ones((antennas, antennas))), np.zeros((0, data.equation.parameters)),
    )  # fmt: skip


def from_model(forward: Forward, empty: State, known: Components, smooth: bool) -> State:
    """Trust a model's positions, but not its fluxes, least of all those beyond the image, which the beam dims."""
    power, inside = forward.data.sketch.power(known), known.inside(forward.data.grid)
    inside |= not inside.any()
    sky = known.scaled(np.where(inside, 1.0, np.minimum(1, 0.1 * np.sqrt(power[inside].sum() / power))))
    sky = sky.scaled(power[inside].sum() ** -0.5)
    best = _aligned(forward, empty, sky, smooth)
    if best[1] > 1 - _EXPLAINED:  # one wrong flux may have misled the gains
        refitted = _refitted(forward, replace(empty, sky=sky))
        best = min(best, _aligned(forward, empty, refitted, smooth), key=lambda option: option[1])
    for _ in range(2):
        sky = _refitted(forward, best[0])
        moved = np.sqrt(forward.data.sketch.power(sky.scaled(1 - best[0].sky.flux / np.maximum(sky.flux, 1e-30))).sum())
        if moved < 0.3 * np.sqrt(forward.data.sketch.power(sky).sum()):
            return replace(best[0], sky=sky)
        best = _aligned(forward, empty, sky, smooth)
    return best[0]


def from_image(
    forward: Forward, at: Evaluation, finder: Finder, dirty: np.ndarray, sensitivity: float, smooth: bool
) -> State:
    """The image's brightest peaks; or one point, if the data fit that much better once their phases are free."""
    data, empty = forward.data, at.state
    sky = finder.find(
        dirty, sensitivity, 2.0 * data.samples, empty.sky, np.zeros(0), SETTINGS.asymmetry[0], _DEPTH
    ).sure
    imaged = _aligned(forward, empty, sky, smooth) if len(sky) else (empty, 1.0)
    y, x = data.grid.pixel(*data.axes.layout.phase_centre)
    centre = Components.of([1.0], *(np.array(data.grid.lm(y, x)) / data.grid.cell))
    coherent = len(sky) and forward.data.sketch.power(sky).sum() > 0.1
    point = _aligned(forward, empty, Components.of([1.0], *sky.values[0, 3:5]) if coherent else centre, smooth)
    if point[1] > _MARGIN * imaged[1] and not (imaged[1] > 0.97 > point[1]):
        return imaged[0]
    if not coherent:
        log.warning(
            "The data make no image as they are, so self-calibration starts from a point at the phase centre. "
            "Positions and fluxes are then only relative; give a model to fix them."
        )
    return point[0]


def _aligned(forward: Forward, empty: State, sky: Components, smooth: bool) -> tuple[State, float]:
    state, left = Aligner(forward, forward.evaluate(replace(empty, sky=sky), None), smooth).align()
    log.debug("  %d components leave %.3g of the power", len(sky), left)
    return state, left


def _refitted(forward: Forward, state: State) -> Components:
    """The sky with the fluxes that fit best under these gains."""
    weighting = noise.weighting(forward, forward.evaluate(state, None), state.noise, True)
    objective = Objective(forward, weighting, SkyPrior.of(forward, state.sky, weighting.total))
    return objective.sky_step(objective.evaluate(state), 1e-4, gradient=False, fluxes_only=True).at.state.sky
