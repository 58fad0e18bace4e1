"""Sources that overlap."""

from dataclasses import replace

import numpy as np
import pytest
from small import set_up_survey, solve_survey, solved_survey, survey

from jaxcal.data.correlations import Correlations, stokes_i
from jaxcal.model.skies.components import INDEX, Components
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.solver.data.sketch import PARAMETERS
from jaxcal.solver.steps import blends
from jaxcal.solver.steps.sources import SkyPrior, SourceStep


def test_the_sketchs_derivatives_are_those_of_its_visibilities():
    sketch, step = set_up_survey().data.sketch, 1e-2
    sky = Components.of([2.0], [3.0], [-2.0], variance=0.5)
    for parameter in range(PARAMETERS):
        moved = [sky.changed(parameter, sky.values[:, parameter] + change) for change in (step, -step)]
        after, before = (own.flux @ sketch.visibilities(own) for own in moved)
        derivative = sketch.derivatives(sky)[0, parameter]
        assert np.linalg.norm((after - before) / (2 * step) - derivative) < 0.02 * np.linalg.norm(derivative)


def test_a_neighbour_makes_up_for_a_step_that_a_bound_cuts():
    """A faint component on a bright one takes a long step in its index, which the bright one's undoes."""
    forward, sensitivity = set_up_survey(), 1e8
    sketch, sky = forward.data.sketch, Components.of([1.0, 0.002], [3.0, 3.0], [-2.0, -2.0])
    prior, amounts = SkyPrior.of(forward, sky, sensitivity), np.zeros((2, PARAMETERS))
    step = SourceStep(forward, sky, np.arange(2), np.zeros(amounts.shape), prior, sensitivity, 1e-6)
    amounts[:, INDEX] = 0.04, -20.0

    def change(moved):
        return np.linalg.norm(moved.flux @ sketch.visibilities(moved) - sky.flux @ sketch.visibilities(sky))

    assert change(blends.taken(step, amounts)) < 0.05 * change(step.take(amounts))


def test_a_companion_half_a_beam_from_the_brightest_source_keeps_its_flux():
    observation, clean = survey().observation, solved_survey()
    sources = clean.sky.sources
    brightest = sources.select([sources.flux.argmax()])
    apart = np.sqrt(clean.beam.major * clean.beam.minor) / 2
    companion = replace(brightest, dec=brightest.dec + apart, flux=0.3 * brightest.flux)
    added = predict_coherencies(observation, replace(survey().known, sources=companion), clean.screens, 1e-6)
    vis, weight = observation.by_product()
    vis = (vis + np.diagonal(added, 0, -2, -1)) * (weight > 0)
    changed = replace(observation, vis=stokes_i(vis, weight)[0], correlations=Correlations(vis, weight))
    found = solve_survey(changed).catalogue.sources
    distance = np.hypot((found.ra - companion.ra) * np.cos(found.dec), found.dec - companion.dec)
    assert found.flux[distance < apart / 2].sum() == pytest.approx(companion.flux[0], rel=0.1)
