"""Sources drawn on pixels, against their analytic moments and images."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from jaxcal.data.grid import Grid
from jaxcal.data.result import Beam
from jaxcal.data.sky import Sky, Sources
from jaxcal.imaging.restoring import convolve, draw, exact, fit_beam, render

GRID = Grid((71, 80), 1e-5, (1.0, -0.5), (0.25, -3.0))
FWHM = np.sqrt(8 * np.log(2))
SIGMAS = [(0, 0), (0.01, 0), (0.3, 0.1), (0.69, 0.69), (0.9, 0.75), (4, 0), (0.2, 3), (1, 1), (4, 2)]


def sources_at(y, x, sigma=(0, 0), angle=0.6, flux=2.0, index=-0.7, **more):
    ra, dec = GRID.radec(np.atleast_1d(y), np.atleast_1d(x))
    one = np.ones(len(ra))
    shape = np.outer(one, [*(np.array(sigma) * FWHM * GRID.cell), angle])
    names = tuple(f"s{k}" for k in range(len(ra)))
    return Sources(names, ra, dec, flux * one, shape, (index * one)[:, None], one > 0, 1e9 * one, **more)


def covariance(sigma, angle=0.6):
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])  # east is −x
    return axes @ np.diag(np.square(sigma)) @ axes.T


@pytest.mark.parametrize("sigma", SIGMAS)
def test_flux_centroid_and_second_moments_are_kept(sigma):
    image, index = draw(sources_at(35.3, 41.5, sigma), GRID, 2e9)
    offsets = np.indices(GRID.shape).reshape(2, -1) - np.array([[35.3], [41.5]])
    share = image.ravel() / (2 * 2**-0.7)
    assert share.sum() == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(offsets @ share, 0, atol=1e-6)
    np.testing.assert_allclose(offsets * share @ offsets.T, covariance(sigma), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(index[image != 0], -0.7)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_a_smoothed_drawing_is_the_analytic_gaussian(sigma):
    errors = []
    for y, x in 35 + np.indices((4, 4)).reshape(2, -1).T / 4:
        smooth = ndimage.gaussian_filter(draw(sources_at(y, x, sigma), GRID, 1e9)[0], 1.3, truncate=8)
        total = covariance(sigma) + 1.3**2 * np.eye(2)
        offsets = np.moveaxis(np.indices(GRID.shape), 0, -1) - [y, x]
        true = np.exp(-((offsets @ np.linalg.inv(total)) * offsets).sum(-1) / 2) / np.pi / np.linalg.det(total) ** 0.5
        errors.append(np.linalg.norm(smooth - true) / np.linalg.norm(true))
    assert np.mean(np.square(errors)) < 1e-4
    assert max(errors) < (0.01 if max(sigma) > 0.2 else 0.011)  # a point on a corner is the limit of six taps


def test_a_centred_point_is_one_pixel_and_the_edge_keeps_the_flux_inside_it():
    image = draw(sources_at(10 + 5e-7, 20 - 5e-7), GRID, 1e9, flux=np.array([-3.0]))[0]
    assert np.count_nonzero(image) == 1
    assert image[10, 20] == -3
    assert draw(sources_at([-0.4, 70.3], [0.6, 78.5]), GRID, 1e9)[0].sum() == pytest.approx(4)
    assert not draw(sources_at([-0.6, 30], [5, 300]), GRID, 1e9)[0].any()
    assert not draw(sources_at(30, -300, (4, 2)), GRID, 1e9)[0].any()
    assert not draw(sources_at([], []), GRID, 1e9)[0].any()


def test_the_index_stays_between_those_of_sources_that_cancel():
    pair = sources_at([30.5, 30.5], [30.5, 30.5], flux=np.array([1, -1 + 1e-9]), index=np.array([-1.0, 0.5]))
    index = draw(pair, GRID, 1e9)[1]
    assert index.min() >= -1
    assert index.max() <= 0.5


@pytest.mark.parametrize("logarithmic", [True, False])
def test_the_index_is_the_slope_of_the_spectrum(logarithmic):
    source = replace(sources_at(3, 4), spectrum=np.array([[-0.7, 0.3, 0.1]]), logarithmic=np.array([logarithmic]))
    below, above = np.log(source.flux_at(1.4e9 * np.exp([-1e-5, 1e-5])))
    np.testing.assert_allclose(source.index_at(1.4e9), (above - below) / 2e-5, rtol=1e-6)


def test_components_replace_only_the_image_that_was_drawn_from_them():
    components, listed = sources_at([20.3, 40], [30.1, 50], (0.5, 0.2)), sources_at(5.5, 6.5)
    image, index = draw(components, GRID, 1.2e9)
    sky = Sky(image, GRID, index, 1.2e9, listed, components)
    for same in (sky, replace(sky, spectral_index=None), replace(sky, image=image.astype(np.float32))):
        found = exact(same)
        assert (found.image, found.spectral_index, found.components, len(found.sources)) == (None, None, None, 3)
        np.testing.assert_allclose(render(found), render(sky), atol=1e-12)
    for edited in (replace(sky, image=image * 1.001), replace(sky, spectral_index=index + 0.01)):
        found = exact(edited)
        assert found.image is edited.image
        assert (found.components, found.sources) == (None, listed)


def test_joined_sources_keep_their_spectra_and_polarisation():
    plain = replace(sources_at([1, 2], [3, 4]), spectrum=np.array([[-0.7, 0.2], [0.1, 0.3]]))
    turning = sources_at(5, 6, index=0, polarisation=np.array([[0.1, 0, -0.02]]), rotation_measure=np.array([2.0]))
    both, frequency = plain.join(turning), np.array([0.8e9, 1e9])
    angle = 2.0 * ((299792458 / frequency) ** 2 - 0.299792458**2)
    expected = np.stack([[2, 2], 0.2 * np.cos(2 * angle), 0.2 * np.sin(2 * angle), [-0.04, -0.04]], axis=-1)
    np.testing.assert_allclose(both.select([2]).stokes_at(frequency)[:, 0], expected, atol=1e-12)
    first = both.select(np.array([True, True, False]))
    assert first.names == plain.names
    np.testing.assert_array_equal(first.stokes_at(frequency), plain.stokes_at(frequency))
    assert not first.stokes_at(frequency)[..., 1:].any()
    assert len(both.select([])) == 0


def test_rounding_errors_do_not_change_the_pixels_of_a_point_half_way():
    below, above = (draw(sources_at(5.5 + error, 6.5 + error), GRID, 1e9)[0] for error in (-1e-8, 1e-8))
    np.testing.assert_allclose(below, above, atol=1e-6)


def test_the_beam_of_a_restored_point_is_the_restoring_beam():
    grid, beam = Grid((64, 48), 1e-5, (0.0, 0.0)), Beam(9e-5, 4e-5, 0.6)
    point = np.zeros(grid.shape)
    point[32, 24] = 1
    restored = convolve(point, beam, grid)
    assert restored[35, 22] > 2 * restored[35, 26]  # the major axis leans from north to east, which is left
    np.testing.assert_allclose(fit_beam(restored, grid), beam, rtol=1e-6)
