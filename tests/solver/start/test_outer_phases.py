"""Large, steady phases of the outer antennas are measured against the objects' centroids."""

from dataclasses import replace

import numpy as np
import pytest
from small import set_up_survey, survey

from jaxcal.model.skies.components import EAST, EE, NN
from jaxcal.solver.start import first_state, outer_phases
from jaxcal.solver.start.known import components_of


def measured(phases, variance=0.0, amplitudes=1.0):
    """The phases that are found from a sky in which every source has been split in two."""
    simulation = survey(screens="none")
    observation, layout = simulation.observation, simulation.observation.layout
    gains = amplitudes * np.exp(1j * phases)
    turns = (gains[layout.antenna1] * gains[layout.antenna2].conj())[:, None]
    forward = set_up_survey(replace(observation, vis=observation.vis * turns))
    sky, empty = components_of(simulation.known, forward.data), first_state.blank(forward)
    sky = sky.changed(EE, variance).changed(NN, variance)
    left, right = (sky.changed(EAST, sky.values[:, EAST] + side * forward.data.sketch.resolution) for side in (-1, 1))
    state = outer_phases.corrected(forward, empty, replace(empty, sky=left + right))
    return state and state.offsets[:, 0]


@pytest.mark.usefixtures("unoptimised")
def test_only_a_few_large_phases_are_taken_out():
    phases = np.r_[np.zeros(19), 0.3, 3.0, -2.5, 3.3, 2.0]
    found = measured(phases)
    assert not found[:, :20].any()
    np.testing.assert_allclose(np.angle(np.exp(1j * (found - phases)))[:, 20:], 0, atol=0.5)
    assert measured(0 * phases) is None
    assert measured(np.linspace(0, 2 * np.pi, 24, endpoint=False)) is None
    assert measured(phases, variance=8.0**2) is None  # the structure of a large object would pass for phases
    assert measured(phases, amplitudes=np.where(abs(phases) > 1, 0.1, 1)) is None  # as would that of a resolved one
