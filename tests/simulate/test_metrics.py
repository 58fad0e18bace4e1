from dataclasses import replace

import numpy as np
import pytest
from joint_case import build

from jaxcal import metrics, predict
from jaxcal.data.screens import Screens
from jaxcal.errors import InputError
from jaxcal.simulate import simulate

POSITIONS = np.array([[8, 8], [8, 20], [20, 8], [20, 20]])


@pytest.fixture
def skies():
    known = np.zeros((30, 30))
    known[14, 14] = 100
    truth = known.copy()
    truth[tuple(POSITIONS.T)] = [1, 2, 3, 4]
    return truth, known


@pytest.fixture(scope="module")
def simulation():
    return simulate(preset="field", antennas=5, times=3, size=16, bright=2, faint=3, noise=0, flagged=0.3)


def test_snr_and_flux_ratio_ignore_the_known_pixels(skies):
    truth, known = skies
    model = 0.9 * truth + known
    assert metrics.faint_snr(model, truth, known) == pytest.approx(20)
    assert metrics.faint_snr(truth, truth, known) == np.inf
    assert metrics.median_flux_ratio(model, truth, known, POSITIONS) == pytest.approx(0.9)


def test_smoothing_forgives_a_shift_by_the_overlap_of_two_gaussians(skies):
    truth, known = skies
    model = np.roll(truth - known, 1, axis=0)
    assert metrics.faint_snr(model, truth, known) == pytest.approx(-10 * np.log10(2))
    expected = -10 * np.log10(2 - 2 * np.exp(-1 / (4 * 1.3**2)))
    assert metrics.faint_snr(model, truth, known, smooth=1.3) == pytest.approx(expected, abs=1e-3)


def test_success_counts_only_the_highest_peaks_within_a_pixel(skies):
    truth, known = skies
    rates = [metrics.success_rate(np.roll(truth - known, n, axis=1), known, POSITIONS) for n in range(3)]
    assert rates == [1, 1, 0]
    assert metrics.success_rate(known, known, POSITIONS) == 0
    truth[2, 2] = 1.5
    assert metrics.success_rate(truth, known, POSITIONS) == 0.75


def test_only_the_true_sky_leaves_no_residual(simulation):
    data, screens = simulation.observation, simulation.screens
    assert metrics.residual_norm(data, simulation.truth, screens) < 1e-12
    assert metrics.residual_norm(data, simulation.known, screens) > 1e-4


def test_residual_with_estimated_screens_matches_an_explicit_matrix(simulation):
    rng, layout, grid = np.random.default_rng(0), simulation.observation.layout, simulation.truth.grid
    data = replace(simulation.observation, weight=simulation.observation.weight * rng.uniform(1, 9, layout.shape))
    screens = Screens(
        rng.normal(size=(2, 5, 2, 3, 6)).view(complex),
        layout.time[np.array([[0, 1], [2, 2]])],
        np.ones((2, 5), bool),
        layout.antenna_names,
        grid,
        2,
        (1.29e9, 1.33e9),
    )
    y, x = np.mgrid[:16, :16].reshape(2, -1)
    l, m = grid.lm(y, x)
    delay = data.uvw @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / 299792458
    gains = screens.gains(y, x, layout.frequency)[[0, 0, 1]].swapaxes(1, 2)
    fringes = np.exp(2j * np.pi * delay[:, :, None] * layout.frequency[:, None])
    matrix = (gains[:, layout.antenna1] * gains[:, layout.antenna2].conj() * fringes).reshape(-1, 256) / 16
    weight = data.weight.ravel() / data.weight[data.weight > 0].mean()
    expected = matrix.conj().T @ (weight * (matrix @ simulation.known.image.ravel() - data.vis.ravel() / 16))
    np.testing.assert_allclose(metrics.residual_image(data, simulation.known, screens).ravel(), expected, atol=1e-5)
    assert metrics.residual_norm(data, simulation.known, screens) == pytest.approx(np.linalg.norm(expected) / 16)


@pytest.mark.parametrize("kind", [{"feeds": 1}, {"feeds": 4}, {"feeds": 4, "circular": True}], ids=str)
def test_a_solved_sky_and_chain_leave_no_residual_in_their_own_prediction(kind, unoptimised):
    """The pixels and the Fourier coefficients of these are far from the components and the chain."""
    observation, result = build(**kind)
    sky, screens = result.sky, result.screens
    layout = replace(observation.layout, phase_centre=sky.grid.centre)
    observation = replace(observation, layout=layout, weight=observation.weight * np.isfinite(observation.uvw[..., :1]))
    observation = replace(observation, vis=predict(observation, sky, screens, 1e-9))
    without = metrics.residual_norm(observation, replace(sky, diffuse=None), screens)
    assert metrics.residual_norm(observation, sky, screens) < 1e-6 * without


def test_unusable_input_is_refused(skies, simulation):
    truth, known = skies
    with pytest.raises(InputError, match="one shape"):
        metrics.faint_snr(truth[:1], truth, known)
    with pytest.raises(InputError, match="no SNR"):
        metrics.faint_snr(truth, known, known)
    for positions in (None, [[-1, 2]], [[30, 2]], np.zeros((0, 2), int)):
        with pytest.raises(InputError, match="positions"):
            metrics.success_rate(truth, known, positions)
    data = replace(simulation.observation, uvw=simulation.observation.uvw + 10)
    with pytest.raises(InputError, match="not differences"):
        metrics.residual_norm(data, simulation.truth, simulation.screens)
