"""Which sources may have gains of their own, and a start for those whose phase is far from 0."""

import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxcal.model.gains.modes import AMPLITUDE, BY_TIME, PHASE, Modes
from jaxcal.model.gains.term import MOST_PEELED
from jaxcal.solver.gains.information import Information
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.layers import is_compact
from jaxcal.solver.sky.revision import crowding
from jaxcal.solver.state import State

log = logging.getLogger(__name__)
_NOWHERE = np.array([1e9, 1e9, 1e-9])  # a peeled direction that is far from every source


def with_peeled(forward: Forward, state: State, sensitivity: float) -> State:
    """Let the brightest sources have gains of their own. `sensitivity` is that of one antenna and interval."""
    grid = forward.data.grid
    sky = state.sky
    peeled = list(state.peeled)
    power = forward.data.sketch.power(sky)
    position = sky.field_position(grid)
    width = np.hypot(
        SETTINGS.peeling_width, 3 * np.sqrt(sky.variance + forward.data.sketch.resolution**2) / max(grid.shape)
    )
    # Gains of their own would let a wide source drift, and the parts of one object mimic its structure.
    compact = is_compact(sky, forward.data.sketch.resolution)
    lead = (state.peeled_shapes.at(position) ** 2 * power).argmax(axis=1) if len(sky) else np.zeros(0, int)
    for direction in np.flatnonzero(~compact[lead]):  # its source has turned out wide
        peeled[direction] = _NOWHERE
        own = _towards(forward.modes[BY_TIME], int(direction))
        state = replace(
            state, by_time=state.by_time.switched_off(np.pad(own, (0, len(state.by_time.level) - len(own))))
        )
    power = power * (compact & (crowding(forward.data.sketch, sky) < SETTINGS.peeling_crowding))
    for source in np.argsort(-power, kind="stable")[: 2 * MOST_PEELED]:
        taken = any(
            np.hypot(*(position[source] - direction[:2])) < direction[2] + width[source] for direction in peeled
        )
        if len(peeled) < MOST_PEELED and not taken and power[source] * sensitivity > SETTINGS.peeling_snr**2:
            peeled.append(np.r_[position[source], width[source]])
    return replace(state, peeled=np.array(peeled).reshape(-1, 3))


def turned(forward: Forward, at: Evaluation, known: Information) -> State | None:
    """With each phase towards a peeled source set right that is wrong by over a quarter turn; None if there is none.

    A Gauss-Newton step would fade such a gain, and turn it away across the band. But the data are linear in the gain
    itself, so its best factor is 1 + a + iφ, where a and φ are the steps of log amplitude and of phase on their own.
    """
    modes = forward.modes[BY_TIME]
    series = at.state.by_time
    level = modes.profiles @ known.band  # of each mode, at the middle of the band
    values = None

    def step_of(mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the middle of the band, and its curvature."""
        curvature = known.between(mode, mode)[..., 0, 0] + TINY
        return -level[mode] * at.gradient.by_time[..., mode[0]] / curvature, curvature / level[mode] ** 2

    for direction in range(len(at.state.peeled)):
        own = _towards(modes, direction)
        phase = np.flatnonzero(own & (modes.part == PHASE) & (series.level[: len(modes)] > 0))[:1]
        if not len(phase):
            continue
        of_amplitude, curvature = step_of(np.flatnonzero(own & (modes.part == AMPLITUDE))[:1])
        factor = 1 + of_amplitude + 1j * step_of(phase)[0]
        is_wrong = (factor.real < 0) & (np.abs(factor) ** 2 * curvature > SETTINGS.peeling_snr**2)
        if not is_wrong.any():
            continue
        log.debug("  %d phases towards peeled source %d seem reversed", is_wrong.sum(), direction)
        angles = level[phase] * series.values[..., phase[0]] + is_wrong * np.angle(factor)
        for interval in np.flatnonzero(is_wrong.any(axis=1) & known.tied):  # by whole turns, next to the one before
            turns = np.rint((angles[interval - 1] - angles[interval]) / (2 * np.pi))
            angles[interval] += 2 * np.pi * turns * is_wrong[interval]
        values = series.values.copy() if values is None else values
        values[..., phase[0]] = angles / level[phase]
    return None if values is None else replace(at.state, by_time=replace(series, values=values))


def _towards(modes: Modes, direction: int) -> Bool[np.ndarray, " mode"]:
    """Whether each mode is of this peeled direction."""
    return modes.each([isinstance(group.shapes, int) and group.shapes == direction for group in modes.groups]) > 0
