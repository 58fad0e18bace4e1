"""Channels that are averaged as they are read."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from small import SURVEY, nearest, solve_survey, survey

import jaxcal
from jaxcal.data.binning import BinnedChannels, even_runs
from jaxcal.solver.data import averaging
from jaxcal.solver.settings import SETTINGS

FINE = {"channels": 64, "bandwidth": 8e7, "gaussians": 0.0, "halo": 0.0, "noise": 0.02, "ripple": 0.0, "faint": 5}


def with_gains(observation, by_channel):
    """Stokes I, times the gains (antenna, channel)."""
    layout = replace(observation.layout, products=("I",))
    vis = observation.vis * by_channel[layout.antenna1] * by_channel[layout.antenna2].conj()
    return jaxcal.Observation(layout, observation.uvw, vis, observation.weight)


def test_bins_stay_within_windows_and_gaps():
    frequency = 1e9 + 1e6 * np.r_[0:7, 7:12, 20:24]
    layout = replace(survey().observation.layout, frequency=frequency, window=np.r_[[0] * 7, [1] * 9])
    assert even_runs(layout).tolist() == [0, 7, 12, 16]
    binned = BinnedChannels.of(replace(survey().observation, layout=layout), 4)
    assert binned.edges.tolist() == [0, 3, 7, 9, 12, 16] and binned.layout.window.tolist() == [0, 0, 1, 1, 1]
    np.testing.assert_allclose(binned.layout.frequency, 1e9 + 1e6 * np.array([1, 4.5, 7.5, 10, 21.5]))
    np.testing.assert_allclose(binned.layout.channel_width, 1e6 * np.array([3, 4, 2, 3, 4]))


def test_flags_and_weights_do_not_move_a_bins_frequency():
    observation, rng = survey(**FINE).observation, np.random.default_rng(0)
    weight = rng.uniform(0.5, 1, observation.vis.shape) * (rng.random(observation.vis.shape) > 0.3)
    vis = (observation.layout.frequency + 0j) * (weight > 0) * (rng.random(weight.shape) > 0.1)
    binned = BinnedChannels.of(jaxcal.Observation(observation.layout, observation.uvw, vis, weight), 5)
    block = binned.read(1, 3)
    assert 0.5 < np.mean(block.weight > 0) < 1
    np.testing.assert_allclose(block.vis, binned.layout.frequency * (block.weight > 0), rtol=1e-12)


def test_the_field_the_band_and_the_gains_limit_the_averaging(caplog):
    caplog.set_level("INFO")
    observation, grid = survey(**FINE).observation, survey(**FINE).truth.grid
    longest, corner = np.hypot(*observation.uvw.T[:2]).max(), SURVEY["size"] * SURVEY["scale"] / np.sqrt(2)
    width = averaging.binned(observation, grid, 0.05).layout.channel_width.max()
    assert 0.025 < 1 - np.sinc(longest * corner * width / 299792458) < 0.05 and "the field" in caplog.messages[-1]
    assert len(averaging.binned(observation, grid, 0.3).counts) == SETTINGS.fewest_channels
    assert "the band" in caplog.messages[-1]

    delays = np.random.default_rng(0).normal(0, 2e-8, (SURVEY["antennas"], 1))
    delayed = with_gains(observation, np.exp(2j * np.pi * delays * observation.layout.frequency))
    assert averaging.binned(delayed, grid, 0.3) is None and "the gains" in caplog.messages[-1]


def test_hanning_smoothing_is_not_taken_for_gains():
    observation, grid = survey(**FINE | {"noise": 3.0}).observation, survey(**FINE).truth.grid
    smooth = (np.roll(observation.vis, 1, 2) + 2 * observation.vis + np.roll(observation.vis, -1, 2)) / 4
    assert averaging.binned(replace(observation, vis=smooth), grid, 0.3).counts.max() == 8


@cache
def solved():
    return solve_survey(survey(**FINE).observation, survey(**FINE).known, average=0.3, cycles=7)


def test_a_solve_of_averaged_channels_fits_every_channel():
    simulation, result = survey(**FINE), solved()
    observation, true = simulation.observation, simulation.apparent.sources
    assert result.settings["averaged_channels"] == 8 and len(result.diagnostics.frequency) == 8
    assert result.settings["unaveraged_chi2_ratio"] == pytest.approx(1, abs=0.05)
    residual = observation.vis - jaxcal.predict(observation, result.sky, result.screens)
    assert np.average(observation.weight * abs(residual) ** 2, weights=observation.weight > 0) < 1.05
    found = result.catalogue.sources
    np.testing.assert_allclose(found.flux[nearest(true, found)[0]][:5], true.flux[:5], rtol=0.02)
    assert jaxcal.as_model(observation.read(0, 1), result)[0].vis.shape[2] == 64


def test_a_bandpass_that_changes_within_the_bins_is_warned_of(caplog):
    observation = survey(**FINE).observation
    ripple = 1 + np.random.default_rng(0).normal(0, 0.02, (SURVEY["antennas"], 1)) * (-1.0) ** np.arange(64)
    averaging.checked(solved(), BinnedChannels.of(with_gains(observation, ripple), 8))
    assert "change within the 8 that were averaged" in caplog.text
