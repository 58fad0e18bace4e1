from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable
from handmade_results import make_catalogue

from jaxcal.data.grid import Grid
from jaxcal.io.results.catalogue import write_catalogue

CATALOGUE = make_catalogue(Grid((40, 48), 1e-4, (1.0, -0.6)))


def written(catalogue, folder, centre=(1.0, -0.6)):
    write_catalogue(folder / "catalogue.fits", catalogue, centre)
    with fits.open(folder / "catalogue.fits") as hdus:
        hdus.verify("exception")
        assert hdus["CATALOGUE"].header["VERSION"] == 1
    return QTable.read(folder / "catalogue.fits", mask_invalid=False)


def test_astropy_reads_each_column_in_its_unit(tmp_path):
    sources = replace(
        CATALOGUE.sources, ra=np.full(2, 1.0), dec=np.array([-0.6, -0.6001])
    )  # where north is the image's
    table = written(replace(CATALOGUE, sources=sources), tmp_path)
    assert (list(table["name"]), list(table["known"])) == (["3C 286", r"Tau \u03b1"], [True, False])
    for name, unit, expected in [
        ("ra", "rad", sources.ra),
        ("dec", "rad", sources.dec),
        ("ra_error", "rad", [1e-7, 3e-7]),
        ("dec_error", "rad", [2e-7, 4e-7]),
        ("flux", "mJy", [3000, 1000]),
        ("flux_error", "mJy", [10, 20]),
        ("major", "rad", [0, 3e-4]),
        ("minor", "rad", [0, 2e-4]),
        ("angle", "rad", [0, 0.5]),
        ("major_error", "rad", [0, 1e-6]),
        ("minor_error", "rad", [0, 2e-6]),
        ("angle_error", "rad", [0, 0.1]),
        ("frequency", "GHz", [1.4, 1.4]),
        ("q", "mJy", [180, 0]),
        ("u", "mJy", [240, 0]),
        ("v", "mJy", [30, 0]),
        ("polarised_flux", "mJy", [300, 0]),
        ("polarisation_angle", "rad", [np.arctan(0.5), np.nan]),
        ("rotation_measure", "rad / m2", [12, 0]),
        ("corrected_flux", "Jy", [6, 1.25]),
        ("corrected_flux_error", "Jy", [0.02, 0.025]),
    ]:
        np.testing.assert_allclose(table[name].to_value(unit), expected, err_msg=name)
    plain = "spectral_index", "curvature", "spectral_index_error", "curvature_error", "beam", "corrected_spectral_index"
    assert [table[name][0] for name in plain] == pytest.approx([-0.5, 0.1, 0.01, 0.05, 0.5, 0.9])


def test_no_correction_is_made_up(tmp_path):
    flat = replace(CATALOGUE.sources, spectrum=np.zeros((2, 0)))
    catalogue = replace(CATALOGUE, sources=flat, spectrum_error=flat.spectrum, beam=np.array([0.5, 0.0]))
    table = written(catalogue, tmp_path)
    np.testing.assert_array_equal(table["corrected_flux"].value, [6, np.nan])
    assert np.isnan(table["corrected_spectral_index"]).all()
    assert not table["curvature"].any()


def test_an_empty_catalogue_without_beam_or_polarisation(tmp_path):
    sources = replace(CATALOGUE.sources.select([]), polarisation=None, rotation_measure=None)
    errors = {name: values[:0] for name, values in vars(CATALOGUE).items() if name.endswith(("error", "known"))}
    table = written(replace(CATALOGUE, sources=sources, beam=None, beam_index=None, **errors), tmp_path)
    assert (len(table), table.colnames[-1]) == (0, "frequency")


@pytest.mark.parametrize(("dec", "east", "north"), [(80, 2.5, 0), (-88.5, -1, -2), (30, 15, -12)])
def test_angles_count_from_north_at_the_source(tmp_path, dec, east, north):
    grid, step = Grid((2, 2), np.radians(1), (1.0, np.radians(dec))), 1e-5
    outline = np.linspace(0, np.pi, 20000)
    along, across = 3 * step * np.cos(outline), step * np.sin(outline)  # in pixels; the major axis lies at 0.5 rad
    y, x = np.array([1 + north, 1 - east])
    source, middle = (SkyCoord(*place, unit="rad") for place in (grid.radec(y, x), grid.centre))
    ellipse = (along + 1j * across) * np.exp(0.5j)
    edge = SkyCoord(*grid.radec(y + ellipse.real, x - ellipse.imag), unit="rad")
    radius = source.separation(edge).rad

    place = {"ra": np.full(2, source.ra.rad), "dec": np.full(2, source.dec.rad)}
    sources = replace(
        CATALOGUE.sources, **place, shape=np.array([[0, 0, 0], [6 * step * grid.cell, 2 * step * grid.cell, 0.5]])
    )
    point, gaussian = written(replace(CATALOGUE, sources=sources), tmp_path, grid.centre)
    assert gaussian["angle"].value == pytest.approx(source.position_angle(edge[radius.argmax()]).deg % 180, abs=0.02)
    widths = [gaussian[name].to_value("rad") for name in ("major", "minor")]
    assert widths == pytest.approx([2 * radius.max(), 2 * radius.min()], rel=1e-5)
    # A direction keeps its angle to the great circle along which it is carried.
    turn = source.position_angle(middle).rad + np.pi - middle.position_angle(source).rad
    linear = (0.18 + 0.24j) * np.exp(2j * turn)
    assert point["q"].value + 1j * point["u"].value == pytest.approx(linear)
    assert point["polarisation_angle"].to_value("rad") == pytest.approx(np.angle(linear) / 2)
    assert point["angle"].value == 0
