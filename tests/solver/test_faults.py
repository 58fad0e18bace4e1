"""Faults of the model and of the data, each with the default solver's right answer and its warning."""

from dataclasses import replace

import numpy as np
import pytest
from small import score, set_up_survey, solve_survey, solved_survey, survey, with_correlations

import jaxcal
from jaxcal import verdict
from jaxcal.imaging.restoring import render
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.solver import schedule
from jaxcal.solver.gains.rescue import nearest_good, rescued
from jaxcal.solver.schedule import Solver
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.start.signal import with_signal
from jaxcal.solver.steps import objective as steps


def scaled(known, factor):
    return replace(known, sources=replace(known.sources, flux=known.sources.flux * factor))


def false_pixels():
    known = survey().known
    image = np.zeros(known.grid.shape)
    image[95, 3:33:6] = 0.01
    return survey(), replace(known, image=image)


def overstated_inside():
    return survey(), scaled(survey().known, np.array([1, 1, 1, 30, 1]))


def overstated_beyond():
    simulation = survey(outside=1)
    return simulation, scaled(simulation.known, np.array([1, 1, 1, 1, 1, 100]))


def cleaned():
    """As CLEAN leaves poorly calibrated data: the sources too faint and spread out, among artefacts of both signs."""
    known, rng = survey().known, np.random.default_rng(0)
    image = render(known)
    image = 0.6 * image + 0.1 * (np.roll(image, 1, 0) + np.roll(image, -1, 1)) - 0.05 * np.roll(image, 3, 0)
    image[abs(image) < 1e-3] = 0
    image[tuple(rng.integers(0, len(image), (2, 150)))] += rng.normal(0, 4e-3, 150)
    return survey(), jaxcal.Sky(image, known.grid)


@pytest.mark.parametrize("fault", [false_pixels, overstated_inside, overstated_beyond, cleaned])
def test_a_poor_model_does_not_move_the_flux_scale(fault):
    simulation, known = fault()
    result = solve_survey(simulation.observation, known, cycles=15)
    found = score(result, simulation)
    assert result.settings["flux_scale"] == "data"
    assert found.known_ratio == pytest.approx(1, abs=0.03)
    assert found.snr > 20


@pytest.mark.parametrize(("factor", "anchor", "ratio"), [(1.5, None, 1), (1.5, "model", 1.5), (10, "data", 1)])
def test_the_flux_scale_can_be_chosen(factor, anchor, ratio):
    result = solve_survey(known=scaled(survey(flux_error=0.0).known, factor), flux_scale=anchor, cycles=5)
    assert score(result).known_ratio == pytest.approx(ratio, rel=0.02)
    assert result.diagnostics.model_ratio == pytest.approx(1 / factor, rel=0.02)
    assert any("times as bright in the data" in warning for warning in result.diagnostics.warnings)


def with_hands(change):
    """The survey's data after `change(vis, weight, baselines of antenna 3)`, read as rows."""
    observation = survey().observation
    layout, (vis, weight) = observation.layout, (part.copy() for part in observation.by_product())
    change(vis, weight, (layout.antenna1 == 3) | (layout.antenna2 == 3))
    times, baselines, _ = layout.shape
    return jaxcal.Observation.from_rows(
        time=np.repeat(layout.time, baselines),
        antenna1=np.tile(layout.antenna1, times),
        antenna2=np.tile(layout.antenna2, times),
        uvw=observation.uvw.reshape(-1, 3),
        vis=vis.reshape(-1, *vis.shape[2:]),
        weight=weight.reshape(-1, *vis.shape[2:]),
        **{name: getattr(layout, name) for name in ("frequency", "phase_centre", "antenna_names", "products")},
    )


def noise(like, rms):
    return np.random.default_rng(0).normal(0, rms / 2**0.5, (*like.shape, 2)) @ [1, 1j]


def solved_with_one_warning(change, words):
    result = solve_survey(with_hands(change))
    found = score(result)
    assert found.snr > score(solved_survey()).snr - 4
    assert found.known_ratio == pytest.approx(1, abs=0.02)
    (warning,) = result.diagnostics.warnings
    assert words in warning
    return result


def test_clean_data_draw_no_warning():
    result = solved_survey()
    assert (result.diagnostics.warnings, verdict.grade(result)) == ((), "good")
    assert result.diagnostics.thermal == pytest.approx(1, abs=0.05)
    assert result.residual.std() == pytest.approx(result.diagnostics.thermal_image, rel=0.25)
    assert result.diagnostics.chi2_plain == pytest.approx(1, abs=0.15)


def test_a_noisy_antenna_costs_only_its_own_data():
    def change(vis, _, own):
        vis[:, own] += noise(vis[:, own], 0.3)

    name = survey().observation.layout.antenna_names[3]
    assert solved_with_one_warning(change, "far noisier").diagnostics.noisy == (f"antenna {name}",)


def test_a_noisy_channel_costs_only_its_own_data():
    def change(vis, *_):
        vis[:, :, 2] += noise(vis[:, :, 2], 0.3)

    assert solved_with_one_warning(change, "Channel 2 is at").diagnostics.noisy == ("channel 2",)


def test_a_noisy_time_is_named_and_moves_no_flux():
    def change(vis, *_):
        vis[5] += noise(vis[5], 0.3)

    result = solve_survey(with_hands(change))
    assert result.diagnostics.noisy == ("time 5",)
    assert result.diagnostics.chi2 == pytest.approx(1, abs=0.2)
    assert score(result).known_ratio == pytest.approx(1, abs=0.02)
    assert score(result).recovered > 0.8


def test_a_dead_antenna_is_unsolved():
    def change(vis, _, own):
        vis[:, own] = noise(vis[:, own], 2**0.5 * survey().scenario.noise)

    result = solved_with_one_warning(change, "No signal")
    assert result.diagnostics.unsolved == (survey().observation.layout.antenna_names[3],)
    assert (result.screens.solved == (np.arange(24) != 3)).all()


def test_a_time_off_the_source_is_left_out_and_moves_no_flux():
    def change(vis, *_):
        vis[0] = noise(vis[0], 2**0.5 * survey().scenario.noise)

    result = solved_with_one_warning(change, "No antenna has a signal at time 0.")
    assert (result.screens.solved.any(axis=1) == (np.arange(8) > 0)).all()


def test_a_time_partly_off_the_source_moves_no_flux():
    def change(vis, *_):
        vis[0] *= 0.4

    result = solve_survey(with_hands(change))
    assert result.screens.solved.all()
    assert score(result).known_ratio == pytest.approx(1, abs=0.02)


def test_an_antenna_whose_data_hold_more_than_noise_is_not_called_dead():
    data, gains = set_up_survey().data, np.ones((8, 24), complex)
    gains[:, 3] = 0.01  # as a poor model can leave them
    assert with_signal(data, gains, np.full(gains.shape, 100.0)).all()


def test_a_channel_of_zeros_is_left_out_and_counted():
    def change(vis, *_):
        vis[:, :, 1] = 0

    dropped = solved_with_one_warning(change, "exactly zero").diagnostics.dropped
    assert dropped == {"exactly zero": np.count_nonzero(survey().observation.weight[:, :, 1])}


def test_unflagged_nans_are_left_out_and_counted():
    def change(vis, weight, _):
        vis[tuple(np.argwhere(weight[..., 0])[::200][:37].T)] = np.nan

    assert solved_with_one_warning(change, "37 not finite").diagnostics.dropped == {"not finite": 37}


def test_interference_does_not_bend_the_gains():
    def change(vis, *_):
        vis[np.random.default_rng(0).random(vis.shape) < 0.01] *= 100

    result = solve_survey(with_hands(change))
    assert score(result).snr > score(solved_survey()).snr - 4
    assert result.diagnostics.chi2 < 1.3 < 100 < result.diagnostics.chi2_plain
    assert "a few samples are at fault" in result.diagnostics.warnings[0]


def test_units_of_flux_and_weight_change_nothing():
    def change(vis, weight, _):
        vis *= 2.0**-20
        weight *= 2.0**30

    result = solve_survey(with_hands(change), scaled(survey().known, 2.0**-20))
    np.testing.assert_allclose(result.model * 2.0**20, solved_survey().model, atol=1e-4)


def test_mirrored_uvw_are_not_called_good():
    observation = survey().observation
    result = solve_survey(replace(observation, uvw=-observation.uvw), cycles=6)
    assert "mirrored" in result.diagnostics.warnings[0]


def test_pure_noise_gives_an_empty_sky_and_unit_gains(caplog):
    def change(vis, *_):
        vis[:] = noise(vis, 1.0)

    result = solve_survey(with_hands(change), jaxcal.Sky(), terms="feeds")
    assert not result.model.any()
    np.testing.assert_allclose(result.screens.gains([5], [9], [1.3e9]), 1)
    assert "nothing to calibrate on" in caplog.text
    assert "nothing to calibrate on" in result.diagnostics.warnings[-1]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_listed_source_that_is_not_there_is_not_in_the_catalogue(sign):
    def change(vis, *_):
        vis[:] = sign * noise(vis, 1.0)

    known = survey().known
    result = solve_survey(with_hands(change), replace(known, sources=known.sources.select(slice(1))), terms="feeds")
    assert (len(result.catalogue.sources), verdict.grade(result)) == (0, "doubtful")


@pytest.mark.parametrize("length", [-1.0, np.nan], ids=["uphill", "nan"])
def test_a_failed_line_search_is_not_convergence(monkeypatch, length):
    monkeypatch.setattr(steps, "SETTINGS", replace(steps.SETTINGS, lengths=(length,)))
    result = solve_survey()
    assert (result.status, verdict.grade(result)) == (jaxcal.Status.STALLED, "doubtful")


def test_a_last_cycle_that_spoils_the_fit_is_not_returned(monkeypatch):
    before, recorded = solve_survey(cycles=2), Solver.recorded

    def spoilt(solver, at, *others):
        if len(at.state.record.variance) == 2:
            at = solver.forward.evaluate(replace(at.state, sky=at.state.sky.scaled(0.3)), None)
        return recorded(solver, at, *others)

    monkeypatch.setattr(Solver, "recorded", spoilt)
    result = solve_survey(cycles=3)
    assert result.diagnostics.chi2_by_cycle[2] > 2 * result.diagnostics.chi2_by_cycle[1]
    np.testing.assert_allclose(result.model, before.model, atol=1e-6)
    assert result.diagnostics.chi2 == pytest.approx(before.diagnostics.chi2, rel=1e-3)


def test_the_way_back_from_a_spoilt_cycle_is_not_convergence(monkeypatch):
    recorded = Solver.recorded

    def spoilt(solver, at, *others):
        if len(at.state.record.variance) == 3:
            sky, slope = at.state.sky, at.state.slope
            kept = sky.flux > 0.3 * sky.flux.max()
            at = solver.forward.evaluate(replace(at.state, sky=sky[kept], slope=slope[kept]), None)
        return recorded(solver, at, *others)

    monkeypatch.setattr(Solver, "recorded", spoilt)
    result = solve_survey()
    assert result.diagnostics.chi2_by_cycle[3] > 10 * result.diagnostics.chi2_by_cycle[2]
    assert result.status == jaxcal.Status.CONVERGED
    assert result.diagnostics.chi2 < 1.2
    assert result.diagnostics.chi2_held < 2


def test_a_phase_caught_on_the_wrong_side_is_freed_within_three_cycles(monkeypatch):
    revised, simulation = Solver.revised, survey(outside=2)

    def caught(solver, at):
        if len(at.state.record.variance) == 5:
            modes, series, values = solver.forward.modes[BY_TIME], at.state.by_time, at.state.by_time.values.copy()
            own = np.flatnonzero(~modes.constant & (modes.part == 1))
            values[0, 3, own[np.square(values[..., own]).sum(axis=(0, 1)).argmax()]] += np.pi
            at = solver.forward.evaluate(replace(at.state, by_time=replace(series, values=values)), None)
        return revised(solver, at)

    monkeypatch.setattr(Solver, "revised", caught)
    observation = simulation.observation
    result = solve_survey(observation, simulation.known, cycles=8)
    misfit = observation.weight * abs(jaxcal.predict(observation, result.sky, result.screens) - observation.vis) ** 2
    assert result.settings["cycles"] == 8
    assert misfit[0, (observation.layout.antenna1 == 3) | (observation.layout.antenna2 == 3)].mean() < 2


def test_interference_in_one_interval_is_not_taken_for_a_wrong_screen(monkeypatch):
    observation, rng = survey().observation, np.random.default_rng(0)
    vis, weight = observation.by_product()
    hit = (observation.layout.antenna1 == 3) | (observation.layout.antenna2 == 3)
    vis = vis.copy()
    noise = rng.normal(size=(2, *vis[2, hit].shape)) / np.sqrt(weight[weight > 0].mean())
    vis[2, hit] += 30 * (noise[0] + 1j * noise[1])
    highest, trials = [], []

    def watched(forward, at, robust):
        with monkeypatch.context() as inside:
            evaluate = type(forward).evaluate
            inside.setattr(type(forward), "evaluate", lambda *given: trials.append(None) or evaluate(*given))
            at, weighting = rescued(forward, at, robust)
        highest.append(weighting.standing_out.max())
        return at, weighting

    monkeypatch.setattr(schedule, "rescued", watched)
    solve_survey(with_correlations(observation, vis))
    assert highest[-1] > SETTINGS.very_noisy
    assert not trials


def test_the_nearest_good_interval_lies_in_the_same_run():
    rng = np.random.default_rng(0)
    good, tied = rng.random((30, 20)) < 0.3, np.r_[False, rng.random(29) < 0.8]
    run = np.cumsum(~tied)
    for (interval, antenna), found in np.ndenumerate(nearest_good(good, tied)):
        others = np.flatnonzero(good[:, antenna] & (run == run[interval]))
        assert found == min(others, key=lambda other: abs(other - interval), default=interval)


@pytest.mark.parametrize("seed", [0, 5])
def test_gains_that_pass_through_nulls_towards_a_source_beyond_the_image_are_followed(seed):
    simulation = survey(outside=1, seed=seed)
    observation = simulation.observation
    result = solve_survey(observation, simulation.known, cycles=15)
    misfit = observation.weight * abs(jaxcal.predict(observation, result.sky, result.screens) - observation.vis) ** 2
    layout, antennas = observation.layout, np.arange(len(observation.layout.antenna_names))[:, None]
    has = (layout.antenna1 == antennas) | (layout.antenna2 == antennas)
    assert (misfit.mean(axis=2) @ has.T / has.sum(axis=1)).max() < 2  # in every interval, for every antenna
