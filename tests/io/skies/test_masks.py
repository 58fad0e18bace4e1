"""Masks from FITS images, DS9 regions and arrays, against the distances of pixels on the sky."""

import json

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.skies.mask import read_mask
from jaxcal.options import Options

ARCSECOND = np.radians(1 / 3600)
GRID = Grid((48, 64), 2 * ARCSECOND, np.radians((150.0, -30.0)), (1.0, -2.0))
Y, X = np.indices(GRID.shape)
SKY = SkyCoord(*GRID.radec(Y, X), unit="rad")
PLACE = SKY[30, 20]
DISTANCE = SKY.separation(PLACE).arcsec
RA_DEC = f"{PLACE.ra.deg:.9f},{PLACE.dec.deg:.9f}"


def from_text(folder, text, grid=GRID):
    (folder / "mask.reg").write_text(text, encoding="utf-8")
    return read_mask(folder / "mask.reg", grid)


def write_disc(path, frame="icrs", projection="SIN", turn=0.0, steps=(-1, 1), swapped=False, centre=PLACE, value=1.0):
    """A disc of 21″ in the second of two channels, with pixels of 1″, and blanks or zeros around it."""
    wcs, own = WCS(naxis=2), centre.transform_to(frame).spherical
    wcs.wcs.ctype = [name + projection for name in (("GLON-", "GLAT-") if frame == "galactic" else ("RA---", "DEC--"))]
    wcs.wcs.crval = own.lon.deg, own.lat.deg
    wcs.wcs.crpix = 27.3, 41.0
    wcs.wcs.cdelt = np.divide(steps, 3600)
    wcs.wcs.pc = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    wcs.wcs.radesys = "" if frame == "galactic" else frame.upper()
    wcs = wcs.swapaxes(0, 1) if swapped else wcs
    y, x = np.indices((70, 80))
    disc = wcs.pixel_to_world(x, y).icrs.separation(centre).arcsec < 21
    cube = np.zeros((1, 2, *disc.shape), np.float32)
    cube[0, 1] = np.where(disc, value, np.where(x % 2, np.nan, 0))
    header = wcs.to_header()
    del header["WCSAXES"]
    header.update(CTYPE3="FREQ", CRVAL3=1e9, CTYPE4="STOKES", CRVAL4=1, BUNIT="JY/BEAM")
    fits.writeto(path, cube, header)
    return path


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"steps": (1, -1)},
        {"swapped": True},
        {"turn": 0.5, "projection": "TAN"},
        {"turn": 0.5, "swapped": True},
        {"frame": "galactic"},
        {"frame": "fk4"},
    ],
    ids=str,
)
def test_a_fits_mask_lands_on_its_place_in_the_sky(tmp_path, kind):
    mask = read_mask(write_disc(tmp_path / "mask.fits.gz", **kind), GRID)
    assert mask[DISTANCE < 20.2].all() and not mask[DISTANCE > 21.8].any()


def test_a_mask_on_the_grid_comes_back_exactly(tmp_path):
    mask = np.random.default_rng(0).random(GRID.shape) < 0.5
    write_image(tmp_path / "mask.fits", mask.astype(float), GRID, unit="", frequency=1e9, bandwidth=1e6)
    np.testing.assert_array_equal(read_mask(str(tmp_path / "mask.fits"), GRID), mask)
    np.testing.assert_array_equal(read_mask(mask, GRID), mask)


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ({"value": 0.0}, "every pixel is 0 or blank"),
        ({"value": -1.0}, "negative pixels"),
        ({"centre": SkyCoord(151, -30, unit="deg")}, "covers no pixel.*RA 149.99"),
        ({"centre": SkyCoord(330, 30, unit="deg")}, "covers no pixel"),
        ({"centre": SkyCoord(330, 30, unit="deg"), "frame": "galactic"}, "covers no pixel"),
    ],
)
def test_useless_fits_masks_are_refused(tmp_path, kind, said):
    with pytest.raises(InputError, match=said):
        read_mask(write_disc(tmp_path / "mask.fits", **kind), GRID)


def test_unreadable_masks_are_refused(tmp_path):
    cut = write_disc(tmp_path / "cut.fits")
    cut.write_bytes(cut.read_bytes()[:9000])
    (tmp_path / "table.dat").touch()
    for mask, said in [
        (cut, "damaged"),
        (tmp_path / "absent", "cannot read"),
        (tmp_path, "exportfits"),
        (np.ones(GRID.shape), "boolean array"),
        (np.ones((64, 48), bool), r"shape \(64, 48\)"),
        (np.zeros(GRID.shape, bool), "empty"),
    ]:
        with pytest.raises(InputError, match=said):
            read_mask(mask, GRID)


@pytest.mark.parametrize(
    "text",
    [
        f'# Region file format: DS9\nglobal color=green include=1\nfk5\ncircle({RA_DEC},21") # text={{a; include=0}}',
        f"ICRS; point(1,2); CIRCLE {PLACE.to_string('hmsdms', sep=':', precision=5)} 0.35′".replace("-", "−"),
        f'galactic\ncircle({PLACE.galactic.to_string(precision=9)},21")\ncircle(10,10,1)\ncircle(85,-19,1)',
        f'fk4\nellipse({PLACE.fk4.to_string(precision=9)},21",21")',
        "image\ncircle(21,31,10.5)",
        "physical\ncircle(21,31,10.5)\ncircle point 3 4\n# ruler(1,2,3,4)",
    ],
)
def test_a_circle_in_any_frame_and_spelling(tmp_path, text):
    np.testing.assert_array_equal(from_text(tmp_path, text), DISTANCE < 21)


def test_shapes_turn_as_in_ds9(tmp_path):
    """Angles run from the west, on the right, through the north."""
    along, across = (X - 20) * 0.8 + (Y - 30) * 0.6, (Y - 30) * 0.8 - (X - 20) * 0.6
    box = from_text(tmp_path, f'fk5; box({RA_DEC},41",13",36.8699)')
    np.testing.assert_array_equal(box, (abs(along) < 10.25) & (abs(across) < 3.25))
    ellipse = from_text(tmp_path, "image; ellipse(21,31,10.3,4.1,36.8699)")
    np.testing.assert_array_equal(ellipse, np.hypot(along / 10.3, across / 4.1) < 1)
    corners = np.degrees(GRID.radec([4.5, 4.5, 25.0], [4.5, 25.0, 4.5])).T.ravel()
    triangle = from_text(tmp_path, f"icrs; polygon({','.join(map(str, corners))})")
    np.testing.assert_array_equal(triangle, (X > 4) & (Y > 4) & (X + Y < 30))


def test_exclusions_cut_holes_wherever_they_stand(tmp_path):
    disc, ring = f'circle({RA_DEC},21")', (DISTANCE < 21) & (DISTANCE > 9)
    for text in (
        f'{disc}\n-circle({RA_DEC},9")',
        f'circle({RA_DEC},9") # include=0\n{disc}',
        f'annulus({RA_DEC},9",15",21")',
    ):
        np.testing.assert_array_equal(from_text(tmp_path, f"global include=1\nfk5\n{text}"), ring)
    np.testing.assert_array_equal(from_text(tmp_path, f"fk5\n-{disc}"), DISTANCE > 21)


def test_j2000_regions_fit_a_vlbi_image(tmp_path):
    grid = Grid((32, 32), (0.1 * units.mas).to_value("rad"), GRID.centre)
    expected = np.hypot(*(np.indices(grid.shape) - 16)) < 5.5
    np.testing.assert_array_equal(from_text(tmp_path, 'fk5; circle(150,-30,0.00055")', grid), expected)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("# nothing\nfk5\npoint(150,-30)", "no region with an area"),
        ("circle(3,4,5)", "line 1.*no coordinate system"),
        ("image\ncircle(9,9,5)\npanda(9,9,0,90,1,2,4,1)", "line 3.*no frame or shape"),
        ("detector\ncircle(9,9,5)", "line 1.*no frame or shape"),
        ("image\ncircle(9,5,9,5,3)", "too many numbers"),
        ("image\ncircle(9,9,1", "incomplete"),
        ('image\ncircle(9,9,5")', "line 2.*cannot be read"),
        ("image\ncircle(9,9,-5)", "cannot be read"),
        ("image\ncircle(nan,9,5)", "cannot be read"),
        ("fk5\ncircle(150,-95,1)", "cannot be read"),
        ("fk5\ncircle(330,30,1)", "covers no pixel"),
        ("image\ncircle(9,9,3)\n-circle(9,9,5)", "covers no pixel"),
        ("#CRTFv0\ncircle[[1pix,1pix],3pix]", "CASA's region format"),
    ],
)
def test_no_region_is_skipped_in_silence(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        from_text(tmp_path, text)


def test_a_mask_is_recorded_as_text(tmp_path):
    for mask, recorded in ((tmp_path, str(tmp_path)), (DISTANCE < 9, "array"), (None, None)):
        assert json.loads(json.dumps(Options(mask=mask).plain()))["mask"] == recorded
