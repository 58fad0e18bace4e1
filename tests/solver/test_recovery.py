"""The default solver on small simulated surveys, whose data come from the simulator's own direct sum."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from small import field, nearest, polarised_survey, score, snr, solve_survey, solved_field, solved_survey, survey

import jaxcal
from jaxcal import metrics, models
from jaxcal.io.scratch import spill_to_disk
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.runtime.arithmetic import phasor
from jaxcal.runtime.job import Job
from jaxcal.solver.setup import set_up

CASES = {"usual": {}, "raw": {"raw": True}, "turbulent": {"screens": "turbulent"}, "beyond": {"outside": 2}}
PLAIN = {"screens": "none", "ripple": 0.0, "delay": 0.0, "dish": 0.0}
seeds = pytest.mark.parametrize("seed", [{}, {"seed": 1}], ids=["0", "1"])


def assert_recovered(result, simulation, recovered=0.8):
    found = score(result, simulation)
    assert result.status == jaxcal.Status.CONVERGED
    assert result.diagnostics.chi2_held < 2
    assert found.snr > 23
    assert found.recovered > recovered
    assert found.false_peaks <= 2
    assert found.diffuse_ratio == pytest.approx(1, abs=0.1)
    assert found.known_ratio == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("case", CASES)
@seeds
def test_the_faint_sky_comes_back_at_the_noise(case, seed):
    result, simulation = solved_survey(**CASES[case], **seed), survey(**CASES[case], **seed)
    assert result.settings["flux_scale"] == ("model" if case == "raw" else "data")
    if case == "raw":  # the scale is the catalogue's, and so has its error
        scale = score(result, simulation).known_ratio
        assert scale == pytest.approx(1, abs=0.1)
        result = replace(result, model=result.model / scale)
    # With two more bright sources the gains fit a sixth of the noise, and can hide two of the 15 faint ones.
    assert_recovered(result, simulation, recovered=0.75 if case == "beyond" else 0.8)
    assert result.diagnostics.warnings == ()


@seeds
def test_without_a_model(seed):
    simulation = survey(**seed)
    result, truth = solve_survey(simulation.observation, jaxcal.Sky()), simulation.apparent
    # The antennas' phases can move the whole sky, and only a model says where it is.
    east, north = nearest(truth.sources.select(slice(5)), result.catalogue.sources)[1].mean(axis=0)
    assert np.hypot(east, north) < result.beam.minor / 4
    moved = replace(
        truth.sources, ra=truth.sources.ra + east / np.cos(truth.sources.dec), dec=truth.sources.dec + north
    )
    assert_recovered(result, replace(simulation, apparent=replace(truth, sources=moved)))


def test_sources_on_pixel_centres_stay_in_their_pixels():
    result, simulation = solved_field(), field()
    assert snr(result, simulation) > 22
    assert metrics.success_rate(result.model, simulation.known.image, simulation.positions) > 0.9


@seeds
def test_the_gains_do_not_absorb_a_faint_halo(seed):
    simulation = survey(halo=0.005, **seed)
    assert score(solved_survey(halo=0.005, **seed), simulation).diffuse_ratio == pytest.approx(1, abs=0.2)


def test_only_the_terms_that_the_data_have_are_switched_on():
    assert {"gain", "feeds", "delay", "bandpass", "screen"} <= set(solved_survey().screens.terms)
    plain, frequency = solved_survey(**PLAIN).screens, survey().observation.layout.frequency
    assert not {"bandpass", "delay"} & set(plain.terms)
    assert abs(plain.jones(*survey().positions.T, frequency, term="screen")[..., 0, 0] - 1).std() < 2e-4


def test_gains_stay_flat_where_the_true_ones_are():
    screens, frequency = solved_survey(**PLAIN).screens, survey().observation.layout.frequency
    gains = screens.gains(*survey().positions.T, frequency)
    assert (gains / gains.mean(axis=(1, 3), keepdims=True)).std() < 2e-3


def test_terms_can_be_forced_and_barred():
    plain = survey(**PLAIN)
    assert "bandpass" in solve_survey(plain.observation, plain.known, terms="bandpass", cycles=4).screens.terms
    barred = solve_survey(without="screen,sources", cycles=5)
    assert not {"screen", "sources"} & set(barred.screens.terms)
    gains = barred.screens.gains([10, 180], [170, 20], [1.3e9])
    np.testing.assert_allclose(gains[..., 0], gains[..., 1], rtol=1e-6)
    assert barred.diagnostics.chi2 > 10 * solved_survey().diagnostics.chi2


def test_solution_intervals_in_seconds():
    simulation = survey(interval=10.0)
    result = solve_survey(simulation.observation, simulation.known, solint_seconds=30, cycles=4)
    time = simulation.observation.layout.time
    np.testing.assert_array_equal(result.screens.intervals, time[[[0, 2], [3, 5], [6, 7]]])
    assert score(result, simulation).known_ratio == pytest.approx(1, abs=0.02)


def test_a_solution_predicts_times_and_channels_that_it_did_not_see():
    # Every other time and channel of these data has the usual shape.
    simulation = survey(times=15, channels=7, interval=30.0, ripple=0.0, flagged=0.0)
    whole = simulation.observation
    layout = replace(
        whole.layout, **{name: getattr(whole.layout, name)[::2] for name in ("time", "scan", "frequency")},
        window=None, channel_width=None,
    )  # fmt: skip
    hands = type(whole.correlations)(*(part[::2, :, ::2] for part in whole.by_product()))
    seen = jaxcal.Observation(layout, whole.uvw[::2], whole.vis[::2, :, ::2], whole.weight[::2, :, ::2], hands)
    result = solve_survey(seen, simulation.known)
    error = abs(jaxcal.predict(whole, result.sky, result.screens) - whole.vis) ** 2
    assert np.mean((whole.weight * error)[1::2, :, ::2]) < 2
    # Gains are linear between channels, which a phase that falls as 1/ν is only roughly.
    assert error[:, :, 1::2].mean() < 0.01**2 * np.mean(abs(whole.vis) ** 2)


def test_the_catalogues_errors_cover_the_true_fluxes_and_positions():
    flux, position = [], []
    for seed in ({}, {"seed": 1}, {"seed": 2}):
        catalogue, truth = solved_survey(**seed).catalogue, survey(**seed).apparent.sources
        points = truth.select((truth.shape[:, 0] == 0) & np.char.startswith(truth.names, "faint"))
        index, offset = nearest(points, catalogue.sources)
        found = np.linalg.norm(offset, axis=1) < 2 * survey().truth.grid.cell
        index, true = index[found], points.flux_at(catalogue.sources.reference_frequency[:1])[0, found]
        flux += list((catalogue.sources.flux[index] - true) / catalogue.flux_error[index])
        position += list((offset[found] / catalogue.position_error[index]).ravel())
    assert len(flux) > 20
    for deviations in np.abs(flux), np.abs(position):
        assert 0.45 < np.mean(deviations < 1) < 0.9
        assert np.mean(deviations < 3) > 0.9


def tilted_phase(parameters, position, frequency):
    y, x = 2 * position.T
    phase = parameters @ jnp.stack([y**0, y, x, y * y, y * x, x * x])
    return phasor(phase[None] * (1.312e9 / frequency[:, None]))


def test_a_users_screen_takes_the_place_of_the_built_in_ones():
    simulation = survey(screens="ionosphere")
    screen = models.ScreenModel(tilted_phase, np.array([1, 0.3, 0.3, 0.1, 0.1, 0.1]))
    result = solve_survey(simulation.observation, simulation.known, screen=screen)
    assert_recovered(result, simulation)
    assert "sources" not in result.screens.terms
    observation = simulation.observation
    error = jaxcal.predict(observation, result.sky, result.screens) - observation.vis
    assert np.mean((observation.weight * abs(error) ** 2)[observation.weight > 0]) < 2


def test_polarisation_through_leaky_turning_feeds():
    simulation = polarised_survey()
    result = solve_survey(simulation.observation, simulation.known, stokes="IQUV")
    assert "leakage" in result.screens.terms
    assert result.diagnostics.chi2 < 1.5
    bright, sources = simulation.apparent.sources.select(slice(5)), result.catalogue.sources
    channels = simulation.observation.layout.frequency
    found, true = sources.select(nearest(bright, sources)[0]).stokes_at(channels), bright.stokes_at(channels)
    assert abs(true[..., 1:3] / true[..., :1]).max() > 0.1
    np.testing.assert_allclose(found[..., 1:] / found[..., :1], true[..., 1:] / true[..., :1], atol=0.01)


def test_a_beam_gives_the_fluxes_and_indices_above_it():
    changes = {"dish": 60.0, "bright": 12, "screens": "ionosphere"}  # half power lies inside the image
    simulation = survey(**changes)
    catalogue = solve_survey(simulation.observation, simulation.known, beam="gaussian").catalogue
    truth, frequency = simulation.truth.sources.select(slice(12)), catalogue.sources.reference_frequency[:1]
    index = nearest(truth, catalogue.sources)[0]
    inside = catalogue.beam[index] > 0.5
    assert inside.sum() >= 4 and catalogue.beam[index][inside].min() < 0.7
    flux, slope = catalogue.sources.flux / catalogue.beam, catalogue.sources.spectrum[:, 0] - catalogue.beam_index
    np.testing.assert_allclose(flux[index][inside], truth.flux_at(frequency)[0, inside], rtol=0.03)
    np.testing.assert_allclose(slope[index][inside], truth.spectrum[inside, 0], atol=0.1)


def test_a_stored_result_predicts_the_same_and_starts_another_solve(tmp_path):
    result, observation = solved_survey(), survey().observation
    jaxcal.save(result, tmp_path)
    loaded = jaxcal.load(tmp_path)
    assert loaded.screens.terms == result.screens.terms
    np.testing.assert_allclose(loaded.catalogue.flux_error, result.catalogue.flux_error, rtol=1e-6)
    before, after = (jaxcal.predict(observation, own.sky, own.screens) for own in (result, loaded))
    np.testing.assert_allclose(after, before, atol=1e-5)
    assert np.mean((observation.weight * abs(after - observation.vis) ** 2)[observation.weight > 0]) < 1.2
    again = jaxcal.solve(observation, start=loaded, cycles=2)
    assert again.diagnostics.chi2 < 1.5 < result.diagnostics.chi2_by_cycle[1]
    assert again.diagnostics.chi2_by_cycle[1] < result.diagnostics.chi2_by_cycle[1]


def test_a_solve_with_every_term_resumes_to_the_same_result(tmp_path):
    options = {"checkpoint": tmp_path / "state.h5", "checkpoint_seconds": 0, "resume": True}
    assert solve_survey(cycles=4, **options).status == jaxcal.Status.MAX_CYCLES
    np.testing.assert_array_equal(solve_survey(**options).model, solved_survey().model)


@pytest.mark.parametrize(("options", "screens"), [({}, False), ({"support": 3}, True), ({"terms": "screen"}, True)])
def test_a_field_far_smaller_than_the_primary_beam_has_screens_only_if_asked(options, screens):
    observation, known = survey().observation, survey().known
    observation = replace(observation, layout=replace(observation.layout, dish_diameter=np.full(24, 0.01)))
    forward = set_up(observation, known.grid, known, jaxcal.Options(**options), None, None, Job(spill_to_disk))[0]
    assert forward.modes[BY_TIME].constant.all() != screens
