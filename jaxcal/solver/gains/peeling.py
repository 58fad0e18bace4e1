"""Which sources may have gains of their own."""

from dataclasses import replace

import numpy as np

from jaxcal.model.gains.term import MOST_PEELED
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.layers import is_compact
from jaxcal.solver.sky.revision import crowding
from jaxcal.solver.state import State

_NOWHERE = np.array([1e9, 1e9, 1e-9])  # a peeled direction that is far from every source


def with_peeled(forward: Forward, state: State, sensitivity: float) -> State:
    """Let the brightest sources have gains of their own. `sensitivity` is that of one antenna and interval."""
    grid, sky, peeled = forward.data.grid, state.sky, list(state.peeled)
    power, position = forward.data.sketch.power(sky), sky.field_position(grid)
    width = np.hypot(
        SETTINGS.peeling_width, 3 * np.sqrt(sky.variance + forward.data.sketch.resolution**2) / max(grid.shape)
    )
    # Gains of their own would let a wide source drift, and the parts of one object mimic its structure.
    compact = is_compact(sky, forward.data.sketch.resolution)
    lead = (state.peeled_shapes.at(position) ** 2 * power).argmax(axis=1) if len(sky) else np.zeros(0, int)
    for direction in np.flatnonzero(~compact[lead]):  # its source has turned out wide
        modes, peeled[direction] = forward.modes[0], _NOWHERE
        own = modes.each([isinstance(group.shapes, int) and group.shapes == direction for group in modes.groups]) > 0
        state = replace(
            state, by_time=state.by_time.switched_off(np.pad(own, (0, len(state.by_time.level) - len(own))))
        )
    power = power * (compact & (crowding(forward.data.sketch, sky) < 0.25))
    for source in np.argsort(-power, kind="stable")[: 2 * MOST_PEELED]:
        taken = any(
            np.hypot(*(position[source] - direction[:2])) < direction[2] + width[source] for direction in peeled
        )
        if len(peeled) < MOST_PEELED and not taken and power[source] * sensitivity > SETTINGS.peeling_snr**2:
            peeled.append(np.r_[position[source], width[source]])
    return replace(state, peeled=np.array(peeled).reshape(-1, 3))
