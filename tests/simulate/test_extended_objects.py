"""The simulator's extended objects, and its random ordinary observations."""

import numpy as np
import pytest
import small

from jaxcal import Grid, InputError, metrics
from jaxcal.imaging.restoring import render
from jaxcal.simulate import simulate
from jaxcal.simulate.gains import troposphere
from jaxcal.simulate.objects import PICTURES, extended_object
from jaxcal.simulate.ordinary import draw_conditions, observe_ordinary

SMALL = {"preset": "survey", "antennas": 6, "times": 3, "channels": 4, "size": 96, "bright": 3, "faint": 12}
PLAIN = SMALL | {"preset": "field", "sky": "survey", "screens": "none", "bandwidth": 6e8, "flagged": 0.0}
PLAIN |= {"mount": "equatorial"}
GRID = Grid((128, 128), 1e-5, (1.0, 0.5))


def summed(observation, sources):
    """The visibilities of points, baseline by baseline."""
    frequency = observation.layout.frequency
    ra, dec = observation.layout.phase_centre
    east = np.cos(sources.dec) * np.sin(sources.ra - ra)
    north = np.sin(sources.dec) * np.cos(dec) - np.cos(sources.dec) * np.sin(dec) * np.cos(sources.ra - ra)
    metres = observation.uvw @ np.stack([east, north, np.sqrt(1 - east**2 - north**2) - 1])
    fringes = np.exp(2j * np.pi * metres[:, :, None] * frequency[:, None] / 299792458)
    return np.sum(fringes * sources.flux_at(frequency), axis=-1)


def made(kind, seed=0, spacing=1.0):
    size = {"flux": 2.0, "length": 80.0, "centre": np.array([60.0, 70.0]), "spacing": spacing}
    return extended_object(np.random.default_rng(seed), kind, GRID, 1e9, **size)


def test_a_survey_is_that_of_release_0_2():
    simulation = simulate(**SMALL)
    assert simulation.observation.vis.sum() == pytest.approx(6.585275740 + 3.544850197j, rel=1e-7)
    assert simulation.known.sources.flux.sum() == pytest.approx(1.582687144, rel=1e-7)


@pytest.mark.parametrize("kind", PICTURES)
def test_an_object_adds_its_fourier_sum_and_changes_nothing_else(kind):
    without, with_it = simulate(**PLAIN), simulate(**PLAIN, **{kind: 1.5})
    added = with_it.truth.sources.select(slice(len(without.truth.sources), None))
    assert added.flux.sum() == pytest.approx(1.5)
    change = with_it.observation.vis - without.observation.vis
    np.testing.assert_allclose(change, summed(with_it.observation, added), atol=1e-8)
    np.testing.assert_array_equal(with_it.known.sources.flux, without.known.sources.flux)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", PICTURES)
def test_an_object_has_its_length_a_varying_spectrum_and_no_gaussian_shape(kind, seed):
    sources = made(kind, seed)
    y, x = GRID.pixel(sources.ra, sources.dec)
    radius = np.hypot(y - 60, x - 70)
    assert 32 < radius.max() < 42
    assert np.ptp(np.percentile(sources.spectrum, [5, 95])) > 0.15
    # A Gaussian has 39% of its flux, or more, within 0.7 of its rms radius.
    rms = np.sqrt(np.average(radius**2, weights=sources.flux))
    assert sources.flux[radius < 0.7 * rms].sum() < 0.3 * sources.flux.sum()


@pytest.mark.parametrize("kind", PICTURES)
def test_no_baseline_of_the_image_parts_the_points(kind):
    waves = np.random.default_rng(0).uniform(-0.35, 0.35, (200, 2))  # turns a pixel
    coarse, fine = (
        np.exp(2j * np.pi * waves @ np.stack(GRID.pixel(sources.ra, sources.dec))) @ sources.flux
        for sources in (made(kind), made(kind, spacing=0.5))
    )
    assert abs(coarse - fine).max() < 0.01 * 2.0


def test_an_object_is_scored_as_diffuse_emission():
    simulation = small.extended_survey()
    score = metrics.score(0.9 * render(simulation.apparent), simulation.apparent, simulation.known)
    assert score.diffuse_ratio == pytest.approx(0.9, abs=0.01)
    assert (score.recovered, score.false_peaks) == (1, 0)
    bare = metrics.score(render(small.survey().apparent), simulation.apparent, simulation.known)
    assert bare.diffuse_ratio < 0.1
    assert bare.recovered > 0.7


def test_an_object_longer_than_the_image_is_refused():
    with pytest.raises(InputError, match="extent is 90 pixels"):
        simulate(**SMALL, remnant=1.0, extent=90.0)


def test_the_troposphere_has_its_rms_and_grows_with_frequency():
    screens = troposphere(np.random.default_rng(0), 60.0 * np.arange(50), 200, 1e9, rms=0.2, timescale=300.0)
    phase = np.angle(screens.at(GRID, [0, 100], [0, 50], [1e9, 2e9]))
    assert phase[:, 0].std() == pytest.approx(0.2, rel=0.1)
    np.testing.assert_allclose(phase[:, 1, :, 0], 2 * phase[:, 0, :, 1])


@pytest.mark.parametrize(("seed", "shape"), [(0, (32, 351, 4)), (1, (12, 1540, 4)), (2, (32, 351, 4))])
def test_an_ordinary_observation_is_its_apparent_sky_and_noise(seed, shape):
    calm = {"sources": 2, "kind": None, "brightest": 1.0, "phase": 0.0, "amplitude": 0.0, "pointing": 0.0}
    conditions = draw_conditions(seed)._replace(**calm)
    observation, apparent, image_noise = observe_ordinary(conditions, seed)
    assert observation.vis.shape == shape
    assert image_noise == pytest.approx((2 * observation.weight.sum()) ** -0.5, rel=0.02)
    expected = summed(observation, apparent.sources)
    # The receivers' delays and ripples remain.
    assert np.linalg.norm(observation.vis - expected) < 0.2 * np.linalg.norm(expected)
    assert abs(np.vdot(expected, observation.vis)) / np.vdot(expected, expected).real == pytest.approx(1, abs=0.02)
