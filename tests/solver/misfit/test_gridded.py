"""Faint components through the gridder, against the solver's direct sums."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from forward_case import case
from small import score, solve_survey, survey

import jaxcal
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.gridded import Gridded
from jaxcal.solver.sky import faintness


def all_gridded(forward, state):
    """From the faintest upwards, as `with_faint` leaves them."""
    return replace(state, sky=state.sky[np.argsort(forward.data.sketch.power(state.sky))], faint=len(state.sky))


@cache
def crowded(count=160):
    """A case with gains that have no direction, and its state with many points and Gaussians."""
    own, rng = case("two-hands", True), np.random.default_rng(0)
    sky = Components.of(rng.uniform(0.01, 0.02, count), *rng.uniform(-30, 30, (2, count)))
    variances = own.forward.data.sketch.resolution**2 * rng.uniform(0.1, 1, (count, 2))
    sizes = column.covariance(variances, rng.uniform(0, np.pi, count)) * (np.arange(count) % 2)[:, None]
    sky = sky.changed(column.SIZE, sizes).changed(column.SPECTRUM, rng.normal(-0.5, 0.3, (count, 2)))
    return own, replace(all_gridded(own.forward, replace(own.state, sky=own.state.sky + sky)), faint=0)


@pytest.mark.usefixtures("unoptimised")
def test_the_gridder_gives_the_visibilities_of_direct_sums():
    own, state = crowded()
    gridded = replace(state, faint=len(state.sky))
    faint = own.forward.place(gridded).chunks.faint
    assert len(faint) > 100
    of_faint = own.residual(replace(state, sky=state.sky[np.delete(np.arange(len(state.sky)), faint)]))
    of_faint -= own.residual(state)
    error = np.linalg.norm(own.residual(gridded) - own.residual(state)) / np.linalg.norm(of_faint)
    assert 0 < error < 0.02


@pytest.mark.usefixtures("unoptimised")
def test_the_gridder_gives_the_gradient_of_direct_sums():
    own, state = crowded()
    weights = own.objective().weighting.weights
    found = own.forward.evaluate(replace(state, faint=len(state.sky)), weights, Scope.ALL)
    wanted, faint = own.forward.evaluate(state, weights, Scope.ALL).gradient.sky, found.placement.chunks.faint
    for place in range(wanted.shape[1]):
        rows = faint[state.sky.variance[faint] > 0] if place >= column.EE else faint
        error = found.gradient.sky[rows, place] - wanted[rows, place]
        assert np.linalg.norm(error) < 0.05 * np.linalg.norm(wanted[rows, place])


@pytest.mark.usefixtures("unoptimised")
def test_the_mean_spectrum_gives_most_of_the_gradient_in_size():
    own, state = crowded()
    weights, gridded = own.objective().weighting.weights, replace(state, faint=len(state.sky))
    found, wanted = (own.forward.evaluate(gridded, weights, scope) for scope in (Scope.SIZES, Scope.ALL))
    faint = found.placement.chunks.faint
    found, wanted = (at.gradient.sky[faint, column.SIZE] for at in (found, wanted))
    assert 0 < np.linalg.norm(found - wanted) < 0.2 * np.linalg.norm(wanted)


def test_only_many_components_that_are_faint_beside_the_noise_are_gridded(monkeypatch):
    own, state = crowded()
    forward, power = own.forward, own.forward.data.sketch.power(state.sky)
    assert faintness.with_faint(forward, state, 1.0).faint == 0  # direct sums are quicker
    monkeypatch.setattr(faintness, "_GRIDDED_SAMPLE", 0.0)
    monkeypatch.setattr(faintness, "_GRIDDED_PIXEL", 0.0)
    shuffled = replace(state, sky=state.sky[np.random.default_rng(1).permutation(len(power))])
    found = faintness.with_faint(forward, shuffled, 1.0)
    assert 0 < found.faint < len(power)
    np.testing.assert_allclose(forward.data.sketch.power(found.sky[: found.faint]), np.sort(power)[: found.faint], 1e-5)
    assert faintness.with_faint(forward, state, 1e20).faint == 0


def test_a_solve_with_gridded_components_fits_by_direct_sums_too(monkeypatch):
    monkeypatch.setattr(faintness, "with_faint", lambda forward, state, _: all_gridded(forward, state))
    gradient, counts = Gridded.gradient, []
    monkeypatch.setattr(Gridded, "gradient", lambda own, *rest: counts.append(len(own.sky)) or gradient(own, *rest))
    simulation = survey(faint=70, noise=1e-3, screens="none", dish=0.0)
    observation, result = simulation.observation, solve_survey(simulation.observation, simulation.known)
    assert counts[-1] > 15
    error = observation.weight * abs(jaxcal.predict(observation, result.sky, result.screens) - observation.vis) ** 2
    assert error.sum() / np.count_nonzero(observation.weight) < 1.2
    assert score(result, simulation).recovered > 0.9
