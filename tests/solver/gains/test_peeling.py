"""The gains of single sources."""

from dataclasses import replace

import numpy as np
from small import set_up_survey, survey

import jaxcal
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.solver.gains import peeling
from jaxcal.solver.misfit import noise
from jaxcal.solver.start import first_state
from jaxcal.solver.start.known import components_of
from jaxcal.solver.steps.objective import Objective


def one_peeled_source(errors):
    """Its data have no gains and no noise. The model's achromatic phase towards it has these errors, by antenna."""
    simulation = survey()
    sky = replace(simulation.known, sources=simulation.known.sources.select([0]))
    observation = replace(simulation.observation, correlations=None)
    forward = set_up_survey(replace(observation, vis=jaxcal.predict(observation, sky)))
    blank, modes = first_state.blank(forward), forward.modes[BY_TIME]
    state = replace(blank, sky=components_of(sky, forward.data), noise=replace(blank.noise, variance=1e-2))
    state = peeling.with_peeled(forward, state, 1e9)
    phases = np.flatnonzero(peeling._towards(modes, 0) & (modes.part == 1))
    values = state.by_time.values.copy()
    values[:, list(errors), phases[1]] = list(errors.values())
    state = replace(state, by_time=replace(state.by_time, values=values))
    weighting = noise.weighting(forward, forward.evaluate(state, None), state.noise, False)
    return Objective.of(forward, weighting, state.sky), state, phases


def turned(errors):
    objective, state, phases = one_peeled_source(errors)
    at = objective.evaluate(replace(state, by_time=state.by_time.switched_on(phases[1:], 1.0, True)))
    state = peeling.turned(objective.forward, at, objective.information(at)[0])
    return state and state.by_time.values[..., phases[1]]


def test_a_reversed_phase_is_solved_directly_and_a_small_error_is_left_to_the_step():
    phase = turned({3: 2.8, 5: 0.5, 7: -2.0})
    assert np.abs(phase[:, [3, 7]]).max() < 0.3
    np.testing.assert_array_equal(phase[:, 5], 0.5)
    assert turned({5: 1.2}) is None
