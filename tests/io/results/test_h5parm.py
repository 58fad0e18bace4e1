import re
import shutil
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from handmade_results import START, make_result
from matplotlib.path import Path as Polygon

from jaxcal.data.grid import direction_cosines
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.io.columns.ms_write import write_measurement_set
from jaxcal.io.results import outputs
from jaxcal.io.results.facets import choose_seeds, write_regions
from jaxcal.io.results.h5parm import write_h5parm
from jaxcal.io.skies.sky_models import read_sky

needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="wsclean is not on PATH")


def test_seeds_start_at_the_brightest_sources_and_cover_the_field():
    seeds = choose_seeds(make_result())
    assert len(seeds) == 25
    np.testing.assert_allclose(seeds[:5], [[8, 12], [32.25, 28.5], [30, 8], [20, 38], [4, 33.6]], atol=1e-8)
    pixels = np.argwhere(np.ones((40, 48)))
    assert np.linalg.norm(pixels[:, None] - seeds, axis=-1).min(axis=1).max() < 1.5 * np.sqrt(40 * 48 / 25)
    assert len(choose_seeds(make_result(support=1))) == 2


@pytest.mark.parametrize("count", [0, -1, 1001, 2.5])
def test_impossible_facet_counts_are_refused(count):
    with pytest.raises(InputError, match="from 1 to 1000"):
        choose_seeds(make_result(), count)


@pytest.mark.parametrize("count", [1, 2, 7, 25, 200])
@pytest.mark.parametrize("fill", [0, 1])
def test_each_pixel_lies_in_the_polygon_of_its_nearest_point(tmp_path, count, fill):
    result = make_result(centre=(0.0, 1.2))
    grid = result.screens.grid
    result = replace(result, sky=Sky(fill * np.random.default_rng(count).random(grid.shape), grid))
    write_regions(tmp_path / "f.reg", choose_seeds(result, count), grid)

    def shapes(kind):
        found = re.findall(rf"{kind}\((.*)\)", (tmp_path / "f.reg").read_text())
        angles = [np.radians(np.array(text.split(","), float)).reshape(-1, 2) for text in found]
        return [np.stack(grid.pixel(*pairs.T), axis=-1) for pairs in angles]

    pixels = np.argwhere(np.ones(grid.shape)) + np.array([0.0123, 0.0071])  # off the boundaries
    nearest = np.linalg.norm(pixels[:, None] - np.concatenate(shapes("point")), axis=-1).argmin(axis=1)
    inside = np.array([Polygon(vertices).contains_points(pixels) for vertices in shapes("polygon")])
    np.testing.assert_array_equal(inside, np.arange(count)[:, None] == nearest)


def test_nearest_lookup_gives_each_intervals_gains_and_weights(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcal.io.results.h5parm._BLOCK", 1000)
    screens = replace(make_result().screens, antenna_names=("a", "b", "c", "é", "a_name_of_over_16_bytes"))
    seeds = np.array([[3.5, 7.0], [30.0, 20.0]])
    write_h5parm(tmp_path / "s.h5", screens, seeds)
    with h5py.File(tmp_path / "s.h5") as file:
        assert list(file) == ["sol000"]
        amplitude, phase = file["sol000/amplitude000"], file["sol000/phase000"]
        assert phase["val"].attrs["AXES"] == phase["weight"].attrs["AXES"] == b"time,freq,ant,dir,pol"
        assert tuple(name.decode() for name in phase["ant"]) == screens.antenna_names
        assert list(phase["dir"]) == list(file["sol000/source"]["name"])
        np.testing.assert_allclose(screens.grid.pixel(*file["sol000/source"]["dir"].T), seeds.T, atol=1e-8)
        rows = np.abs(START + 600 * np.arange(12)[:, None] - phase["time"][()]).argmin(axis=1)
        gains = (amplitude["val"][()] * np.exp(1j * phase["val"][()]))[rows, ..., 0]
        weight, frequency = phase["weight"][()][rows, ..., 0], phase["freq"][()]
    expected = screens.gains(*seeds.T, frequency)[[0, 0, 0, 0, 0, 1, 2, 2, 3, 3, 3, 3]]
    unsolved = np.zeros(weight.shape, bool)
    unsolved[5, :, 2] = True
    np.testing.assert_array_equal(weight, ~unsolved)
    np.testing.assert_allclose(gains, np.where(unsolved, 1, expected), atol=1e-12)


def observe(result, corrupt):
    """The image of `result` by direct summation, with the samples of unsolved screens flagged."""
    screens, grid = result.screens, result.screens.grid
    antennas, stamps, frequency = len(screens.antenna_names), np.arange(12), np.linspace(*screens.band, 3)
    position = np.random.default_rng(1).normal(size=(12, antennas, 3)) * [110, 110, 10]
    first, second = np.triu_indices(antennas, 1)
    stamp, first, second = np.repeat(stamps, len(first)), np.tile(first, 12), np.tile(second, 12)
    uvw, time = position[stamp, second] - position[stamp, first], START + 600.0 * stamp
    y, x = np.nonzero(result.model)
    lmn = direction_cosines(*grid.radec(y, x), grid.centre) - [0, 0, 1]
    terms = result.model[y, x] * np.exp(2j * np.pi * (uvw @ lmn.T)[:, None] * frequency[:, None] / SPEED_OF_LIGHT)
    interval = screens.interval_of(time)
    if corrupt:
        gains = screens.gains(y, x, frequency)
        terms *= gains[interval, :, first] * gains[interval, :, second].conj()
    return Observation.from_rows(
        time=time,
        antenna1=first,
        antenna2=second,
        uvw=uvw,
        frequency=frequency,
        vis=terms.sum(axis=-1),
        flag=~(screens.solved[interval, first] & screens.solved[interval, second])[:, None],
        phase_centre=grid.centre,
        antenna_names=screens.antenna_names,
    )


def wsclean(folder, arguments):
    command = ["wsclean", "-j", "1", "-use-wgridder", "-no-small-inversion", *arguments.split(), "obs.ms"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:] + run.stderr[-1000:]


@needs_wsclean
@pytest.mark.parametrize(("support", "terms"), [(3, 2), (1, 1)])
def test_wsclean_removes_the_artefacts_with_our_solutions(tmp_path, support, terms):
    result = make_result((128, 128), antennas=14, support=support, terms=terms, listed=False)
    result.screens.solved[:] = True  # WSClean 3.1 turns a weight of 0 into an image of NaN
    outputs.save(result, tmp_path, h5parm=True, facets=6 if support > 1 else None)
    write_measurement_set(tmp_path / "obs.ms", observe(result, corrupt=True))
    clean = f"-size 128 128 -scale {np.degrees(1e-4)}deg -niter 300 -mgain 0.8 -threshold 0.002 -nmiter 6"
    wsclean(tmp_path, f"{clean} -name plain")
    solutions = "-facet-regions solutions.reg -apply-facet-solutions solutions.h5parm amplitude000,phase000"
    wsclean(tmp_path, f"{clean} -name facets {solutions}")
    sources = np.argwhere(result.model)
    off_source = np.linalg.norm(np.argwhere(np.ones((128, 128)))[:, None] - sources, axis=-1).min(axis=1) > 10
    plain, corrected = (fits.getdata(tmp_path / f"{name}-image.fits") for name in ("plain", "facets"))
    assert corrected.ravel()[off_source].std() < plain.ravel()[off_source].std() / 20
    model = fits.getdata(tmp_path / "facets-model-pb.fits")[0, 0]
    fluxes = [model[y - 2 : y + 3, x - 2 : x + 3].sum() for y, x in sources]
    np.testing.assert_allclose(fluxes, result.model[*sources.T], rtol=0.02)


@needs_wsclean
def test_wsclean_predicts_our_model_image(tmp_path):
    from casacore.tables import table

    result = make_result((64, 96), listed=False)
    outputs.save(result, tmp_path)
    shutil.copy(tmp_path / "model.fits", tmp_path / "ours-model.fits")
    write_measurement_set(tmp_path / "obs.ms", observe(result, corrupt=False))
    wsclean(tmp_path, "-predict -name ours")
    with table(str(tmp_path / "obs.ms"), ack=False) as ms:
        error = (ms.getcol("MODEL_DATA") - ms.getcol("DATA"))[~ms.getcol("FLAG")]
    assert np.abs(error).max() < 1e-3 * result.model.sum()


@needs_wsclean
def test_wsclean_restores_our_source_list_and_we_read_its_own(tmp_path):
    result = make_result((64, 64))
    outputs.save(replace(result, residual=0 * result.residual), tmp_path, source_list=True)
    command = ["wsclean", "-j", "1", "-restore-list", "residual.fits", "model-sources.txt", "restored.fits"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    restored = fits.getdata(tmp_path / "restored.fits")[0, 0]
    np.testing.assert_allclose(restored[result.sky.image > 0], [3, 1, 2], rtol=0.01)

    write_measurement_set(tmp_path / "obs.ms", observe(result, corrupt=False))
    wsclean(tmp_path, "-size 64 64 -scale 20asec -niter 30 -save-source-list -name theirs")
    model, listed = (read_sky(tmp_path / "theirs-model.fits"), read_sky(tmp_path / "theirs-sources.txt").sources)
    pixel = np.array(model.grid.pixel(listed.ra, listed.dec))
    np.testing.assert_allclose(pixel, pixel.round(), atol=0.01)
    np.testing.assert_allclose(model.image[*pixel.round().astype(int)], listed.flux, rtol=1e-5)
