"""The image's minor cycle against an independent minimiser, what goes to the image, and a solve that needs one."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import ndimage, optimize
from small import SURVEY, extended_survey, set_up_survey, solve_survey, solved_survey, survey

import jaxcal
from jaxcal.imaging.restoring import render
from jaxcal.model.skies.components import Components
from jaxcal.solver.sky import layers, promotion
from jaxcal.solver.sky.deconvolution import Deconvolution, Momentum, Multipliers, deconvolve
from jaxcal.solver.state import Record

GRID = {"size": SURVEY["size"], "scale": SURVEY["scale"]}


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("terms", "level"), [(1, 0.0), (2, 50.0)], ids=["at-the-bounds", "spectral"])
def test_without_a_prior_the_minor_cycle_is_bounded_least_squares(terms, level):
    rng, side, padded = np.random.default_rng(0), 6, 10
    psfs = np.fft.irfft2(np.abs(np.fft.rfft2(rng.normal(size=(2, padded, padded)))) + 3)
    psfs /= psfs[:, 0, 0].sum()
    spectra, residual = np.array([[1, -0.5], [1, 1.3]])[:, :terms], rng.normal(0.5, 1, (1, terms, padded, padded))
    image, upper = np.full((1, terms, side, side), level), np.full((side, side), np.inf)
    upper[0] = np.inf if level else 0
    problem = Deconvolution(
        image, residual, psfs, spectra, np.full((1, terms), 1e6), upper, np.array(0.0), np.array(0.0)
    )
    start = Multipliers(0 * residual, np.zeros((9, side, side)))
    found = np.asarray(
        jax.jit(deconvolve, static_argnums=0)(300, problem, start, Momentum(np.array(0.0), 0 * image))[0]
    )

    y, x = np.indices((side, side)).reshape(2, -1)
    matrix = np.einsum("bs,bt,bij->sitj", spectra, spectra, psfs[:, y[:, None] - y, x[:, None] - x])
    root = np.linalg.cholesky(matrix.reshape(terms * side**2, -1)).T
    target = np.linalg.solve(root.T, residual[0, :, 2:-2, 2:-2].ravel())
    bounds = -level, np.tile(upper.ravel() + 1e-12, terms)
    assert (np.count_nonzero(found == 0) > side) == (level == 0)
    np.testing.assert_allclose(found.ravel() - level, optimize.lsq_linear(root, target, bounds, "bvls").x, atol=1e-4)


def gaussians(count, beams, flux=1.0):
    """In a row, a width apart."""
    width = beams * set_up_survey().data.sketch.resolution
    return Components.of(np.full(count, flux), width * (np.arange(count) - count / 2), np.zeros(count), width**2)


def test_an_object_of_many_gaussians_goes_to_the_image_with_its_flux():
    point = Components.of([5.0], [0.0], [3.0])
    sky, diffuse = layers.handed_over(set_up_survey(), gaussians(6, 6) + point, None)
    assert sky.flux.tolist() == [5.0]
    assert diffuse.terms[0, 0].sum() == pytest.approx(6, rel=0.02)
    assert diffuse.terms[0, 0].min() >= 0


def test_a_few_gaussians_go_to_the_image_only_if_they_are_large_and_bright():
    forward, bright = set_up_survey(), Components.of([100.0], [60.0], [60.0])
    assert layers.handed_over(forward, gaussians(1, 9), None)[1] is None
    assert layers.handed_over(forward, gaussians(3, 4) + bright, None)[1] is None
    assert layers.handed_over(forward, gaussians(6, 4) + bright, None)[1] is None
    assert layers.handed_over(forward, gaussians(3, 2), None)[1] is None
    assert layers.handed_over(forward, gaussians(1, 2), None, stuck=True)[1] is None  # it is fitted anew as points
    assert layers.handed_over(forward, gaussians(1, 4), None, stuck=True)[1] is not None
    assert layers.handed_over(forward, gaussians(2, 9) + bright, None)[1] is None
    assert layers.handed_over(forward, gaussians(2, 9), None)[1] is not None


def test_the_many_parts_of_a_compact_core_start_no_image_for_a_faint_gaussian_beside_them():
    forward, core, halo = set_up_survey(), gaussians(6, 0.5), gaussians(1, 4, 0.01)
    assert layers.handed_over(forward, core + halo, None)[1] is None
    assert layers.handed_over(forward, core + halo.scaled(1000), None)[1] is not None


def test_a_thin_gaussian_on_emission_goes_to_the_image_only_if_pixels_can_hold_it():
    forward = set_up_survey()
    diffuse = layers.handed_over(forward, gaussians(6, 4), None)[1]
    thin = Components.of([1.0], [0.0], [0.0], 0.8**2)
    assert len(layers.handed_over(forward, thin, diffuse, tolerance=0.5)[0]) == 0
    assert len(layers.handed_over(forward, thin, diffuse, tolerance=1e-3)[0]) == 1


def test_the_window_grows_beyond_an_edge_that_cuts_through_emission():
    forward = set_up_survey()
    diffuse = layers.handed_over(forward, gaussians(6, 4), None)[1]
    diffuse = replace(diffuse, terms=np.ones((1, 1, 64, 64)), grid=replace(diffuse.grid, shape=(64, 64), offset=(0, 0)))
    grown = layers.uncut(forward, diffuse, 1.0)
    assert grown.grid.shape == (128, 128)
    assert grown.terms.sum() == 64**2
    assert layers.uncut(forward, grown, 1.0) is grown
    assert layers.uncut(forward, diffuse, 100.0) is diffuse  # that is as bright as noise makes it


def test_a_lone_peak_of_the_image_becomes_a_point():
    forward = set_up_survey()
    diffuse = layers.handed_over(forward, gaussians(6, 4, 1e-3), None)[1]
    diffuse.terms[0, 0, 10, 12] += 1
    sky, left = promotion.sharp_peaks(forward.data.sketch, diffuse, gaussians(0, 1), 0.1)
    np.testing.assert_allclose(sky.pixels(diffuse.grid), [[10, 12]], atol=0.01)
    assert sky.flux[0] == pytest.approx(1, rel=0.01)
    assert sky.flux[0] + left.terms[0, 0].sum() == pytest.approx(diffuse.terms[0, 0].sum())


def test_a_faint_point_that_the_image_has_spread_is_found_with_its_whole_flux():
    forward = set_up_survey()
    sketch, diffuse = forward.data.sketch, layers.handed_over(forward, gaussians(6, 4, 1e4), None)[1]
    corner, bright = np.rint(diffuse.corner(sketch.grid)).astype(int), diffuse.terms[0, 0].copy()
    point = np.zeros(sketch.grid.shape)
    point[corner[0] + 10, corner[1] + 12] = 8  # in units of the noise
    spread = ndimage.gaussian_filter(point, sketch.main_lobe)
    is_found = 7.9  # above what the spread flux leaves of the peak
    diffuse.terms[0, 0] += spread[corner[0] :, corner[1] :][: len(bright), : len(bright)]
    psf = np.zeros(sketch.grid.shape)
    psf[len(psf) // 2, len(psf) // 2] = 2 * np.pi * 0.8**2
    psf, residual = (ndimage.gaussian_filter(own, 0.8) for own in (psf, 2 * np.pi * 0.8**2 * (point - spread)))

    def find(image):
        y, x = np.nonzero((image > is_found) & (image == ndimage.maximum_filter(image, 3)))
        return Components.of(image[y, x], *np.array(sketch.grid.lm(y, x)) / sketch.grid.cell)

    assert not len(find(residual))
    sky, left = promotion.blurred_points(sketch, diffuse, residual, psf, find, 10.0)
    np.testing.assert_allclose(sky.pixels(diffuse.grid), [[10, 12]], atol=0.01)  # and none on the bright object's rim
    assert sky.flux[0] == pytest.approx(8, rel=0.02)
    assert (left.terms[0, 0] - bright).sum() < 0.3 * 8
    np.testing.assert_array_equal(left.terms[0, 0, 25:], diffuse.terms[0, 0, 25:])


def test_gains_have_settled_once_the_fit_rests_whatever_is_expected_of_new_modes():
    def is_settled(*variance):
        return Record(variance=np.array(variance), plain=np.array(variance), pending=1e3).is_settled(1000)

    assert is_settled(2, 1.1, 1.09)
    assert not is_settled(2, 1.2, 1.09)
    assert not is_settled(2, 1.1, 1.5)


def test_cycles_that_fit_only_the_fitted_rows_better_are_setbacks():
    record = Record(variance=np.array([4, 2, 1.9, 1.8]), plain=np.array([4, 2, 3, 4.0]))
    assert record.setbacks == 2
    assert replace(record, plain=record.variance).setbacks == 0


def test_a_field_of_compact_sources_has_no_image():
    assert solved_survey().sky.diffuse is None


def test_a_remnant_is_solved_with_no_model():
    observation = extended_survey(remnant=0.3).observation
    held = np.random.default_rng(0).random(observation.weight.shape[:2]) < 0.1
    result = jaxcal.solve(replace(observation, weight=observation.weight * ~held[..., None]), **GRID)
    error = observation.weight * abs(jaxcal.predict(observation, result.sky, result.screens) - observation.vis) ** 2
    assert error[held].mean() < 4  # so few baselines leave gaps that hidden rows fall into
    assert error[~held].mean() < 1.6
    assert result.sky.diffuse.terms[0, 0].min() >= 0
    assert result.sky.diffuse.terms[0, 0].sum() == pytest.approx(0.3 + 0.049, rel=0.1)  # with the survey's halo
    assert result.model.sum() == pytest.approx(render(extended_survey(remnant=0.3).apparent).sum(), rel=0.01)


def test_a_model_of_only_faint_sources_neither_moves_nor_rescales_the_sky():
    whole, known = solved_survey().catalogue.sources, survey().known
    faint = replace(known, sources=known.sources.select(np.argsort(known.sources.flux)[:2]))
    found = solve_survey(known=faint).catalogue.sources
    first, second = found.flux.argmax(), whole.flux.argmax()
    assert found.flux[first] == pytest.approx(whole.flux[second], rel=0.05)
    assert np.hypot(found.ra[first] - whole.ra[second], found.dec[first] - whole.dec[second]) < SURVEY["scale"]
