"""A small, bright object is fitted anew as points or as one Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
from small import score, set_up_survey, solve_survey, solved_survey, survey, survey_with

import jaxcal
from jaxcal.model.skies.components import POSITION, SIZE, Components
from jaxcal.solver.misfit import noise
from jaxcal.solver.sky.deblending import UVMeans, as_gaussian, as_points, deblended, grid_around, roughest
from jaxcal.solver.start import first_state
from jaxcal.solver.start.known import components_of
from jaxcal.solver.steps.objective import Objective

CENTRE = np.array([40.0, -25.0])
# A core and two lobes: the flux, and the offsets to the east and north in beams' σ.
LOBES = np.array([[0.1, 0, 0], [0.3, 0.4, 1.5], [0.06, 2.7, 1], [0.07, -2, 2], [0.25, -0.4, -1.5], [0.08, 2, -2]])


def cells(seed):
    """For a beam whose σ is about a pixel, with a noise of 1e-5 on a point's flux."""
    uv = np.random.default_rng(seed).uniform(-0.2, 0.2, (2, 300))
    return UVMeans(CENTRE, uv, uv, np.zeros(300), np.full(300, 1e5 / np.sqrt(300)))


@pytest.mark.parametrize("seed", range(3))
def test_points_are_found_from_a_gaussian_of_the_wrong_shape(seed):
    means = cells(seed)
    wanted = means.scale * (LOBES[:, 0] @ np.exp(2j * np.pi * LOBES[:, 1:] @ means.uv))
    fit = as_points(means, grid_around(Components.of([1.0], *CENTRE, 2.0), 1.0), wanted, 1.0)
    offsets = fit.sky.values[:, POSITION] - CENTRE
    is_near = np.linalg.norm(offsets - LOBES[:, None, 1:], axis=-1) < 0.4
    assert fit.chi2 < 25
    np.testing.assert_allclose(
        is_near @ fit.sky.flux, LOBES[:, 0], atol=0.015
    )  # the core is within a beam of both lobes


def test_a_gaussian_is_fitted_as_one():
    means, size, offset = cells(0), np.array([[2.0, 0.5], [0.5, 0.7]]), np.array([0.3, -0.2])
    taper = 2 * np.pi**2 * np.einsum("ic,ij,jc->c", means.uv, size, means.uv)
    wanted = 0.8 * means.scale * np.exp(2j * np.pi * offset @ means.uv - taper)
    found = as_gaussian(means, Components.of([1.0], *CENTRE, 1.0), wanted).sky
    np.testing.assert_allclose(found.values[0, SIZE], [2, 0.5, 0.7], atol=1e-4)
    np.testing.assert_allclose([*found.flux, *found.values[0, POSITION] - CENTRE], [0.8, *offset], atol=1e-4)


def test_a_field_whose_brightest_source_has_lobes_is_solved_to_the_noise():
    clean = solved_survey()
    sources = clean.sky.sources
    parts = sources.select([sources.flux.argmax()] * len(LOBES))
    east, north = LOBES[:, 1:].T * clean.beam.minor / 2.5
    lobes = replace(parts, ra=parts.ra + east / np.cos(parts.dec), dec=parts.dec + north, flux=5 * LOBES[:, 0])
    result = solve_survey(survey_with(lobes), flux_scale="data")
    assert result.diagnostics.chi2_plain < 1.2
    assert score(result).recovered > 0.8 and score(result).false_peaks == 0


@pytest.mark.usefixtures("unoptimised")
def test_a_fainter_and_wider_object_is_fitted_anew_where_its_residual_is_the_worst():
    observation, known, sketch = survey().observation, survey().known, set_up_survey().data.sketch
    sources = known.sources.select([0, 1, 1])
    north = 5 * sketch.resolution * known.grid.cell * np.array([0, -1, 1])
    sources = replace(sources, dec=sources.dec + north, flux=np.array([3.0, 0.5, 0.5]), shape=0 * sources.shape)
    truth = replace(known, sources=sources)
    forward = set_up_survey(replace(observation, vis=jaxcal.predict(observation, truth), correlations=None))
    sky = components_of(truth, forward.data).scaled(1 / forward.data.unit).merged(np.array([0, 1, 1]))
    state = replace(first_state.blank(forward), sky=sky)
    at = forward.evaluate(state, None)
    weighting = noise.weighting(forward, at, replace(state.noise, variance=1e-3), False)
    objective = Objective.of(forward, weighting, sky)
    at = objective.evaluate(state)

    assert roughest(forward, sky, weighting.total, lambda own: np.ones(len(own))) is None
    suspect = roughest(forward, sky, weighting.total, lambda own: 1 + own.variance)
    assert deblended(objective, at) is at
    assert deblended(objective, at, suspect).misfit < 0.01 * at.misfit
