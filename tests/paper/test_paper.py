from functools import cache

import jax
import numpy as np
import pytest

import jaxcal
from jaxcal import metrics, paper
from jaxcal.objective import objective, sigma, stack
from jaxcal.paper.start import POINTS, trusted_image
from jaxcal.simulate import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")

SMALL = {"antennas": 30, "size": 64, "support": 3, "bright": 4, "faint": 3, "energy": 0.5}
TRUSTED, OBJECTIVE = jax.jit(trusted_image), jax.jit(objective)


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

    traced = paper.run._cache_size()
    assert solve("paper", seed=1)[1] > 6
    assert paper.run._cache_size() == traced


def test_run_needs_only_a_measurement_and_is_what_solve_calls():
    result, _, simulation = solve("paper")
    measurement = jaxcal.measure(simulation.observation, simulation.known, support=3)
    state, info = paper.run(measurement)
    assert info.converged and not info.diverged
    np.testing.assert_allclose(measurement.known + state.epsilon, result.model, atol=1e-8)
    for stage, values in zip((info.start, info), result.objective, strict=True):
        np.testing.assert_allclose(stage.objective[: stage.cycles], values, rtol=1e-7)
    weights = {name: result.settings[name] for name in ("eta", "nu")}
    final = OBJECTIVE(measurement, state.epsilon, state.u1, state.u2, **weights)
    np.testing.assert_allclose([result.objective[1][-1], info.objective[-1]], final, rtol=1e-7)


def test_the_history_is_the_public_objective_at_the_iterates():
    simulation = simulate(**SMALL)
    measurement = jaxcal.measure(simulation.observation, simulation.known, support=3)
    measurement = measurement.replace(noise=measurement.noise + 1e-3)  # which frees the known pixels
    history, state = paper.run(measurement)[1], paper.init(measurement)
    assert history.cycles > 3
    for value, eta in zip(history.objective[:4], history.eta[:4], strict=True):
        state, info = paper.step(measurement, state)
        expected = OBJECTIVE(measurement, state.epsilon, state.u1, state.u2, eta=eta, nu=state.nu)
        np.testing.assert_allclose([value, info.objective], expected, rtol=1e-7)
    assert eta * abs(state.epsilon[measurement.known > 0]).sum() > 1e-4 * value  # so r counts those pixels too


def test_run_maps_over_data_and_settings_in_single_precision():
    simulation = simulate(**SMALL | {"support": 1})
    pixels = np.argwhere(simulation.truth.image > 1e-4)
    faint = (simulation.truth.image - simulation.known.image)[tuple(pixels.T)]
    with jax.enable_x64(False):
        measurement = jaxcal.measure(simulation.observation, simulation.known, support=1, pixels=pixels)

        def one(units, weight, eta):
            own = measurement.replace(
                vis=measurement.vis * units.astype(np.complex64), weight=measurement.weight * weight
            )
            state, info = paper.run(own, paper.Settings(eta=eta * weight * units**2))
            return state.epsilon, info

        found, info = jax.jit(jax.vmap(one))(*np.float32([[1, 1e3, 1, np.nan], [1, 1e18, 1, 1], [1, 1, 1e5, 1]]))
    found = np.asarray(found)
    assert info.converged.tolist() == [True, True, True, False] and info.diverged.tolist() == [False] * 3 + [True]
    assert (np.linalg.norm(found[:2] - faint, axis=1) < 0.01 * np.linalg.norm(faint)).all()
    assert not found[2:].any()


def test_an_array_that_cannot_see_a_flat_image():
    simulation = simulate(antennas=10, size=64, support=1, bright=2, faint=1, times=3)
    assert simulation.observation.uvw.any(axis=-1).all()
    options = {"method": "paper", "support": 1, "solint": 2, "precision": "single", "cycles": 3}
    result = jaxcal.solve(simulation.observation, simulation.known, **options)
    assert result.status != jaxcal.Status.DIVERGED and result.objective[0][-1] < result.objective[0][0]


def test_bad_settings_and_measurements_are_refused():
    simulation = simulate(**SMALL)
    with pytest.raises(jaxcal.InputError, match="a support"):
        paper.run(jaxcal.measure(simulation.observation, simulation.known))
    for name, value in {"box": "round", "cycles": 0, "eta": -1.0}.items():
        with pytest.raises(jaxcal.InputError, match=name):
            paper.Settings(**{name: value})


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
    kept = np.asarray(TRUSTED(jaxcal.measure(observation, known, support=1), epsilon, u, sigma(u), POINTS))
    if expected == "thresholded":
        assert 0.5 * norm(known.image) < norm(kept) <= 0.9 * norm(known.image)
        np.testing.assert_allclose(kept, epsilon * (epsilon >= kept[kept > 0].min() - 1e-12))
    else:
        np.testing.assert_allclose(kept, epsilon * (expected == "kept"), atol=1e-12)
