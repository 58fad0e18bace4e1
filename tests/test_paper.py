from functools import cache

import numpy as np
import pytest

import jaxcal
from jaxcal import metrics
from jaxcal.objective import sigma, stack
from jaxcal.simulate import simulate
from jaxcal.solvers.paper.cycles import Iterate, run_cycles
from jaxcal.solvers.paper.driver import POINTS, trusted_image
from jaxcal.solvers.paper.sky_steps import SkyState

SMALL = {"antennas": 30, "size": 64, "support": 3, "bright": 4, "faint": 3, "energy": 0.5}


@cache
def solve(method, seed=0, **options):
    simulation = simulate(**SMALL, seed=seed)
    result = jaxcal.solve(simulation.observation, simulation.known, method=method, support=3, period=1, **options)
    return result, metrics.faint_snr(result.model, simulation.truth.image, simulation.known.image), simulation


def test_the_objective_never_rises_and_new_data_are_not_retraced():
    result, snr, simulation = solve("paper")
    assert len(result.objective) == 2
    assert all(len(stage) > 1 and (np.diff(stage) <= 0).all() for stage in result.objective)
    assert result.status == jaxcal.Status.CONVERGED
    assert snr > 6
    known = simulation.known.image
    np.testing.assert_array_equal(result.model[known > 0], known[known > 0])

    traced = run_cycles._cache_size()
    assert solve("paper", seed=1)[1] > 6
    assert run_cycles._cache_size() == traced


def test_screens_beat_one_gain_for_each_antenna():
    scalar, with_screens = solve("stefcal"), solve("stefcal-dde")
    assert (scalar[0].screens.support, with_screens[0].screens.support) == (1, 3)
    assert with_screens[1] > scalar[1] + 3


def test_the_unit_box_and_the_tolerance_bound_the_result():
    result, _, simulation = solve("paper", box="unit", theta=0.1, tolerance=0.02)
    coefficients, known = (result.screens.coefficients.reshape(-1, 9) - (np.arange(9) == 4), simulation.known.image)
    assert 0.09 < abs(coefficients.view(float)).max() <= 0.1 + 1e-12
    assert abs(result.model[known > 0] / known[known > 0] - 1).max() == pytest.approx(0.02)


def test_sara_without_a_model():
    simulation = simulate(preset="extended", antennas=20, times=2, size=32, screens="none")
    result = jaxcal.solve(
        simulation.observation,
        size=32,
        scale=simulation.known.grid.cell,
        method="paper",
        prior="sara",
        support=1,
        cycles=3,
    )
    assert (np.diff(result.objective[0]) <= 0).all()
    error = jaxcal.predict(simulation.observation, result.sky, result.screens) - simulation.observation.vis
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(simulation.observation.vis)


@pytest.mark.parametrize(("size", "expected"), [(0.5, "dropped"), (0.7, "kept"), (2.0, "thresholded")])
def test_the_three_cases_of_the_initialisation(size, expected):
    simulation = simulate(**SMALL)
    observation, known = simulation.observation, simulation.known

    def norm(image):
        return np.linalg.norm(jaxcal.predict(observation, jaxcal.Sky(image, known.grid)))

    epsilon = np.zeros((64, 64))
    epsilon[5:15, 7] = np.linspace(1, 2, 10)
    epsilon *= size * norm(known.image) / norm(epsilon)
    u = stack(np.ones((1, 30, 1), complex))
    iterate = Iterate(SkyState(known.image + epsilon, (), None), u, sigma(u), 0.0)
    kept = trusted_image(jaxcal.measure(observation, known, support=1), iterate, POINTS)
    if expected == "thresholded":
        assert 0.5 * norm(known.image) < norm(kept) <= 0.9 * norm(known.image)
        np.testing.assert_allclose(kept, epsilon * (epsilon >= kept[kept > 0].min() - 1e-12))
    else:
        np.testing.assert_allclose(kept, epsilon * (expected == "kept"), atol=1e-12)
