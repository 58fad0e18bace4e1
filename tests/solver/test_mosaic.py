"""A mosaic of three sets, from a direct sum, solved as one."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import special
from small import SURVEY, nearest, survey
from visibility_files import LIGHT, column

import jaxcal
from jaxcal.data.grid import direction_cosines, tangent_axes

GRID = {"size": SURVEY["size"], "scale": SURVEY["scale"]}
AIMS = [(96, 66), (96, 96), (96, 126)]  # pixels
DIAMETER = 135.0  # metres, for a beam about 70 pixels wide. The sets overstate it by a tenth
PIXELS = np.array([[90.3, 80.2], [110.5, 104.1], [75.2, 60.7], [99.6, 140.4], [70.1, 112.8], [118.7, 71.3]])
FLUX = np.array([1.0, 0.4, 0.3, 0.25, 0.1, 0.05])
INDEX, NOISE = -0.7, 2e-3


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """Each pointing has the usual survey's shape and a phase centre of its own. Their times alternate."""
    observation, folder, rng = survey().observation, tmp_path_factory.mktemp("mosaic"), np.random.default_rng(0)
    layout, grid = observation.layout, survey().truth.grid
    middle, antennas = layout.frequency[[0, -1]].mean(), len(layout.antenna_names)
    ratio, (ra, dec) = layout.frequency[:, None] / middle, grid.radec(*PIXELS.T)
    drift = np.exp(rng.normal(size=(len(layout.time), antennas, 2)) @ [0.02, 0.3j])
    for number, aim in enumerate(AIMS):
        centre = tuple(map(float, grid.radec(*aim)))
        uvw = observation.uvw @ tangent_axes(layout.phase_centre) @ tangent_axes(centre).T
        lmn = direction_cosines(ra, dec, centre) - [0, 0, 1]
        x = np.pi * np.hypot(*lmn.T[:2]) * DIAMETER * layout.frequency[:, None] / LIGHT
        apparent = FLUX * ratio**INDEX * (2 * special.j1(x) / x) ** 2
        vis = (apparent * np.exp(2j * np.pi * (uvw @ lmn.T)[:, :, None] * ratio * middle / LIGHT)).sum(axis=-1)
        vis *= (drift[:, layout.antenna1] * drift[:, layout.antenna2].conj())[..., None]
        vis += rng.normal(size=(*vis.shape, 2)) @ [1, 1j] * NOISE / np.sqrt(2)
        diameter = np.full(antennas, 1.1 * DIAMETER)
        own = replace(layout, time=layout.time + 200 * number, phase_centre=centre, dish_diameter=diameter)
        own = replace(own, integration=100.0, products=("I",), telescope="EVLA")
        jaxcal.write_measurement_set(folder / f"{number}.ms", jaxcal.Observation(own, uvw, vis, np.ones(vis.shape)))
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def result(sets):
    return jaxcal.solve(jaxcal.open_visibilities(sets), **GRID)


def matches(sources):
    ra, dec = survey().truth.grid.radec(*PIXELS.T)
    return nearest(replace(sources, ra=ra, dec=dec), sources)[0]


def test_the_catalogue_and_the_images_hold_true_fluxes(result, tmp_path):
    jaxcal.save(result, tmp_path)
    table = fits.getdata(tmp_path / "catalogue.fits")[matches(result.catalogue.sources)]
    np.testing.assert_allclose(table["flux"], FLUX, rtol=0.02)
    np.testing.assert_allclose(table["spectral_index"], INDEX, atol=0.1)
    np.testing.assert_array_equal(table["corrected_flux"], table["flux"])
    assert table["beam"].min() < 0.7 and len(result.catalogue.sources) == len(FLUX)

    names = ("model", "image", "image-corrected", "beam", "residual")
    model, image, corrected, beam, residual = (fits.getdata(tmp_path / f"{name}.fits").squeeze() for name in names)
    assert model.sum() == pytest.approx(FLUX.sum(), rel=0.02) and beam.max() == pytest.approx(1, abs=1e-3)
    y, x = np.rint(PIXELS).astype(int).T
    restored = jaxcal.imaging.restoring.convolve(model, result.beam, result.sky.grid)
    np.testing.assert_allclose(corrected[y, x], restored[y, x], rtol=0.02)
    np.testing.assert_allclose(image[y, x], table["beam"] * restored[y, x], rtol=0.02)
    coherence = np.exp(-(0.3**2))  # of the drifting phases
    assert result.diagnostics.before.max() == pytest.approx(coherence * image.max(), rel=0.1)
    for part in (beam > 0.7, (beam < 0.3) & (beam > 0.05)):
        assert residual[part].std() == pytest.approx(result.diagnostics.thermal_image, rel=0.2)
    chi2 = [pointing["chi2"] for pointing in json.loads((tmp_path / "summary.json").read_text())["pointings"]]
    assert chi2 == pytest.approx([1, 1, 1], abs=0.15)
    assert "χ² by field" in [axes.get_title() for axes in jaxcal.plots.report(result).axes]


def test_a_stored_mosaic_is_written_into_each_set(sets, result, tmp_path):
    jaxcal.save(result, tmp_path)
    for path in sets:
        jaxcal.write_columns(path, jaxcal.load(tmp_path), residual="RESIDUAL")
        assert np.std(column(path, "RESIDUAL")) == pytest.approx(NOISE, rel=0.1)


def test_the_model_of_a_mosaic_has_its_fit_and_its_images(sets, result):
    model, parameters = jaxcal.as_model(jaxcal.read_visibilities(sets), result)
    assert np.std(model.vis - model.correlations(parameters)) == pytest.approx(NOISE, rel=0.1)
    fainter = model.result(parameters._replace(flux=0.99 * parameters.flux))
    y, x = np.rint(PIXELS[0]).astype(int)
    assert fainter.residual[y, x] == pytest.approx(0.01 * result.image[y, x], rel=0.2)
    assert fainter.image[y, x] == pytest.approx(result.image[y, x], rel=2e-3)


def test_one_pointing_alone_agrees_with_the_mosaic(sets, result):
    alone = jaxcal.solve(jaxcal.open_visibilities(sets[0]), beam=f"airy:{DIAMETER}", **GRID).catalogue
    rows = matches(alone.sources)
    shared = alone.beam[rows] > 0.2
    assert shared.sum() >= 3
    together = result.catalogue.sources.select(matches(result.catalogue.sources)[shared])
    np.testing.assert_allclose((alone.sources.flux / alone.beam)[rows][shared], together.flux, rtol=0.02)
    assert np.abs(nearest(together, alone.sources)[1]).max() < 0.2 * GRID["scale"]


def test_the_overlaps_correct_the_default_beam_and_warn_of_a_chosen_one(sets, result, caplog):
    assert result.settings["beam"] == "airy" and result.settings["beam_width"] == pytest.approx(1.1, abs=0.01)
    assert not result.diagnostics.warnings
    assert jaxcal.solve(jaxcal.open_visibilities(sets), result.sky, beam="airy", cycles=2).settings["beam_width"] == 1
    assert re.search(r"a beam about 1\.(08|09|10|11|12) times as wide as the one", caplog.text)


def test_the_papers_method_refuses_a_mosaic(sets):
    with pytest.raises(jaxcal.InputError, match="only the default method solves a mosaic"):
        jaxcal.solve(jaxcal.open_visibilities(sets), method="paper", **GRID)
