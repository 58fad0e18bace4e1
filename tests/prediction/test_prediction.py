from dataclasses import replace

import numpy as np
import pytest

import jaxcal
from jaxcal.data.observation import SPEED_OF_LIGHT

CENTRE, FREQUENCY = (1.0, -0.6), np.array([1.0e9, 1.5e9])


@pytest.fixture(scope="module")
def observation():
    """UVW that does not close, an autocorrelation, a swapped pair and a flagged row."""
    first, second = np.array([0, 0, 1, 3, 2, 1]), np.array([0, 1, 2, 1, 3, 4])
    uvw = np.random.default_rng(0).normal(size=(6, 3)) * 300 * (first != second)[:, None]
    rows = {"time": np.zeros(6), "antenna1": first, "antenna2": second, "uvw": uvw, "vis": np.ones((6, 2))}
    flag = np.arange(6)[:, None] == 2
    return jaxcal.Observation.from_rows(**rows, frequency=FREQUENCY, flag=flag, phase_centre=CENTRE)


def direct(observation, ra, dec, flux):
    """By spherical trigonometry about the phase centre."""
    ra0, dec0 = CENTRE
    l = np.cos(dec) * np.sin(ra - ra0)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    delay = observation.uvw @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / SPEED_OF_LIGHT
    return (flux * np.exp(2j * np.pi * delay[:, :, None] * FREQUENCY[:, None])).sum(axis=-1)


def test_an_image_about_another_centre_with_spectra(observation):
    rng, grid = np.random.default_rng(1), jaxcal.Grid((12, 9), 1e-4, (1.002, -0.601))
    image, index = rng.random(grid.shape), rng.uniform(-1, 0, grid.shape)
    flux = image.ravel() * (FREQUENCY[:, None] / 1.2e9) ** index.ravel()
    expected = direct(observation, *grid.radec(*np.indices(grid.shape).reshape(2, -1)), flux)
    found = jaxcal.predict(observation, jaxcal.Sky(image, grid, index, 1.2e9), accuracy=1e-7)
    np.testing.assert_allclose(found, expected, atol=1e-6 * image.sum())


def test_a_gaussian_equals_its_finely_sampled_image(observation):
    major, minor, angle = 3e-4, 1e-4, 0.5
    grid = jaxcal.Grid((101, 101), 1.5e-5, CENTRE)
    y, x = np.indices(grid.shape).reshape(2, -1)
    north, east = (y - 50) * grid.cell, (50 - x) * grid.cell
    along, across = east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)
    profile = 0.5 ** ((2 * along / major) ** 2 + (2 * across / minor) ** 2)
    one, shape = np.ones(1), np.array([[major, minor, angle]])
    sources = jaxcal.Sources(("g",), CENTRE[0] * one, CENTRE[1] * one, one, shape, np.zeros((1, 0)), one > 0, one)
    expected = direct(observation, *grid.radec(y, x), profile / profile.sum())
    np.testing.assert_allclose(jaxcal.predict(observation, jaxcal.Sky(sources=sources)), expected, atol=1e-4)


def test_screens_go_by_antenna_name(observation):
    grid, image = jaxcal.Grid((8, 8), 1e-4, CENTRE), np.zeros((8, 8))
    image[1, 6] = 2
    coefficients = np.random.default_rng(2).normal(size=(1, 5, 2, 3, 3, 2)) @ [1, 1j]
    screens = jaxcal.Screens(coefficients, np.zeros((1, 2)), np.ones((1, 5), bool), tuple("43210"), grid, 2, (1e9, 2e9))
    gains, layout = screens.gains([1], [6], FREQUENCY)[0, :, ::-1, 0].T, observation.layout
    expected = direct(observation, *grid.radec([1], [6]), 2) * gains[layout.antenna1] * gains[layout.antenna2].conj()
    found = jaxcal.predict(observation, jaxcal.Sky(image, grid), screens, 1e-7)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(jaxcal.InputError, match="no screen for antenna '4'"):
        jaxcal.predict(observation, jaxcal.Sky(image, grid), replace(screens, antenna_names=tuple("x3210")))
