"""The start of a large observation from some of its solution intervals."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from small import score, set_up_survey, solve_survey, survey

import jaxcal
from jaxcal.data.pointings import Pointings
from jaxcal.data.some_times import SomeTimes
from jaxcal.io.scratch import spill_to_disk
from jaxcal.solver.data.dataset import Axes, Dataset
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.start import preview
from jaxcal.solver.start.preview import Preview

LONG = {"times": 60, "interval": 80.0}


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(Dataset, "is_large", True)
    monkeypatch.setattr(preview, "SETTINGS", replace(SETTINGS, preview_intervals=4))


def test_some_times_are_those_of_the_whole():
    whole, times = survey(**LONG).observation, np.array([1, 2, 3, 7, 20, 21, 59])
    block = SomeTimes(whole, times).read(1, 6)
    np.testing.assert_array_equal(block.layout.time, whole.layout.time[times[1:6]])
    np.testing.assert_array_equal(block.uvw, whole.uvw[times[1:6]])
    for found, wanted in zip(block.by_product(), whole.by_product(), strict=True):
        np.testing.assert_array_equal(found, wanted[times[1:6]])


def test_small_data_have_no_preview():
    assert Preview.of(survey(**LONG).observation, set_up_survey(**LONG), spill_to_disk) is None


@pytest.mark.usefixtures("all_are_large")
def test_a_preview_takes_whole_intervals_that_have_data_from_every_pointing():
    observation = survey(**LONG).observation
    observation = replace(observation, weight=observation.weight * (np.arange(60) >= 12)[:, None, None])
    forward, layout = set_up_survey(observation, **LONG), observation.layout
    pointings = Pointings(("a", "b"), np.array([layout.phase_centre] * 2), np.arange(60) // 2 % 2)
    axes = Axes.plan(replace(layout, pointings=pointings), forward.data.found, 2, None)
    own = Preview.of(observation, replace(forward, data=replace(forward.data, axes=axes)), spill_to_disk)
    assert own.intervals.tolist() == [12, 13, 28, 29]
    np.testing.assert_array_equal(own.forward.data.axes.spans, axes.spans[own.intervals])


@pytest.mark.usefixtures("all_are_large")
def test_raw_data_with_an_antenna_that_the_preview_lacks_reach_the_noise_in_few_cycles(caplog):
    simulation = survey(**LONG, raw=True)
    observation, layout = simulation.observation, simulation.observation.layout
    absent = ((layout.antenna1 == 3) | (layout.antenna2 == 3)) & (np.arange(60) % 4 != 1)[:, None]
    vis, weight = observation.by_product()
    shown = replace(
        observation.correlations, vis=vis * ~absent[..., None, None], weight=weight * ~absent[..., None, None]
    )
    kept = ~absent[..., None]
    observation = replace(observation, vis=observation.vis * kept, weight=observation.weight * kept, correlations=shown)
    with caplog.at_level(logging.INFO, "jaxcal"):
        result = solve_survey(observation, simulation.known)
    assert "Starting with 8 of the 60 solution intervals" in caplog.text
    assert result.settings["cycles"] <= 6
    error = observation.weight * abs(jaxcal.predict(observation, result.sky, result.screens) - observation.vis) ** 2
    assert error.sum() / np.count_nonzero(observation.weight) < 1.05
    assert score(result, simulation).recovered > 0.9
    assert result.diagnostics.warnings == ()
