"""Grids that are absurd for the data are refused before any work."""

from dataclasses import replace

import numpy as np
import pytest
from commands import run
from small import survey

import jaxcal
from jaxcal.imaging.checks import choose_grid

OBSERVATION = survey().observation
ARCSEC = np.radians(1 / 3600)


def with_one_long_baseline():
    uvw = OBSERVATION.uvw.copy()
    uvw[:, 0] = 3e6
    return replace(OBSERVATION, uvw=uvw)


@pytest.mark.parametrize("method", ["fast", "pixel", "paper"])
@pytest.mark.parametrize(
    ("observation", "size", "scale", "cause"),
    [
        (OBSERVATION, 64, 600 * ARCSEC, "far too coarse.*--scale of about"),
        (OBSERVATION, 128, 0.005 * ARCSEC, "resolve nothing finer"),
        (with_one_long_baseline(), 2048, 5 * ARCSEC, "w-term.*--uv-range"),
    ],
)
def test_a_slip_of_the_unit_is_refused(method, observation, size, scale, cause):
    with pytest.raises(jaxcal.InputError):  # or the solve below would take very long
        choose_grid(observation, jaxcal.Sky(), jaxcal.Options(size=size, scale=scale))
    with pytest.raises(jaxcal.InputError, match=cause):
        jaxcal.solve(observation, method=method, size=size, scale=scale)


def test_a_models_grid_may_be_tiny_but_not_coarse():
    def sky(cell):
        return jaxcal.Sky(np.ones((4, 4)), jaxcal.Grid((4, 4), cell * ARCSEC, OBSERVATION.layout.phase_centre))

    assert choose_grid(OBSERVATION, sky(0.01), jaxcal.Options()) == sky(0.01).grid
    with pytest.raises(jaxcal.InputError, match="the model's pixels of 50amin"):
        choose_grid(OBSERVATION, sky(3000), jaxcal.Options())


@pytest.mark.parametrize(("arcseconds", "warns"), [(5, False), (20, False), (100, True)])
def test_pixels_that_miss_most_fringes_draw_a_warning(caplog, arcseconds, warns):
    choose_grid(OBSERVATION, jaxcal.Sky(), jaxcal.Options(size=64, scale=arcseconds * ARCSEC))
    assert ("may be missed" in caplog.text) == warns


def test_flagged_baselines_and_times_do_not_count():
    observation = with_one_long_baseline()
    weight = observation.weight.copy()
    weight[:, 0] = weight[:5] = 0
    assert choose_grid(replace(observation, weight=weight), jaxcal.Sky(), jaxcal.Options(size=2048, scale=5 * ARCSEC))


@pytest.mark.parametrize("scale", ["5amin", "0.1asec"])
def test_real_vlbi_data(real_data, tmp_path, capsys, scale):
    assert run("solve", real_data / "real/mojave.uvfits", "--scale", scale, "--out", tmp_path / "out") == 2
    assert "--scale of about 0.2" in capsys.readouterr().err
