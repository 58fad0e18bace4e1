"""Time and bandwidth smearing, against numerical integration; and the solver's test for it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from forward_case import case, dot
from handmade_results import make_diffuse, make_result
from small import nearest, set_up_survey, solve_survey, survey

import jaxcal
from jaxcal import metrics, verdict
from jaxcal.data.grid import tangent_axes
from jaxcal.data.pointings import Pointings
from jaxcal.data.smearing import Smearing
from jaxcal.io.results.solution import write_solution
from jaxcal.model.skies.components import EE, NN, POSITION, SIZE, Components
from jaxcal.simulate import simulate
from jaxcal.solver.finish import storing
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.sky import nodes, smearing
from jaxcal.solver.start import first_state
from jaxcal.solver.state import Record

LIGHT, TURNING = 299792458, 2 * np.pi / 86164.0905
WIDTH, SECONDS = 6e7, 400.0


def integrated(observation, ra, dec, hertz, seconds):
    """(time, baseline, channel, source): the mean fringe, which the correlator stops at each time's pointing."""
    layout, (places, weights) = observation.layout, np.polynomial.legendre.leggauss(20)
    baselines = observation.uvw @ tangent_axes(layout.phase_centre)
    towards = np.array([tangent_axes(own)[2] for own in zip(ra, dec, strict=True)])
    followed = np.array([tangent_axes(own)[2] for own in layout.aims.directions])[layout.aims.index]
    turned = (baselines[..., 0] + 1j * baselines[..., 1])[..., None] * np.exp(1j * TURNING * seconds * places / 2)
    moving = np.stack(np.broadcast_arrays(turned.real, turned.imag, baselines[..., 2:]), axis=-1)
    paths = np.einsum("tbix,tkx->tbki", moving, towards - followed[:, None])
    waves = (layout.frequency[:, None] + hertz * places / 2) / LIGHT
    means = np.exp(2j * np.pi * paths[:, :, None, :, :, None] * waves[:, None, None]) @ weights @ weights / 4
    shift = np.einsum("tbx,tx->tb", baselines, followed - tangent_axes(layout.phase_centre)[2])
    return means * np.exp(2j * np.pi * shift[..., None] * layout.frequency / LIGHT)[..., None]


def points(grid, pixels):
    one = np.ones(len(pixels))
    shapes, spectra = np.zeros((len(one), 3)), np.zeros((len(one), 1))
    return jaxcal.Sources(("",) * len(one), *grid.radec(*np.transpose(pixels)), one, shapes, spectra, one > 0, one)


def unit_gains(layout, grid, own):
    antennas = len(layout.antenna_names)
    ones, solved = np.ones((1, antennas, 1, 1, 1), complex), np.ones((1, antennas), bool)
    return jaxcal.Screens(ones, np.zeros((1, 2)), solved, layout.antenna_names, grid, 1, (1e9, 2e9), smearing=own)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("name", "hertz", "seconds", "accuracy"),
    [("stokes-i", WIDTH, 0, 1e-9), ("stokes-i", WIDTH, 30, 1e-5), ("not-closing", WIDTH, SECONDS, 1e-9)],
)
def test_a_prediction_equals_the_integral(name, hertz, seconds, accuracy):
    """About a centre that is neither the image's nor the data's. The model neglects that a track is curved."""
    own = case(name)
    grid = replace(own.grid, centre=np.add(own.grid.centre, 5e-4))
    aims = Pointings(("", ""), np.transpose(grid.radec([30, 50], [20, 41])), np.array([0, 1, 1, 0]))
    layout = replace(own.observation.layout, pointings=aims, channel_width=np.full(4, hertz / 2))
    observation, sources = replace(own.observation, layout=layout), points(grid, [[30, 20], [5.5, 60], [-400, 212.3]])
    screens = unit_gains(layout, grid, Smearing(2.0, 1.0, 0.0, seconds))
    found = jaxcal.predict(observation, jaxcal.Sky(grid=grid, sources=sources), screens, accuracy)
    expected = integrated(observation, sources.ra, sources.dec, hertz, seconds)
    assert abs(expected).min() < 0.1
    np.testing.assert_allclose(found, expected.sum(axis=-1), atol=10 * accuracy + TURNING * seconds / 2)


@pytest.mark.usefixtures("unoptimised")
def test_the_simulators_smearing_is_the_mean_of_finer_samples_and_is_predicted():
    layout = np.random.default_rng(0).normal(0, 1500, (4, 3))
    shared = {"preset": "field", "sky": "survey", "screens": "none", "layout": layout, "noise": 0.0, "flagged": 0.0}
    shared |= {"size": 640, "scale": 2e-5, "bright": 2, "faint": 2, "gaussians": 0.5, "bandwidth": 4e7}
    simulation = simulate(**shared, times=1, channels=1, interval=600.0, smearing=1.0)
    coarse, truth = simulation.observation, simulation.truth
    fine = simulate(**shared, times=25, channels=25, interval=24.0).observation
    assert (coarse.layout.integration, coarse.layout.channel_width.tolist()) == (600, [4e7])
    assert abs(coarse.vis[0, :, 0] - fine.vis[12, :, 12]).max() > 0.3
    np.testing.assert_allclose(coarse.vis[0, :, 0], fine.vis.mean(axis=(0, 2)), atol=2e-3)

    assert truth.sources.shape[:2, 0].any()
    screens = unit_gains(coarse.layout, truth.grid, Smearing(1.0, 1.0, 0.0, 0.0))
    np.testing.assert_allclose(jaxcal.predict(coarse, truth, screens), coarse.vis, atol=0.01)


def smeared_state(own, variance, seconds=8 * SECONDS):
    """Points are summed by a series where the noise allows, so its `variance` chooses the form."""
    stated = Smearing.of(own.observation.layout, np.ones(2))
    factors = np.array([8 * WIDTH / stated.channel_width, seconds / stated.integration])
    return replace(own.state, smearing=factors, noise=replace(own.state.noise, variance=variance))


@pytest.mark.usefixtures("unoptimised")
def test_the_solver_sums_the_predictions_sky_to_within_the_noise():
    own = case("stokes-i")
    data, exact = own.forward.data, smeared_state(own, 0.0)
    screens = storing.screens_of(own.forward, exact, own.options, np.zeros(4), False)
    expected = jaxcal.predict(own.observation, jaxcal.Sky(grid=own.grid, sources=own.sources), screens, 1e-10)
    used, residual = own.observation.weight > 0, own.residual(exact)[..., 0]
    np.testing.assert_allclose(residual[used], (own.observation.vis - expected)[used], atol=1e-6)
    assert abs(residual - own.residual(own.state)[..., 0]).max() > 0.05

    errors, count = [], np.count_nonzero(exact.sky.variance == 0)
    for variance in 10.0 ** np.arange(-9, 6):
        errors.append(np.mean(abs(own.residual(smeared_state(own, variance))[..., 0] - residual)[used] ** 2))
        assert errors[-1] / data.unit**2 < count * 2.0**2 * variance / (2 * data.samples)
    assert len(np.unique(errors)) > 3  # the sources passed from form to form


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("variance", [0.0, 1e-2, 1e6])
def test_the_solvers_gradient_equals_finite_differences(variance):
    """But for positions, where it lacks the change of the smearing; `as_model` has that too."""
    own = case("stokes-i")
    objective, state = own.objective(), smeared_state(own, variance)
    gradient = objective.gradient(objective.evaluate(state))
    step = Vector(*(getattr(own.direction(part), part) for part in Vector._fields))
    step.sky[:, POSITION] = 0
    moved = (replace(own.moved(step, length), smearing=state.smearing, noise=state.noise) for length in (1e-6, -1e-6))
    above, below = (objective.value(objective.evaluate(each)) for each in moved)
    assert dot(gradient, step) == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.usefixtures("unoptimised")
def test_an_image_is_smeared_through_its_nodes():
    own = case("stokes-i")
    data, state = own.forward.data, smeared_state(own, 0.0, 30)
    diffuse = replace(make_diffuse(own.grid, stokes=1, terms=1, nodes=1), index=0.0)
    diffuse = replace(diffuse, grid=replace(diffuse.grid, offset=(20.3, -15.0)))
    state = replace(first_state.blank(own.forward), diffuse=diffuse, smearing=state.smearing)
    pixels = points(diffuse.grid, np.indices(diffuse.grid.shape).reshape(2, -1).T)
    expected = integrated(own.observation, pixels.ra, pixels.dec, 8 * WIDTH, 30) @ diffuse.terms.ravel()
    screens = unit_gains(own.observation.layout, own.grid, Smearing.of(own.observation.layout, state.smearing))

    errors = []
    for sensitivity in (1.0, 1e12):  # which asks for more nodes
        state = nodes.with_nodes(own.forward, state, sensitivity)
        found = jaxcal.predict(own.observation, jaxcal.Sky(grid=own.grid, diffuse=state.diffuse), screens, 1e-8)
        errors.append(abs(found - expected).max() / abs(expected).max())
    assert errors[0] > 4 * errors[1] and errors[1] < 1e-3
    used = own.observation.weight > 0
    model = own.observation.vis - own.residual(state)[..., 0]
    np.testing.assert_allclose(model[used], data.unit * found[used], atol=1e-6 * data.unit)


@cache
def stated_widths():
    observation = survey().observation
    layout = replace(observation.layout, channel_width=np.full(4, 4e7), integration=SECONDS)
    return set_up_survey(replace(observation, layout=layout))


def as_fitted(forward, factors, true_variance):
    """A state with no smearing, whose Gaussians have taken up that of the data. `true_variance` is in pixels²."""
    rng, state = np.random.default_rng(0), first_state.blank(forward)
    sky = Components.of(np.geomspace(1, 0.01, 16), *rng.uniform(-90, 90, (2, 16)), true_variance + 1e-9)
    sketch = forward.data.sketch
    wanted = sketch.smeared(forward.averaging(np.array(factors, float))).amplitudes(sky).clip(1e-3)
    basis = sketch.factors[[0, *range(EE, NN + 1)]].real.T
    fits = np.array([np.linalg.lstsq(basis * own[:, None], np.log(own) * own)[0] for own in wanted])
    sky = sky.changed(SIZE, fits[:, 1:]).scaled(np.exp(fits[:, 0]))
    return replace(state, sky=sky, slope=np.zeros((16, 8)), record=Record(variance=np.ones(1)))


@pytest.mark.parametrize("factors", [(1, 1), (1, 0), (0, 1), (2.6, 1), (0.6, 0.6), (0, 0)])
def test_the_factors_follow_from_the_sizes_of_sources(factors):
    forward = stated_widths()
    true_variance = np.where(np.arange(16) % 3 == 0, np.geomspace(0.05, 2, 16), 0)
    state = as_fitted(forward, factors, true_variance)
    for _cycle in range(3):
        state = smearing.revised(forward, state, state, 1e10)
    np.testing.assert_allclose(state.smearing, factors, rtol=0.1)
    if set(factors) <= {0, 1}:
        assert state.smearing.tolist() == list(factors)
        np.testing.assert_allclose(state.sky.variance, true_variance, rtol=0.1, atol=0.02)
        np.testing.assert_allclose(state.sky.flux, np.geomspace(1, 0.01, 16), rtol=0.01)


@pytest.mark.parametrize("variance", np.geomspace(0.01, 3, 6))
def test_a_sky_without_points_is_not_taken_for_a_smeared_one(variance):
    forward = stated_widths()
    state = as_fitted(forward, (0, 0), variance)
    assert not smearing.revised(forward, state, state, 1e10).smearing.any()


def test_a_common_blur_can_explain_sources_that_are_too_wide_but_not_those_that_are_too_narrow():
    sizes, covariances = np.tile([4.0, 0, 1], (16, 1)), np.tile(0.01 * np.eye(3), (16, 1, 1))
    of_points, wide, narrow = (smearing._log_likelihood_of_blur(sign * sizes, covariances, 1.0) for sign in (0, 1, -1))
    assert wide == pytest.approx(of_points)
    assert narrow < of_points - 100


def test_a_solve_finds_the_smearing_and_catalogues_points_as_points():
    simulation = survey(smearing=0.25, gaussians=0.0, halo=0.0)
    result = solve_survey(simulation.observation, simulation.known)
    assert result.screens.smearing == Smearing(1.0, 1.0, 4e7, 150.0) and result.settings["smearing"]
    assert "over 1 times the channel width of 40 MHz" in verdict.describe(result)
    assert result.diagnostics.chi2_plain < 1.1
    true, found = simulation.apparent.sources, result.catalogue.sources
    found = found.select(nearest(true, found)[0])
    assert np.median(found.shape[:, 0]) == 0 and found.shape[:, 0].max() < 0.15 * result.beam.major
    np.testing.assert_allclose(found.flux, true.flux, rtol=0.02, atol=1e-4)

    some = simulation.observation.read(0, 1)
    unsmeared = replace(result.screens, smearing=None)
    assert metrics.residual_norm(some, result.sky, result.screens) < 0.1 * metrics.residual_norm(
        some, result.sky, unsmeared
    )


def test_smearing_is_stored(tmp_path):
    result = make_result()
    own = Smearing(2.5, 0.0, 1e6, 8.0)
    write_solution(tmp_path / "solution.h5", replace(result, screens=replace(result.screens, smearing=own)))
    assert jaxcal.load(tmp_path).screens.smearing == own
