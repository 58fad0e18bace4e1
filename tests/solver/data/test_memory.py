"""The default solver's estimate of its memory, and its budget for the data."""

import logging
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small import survey

import jaxcal
from jaxcal.model.equation import Equation
from jaxcal.runtime import hardware
from jaxcal.solver.data import memory
from jaxcal.solver.data.dataset import Axes


@pytest.fixture
def plan(monkeypatch):
    """For 2000 times of the usual survey."""
    monkeypatch.setattr(memory, "peak_memory", lambda: 0.0)
    layout = replace(survey().observation.layout, time=np.arange(2000.0), scan=np.zeros(2000, int))
    axes = Axes(layout, np.arange(2001), np.arange(24), np.arange(len(layout.antenna1)))
    return lambda limit: memory.MemoryPlan(axes, survey().truth.grid, Equation(2), np.dtype(np.float32), limit, 0, 236)


def test_a_growing_model_is_announced_once_and_leaves_the_data_less_room(plan, caplog):
    caplog.set_level(logging.INFO, "jaxcal")
    own, cluster = plan(2e10), SimpleNamespace()
    first, room = own.announced, own.budget()
    own.review(cluster, memory.ModelSize(3))
    assert not caplog.messages
    for _ in range(2):
        own.review(cluster, memory.ModelSize(40))
    assert own.announced > 1.1 * first
    assert caplog.messages == [f"The model has grown. Estimated memory: {own.announced / 1e9:.2f} GB."]
    assert cluster.budget < room - (own.announced - first)


def test_a_peak_beyond_the_estimate_is_announced(plan, monkeypatch):
    own = plan(2e10)
    monkeypatch.setattr(memory, "peak_memory", lambda: 9e9)
    own.review(SimpleNamespace(), memory.ModelSize(3))
    assert 9e9 <= own.announced < 1.1 * 9e9


def test_too_many_intervals_for_the_limit_are_refused(plan):
    with pytest.raises(jaxcal.InputError, match="--solint"):
        plan(1e9)


def test_an_accelerators_budget_is_its_own_memory(plan, monkeypatch):
    monkeypatch.setattr(hardware, "current", lambda: hardware.ACCELERATOR)
    monkeypatch.setattr(hardware, "device_memory", lambda: 4e10)
    assert 3e10 < plan(4e9).budget() == plan(1e12).budget() < 4e10


def test_an_image_and_its_visibilities_raise_the_estimate(plan):
    own = plan(2e10)
    one_array = 2000 * 4 * 2 * 24**2 * 4
    assert own.peak(memory.ModelSize(pixels=512**2, shares=6)) > own.peak() + 9 * one_array + 512**2 * 400


def test_components_raise_the_estimate_but_take_no_room_from_the_data(plan):
    ample, crowded = plan(2e10), memory.ModelSize(components=3000)
    assert ample.peak(crowded) > ample.peak() + 3000 * 2048 * 16
    assert ample.budget(crowded) == ample.budget()
    tight = plan(ample.peak())
    assert tight.peak(crowded) <= tight.limit
