from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from handmade_results import make_catalogue

from jaxcal.data.grid import Grid
from jaxcal.io.results.catalogue import write_catalogue

CATALOGUE = make_catalogue(Grid((40, 48), 1e-4, (1.0, -0.6)))


def written(catalogue, folder):
    write_catalogue(folder / "catalogue.fits", catalogue)
    with fits.open(folder / "catalogue.fits") as hdus:
        hdus.verify("exception")
        assert hdus["CATALOGUE"].header["VERSION"] == 1
    return QTable.read(folder / "catalogue.fits", mask_invalid=False)


def test_astropy_reads_each_column_in_its_unit(tmp_path):
    table, sources = written(CATALOGUE, tmp_path), CATALOGUE.sources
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
