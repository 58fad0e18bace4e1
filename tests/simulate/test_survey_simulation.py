from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation
from astropy.time import Time

from jaxcal import Grid, InputError, metrics
from jaxcal.simulate import Telescope, observe, simulate
from jaxcal.simulate.gains import DIFFRACTIVE_SCALE, LAYER_HEIGHT, turbulent_layer

SMALL = {"preset": "survey", "antennas": 6, "times": 3, "channels": 4, "size": 96, "bright": 3, "faint": 12}
CLEAN = SMALL | {"noise": 0.0, "flagged": 0.0}
PLAIN = CLEAN | {"preset": "field", "sky": "survey", "screens": "none", "bandwidth": 6e8}
POLARISED = {"polarised": 0.3, "rotation_measure": 30.0, "correlations": 4, "interval": 3000.0}


def pixels_of(sky):
    return sky.grid.pixel(sky.sources.ra, sky.sources.dec)


def drawn(sky):
    """Each source as a cloud of points, shared among the nearest pixels."""
    image, sources = np.zeros(sky.grid.shape), sky.sources
    nodes = np.linspace(-4.5, 4.5, 55)
    weights = np.exp(-(nodes**2) / 2)
    along, across = np.meshgrid(nodes, nodes)
    share = np.outer(weights, weights) / weights.sum() ** 2
    for y, x, flux, (major, minor, angle) in zip(*pixels_of(sky), sources.flux, sources.shape, strict=True):
        major, minor = np.array([major, minor]) / sky.grid.cell / 2.35482
        north = y + major * along * np.cos(angle) - minor * across * np.sin(angle)
        west = x - major * along * np.sin(angle) - minor * across * np.cos(angle)
        offsets = np.arange(len(image))[:, None] - np.reshape([north, west], (2, 1, -1))
        rows, columns = np.sinc(offsets) * np.exp(-(offsets**2) / 12)
        image += (min(y, x) >= 0 and max(y, x) < len(image)) * flux * (rows * share.ravel()) @ columns.T
    return image


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_every_effect_together_matches_a_sum_over_each_baseline(feeds):
    simulation = simulate(**CLEAN | POLARISED, feeds=feeds, leakage=0.05, raw=True, dish=150.0, screens="turbulent")
    data, sources = simulation.observation, simulation.truth.sources
    y, x = pixels_of(simulation.truth)
    l, m = simulation.truth.grid.lm(y, x)
    wavelength = 299792458 / data.layout.frequency[:, None]
    u, v, w = np.moveaxis(data.uvw, -1, 0)[..., None, None] / wavelength
    major, minor, angle = sources.shape.T / [[2.354820045], [2.354820045], [1]]
    spread = (major * (u * np.sin(angle) + v * np.cos(angle))) ** 2
    spread += (minor * (u * np.cos(angle) - v * np.sin(angle))) ** 2
    fringe = np.exp(2j * np.pi * (u * l + v * m + w * (np.sqrt(1 - l**2 - m**2) - 1)) - 2 * np.pi**2 * spread)
    i = sources.flux * (data.layout.frequency[:, None] / 1.312e9) ** sources.spectrum[:, 0]
    turn = sources.rotation_measure * (wavelength**2 - (299792458 / 1.312e9) ** 2)
    p, c = i * (sources.polarisation[:, :2] @ [1, 1j]) * np.exp(2j * turn), i * sources.polarisation[:, 2]
    sky = {
        "linear": [[i + p.real, p.imag + 1j * c], [p.imag - 1j * c, i - p.real]],
        "circular": [[i + c, p], [p.conj(), i - c]],
    }[feeds]
    jones = simulation.jones(y, x)
    left, right = jones[:, :, data.layout.antenna1], jones[:, :, data.layout.antenna2].conj()
    expected = np.einsum("tcbkpi,ijck,tcbkqj,tbck->tbcpq", left, sky, right, fringe).reshape(3, 15, 4, 4)
    np.testing.assert_allclose(data.by_product()[0], expected, atol=1e-6 * abs(expected).max())
    assert "".join(data.layout.products) == {"linear": "XXXYYXYY", "circular": "RRRLLRLL"}[feeds]


def test_with_no_effect_a_survey_is_an_image_of_single_pixels():
    layout = np.random.default_rng(0).normal(0, 500, (6, 3))
    simulation = simulate(**PLAIN | {"screens": "physical"}, layout=layout, mount="equatorial")
    data, truth = simulation.observation, simulation.truth
    telescope = Telescope(layout, data.layout.time, data.layout.frequency)
    expected = observe(telescope, replace(truth, image=drawn(truth).round(12), sources=None), simulation.screens)
    np.testing.assert_allclose(data.vis, expected.vis, atol=1e-7)
    np.testing.assert_array_equal(np.round(pixels_of(truth)).T[3:], simulation.positions)


def test_feeds_turn_by_the_parallactic_angle():
    linear, circular = (simulate(**PLAIN | POLARISED, feeds=feeds) for feeds in ("linear", "circular"))
    layout = linear.observation.layout
    places = EarthLocation.from_geocentric(*layout.antenna_positions.T, unit=units.m)
    ra, dec = layout.phase_centre
    turned = Time(layout.time / 86400, format="mjd", scale="ut1").earth_rotation_angle("tio").rad
    hour = turned[:, None] + places.lon.rad - ra
    angle = np.arctan2(np.sin(hour), np.tan(places.lat.rad) * np.cos(dec) - np.sin(dec) * np.cos(hour))
    assert np.ptp(angle) > 2
    np.testing.assert_allclose(linear.jones(0, 0)[:, 0, :, 0, 0] @ [1, 1j], np.exp(1j * angle), atol=1e-4)
    np.testing.assert_allclose(circular.jones(0, 0)[:, 0, :, 0, 0, 0], np.exp(-1j * angle), atol=1e-4)
    fixed = simulate(**PLAIN | POLARISED, mount="equatorial")
    assert abs(fixed.jones(0, 0) - np.eye(2)).max() == 0 and set(fixed.observation.layout.mounts) == {"equatorial"}


def test_the_beam_has_its_width_and_dims_the_apparent_sky():
    simulation = simulate(**PLAIN, dish=400.0, index_low=-1.0, flux_error=0.0)
    frequency = simulation.observation.layout.frequency
    half_power = 1.13 * 299792458 / frequency / 400 / 2 / simulation.truth.grid.cell
    np.testing.assert_allclose(np.diag(np.linalg.det(simulation.jones(48, 48 + half_power))[0, :, 0]), 0.5)
    power = np.linalg.det(simulation.jones(*pixels_of(simulation.truth)))[0, :, 0].real
    expected = simulation.truth.sources.flux_at(frequency) * power
    np.testing.assert_allclose(simulation.apparent.sources.flux_at(frequency), expected)
    np.testing.assert_allclose(simulation.known.sources.flux_at(frequency), expected[:, :3])


def test_receivers_have_the_stated_errors():
    def gains(**errors):
        return simulate(**PLAIN | {"antennas": 150, "times": 1, "faint": 0}, mount="equatorial", **errors).jones(0, 0)

    p, q = np.moveaxis(np.diagonal(gains(feed_error=0.04)[0, 0, :, 0], 0, 1, 2), -1, 0)
    assert np.allclose(p * q, 1) and np.log(p).view(float).std() == pytest.approx(0.04, rel=0.15)
    steps = np.diff(np.angle(gains(delay=1e-10)[0, :, :, 0, 0, 0]), axis=0) / (2 * np.pi * 1.5e8)
    assert np.ptp(steps, axis=0).max() < 1e-20 and steps.std() / 1e-10 == pytest.approx(1, rel=0.15)
    assert gains(ripple=0.02)[..., 1, 1].std() == pytest.approx(0.02, rel=0.1)
    assert gains(leakage=0.03)[..., 0, 1].std() == pytest.approx(0.03 * np.sqrt(1.5), rel=0.15)
    raw = gains(raw=True)[..., 0, 0]
    assert abs(raw.mean()) < 0.2 * abs(raw).mean()


def test_a_turbulent_layer_is_kolmogorov_dispersive_and_shared():
    enu = np.outer([-1, 1, -1 / 4, 1 / 4], [DIFFRACTIVE_SCALE / 2, 0, 0])
    grid = Grid((100, 100), DIFFRACTIVE_SCALE / LAYER_HEIGHT / 100, (0, 0))
    layers = (
        turbulent_layer(rng, np.zeros(1), enu, 1e8, 100 * grid.cell, rms=0.1)
        for rng in np.random.default_rng(0).spawn(400)
    )
    phase = np.angle([layer.at(grid, 50, [0, 25], [1e8, 2e8])[0] for layer in layers])
    np.testing.assert_allclose(phase[:, 0], 2 * phase[:, 1], atol=1e-12)
    far, near = np.std(phase[:, 0, 1::2, 0] - phase[:, 0, ::2, 0], axis=0)
    assert far == pytest.approx(0.1, rel=0.1) and np.log(far / near) / np.log(4) == pytest.approx(5 / 6, abs=0.1)
    # Antennas further east pierce the same air when they look further west, so the short baseline steps along the long.
    moved = np.outer([0, 1, 1 / 4, 5 / 4], [DIFFRACTIVE_SCALE, 0, 0])
    layer = turbulent_layer(np.random.default_rng(1), np.zeros(1), moved, 1e8, 100 * grid.cell)
    gains = layer.at(grid, 50, [0, 25], 1e8)[0, 0]
    np.testing.assert_allclose(gains[0, 0] / gains[1, 0], gains[2, 1] / gains[3, 1])


def test_the_catalogue_lists_the_bright_and_outside_sources_with_errors():
    simulation = simulate(**CLEAN | {"bright": 200, "size": 256, "antennas": 3})
    known, seen = simulation.known.sources, simulation.apparent.sources
    rows = [seen.names.index(name) for name in known.names]
    assert known.names[-3:] == ("bright199", "outside0", "outside1") and "halo" in seen.names
    assert np.log(known.flux / seen.flux[rows]).std() == pytest.approx(0.05, rel=0.2)
    wide = known.shape[:, 0] > 0
    assert wide.mean() == pytest.approx(0.3, abs=0.1)
    assert np.log(known.shape[wide, 0] / seen.shape[rows, 0][wide]).std() == pytest.approx(0.1, rel=0.3)
    y, x = np.array(pixels_of(simulation.known))
    assert np.std([y, x] - np.array(pixels_of(simulation.truth))[:, rows]) == pytest.approx(0.1, rel=0.2)
    assert (abs(np.array([y, x]) - 128).max(axis=0) > 128).tolist() == [False] * 200 + [True] * 2
    assert np.std(y - y.round()) > 0.25


def test_only_sources_beyond_the_image_have_gains_of_their_own():
    simulation = simulate(**PLAIN, outside=2)
    gains = simulation.gains(*pixels_of(simulation.truth))
    assert (gains[..., :-2] == 1).all() and np.angle(gains[..., -1] / gains[..., -2]).std() > 0.3


@pytest.mark.parametrize("correlations", [1, 2, 4])
def test_weights_describe_the_noise_of_raw_data(correlations):
    options = CLEAN | {"antennas": 20, "raw": True, "correlations": correlations}
    clean, noisy = (simulate(**options | change).observation for change in ({}, {"noise": 0.01, "flagged": 0.2}))
    for truth, vis, weight in [(clean.vis, noisy.vis, noisy.weight), (clean.by_product()[0], *noisy.by_product())]:
        assert np.mean(weight == 0) == pytest.approx(0.2, abs=0.05)
        assert (weight * abs(vis - truth) ** 2)[weight > 0].mean() == pytest.approx(1, rel=0.07)


def test_the_score_finds_what_was_done_to_a_model():
    simulation = simulate(**CLEAN | {"size": 256, "faint": 20})
    truth, known = simulation.apparent, simulation.known
    model = drawn(truth)
    exact, dim = (metrics.score(factor * model, truth, known) for factor in (1, 0.5))
    assert exact.snr > 50 and exact[1:] == pytest.approx((1, 0, 1, 1), abs=1e-3)
    assert dim == pytest.approx((6.02, 0, 0, 0.5, 0.5), abs=0.01)
    model[3, 3] = model[3, 250] = 0.01
    assert metrics.score(model, truth, known).false_peaks == 2
    lost = replace(truth.sources, flux=truth.sources.flux * [name != "halo" for name in truth.sources.names])
    assert abs(metrics.score(drawn(replace(truth, sources=lost)), truth, known).diffuse_ratio) < 0.05
    with pytest.raises(InputError, match="shape"):
        metrics.score(model[1:], truth, known)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"correlations": 3}, "1, 2 or 4"), ({"scale": 0.01}, "horizon"), ({"sky": "field", "halo": 1.0}, "no effect")],
)
def test_bad_surveys_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**SMALL | options)


def test_a_survey_scenario_repeats_it():
    first = simulate(**SMALL)
    np.testing.assert_array_equal(simulate(**vars(first.scenario)).observation.vis, first.observation.vis)
