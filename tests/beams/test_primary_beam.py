"""Primary beams."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from katbeam import JimBeam

from jaxcal import Grid, InputError
from jaxcal.beams import beam_terms, choose_beam, mean_power, power_image, usual_beam
from jaxcal.data.chain import Chain, jones_matrices
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout
from jaxcal.data.parallactic import dish_angles
from jaxcal.data.pointings import Pointings

SITES = np.array([[5109224.0, 2006790.0, -3239100.0], [-1601185.4, -5041977.5, 3554875.9]])
TIME = 58000 * 86400.0 + 3000 * np.arange(8)
PAIR = Layout(
    TIME, np.zeros(8, int), np.linspace(1e9, 1.6e9, 40), np.array([0]), np.array([1]), ("A", "B"), SITES, (4.0, -0.9)
)
ARRAY = replace(PAIR, antenna_positions=SITES[[0, 0]], dish_diameter=np.full(2, 13.5))
DEGREE = np.radians(1)


def test_an_airy_beam_is_the_transform_of_a_disc():
    x = np.linspace(-6.75, 6.75, 20001)
    chord, offsets = np.sqrt(6.75**2 - x**2), np.linspace(0, 0.04, 9)
    expected = np.cos(2 * np.pi * 1.4e9 / SPEED_OF_LIGHT * np.outer(offsets, x)) @ chord / chord.sum()
    for beam in (choose_beam("airy", ARRAY), choose_beam("Airy:13.5m", PAIR)):
        np.testing.assert_allclose(beam.voltage(0.6 * offsets, -0.8 * offsets, 1.4e9, 1.0).T, [expected] * 2, atol=1e-5)
        assert beam_terms(beam, ARRAY, Grid((64, 64), 1e-3, ARRAY.phase_centre), TIME) == ()


def test_a_gaussian_beam_is_as_wide_as_meerkats():
    half = np.radians(57.5 / 60) / 2  # at 1.5 GHz
    for name in ("gaussian", "meerkat"):
        assert mean_power(choose_beam(name, ARRAY), ARRAY, [0, half], 0, 1.5e9) == pytest.approx([1, 0.5], abs=0.03)


def test_meerkats_beam_turns_with_the_dish():
    beam, model = choose_beam("meerkat", ARRAY), JimBeam("MKAT-AA-L-JIM-2020")
    above = [model.HH(0, 0.5, 1400), model.VV(0, 0.5, 1400)]
    np.testing.assert_allclose(beam.voltage(0, DEGREE / 2, 1.4e9, 0), above)
    np.testing.assert_allclose(beam.voltage(DEGREE / 2, 0, 1.4e9, np.pi / 2), above)
    np.testing.assert_allclose(beam.voltage(0.01, 0, 860e6), beam.voltage(0.01 * 860 / 900, 0, 900e6))


def lopsided(l, m, frequency):
    l, m = l * frequency / 1e9 / DEGREE, m * frequency / 1e9 / DEGREE
    return np.exp(-((l - 0.1) ** 2) - 1.3 * (m + 0.05) ** 2)


def beam_file(path, planes=(1e9,), scale=1.0, **cards):
    offset = 0.02 * (np.arange(201) - 100) * DEGREE
    power = [[scale * lopsided(-offset, offset[:, None], frequency)] for frequency in planes]
    header = {"CTYPE1": "RA---SIN", "CRPIX1": 101, "CDELT1": -0.02, "CRVAL1": 30.0, "CTYPE2": "DEC--SIN"}
    header |= {"CRPIX2": 101, "CDELT2": 0.02, "CRVAL2": -40.0, "CTYPE3": "STOKES", "CRVAL3": 1, "CTYPE4": "FREQ"}
    header |= {"CRVAL4": planes[0] / 1e6, "CDELT4": (planes[-1] - planes[0]) / 1e6 or 1, "CUNIT4": "MHz"} | cards
    fits.writeto(path, np.array(power), fits.Header({key: value for key, value in header.items() if value is not None}))
    return path


@pytest.mark.parametrize("planes", [(1e9,), (1.5e9, 1.1e9)])
def test_an_image_is_scaled_and_turned(tmp_path, planes):
    beam = choose_beam(beam_file(tmp_path / "beam.fits", planes), ARRAY)
    (l, m), frequency = np.random.default_rng(0).uniform(-0.01, 0.01, (2, 20)), ARRAY.frequency[:, None]
    np.testing.assert_allclose(beam.voltage(l, m, frequency, 0)[..., 0] ** 2, lopsided(l, m, frequency), atol=1e-3)
    np.testing.assert_allclose(beam.voltage(l, m, 1.2e9, np.pi / 2)[:, 1] ** 2, lopsided(-m, l, 1.2e9), atol=1e-3)
    assert not beam.voltage(0.1, 0, 1e9).any()


def test_terms_turn_the_apparent_sky_into_what_each_time_sees():
    beam, grid = choose_beam("meerkat", ARRAY), Grid((300, 280), DEGREE / 300, ARRAY.phase_centre)
    y, x = np.random.default_rng(0).integers(280, size=(2, 50))
    angles = dish_angles(ARRAY)[:, 0, None, None]
    voltage = beam.voltage(*grid.lm(y, x), ARRAY.frequency[:, None], angles)
    power = mean_power(beam, ARRAY, *grid.lm(y, x), ARRAY.frequency[:, None])
    np.testing.assert_allclose(power, np.mean(voltage**2, axis=(0, 3)), atol=1e-4)
    np.testing.assert_allclose(power_image(beam, ARRAY, grid, 1e9)[y, x], power[0], atol=1e-6)

    chain = Chain(beam_terms(beam, ARRAY, grid, TIME), ARRAY.frequency)
    jones = jones_matrices(chain.fields(np.arange(8), 1, grid.field_position(y, x), ARRAY.frequency))[:, :, 0]
    error = np.einsum("...ii->...i", jones) * np.sqrt(power)[..., None] - voltage
    assert np.abs(error).max() < 3e-3 < 0.1 * np.abs(np.sqrt(power)[..., None] - voltage).max()
    wide = Chain(beam_terms(beam, ARRAY, replace(grid, cell=5 * grid.cell), TIME[:2]), ARRAY.frequency)
    assert np.abs(wide.fields(np.arange(2), 1, grid.field_position(y, x), ARRAY.frequency)).max() < 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("airy", "diameter"),
        ("airy:0", "in metres"),
        ("gaussian:wide", "in metres"),
        ("ariy", "no beam"),
        (__file__, "FITS"),
    ],
)
def test_names_that_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        choose_beam(name, PAIR)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"scale": 100}, "peak is"),
        ({"CTYPE4": None}, "no frequency"),
        ({"CRVAL3": 2}, "Stokes I"),
        ({"CDELT1": None}, "pixel size"),
        ({"CROTA2": 20.0}, "rotated"),
        ({"CTYPE1": "GLON-SIN"}, "first axes"),
    ],
)
def test_images_that_are_refused(tmp_path, cards, cause):
    with pytest.raises(InputError, match=cause):
        choose_beam(beam_file(tmp_path / "beam.fits", **cards), ARRAY)


def test_beams_that_do_not_suit_the_array(caplog, tmp_path):
    choose_beam(beam_file(tmp_path / "sound.fits"), ARRAY)
    assert not caplog.records
    choose_beam(beam_file(tmp_path / "tiny.fits", CUNIT1="arcmin", CUNIT2="arcmin"), ARRAY)
    assert "0.018 times as wide" in caplog.text
    choose_beam(beam_file(tmp_path / "cropped.fits", (1e8,), CDELT1=-0.002, CDELT2=0.002, CRVAL4=1e3), ARRAY)
    assert "at its edge" in caplog.messages[-1]
    with pytest.raises(InputError, match="UHF band or its L band"):
        choose_beam("meerkat", replace(ARRAY, frequency=np.array([3e9])))


@pytest.mark.parametrize("telescope", ["LOFAR", "MWA", "OVRO-LWA"])
def test_a_dishs_beam_on_dipoles_draws_a_warning(caplog, tmp_path, telescope):
    dipoles = replace(ARRAY, telescope=telescope)
    choose_beam(beam_file(tmp_path / "beam.fits"), dipoles)
    assert not caplog.records
    for name in ("airy", "gaussian:30", "tapered"):
        choose_beam(name, dipoles)
    assert caplog.text.count(f"{telescope} are fixed to the ground") == 3
    with pytest.raises(InputError, match="a mosaic needs the primary beam"):
        usual_beam(dipoles)


@pytest.mark.parametrize(
    ("name", "known", "band", "warns"),
    [
        ("meerkat", {"recorded_band": (544e6, 1088e6)}, "UHF", False),
        ("meerkat", {"recorded_band": (856e6, 1712e6)}, "L", False),
        ("meerkat", {"channel_width": np.full(4, 8 * 544e6 / 4096)}, "UHF", False),
        ("meerkat", {"channel_width": np.full(4, 5 * 856e6 / 1024)}, "L", False),
        ("meerkat", {"channel_width": np.full(4, 1e7)}, "UHF", True),
        ("MeerKAT:L", {}, "L", False),
        ("meerkat:uhf", {"recorded_band": (856e6, 1712e6)}, "UHF", False),
    ],
)
def test_meerkats_band_where_two_overlap(caplog, name, known, band, warns):
    beam = choose_beam(name, replace(ARRAY, frequency=np.linspace(900e6, 1050e6, 4), **known))
    model = JimBeam(f"MKAT-AA-{band}-JIM-2020")
    np.testing.assert_allclose(beam.voltage(0, DEGREE, 1e9), [model.HH(0, 1, 1000), model.VV(0, 1, 1000)])
    assert bool(caplog.records) == warns


@pytest.mark.parametrize("shape", [(60000, 60000), (512, 512, 4, 4096)])
def test_a_huge_image_is_refused_from_its_header(tmp_path, shape):
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(shape)})
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(shape, start=1)})
    (tmp_path / "beam.fits").write_text(header.tostring())
    with pytest.raises(InputError, match=f"it is {shape[0]} × .* the limit is"):
        choose_beam(tmp_path / "beam.fits", ARRAY)


def test_a_tapered_beam_is_the_transform_of_its_aperture():
    x, y = np.meshgrid(*[np.linspace(-6.75, 6.75, 801)] * 2)
    radius2, offsets = (x**2 + y**2) / 6.75**2, np.linspace(0, 0.04, 9)
    chord = ((1 - (1 - 0.3433) * radius2) * (radius2 <= 1)).sum(axis=0)
    expected = np.cos(2 * np.pi * 1.4e9 / SPEED_OF_LIGHT * np.outer(offsets, x[0])) @ chord / chord.sum()
    np.testing.assert_allclose(choose_beam("tapered", ARRAY).voltage(offsets, 0, 1.4e9)[:, 0], expected, atol=2e-4)


@pytest.mark.parametrize("name", ["airy", "gaussian", "tapered"])
def test_a_beams_width_is_at_half_power(name):
    beam = choose_beam(name, ARRAY)
    assert mean_power(beam, ARRAY, beam.width / 2e9, 0, 1e9) == pytest.approx(0.5, abs=1e-3)


def test_a_beam_is_centred_on_the_pointing():
    grid = Grid((64, 64), DEGREE / 30, ARRAY.phase_centre)
    layout = replace(ARRAY, pointings=Pointings(("a",), np.array([grid.radec(50, 20)]), np.zeros(8, int)))
    y, x = np.indices(grid.shape)
    widths = np.hypot(y - 50, x - 20) * grid.cell / (1.13 * SPEED_OF_LIGHT / 1e9 / 13.5)
    found = power_image(choose_beam("gaussian", layout), layout, grid, 1e9)
    np.testing.assert_allclose(found, np.exp(-4 * np.log(2) * widths**2), atol=1e-3)


def test_dishes_of_different_sizes_get_their_own_beams():
    layout, grid = replace(ARRAY, dish_diameter=np.array([7.0, 12.0])), Grid((90, 90), DEGREE / 80, ARRAY.phase_centre)
    beam, (y, x) = choose_beam("gaussian", layout), np.random.default_rng(0).integers(90, size=(2, 50))
    place = *grid.lm(y, x), layout.frequency[:, None]
    chain = Chain(beam_terms(beam, layout, grid, TIME), layout.frequency)
    gains = np.exp(chain.fields(np.arange(8), 2, grid.field_position(y, x), layout.frequency)[0])
    for antenna, name in enumerate(("gaussian:7", "gaussian:12")):
        seen = gains[:, :, antenna] * np.sqrt(mean_power(beam, layout, *place))
        assert np.abs(seen - choose_beam(name, layout).voltage(*place)[..., 0]).max() < 3e-3
