"""A sky of pixels under Fourier screens: `--method pixel`, and the options that ask for it."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from reference import fringes
from scipy import ndimage
from small import field, snr, solve_pixels, solved_pixels

import jaxcal
from jaxcal import metrics, priors
from jaxcal.simulate import simulate
from jaxcal.solver.schedule import Solver
from jaxcal.solver.steps.pixel_objective import PixelObjective


def test_it_recovers_the_faint_sky_without_bias_and_no_stage_rises():
    simulation, result = field(), solved_pixels()
    truth, known = simulation.truth.image, simulation.known.image
    assert result.status == jaxcal.Status.CONVERGED
    assert snr(result, simulation) > 22
    assert metrics.success_rate(result.model, known, simulation.positions) > 0.9
    assert metrics.median_flux_ratio(result.model, truth, known, simulation.positions) == pytest.approx(1, abs=0.04)
    assert all(stage[1] <= stage[0] for stage in result.objective)


def test_it_recovers_other_skies():
    quality = []
    for simulation in (field(seed=seed) for seed in range(1, 5)):
        result = solve_pixels(simulation.observation, simulation.known)
        ratio = metrics.median_flux_ratio(
            result.model, simulation.truth.image, simulation.known.image, simulation.positions
        )
        assert result.status == jaxcal.Status.CONVERGED
        assert ratio == pytest.approx(1, abs=0.12)
        quality.append(snr(result, simulation))
    assert min(quality) > 16
    assert np.median(quality) > 22


def test_the_noise_is_measured_where_it_exceeds_the_models_errors():
    simulation = field(noise=5e-3)
    assert solve_pixels(simulation.observation, simulation.known).settings["noise"] == pytest.approx(1, rel=0.2)


def test_screens_predict_the_flagged_rows():
    unflagged, result = field(flagged=0.0).observation, solved_pixels()
    held = field().observation.weight == 0
    error = jaxcal.predict(field().observation, result.sky, result.screens) - unflagged.vis
    assert held.any()
    assert np.linalg.norm(error[held]) < 3e-3 * np.linalg.norm(unflagged.vis[held])


def test_units_of_flux_and_weight_and_garbage_under_flags_change_nothing():
    observation, known = field().observation, field().known
    vis = np.where(observation.weight > 0, observation.vis * 1e-4, np.nan)
    result = solve_pixels(
        replace(observation, vis=vis, weight=observation.weight * 1e9), replace(known, image=known.image * 1e-4)
    )
    # Conjugate gradients magnify rounding, along the changes of the bright pixels that the screens mimic.
    np.testing.assert_allclose(result.model * 1e4, solved_pixels().model, atol=3e-4)


def test_interference_does_not_bend_the_screens():
    simulation = field()
    hit = np.random.default_rng(0).random(simulation.observation.vis.shape) < 0.01
    spoilt = replace(simulation.observation, vis=simulation.observation.vis * np.where(hit, 100, 1))
    assert snr(solve_pixels(spoilt, simulation.known), simulation) > 22
    assert snr(solve_pixels(spoilt, simulation.known, robust=False, cycles=6), simulation) < 5


def test_screens_stay_flat_without_direction_dependent_effects():
    simulation = field(screens="none")
    result, scalar = (solve_pixels(simulation.observation, simulation.known, support=support) for support in (None, 1))
    gains = result.screens.gains(*simulation.positions.T, [1.3e9])
    assert (gains - gains.mean(axis=-1, keepdims=True)).std() < 1e-3
    assert snr(result, simulation) > snr(scalar, simulation) - 0.5


def test_smoothness_in_time_is_learnt():
    independent = field(screens="fourier", support=3, spread=0.02)
    rough = solve_pixels(independent.observation, independent.known, support=3, period=1)
    assert rough.settings["screen_coherence_by_degree"][1] < 0.5
    assert solved_pixels().settings["screen_coherence_by_degree"][1] > 2


def test_without_a_model_it_finds_the_whole_sky():
    simulation = field()
    result = solve_pixels(simulation.observation, size=128, scale=simulation.known.grid.cell)
    assert metrics.faint_snr(result.model, simulation.truth.image, 0 * result.model, smooth=1.3) > 25
    # With no model, a bright source need not lie at a pixel's centre, so the pixels beside it are its own.
    bright = ndimage.maximum_filter(simulation.known.image, 3)
    assert metrics.success_rate(result.model, bright, simulation.positions) > 0.9


@pytest.mark.parametrize("scrambled", [False, True])
def test_only_data_with_random_phases_start_from_a_point_at_the_centre(scrambled, caplog, monkeypatch):
    def stop(solver, state, *_):
        raise InterruptedError(state)

    simulation = field(screens="none", bright=2, faint=0)
    observation, layout = simulation.observation, simulation.observation.layout
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, (6, 24, 1)) * scrambled
    vis = observation.vis * np.exp(1j * (phase[:, layout.antenna1] - phase[:, layout.antenna2]))
    monkeypatch.setattr(Solver, "run", stop)
    with pytest.raises(InterruptedError) as stopped:
        solve_pixels(replace(observation, vis=vis), jaxcal.Sky(grid=simulation.truth.grid))
    lit = np.flatnonzero(stopped.value.args[0].diffuse.terms[0, 0]).tolist()
    if scrambled:
        assert lit == [64 * 128 + 64]
    else:
        assert simulation.truth.image.argmax() in lit and 64 * 128 + 64 not in lit
    assert ("only relative" in caplog.text) == scrambled


def test_pure_noise_gives_an_empty_sky_and_unit_gains(caplog):
    observation = field().observation
    noise = np.random.default_rng(0).normal(size=(*observation.vis.shape, 2)) @ [1, 1j]
    result = solve_pixels(replace(observation, vis=noise), size=128, scale=field().known.grid.cell)
    assert not result.model.any()
    np.testing.assert_allclose(result.screens.gains([5], [9], [1.3e9]), 1)
    assert "nothing to calibrate on" in caplog.text


def test_spectral_indices_over_a_two_to_one_band():
    simulation = field(
        channels=6,
        frequency=1.05e9,
        bandwidth=0.84e9,
        index_low=-1.5,
        index_high=0.5,
        screens="ionosphere",
        strength=0.5,
    )
    result = solve_pixels(simulation.observation, replace(simulation.known, spectral_index=None))
    bright = simulation.known.image > 0
    np.testing.assert_allclose(result.sky.spectral_index[bright], simulation.truth.spectral_index[bright], atol=0.05)


def test_a_source_list_with_a_gaussian_and_an_off_pixel_point_is_refined():
    simulation, grid = field(), field().known.grid
    ra, dec = grid.radec([30.4, 90.0], [40.3, 100.5])
    shape = np.array([[0, 0, 0], [4 * grid.cell, 2 * grid.cell, 0.5]])
    sources = jaxcal.Sources(
        ("a", "b"), ra, dec, np.array([1.0, 0.5]), shape, np.zeros((2, 0)), np.ones(2, bool), np.full(2, 1e9)
    )
    gaussian, point, pixel = np.moveaxis(
        fringes(simulation.observation, grid, [90, 30.4, 70], [100.5, 40.3, 20]), -1, 0
    )
    u, v, _ = np.moveaxis(simulation.observation.uvw, -1, 0)[..., None] * simulation.observation.layout.frequency
    major, minor, angle = shape[1]
    extent = np.hypot(major * (u * np.sin(angle) + v * np.cos(angle)), minor * (u * np.cos(angle) - v * np.sin(angle)))
    vis = point + 0.5 * gaussian * np.exp(-((np.pi * extent / 299792458) ** 2) / (4 * np.log(2))) + 0.01 * pixel
    wrong = jaxcal.Sky(grid=grid, sources=replace(sources, flux=np.array([1.04, 0.47])))
    result = solve_pixels(replace(simulation.observation, vis=vis), wrong, support=1)
    flux = result.sky.sources.flux
    assert flux[0] / flux[1] == pytest.approx(2, rel=1e-3)
    assert result.sky.image[70, 20] / flux[0] == pytest.approx(0.01, rel=0.01)
    assert result.model.sum() == pytest.approx(flux.sum() + result.sky.image.sum())


def test_single_precision_matches_double():
    result = solve_pixels(field().observation, field().known, precision="single")
    assert snr(result, field()) == pytest.approx(snr(solved_pixels(), field()), abs=1)


def test_false_pixels_go_out_without_a_remainder_from_rounding(monkeypatch):
    stepped, rng, left = Solver.stepped, np.random.default_rng(0), []

    def spoilt(solver, objective, revision):
        state, sky = revision.state, solver.forward.pixels
        if len(state.record.variance) < 5:
            return stepped(solver, objective, revision)
        values, false = sky.values(state), rng.choice(np.flatnonzero(field().truth.image == 0), 30)
        values[false, 0] = rng.uniform(1e-4, 1e-3, 30) * sky.scale(state)
        at = stepped(solver, objective, replace(revision, state=sky.with_values(state, values)))
        left.extend(sky.values(at.state)[false, 0])
        return at

    monkeypatch.setattr(Solver, "stepped", spoilt)
    solve_pixels(field().observation, field().known, cycles=6)
    assert left.count(0) > 10
    assert not [flux for flux in left if 0 < flux < 1e-15]


def test_the_result_has_what_programs_read(tmp_path):
    result = solved_pixels()
    assert result.catalogue is None and result.sky.components is None and result.model.min() >= 0
    np.testing.assert_array_equal(result.sky.image, result.model)
    assert result.screens.coefficients.shape == (6, 24, 2, 5, 5) and result.screens.period == 3
    wanted = {"sky": "pixels", "method": "pixel", "prior": "l1", "tolerance": 0.1, "precision": "double"}
    assert wanted.items() <= result.settings.items()
    where = *field().positions.T, field().observation.layout.frequency
    np.testing.assert_allclose(
        replace(result.screens, chain=None).gains(*where), result.screens.gains(*where), atol=1e-3
    )
    jaxcal.save(result, tmp_path / "run")
    np.testing.assert_array_equal(jaxcal.load(tmp_path / "run").screens.gains(*where), result.screens.gains(*where))
    with pytest.raises(jaxcal.InputError, match="Fourier screens"):
        jaxcal.as_model(field().observation, result)


def test_a_tolerance_of_0_holds_the_known_fluxes_and_says_that_it_asks_for_pixels(caplog):
    known = field().known.image
    with caplog.at_level("INFO", "jaxcal"):
        result = jaxcal.solve(field().observation, field().known, tolerance=0.0, nu=1.0, cycles=5)
    assert "in pixels under Fourier screens, as tolerance asks" in caplog.text and "nu is for the paper" in caplog.text
    np.testing.assert_allclose(result.model[known > 0], known[known > 0], rtol=1e-9)
    assert abs(solved_pixels().model[known > 0] / known[known > 0] - 1).max() > 0.01


def test_a_large_eta_leaves_only_the_known_sky():
    eta = 1e9 * solved_pixels().settings["eta"]
    result = jaxcal.solve(field().observation, field().known, eta=eta, cycles=5)
    assert result.settings["eta"] == eta
    np.testing.assert_array_equal(result.model > 0, field().known.image > 0)


def test_the_other_terms_of_the_chain_join_the_fourier_screens():
    simulation, rng = field(), np.random.default_rng(0)
    observation, layout = simulation.observation, simulation.observation.layout
    bandpass = np.exp(1j * rng.uniform(-3, 3, (24, 2)))
    raw = replace(observation, vis=observation.vis * bandpass[layout.antenna1] * bandpass[layout.antenna2].conj())
    result = jaxcal.solve(raw, simulation.known, period=3)
    assert {"delay", "screen"} <= set(result.screens.terms) and snr(result, simulation) > 22
    assert "screen" not in jaxcal.solve(raw, simulation.known, period=3, without="screen", cycles=3).screens.terms


@pytest.mark.parametrize("option", [{"stokes": "IQUV"}, {"beam": "airy"}, {"terms": "sources"}, {"smearing": True}])
def test_what_needs_components_is_refused(option):
    with pytest.raises(jaxcal.InputError, match="period asks for pixels"):
        jaxcal.solve(field().observation, field().known, period=1, **option)


def ridge(image):
    return jnp.square(image).sum() / 2


def shrink(image, step):
    return image / (1 + step)


@pytest.mark.parametrize("prior", ["sara", priors.Custom(ridge, shrink)], ids=["sara", "custom"])
def test_extended_emission_under_other_priors(prior):
    simulation = simulate(preset="extended", antennas=30, times=4, size=32, support=3)
    result = solve_pixels(simulation.observation, simulation.known, support=3, period=1, prior=prior, cycles=10)
    assert metrics.faint_snr(result.model, simulation.truth.image, simulation.known.image) > 12
    assert result.model.min() >= 0
    assert all(stage[1] <= stage[0] for stage in result.objective)


def test_divergence_is_reported_with_the_last_good_state(monkeypatch):
    good = solve_pixels(field().observation, field().known, cycles=3)
    step, calls = PixelObjective.joint_step, []

    def failing(*arguments):
        calls.append(None)
        if len(calls) > 3:
            raise FloatingPointError
        return step(*arguments)

    monkeypatch.setattr(PixelObjective, "joint_step", failing)
    result = solve_pixels(field().observation, field().known)
    assert (good.status, result.status) == (jaxcal.Status.MAX_CYCLES, jaxcal.Status.DIVERGED)
    np.testing.assert_array_equal(result.model, good.model)
