"""The default solver's measurement equation and its derivatives, against direct sums and finite differences."""

import shutil
import subprocess
from dataclasses import replace

import jax
import numpy as np
import pytest
from forward_case import EQUATIONS, case, dot, simulated
from visibility_files import column

import jaxcal
from jaxcal.data.parallactic import feed_angles
from jaxcal.io.results.fits_image import write_image
from jaxcal.model.skies import components
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.solver.finish import storing
from jaxcal.solver.gains import gauge
from jaxcal.solver.misfit.forward import Vector

pytestmark = pytest.mark.usefixtures("unoptimised")

each_equation = pytest.mark.parametrize("name", EQUATIONS)


def direct_sum(observation, sources, jones, angle, circular):
    """Σ J_a R_a B R_bᴴ J_bᴴ · envelope · fringe, as (time, baseline, channel, 2, 2)."""
    layout, (ra, dec) = observation.layout, observation.layout.phase_centre
    l = np.cos(sources.dec) * np.sin(sources.ra - ra)
    m = np.sin(sources.dec) * np.cos(dec) - np.cos(sources.dec) * np.sin(dec) * np.cos(sources.ra - ra)
    u, v, w = np.moveaxis(observation.uvw[:, :, None] * layout.frequency[:, None] / 299792458, -1, 0)[..., None]
    major, minor, turn = sources.shape.T
    along, across = u * np.sin(turn) + v * np.cos(turn), u * np.cos(turn) - v * np.sin(turn)
    envelope = np.exp(-(np.pi**2) * ((major * along) ** 2 + (minor * across) ** 2) / (4 * np.log(2)))
    fringe = np.exp(2j * np.pi * (u * l + v * m + w * (np.sqrt(1 - l**2 - m**2) - 1)))
    i, q, u, v = np.moveaxis(sources.stokes_at(layout.frequency), -1, 0)
    cos, sin = np.cos(angle), np.sin(angle)
    if circular:
        sky, rotation = (
            [[i + v, q + 1j * u], [q - 1j * u, i - v]],
            [[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]],
        )
    else:
        sky, rotation = [[i + q, u + 1j * v], [u - 1j * v, i - q]], [[cos, sin], [-sin, cos]]
    seen = np.einsum("tcakpq,qrta->takcpr", jones, np.array(rotation))
    first, second = seen[:, layout.antenna1], seen[:, layout.antenna2].conj()
    return np.einsum("tbck,tbkcpq,qrck,tbkcsr->tbcps", envelope * fringe, first, np.array(sky), second)


@each_equation
def test_the_residual_and_the_prediction_equal_a_direct_sum(name):
    own, equation = case(name), EQUATIONS[name]
    observation, layout, four = own.observation, own.observation.layout, equation.feeds == 4
    assert (own.sources.shape[:, 0] > 0).any() and (own.sources.shape[:, 0] == 0).any()
    screens = storing.screens_of(own.forward, own.state, own.options, np.zeros(len(layout.frequency)), four)
    jones = screens.jones(*own.grid.pixel(own.sources.ra, own.sources.dec), layout.frequency)
    assert screens.form == {1: "scalar", 2: "diagonal", 4: "full"}[equation.feeds]
    expected = direct_sum(observation, own.sources, jones, feed_angles(layout) * four, equation.circular)

    sky = jaxcal.Sky(grid=own.grid, sources=own.sources)
    np.testing.assert_allclose(predict_coherencies(observation, sky, screens, 1e-10), expected, atol=1e-6)
    stokes_i = np.trace(expected, axis1=-2, axis2=-1) / 2
    np.testing.assert_allclose(jaxcal.predict(observation, sky, screens, 1e-10), stokes_i, atol=1e-6)

    vis, weight = observation.by_product()
    products = expected.reshape(*layout.shape, 4)[..., {1: [0], 2: [0, 3], 4: [0, 1, 2, 3]}[equation.feeds]]
    np.testing.assert_allclose(own.residual(own.state)[weight > 0], (vis - products)[weight > 0], atol=1e-6)


@pytest.mark.parametrize("part", Vector._fields)
@each_equation
def test_the_gradient_equals_finite_differences_of_the_objective(name, part):
    own = case(name)
    objective, step = own.objective(), own.direction(part)
    above, below = (objective.value(objective.evaluate(own.moved(step, length))) for length in (1e-6, -1e-6))
    slope = dot(objective.gradient(objective.evaluate(own.state)), step)
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("part", "joint"), [*((part, True) for part in Vector._fields), ("sky", False)])
@pytest.mark.parametrize("name", ["not-closing", "two-hands", "circular"])
def test_the_gauss_newton_product_equals_differences_of_the_gradient_at_zero_residual(name, part, joint):
    own = case(name, not joint)  # the matrix of the sources alone takes the gains towards each as fixed
    data, objective, step = own.forward.data, own.objective(), own.direction(part)
    fitted = own.forward.evaluate(own.state, None).fitted
    perfect = [batch._replace(vis=batch.vis - part.residual) for batch, part in data.rows(fitted)]
    forward = replace(
        own.forward,
        data=replace(data, batches=data.cluster.distribute(lambda index: data.batching.for_kernels(perfect[index]))),
    )
    weights = objective.weighting.weights
    at = forward.evaluate(own.state, weights)
    assert at.misfit < 1e-20
    above, below = (forward.evaluate(own.moved(step, length), weights).gradient for length in (1e-6, -1e-6))
    expected = jax.tree.map(lambda a, b: (a - b) / 2e-6, above, below)
    product = forward.multiply(at, weights, step, joint)
    for vector in (expected, product):  # a step never gives a point a size
        vector.sky[own.state.sky.variance == 0, components.SIZE] = 0
    for field in Vector._fields if joint else ["sky"]:
        wanted = getattr(expected, field)
        np.testing.assert_allclose(getattr(product, field), wanted, atol=1e-5 * abs(wanted).max(), err_msg=field)


@each_equation
def test_fixing_the_gauge_changes_no_visibility(name):
    own = case(name)
    centred = gauge.centred(own.forward, own.state)
    assert abs(centred.sky.flux / own.state.sky.flux - 1).max() > 0.01
    np.testing.assert_allclose(own.residual(centred), own.residual(own.state), atol=1e-6)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="wsclean is not on PATH")
@pytest.mark.parametrize("name", ["linear", "circular"])
def test_four_correlations_equal_wscleans(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    simulation = simulated(EQUATIONS[name])
    observation, grid = simulation.observation, simulation.truth.grid
    jaxcal.write_measurement_set("obs.ms", observation)
    y, x, stokes = [20, 41], [37, 25], np.array([[1.0, 0.3, -0.2, 0.1], [0.5, -0.1, 0.15, -0.2]])
    for letter, flux in zip("IQUV", stokes.T, strict=True):
        image = np.zeros(grid.shape)
        image[y, x] = flux
        write_image(tmp_path / f"sky-{letter}-model.fits", image, grid, unit="Jy/pixel", frequency=1.3e9, bandwidth=1e9)
    command = ["wsclean", "-j", "1", "-predict", "-pol", "iquv", "-use-wgridder", "-no-small-inversion"]
    done = subprocess.run([*command, "-name", "sky", "obs.ms"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-1000:]
    sources = jaxcal.Sources(
        ("a", "b"), *grid.radec(y, x), stokes[:, 0], np.zeros((2, 3)), np.zeros((2, 1)), np.ones(2, bool),
        np.full(2, 1.3e9), stokes[:, 1:] / stokes[:, :1],
    )  # fmt: skip
    ours = predict_coherencies(observation, jaxcal.Sky(grid=grid, sources=sources), None, 1e-10)
    theirs = np.array(column("obs.ms", "MODEL_DATA")).reshape(ours.shape)
    used = observation.weight > 0
    np.testing.assert_allclose(ours[used], theirs[used], atol=3e-3)


def test_a_size_that_single_precision_rounds_to_nothing_is_a_point():
    sky = components.Components.of(np.ones(2), np.zeros(2), np.arange(2.0), np.array([1e-300, 1e-6]))
    points, gaussians = EQUATIONS["stokes-i"].members(sky, 1.0)
    assert (points.tolist(), gaussians.tolist()) == ([0], [1])


def test_merging_with_a_source_of_no_flux_changes_nothing():
    sky = components.Components.of(np.array([2.0, 0, 0, 0]), np.arange(4.0), np.zeros(4))
    merged = sky.merged(np.array([0, 0, 2, 2]))
    np.testing.assert_array_equal(merged.values[0], sky.values[0])
    assert merged.values[1, components.EAST] == 2.5
