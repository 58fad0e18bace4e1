"""The grid that the uv coverage suggests."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.errors import InputError
from jaxcal.imaging.default_grid import format_angle, suggest_grid

ARCSECOND = np.radians(1 / 3600)


def baselines(*lengths, flag=False):
    """Channels at wavelengths of 2 m and 1 m."""
    count = len(lengths)
    return Observation.from_rows(
        time=np.arange(count),
        antenna1=[0] * count,
        antenna2=[1] * count,
        uvw=np.outer(lengths, [0.6, -0.8, 5]),
        frequency=[SPEED_OF_LIGHT / 2, SPEED_OF_LIGHT],
        vis=np.ones((count, 2)),
        flag=flag,
        phase_centre=(1.0, 0.5),
    )


def test_four_pixels_span_the_finest_unflagged_fringe():
    grid = suggest_grid(baselines(1100, 20000))  # fringes of 10.3″ to 375″
    assert (format_angle(grid.cell), grid.shape, grid.centre) == ("2.6asec", (320, 320), (1.0, 0.5))
    assert format_angle(suggest_grid(baselines(1000, 20000, flag=[False, True])).cell) == "5.2asec"
    assert format_angle(suggest_grid(baselines(1000, 20000, flag=[[False], [True]])).cell) == "52asec"


def test_given_values_are_kept():
    source = baselines(1000, 20000)
    assert suggest_grid(source, size=100).shape == (100, 100)
    grid = suggest_grid(source, scale=1.234 * ARCSECOND)
    assert (grid.cell, grid.shape) == (1.234 * ARCSECOND, (768, 768))


@pytest.mark.parametrize("seed", range(20))
def test_the_corners_stay_above_the_horizon(seed):
    lengths = 10 ** np.random.default_rng(seed).uniform(-1, 1 + seed / 2, 3)
    assert 128 <= suggest_grid(baselines(*lengths)).shape[0] <= 1024
    for given in ({}, {"size": 4096}, {"scale": 0.05}):
        assert np.hypot(*suggest_grid(baselines(*lengths), **given).lm(0, 0)) < 1


@pytest.mark.parametrize(
    ("diameter", "size", "said"),
    [
        (None, 320, ""),
        (2000, 320, ""),
        (400, 768, ""),
        (43.8, 2048, "3deg wide at half power, and about 80%"),
        (5, 320, "100%"),
    ],
)
def test_the_grid_covers_the_beam_or_says_what_is_left_out(caplog, diameter, size, said):
    source = baselines(1100, 20000)  # at 2 m, a dish of 400 m has a beam of 448 pixels, and one of 43.8 m of 4093
    source = replace(source, layout=replace(source.layout, dish_diameter=diameter and np.full(2, diameter)))
    with caplog.at_level(logging.INFO, "jaxcal"):
        assert suggest_grid(source).shape == (size, size)
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_refusals():
    with pytest.raises(InputError, match="past the horizon"):
        suggest_grid(baselines(10), size=1000, scale=0.01)
    with pytest.raises(InputError, match="no unflagged baseline"):
        suggest_grid(baselines(0, 0))
