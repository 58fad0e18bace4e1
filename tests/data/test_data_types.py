import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from astropy.coordinates import angular_separation
from astropy.wcs import WCS
from handmade_results import START, make_result

from jaxcal.data.grid import Grid, direction_cosines, n_minus_one
from jaxcal.data.screens import frequency_basis
from jaxcal.errors import InputError


@pytest.mark.parametrize("seed", range(8))
def test_grid_agrees_with_astropy(seed):
    rng = np.random.default_rng(seed)
    (ny, nx), offset, cell = rng.integers(5, 90, 2), rng.normal(0, 9, 2), 10 ** rng.uniform(-6, -2.3)
    grid = Grid((ny, nx), cell, (rng.uniform(0, 6.28), rng.uniform(-1.57, 1.57)), offset)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---SIN", "DEC--SIN"], np.degrees(grid.centre)
    wcs.wcs.cdelt, wcs.wcs.crpix = np.degrees([-cell, cell]), offset[::-1] + np.array([nx, ny]) // 2 + 1
    y, x = rng.uniform(0, [ny, nx], (20, 2)).T
    ra, dec = np.radians(wcs.all_pix2world(x, y, 0))
    assert angular_separation(ra, dec, *grid.radec(y, x)).max() < 1e-4 * cell
    np.testing.assert_allclose(grid.pixel(ra, dec), (y, x), atol=1e-4)


def test_direction_cosines_point_east_north_and_away():
    lmn = direction_cosines([0.1, 0, np.pi], [0, 0.1, 0], (0, 0))
    sin, cos = np.sin(0.1), np.cos(0.1)
    np.testing.assert_allclose(lmn, [[sin, 0, cos], [0, sin, cos], [0, 0, -1]], atol=1e-15)


def test_n_minus_one_keeps_its_digits_near_the_centre():
    np.testing.assert_allclose(n_minus_one([1e-10, 0.6, 2], 0), [-5e-21, -0.2, -1], rtol=1e-14)


def test_grids_from_arrays_are_hashable():
    assert {Grid(np.array([4, 6]), np.float64(0.1), np.zeros(2))} == {Grid((4, 6), 0.1, (0, 0))}


@pytest.mark.parametrize(("shape", "cell"), [((0, 4), 0.1), ((4,), 0.1), ((4, 4), 2.5), ((4, 4), np.nan)])
def test_impossible_grids_are_refused(shape, cell):
    with pytest.raises(InputError):
        Grid(shape, cell, (0, 0))


def test_both_kinds_of_spectrum():
    flux = make_result().sky.sources.flux_at(np.array([1.4e9, 1.4e10]))
    np.testing.assert_allclose(flux, [[2.5, 0.5], [2.5 * 10 ** (-0.7 + 0.1), 0.5 + 0.2 * 9]])


def test_gains_are_the_stated_sum():
    screens = make_result(terms=3).screens
    y, x, scaled = 7.5, 41.0, 0.5
    legendre = [1, scaled, (3 * scaled**2 - 1) / 2]
    expected = sum(
        screens.coefficients[:, :, n, j + 1, k + 1]
        * legendre[n]
        * np.exp(2j * np.pi * (j * (y - 20) / 40 + k * (x - 24) / 48) / 2)
        for n, j, k in itertools.product(range(3), (-1, 0, 1), (-1, 0, 1))
    )
    np.testing.assert_allclose(screens.gains(y, x, 1.45e9)[:, 0, :, 0], expected)
    np.testing.assert_allclose(screens.gains(y + 80, x - 96, 1.45e9)[:, 0, :, 0], expected)


def test_frequency_basis_holds_its_edges_and_survives_one_channel():
    np.testing.assert_array_equal(frequency_basis(2, (1, 3), np.array([0, 2, 9])), [[1, -1], [1, 0], [1, 1]])
    np.testing.assert_array_equal(frequency_basis(2, (1, 1), np.array([5])), [[1, 0]])


def test_each_time_takes_its_own_or_the_nearest_interval():
    screens = make_result().screens
    time = START + 600 * np.array([-9, 4, 4.4, 4.6, 5, 6, 7, 8, 99])
    np.testing.assert_array_equal(screens.interval_of(time), [0, 0, 0, 1, 1, 2, 2, 3, 3])
    assert not replace(screens, intervals=screens.intervals[:1]).interval_of(time).any()


def test_skies_and_screens_pass_through_jit():
    result = make_result()
    sky, screens = jax.jit(lambda *trees: trees)(result.sky, result.screens)
    assert (sky.grid, sky.sources.names, screens.band) == (screens.grid, ("Cyg A, east", "blob"), (1.3e9, 1.5e9))
    np.testing.assert_array_equal(screens.coefficients, result.screens.coefficients)
