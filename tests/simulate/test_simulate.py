import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation
from astropy.time import Time

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.simulate import Site, Telescope, measurement, observe, simulate
from jaxcal.simulate.gains import band_limited, ionosphere, pointing_errors
from jaxcal.simulate.skies import extended_sky

SMALL_FIELD = {"preset": "field", "antennas": 6, "times": 3, "size": 64, "faint": 20}
GRID = Grid((16, 16), 1e-5, (1.0, -0.6))


def test_visibilities_match_a_sum_over_each_baseline(monkeypatch):
    monkeypatch.setattr(measurement, "_BLOCK_VALUES", 200)
    layout = np.random.default_rng(0).normal(0, 500, (6, 3))
    simulation = simulate(layout=layout, **SMALL_FIELD, scale=1e-3, bandwidth=6e8, index_low=-1.5, noise=0, flagged=0)
    data, truth = simulation.observation, simulation.truth
    y, x = np.nonzero(truth.image)
    l, m = (32 - x) * 1e-3, (y - 32) * 1e-3
    delay = data.uvw @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / 299792458
    frequency, gains = data.layout.frequency[:, None], simulation.gains(y, x).swapaxes(1, 2)
    flux = truth.image[y, x] * (frequency / 1.312e9) ** truth.spectral_index[y, x]
    pairs = gains[:, data.layout.antenna1] * gains[:, data.layout.antenna2].conj()
    np.testing.assert_allclose(
        data.vis, (pairs * flux * np.exp(2j * np.pi * delay[:, :, None] * frequency)).sum(-1), atol=1e-9
    )
    assert simulation.known.spectral_index is None


def test_gridded_visibilities_are_cells_of_the_fft():
    simulation = simulate(preset="extended", screens="none", size=32, antennas=12, times=4)
    data = simulation.observation
    cells = data.uvw * 1.4e9 / 299792458 * 32 * simulation.truth.grid.cell
    np.testing.assert_allclose(cells, cells.round(), atol=1e-9)
    u, v, w = np.moveaxis(cells.round().astype(int), -1, 0)
    assert not w.any() and 8 < max(abs(u).max(), abs(v).max()) <= 16
    np.testing.assert_allclose(
        data.vis[..., 0], np.fft.fft2(np.fft.ifftshift(simulation.truth.image))[-v, u], atol=1e-9
    )


def test_positions_times_and_uvw_agree_with_astropy():
    layout = np.array([[0, 0, 0], [900, 0, 0], [0, 700, 0], [0, 0, 50.0]])
    data = simulate(layout=layout, **SMALL_FIELD | {"antennas": None}).observation
    places = EarthLocation.from_geocentric(*data.layout.antenna_positions.T, unit=units.m)
    np.testing.assert_allclose([places.lon[0].deg, places.lat[0].deg], [21.44, -30.71])
    np.testing.assert_allclose(places.height.value, layout[:, 2], atol=0.1)
    assert places.lon[1] > places.lon[0] and places.lat[2] > places.lat[0]
    ra, dec = data.layout.phase_centre
    hour = Time(data.layout.time / 86400, format="mjd", scale="ut1").earth_rotation_angle("tio").rad[:, None] - ra
    x, y, z = (
        data.layout.antenna_positions[data.layout.antenna2] - data.layout.antenna_positions[data.layout.antenna1]
    ).T
    meridian = x * np.cos(hour) - y * np.sin(hour)
    expected = [
        x * np.sin(hour) + y * np.cos(hour),
        z * np.cos(dec) - meridian * np.sin(dec),
        z * np.sin(dec) + meridian * np.cos(dec),
    ]
    np.testing.assert_allclose(data.uvw, np.stack(expected, -1), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_three_levels_have_the_papers_energies(seed):
    simulation = simulate(antennas=3, faint=90, energy=0.01, seed=seed)
    known, unknown = simulation.known.image, simulation.truth.image - simulation.known.image
    faint = np.zeros(known.shape, bool)
    for y, x in simulation.positions:
        faint[y - 1 : y + 2, x - 1 : x + 2] = True
    levels = [known, unknown * faint, unknown * ~faint]
    np.testing.assert_allclose([np.linalg.norm(level) for level in levels], [10, 0.01, 1e-5])
    assert [np.count_nonzero(level) for level in levels] == [90, 810, 1800]


@pytest.mark.parametrize("kappa", [0, 0.1, 0.5, 1])
def test_kappa_splits_off_the_brightest_pixels(kappa):
    simulation = simulate(preset="extended", antennas=3, times=1, kappa=kappa)
    known, rest = simulation.known.image, simulation.truth.image - simulation.known.image
    assert np.linalg.norm(rest) / np.linalg.norm(known) == pytest.approx(kappa, rel=0.01, abs=1e-6)
    assert known[known > 0].min() >= rest.max()


def test_any_image_is_averaged_into_the_grid():
    image = np.random.default_rng(0).random((24, 48))
    image[0, 0] = np.nan
    expected = np.pad(np.nan_to_num(image).reshape(8, 3, 16, 3).sum((1, 3)), [(4, 4), (0, 0)])
    np.testing.assert_allclose(extended_sky(image, GRID).truth.image, expected / expected.max(), atol=1e-12)


def test_band_limited_screens_have_the_stated_spectrum():
    y, x = np.mgrid[:16, :16]
    gains = band_limited(np.random.default_rng(0), 4, 50, support=5, spread=0.02).at(GRID, y, x, 1e9)
    spectrum = np.fft.fftshift(np.fft.fft2(gains.reshape(200, 16, 16), norm="forward"), axes=(1, 2))
    parts = np.stack([spectrum.real, spectrum.imag])
    parts[..., 8, 8] -= np.sign(parts[..., 8, 8])
    np.testing.assert_allclose(parts.std((0, 1)), np.pad(np.full((5, 5), 0.02), (6, 5)), rtol=0.15, atol=1e-12)


def test_physical_screens_disperse_drift_and_multiply():
    rng, time = np.random.default_rng(0), np.array([0, 1700.0])
    phase = ionosphere(rng, time, 3000, 1e9, rms=(0.3, 0, 0))
    beam = pointing_errors(rng, time, 3000, 1e9, rms=0.05, width=0.5, apparent=False)
    phases, beams, both = (gains.at(GRID, 8, [4, 8, 12], [1e9, 2e9]) for gains in (phase, beam, phase * beam))
    angle = np.angle(phases[..., 0])
    np.testing.assert_allclose(angle[:, 0], 2 * angle[:, 1], atol=1e-12)
    assert angle[:, 0].std() == pytest.approx(0.3, rel=0.05)
    assert np.corrcoef(angle[:, 0])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.05)
    left, middle, right = np.log(beams[0, 0].real).T
    np.testing.assert_allclose(left - 2 * middle + right, -(0.25**2) / 0.5**2)
    assert np.std((right - left) / 0.5 * 0.5**2) == pytest.approx(0.05, rel=0.05)
    np.testing.assert_allclose(both, phases * beams)


def test_noise_and_flags_leave_the_rest_of_a_seed_alone():
    options = SMALL_FIELD | {"antennas": 40}
    clean, noisy, flagged, other = (
        simulate(**options, noise=noise, flagged=share, seed=seed).observation
        for noise, share, seed in [(0, 0, 0), (0.01, 0, 0), (0.01, 0.2, 0), (0, 0, 1)]
    )
    assert np.mean(noisy.weight * abs(noisy.vis - clean.vis) ** 2) == pytest.approx(1, rel=0.05)
    assert np.mean(flagged.weight == 0) == pytest.approx(0.2, abs=0.03)
    np.testing.assert_array_equal(flagged.vis, noisy.vis * (flagged.weight > 0))
    assert not np.allclose(clean.vis, other.vis)


@pytest.mark.parametrize("sky", ["points", "field", "extended"])
@pytest.mark.parametrize("screens", ["fourier", "physical", "ionosphere", "pointing", "none"])
def test_every_kind_combines_and_its_scenario_repeats_it(sky, screens):
    first = simulate(sky=sky, screens=screens, antennas=4, times=2, channels=2, size=48)
    assert np.isfinite(first.observation.vis).all()
    np.testing.assert_array_equal(simulate(**vars(first.scenario)).observation.vis, first.observation.vis)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"antennas": 4000, "times": 1000}, "visibilities are over the limit"),
        ({"preset": "extended", "size": 8192}, "direct sum"),
        ({"size": 10**9}, "size is"),
        ({"faint": 100_000}, "do not fit"),
        ({"support": 4}, "odd"),
        ({"scale": 0.1}, "horizon"),
        ({"channels": 8, "bandwidth": 1e10}, "below 0 Hz"),
        ({"noise": float("nan")}, "noise is"),
        ({"kappa": 1.0}, "no effect with sky points"),
        ({"antenas": 5}, "not an option"),
        ({"layout": np.eye(3), "antennas": 5}, "at most the layout's 3"),
        ({"layout": np.ones((4, 3))}, "no baseline"),
        ({"layout": np.eye(2)}, "east, north, up"),
        ({"image": -np.ones((4, 4))}, "no positive pixel"),
        ({"image": np.ones(4)}, "2-D"),
    ],
)
def test_bad_scenarios_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**options)


@pytest.mark.parametrize("shape", [(1, 3), (3, 3), (2, 1)])
def test_gains_of_another_array_are_refused(shape):
    telescope = Telescope(np.eye(3), Site().transit(1.0) + np.arange(2), [1e9])
    with pytest.raises(InputError, match="2 times of 3 antennas"):
        observe(telescope, extended_sky(np.eye(4), GRID).truth, band_limited(np.random.default_rng(0), *shape))
