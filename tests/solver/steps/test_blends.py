"""Sources that overlap."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from small import set_up_survey, solve_survey, solved_survey, survey, survey_with

from jaxcal.model.skies.components import EAST, INDEX, Components
from jaxcal.solver.data.sketch import PARAMETERS, Sketch
from jaxcal.solver.steps import blends
from jaxcal.solver.steps.sources import SkyPrior, SourceStep
from jaxcal.units import SPEED_OF_LIGHT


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


def test_an_object_whose_step_is_far_from_linear_takes_a_shorter_one_alone(monkeypatch):
    """Two points pass each other, as their trust allows. A source far away takes its whole step."""
    forward, sensitivity = set_up_survey(), 1e8
    sketch = forward.data.sketch
    beam = sketch.resolution
    sky = Components.of([1.0, 1.0, 1.0], [0.0, 0.2 * beam, 40 * beam], [0.0, 0.0, 0.0])
    prior, amounts = SkyPrior.of(forward, sky, sensitivity), np.zeros((3, PARAMETERS))
    step = SourceStep(forward, sky, np.arange(3), np.zeros(amounts.shape), prior, sensitivity, 1e-6)
    amounts[:, EAST] = 0.9 * beam, -0.9 * beam, 0.1 * beam
    linear = np.tensordot(amounts[:2], sketch.derivatives(sky[:2]), 2)

    def left(moved):
        """The share of χ² that is left, if the linear step would have left none."""
        change = moved.flux[:2] @ sketch.visibilities(moved[:2]) - sky.flux[:2] @ sketch.visibilities(sky[:2])
        return np.sum(np.abs(change - linear) ** 2) / np.sum(np.abs(linear) ** 2)

    moved = blends.taken(step, amounts)
    assert left(moved) < 1 < left(step.take(amounts))
    monkeypatch.setattr(blends, "SETTINGS", replace(blends.SETTINGS, lengths=(1.0,)))
    assert left(blends.taken(step, amounts)) > 1  # the correction alone is not enough
    assert moved.values[2, EAST] == pytest.approx(40.1 * beam)


def test_the_curvature_of_many_overlapping_parts_is_that_of_all_the_data():
    """Even in the worst direction. A step gains nothing where the true curvature is twice the one that it assumed."""
    forward, rng = set_up_survey(), np.random.default_rng(0)
    data, observation = forward.data, survey().observation
    sky = Components.of(np.ones(20), *rng.normal(0, 2 * data.sketch.resolution, (2, 20)))
    prior = SkyPrior.of(forward, sky, 1e8)
    step = SourceStep(forward, sky, np.arange(20), np.zeros((20, PARAMETERS)), prior, 1e8, 1e-6)
    weight = observation.weight.astype(float)
    drawn = rng.choice(weight.size, 200_000, p=weight.ravel() / weight.sum())
    time, baseline, channel = np.unravel_index(drawn, weight.shape)
    uvw = observation.uvw[time, baseline] * observation.layout.frequency[channel, None] / SPEED_OF_LIGHT
    every = Sketch(uvw, data.log_frequency[channel], time, channel, data.grid)

    def worst(sketch):
        ridge = 1e-4 * np.eye(step.free.sum())
        return linalg.eigvalsh(*(own.curvature(sky, step.frames, step.free) + ridge for own in (every, sketch))).max()

    assert worst(step.sketch_for(np.arange(20))) < 1.6 < worst(data.sketch)


def test_a_companion_half_a_beam_from_the_brightest_source_keeps_its_flux():
    clean = solved_survey()
    sources = clean.sky.sources
    brightest = sources.select([sources.flux.argmax()])
    apart = np.sqrt(clean.beam.major * clean.beam.minor) / 2
    companion = replace(brightest, dec=brightest.dec + apart, flux=0.3 * brightest.flux)
    found = solve_survey(survey_with(companion)).catalogue.sources
    distance = np.hypot((found.ra - companion.ra) * np.cos(found.dec), found.dec - companion.dec)
    assert found.flux[distance < apart / 2].sum() == pytest.approx(companion.flux[0], rel=0.1)
