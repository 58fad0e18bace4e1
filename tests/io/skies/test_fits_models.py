import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.skies.sky_models import read_sky
from jaxcal.options import MAX_SIZE

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

CELL = 2e-3
AXES = {
    "ra": ("RA---SIN", 3.5, -20.0, -CELL, "deg"),
    "dec": ("DEC--SIN", 7.0, 48.0, CELL, "deg"),
    "freq": ("FREQ", 2.0, 1410.0, 10.0, "MHz"),
    "stokes": ("STOKES", 1.0, 3.0, -1.0, ""),
}
LENGTHS = {"ra": 8, "dec": 5, "freq": 1, "stokes": 3}


def make_hdu(order="ra dec", **cards):
    """An image whose pixels all differ. A card of None is left out."""
    header = {"BUNIT": "JY/PIXEL"}
    for number, name in enumerate(order.split(), start=1):
        keys = (f"{key}{number}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"))
        header.update(zip(keys, AXES[name], strict=True))
    shape = [LENGTHS[name] for name in reversed(order.split())]
    header = fits.Header({key: value for key, value in (header | cards).items() if value is not None})
    return fits.PrimaryHDU(1.0 + np.arange(np.prod(shape)).reshape(shape), header)


def read(tmp_path, hdu):
    hdu.writeto(tmp_path / "model", overwrite=True)
    return read_sky(tmp_path / "model")


@pytest.mark.parametrize(
    ("order", "cards"),
    [
        ("ra dec", {}),
        ("dec ra", {}),
        ("ra dec freq", {}),
        ("ra dec freq stokes", {}),
        ("ra dec stokes freq", {}),
        ("stokes dec freq ra", {}),
        ("ra dec", {"CDELT1": CELL}),
        ("ra dec", {"CDELT2": -CELL}),
        ("dec ra", {"CDELT1": -CELL, "CDELT2": CELL}),
        ("ra dec", {"CRPIX1": -300.25}),
        ("ra dec", {"CDELT1": None, "CDELT2": None, "CD1_1": -CELL, "CD2_2": CELL}),
        ("ra dec", {"CDELT1": None, "CDELT2": None, "CD1_2": -CELL, "CD2_1": CELL}),
        ("ra dec", {"CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": CELL, "PC2_2": CELL}),
        ("ra dec", {"PC1_1": 0, "PC2_2": 0, "PC1_2": -1, "PC2_1": 1}),
        ("ra dec", {"CROTA2": 90.0}),
        ("ra dec", {"CROTA2": 180.0}),
        ("ra dec", {"LONPOLE": 90.0}),
        ("ra dec", {"CRVAL2": 90.0}),
        ("ra dec", {"CRVAL2": 90.0, "LONPOLE": 180.0}),
        ("ra dec", {"CUNIT1": "arcsec", "CDELT1": -CELL * 3600, "CRVAL1": 7200.0}),
        ("ra dec", {"PV2_1": 0.0, "PV2_2": 0.0, "RADESYS": "ICRS", "EQUINOX": 2000.0}),
        ("ra dec", {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": CELL}),
        ("dec freq ra", {"CTYPE3": "RA---NCP", "CTYPE1": "DEC--NCP", "CDELT1": -CELL}),
    ],
)
def test_every_pixel_is_where_astropy_puts_it(tmp_path, order, cards):
    hdu = make_hdu(order, **cards)
    sky = read(tmp_path, hdu)
    stored = np.unravel_index(sky.image.astype(int) - 1, hdu.data.shape)
    world = dict(zip(order.split(), WCS(hdu.header).all_pix2world(*stored[::-1], 0), strict=True))
    pixel = sky.grid.pixel(np.radians(world["ra"]), np.radians(world["dec"]))
    assert sky.image.size == 40
    np.testing.assert_allclose(pixel, np.indices(sky.grid.shape), atol=2e-3)
    assert np.all(world.get("stokes", 1) == 1)
    assert sky.frequency == (1.4e9 if "freq" in order else None)


@pytest.mark.parametrize("order", ["ra dec", "ra dec freq stokes"])
@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"CROTA2": 10.0}, "icrs"),
        ({"PC1_2": 0.1}, "icrs"),
        ({"PC01_02": 0.1}, "icrs"),
        ({"CDELT1": -1.1 * CELL}, "icrs"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -2.0, "CDELT2": 2.0}, "icrs"),
        ({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -3.0, "CDELT2": -3.0}, "icrs"),
        ({"PV2_2": 0.5, "CDELT1": -1.0, "CDELT2": 1.0}, "icrs"),
        ({"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}, "galactic"),
        ({"RADESYS": "FK4"}, "fk4"),
        ({"EPOCH": 1950.0}, "fk4"),
    ],
)
def test_pixels_that_form_no_grid_become_points_where_astropy_puts_them(tmp_path, order, cards, frame):
    hdu = make_hdu(order, **cards)
    sky = read(tmp_path, hdu)
    assert (sky.image, len(sky.sources)) == (None, 40)
    stored = np.unravel_index(sky.sources.flux.astype(int) - 1, hdu.data.shape)
    world = WCS(hdu.header).all_pix2world(*stored[::-1], 0)
    expected = SkyCoord(*world[:2], unit="deg", frame=frame).icrs
    assert expected.separation(SkyCoord(sky.sources.ra, sky.sources.dec, unit="rad")).arcsec.max() < 1e-4


def test_many_such_pixels_are_drawn_on_a_grid(tmp_path, monkeypatch):
    hdu = make_hdu("dec ra", CROTA1=25.0, CDELT2=-1.3 * CELL)
    points = read(tmp_path, hdu).sources
    monkeypatch.setattr("jaxcal.imaging.combining.MOST_POINTS", 39)
    sky = read(tmp_path, hdu)
    assert sky.sources is None
    waves = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))  # radians a pixel
    exact = np.exp(1j * waves @ sky.grid.pixel(points.ra, points.dec)) @ points.flux
    drawn = np.exp(1j * waves @ np.indices(sky.grid.shape).reshape(2, -1)) @ sky.image.ravel()
    np.testing.assert_allclose(drawn, exact, atol=1e-4 * points.flux.sum())


@pytest.mark.parametrize("form", ["gzip", "extension", "tiles", "integers", "gzip integers"])
def test_storage_makes_no_difference(tmp_path, form):
    hdu = make_hdu("ra dec freq stokes")
    hdu.data[2, 0, 1, 1] = np.nan
    clean = read(tmp_path, hdu)
    assert clean.image[1, 1] == 0
    if form == "extension":
        hdu = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(), fits.ImageHDU(hdu.data, hdu.header)])
        hdu[0].header["BUNIT"] = hdu[2].header.pop("BUNIT")
    elif form == "tiles":
        tiles = fits.CompImageHDU(hdu.data, hdu.header, compression_type="GZIP_1", quantize_level=0)
        hdu = fits.HDUList([fits.PrimaryHDU(), tiles])
    elif "integers" in form:
        hdu = fits.PrimaryHDU(np.nan_to_num(2 * hdu.data, nan=-99).astype(np.int16), hdu.header)
        hdu.header.update(BSCALE=0.5, BLANK=-99)
    hdu.writeto(tmp_path / "other")
    if "gzip" in form:
        (tmp_path / "other").write_bytes(gzip.compress((tmp_path / "other").read_bytes()))
    sky = read_sky(tmp_path / "other")
    np.testing.assert_array_equal(sky.image, clean.image)
    assert sky.grid == clean.grid


@pytest.mark.parametrize(
    ("unit", "jansky"),
    [("Jy/pixel", 1), ("Jy / pix", 1), ("JY", 1), ("Jy pixel-1", 1), ("mJy/pixel", 1e-3), ("uJy.pix^-1", 1e-6)],
)
def test_units(tmp_path, unit, jansky):
    assert read(tmp_path, make_hdu(BUNIT=unit)).image[0, 0] == jansky


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"BUNIT": "JY/BEAM"}, "blurred by a beam"),
        ({"BUNIT": "mJy beam-1"}, "blurred by a beam"),
        ({"BUNIT": "K"}, "unit is 'K'"),
        ({"BUNIT": "MJy/pixel"}, "unit is"),
        ({"BUNIT": None}, "no BUNIT"),
        ({"CDELT1": None}, "no pixel size"),
        ({"CDELT1": 0.0, "CDELT2": 0.0}, "pixel size"),
        ({"CRVAL1": "12:00"}, "CRVAL1"),
        ({"CRPIX2": None}, "no CRPIX2"),
        ({"CRVAL2": 91.0}, "declination"),
        ({"CUNIT1": "s"}, "CUNIT1"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "cannot be interpreted"),
        ({"CRVAL3": -5.0}, "no Stokes I"),
        ({"CTYPE3": "TIME"}, "3 planes along TIME"),
        ({"CTYPE1": "ELON-SIN", "CTYPE2": "ELAT-SIN"}, "ELON"),
        ({"RADESYS": "GAPPT"}, "GAPPT"),
    ],
)
def test_unusable_images_are_refused_with_the_cause(tmp_path, cards, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(tmp_path, make_hdu("ra dec stokes", **cards))
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("cards", "model", "other"),
    [
        ({"ORIGIN": "AO/WSImager", "BUNIT": "JY/BEAM"}, "a-MFS-model.fits", "a-model-MFS-image.fits"),
        ({"ORIGIN": "CASA 6.7", "BUNIT": ""}, "a.model.fits", "a.residual.fits"),
    ],
)
def test_the_models_that_wsclean_and_casa_mislabel_are_in_jy_per_pixel(tmp_path, cards, model, other):
    for name in (model, other):
        make_hdu(**cards).writeto(tmp_path / name)
    assert read_sky(tmp_path / model).image[0, 0] == 1
    with pytest.raises(InputError, match="Jy/pixel"):
        read_sky(tmp_path / other)


def test_wsclean_keeps_north_up_at_the_pole(tmp_path):
    theirs, standard = make_hdu(CRVAL2=90.0, ORIGIN="AO/WSImager"), make_hdu(CRVAL2=90.0, LONPOLE=180.0)
    np.testing.assert_array_equal(read(tmp_path, theirs).image, standard.data)
    assert read(tmp_path, theirs).grid == read(tmp_path, standard).grid


def test_an_oversized_image_is_refused_from_its_header_alone(tmp_path):
    header = make_hdu().header
    header["NAXIS1"] = header["NAXIS2"] = MAX_SIZE + 1
    (tmp_path / "huge").write_text(header.tostring())
    with pytest.raises(InputError, match=f"crop it to {MAX_SIZE}"):
        read_sky(tmp_path / "huge")


@pytest.mark.parametrize("keep", [20, 2880, 3000])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated_files_are_refused(tmp_path, keep, pack):
    read(tmp_path, make_hdu())
    (tmp_path / "cut").write_bytes(pack((tmp_path / "model").read_bytes()[:keep]))
    with pytest.raises(InputError, match="damaged"):
        read_sky(tmp_path / "cut")


def test_infinite_pixels_and_wrong_paths_are_refused(tmp_path):
    hdu = make_hdu()
    hdu.data[0, 0] = np.inf
    with pytest.raises(InputError, match="infinite"):
        read(tmp_path, hdu)
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="cannot read"):
            read_sky(path)


def test_written_images_name_their_stokes_planes_date_telescope_and_frame(tmp_path):
    pixels, grid = np.arange(24.0).reshape(4, 2, 3), Grid((2, 3), 1e-5, (1.0, 0.5))
    known = {"frequency": 1e9, "bandwidth": 1e6, "unit": "Jy/pixel"}
    write_image(tmp_path / "a.fits", pixels, grid, **known, telescope="Nançay", specsys="LSRK", start=51544.5 * 86400)
    data, header = fits.getdata(tmp_path / "a.fits", header=True)
    np.testing.assert_array_equal(data[:, 0], pixels)
    np.testing.assert_array_equal(WCS(header).all_pix2world(0, 0, 0, np.arange(4), 0)[3], [1, 2, 3, 4])
    assert [header[key] for key in ("DATE-OBS", "TELESCOP", "SPECSYS")] == ["2000-01-01T12:00:00.000", "Nan?ay", "LSRK"]
    np.testing.assert_array_equal(read_sky(tmp_path / "a.fits").image, pixels[0])
    with pytest.raises(InputError, match="one or four planes"):
        write_image(tmp_path / "b.fits", pixels[:2], grid, **known)
