import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from handmade_results import make_full_result, make_result
from places import TESTS

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.grid import Grid
from jaxcal.data.result import Status
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.restoring import render
from jaxcal.io.results import outputs
from jaxcal.io.results.result_images import write_images
from jaxcal.io.results.solution import write_solution
from jaxcal.io.skies.sky_models import read_sky

ALWAYS = {"model.fits", "residual.fits", "image.fits", "solution.h5", "summary.json", "report.png"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs") / "new" / "out"
    outputs.save(make_result(), folder, h5parm=True, source_list=True)
    return folder


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    outputs.save(make_full_result(), folder)
    return folder


@pytest.fixture
def earlier(saved, tmp_path, monkeypatch):
    """A finished folder with a file of the user's. Later reports are not drawn, which saves time."""
    monkeypatch.setattr(outputs, "_write_report", lambda result, path: path.write_text("new report"))
    folder = shutil.copytree(saved, tmp_path / "out")
    (folder / "checkpoint.h5").write_text("mine")
    return folder


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def assert_identical(first, second):
    assert type(first) is type(second)
    if is_dataclass(first):
        for field in fields(first):
            assert_identical(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, strict=True)
    else:
        assert first == second or (np.isnan(first) and np.isnan(second))


def test_everything_is_written_and_loads_exactly(saved, full):
    assert set(contents(saved)) == set(outputs.FILES) - {"catalogue.fits", "beam.fits", "image-corrected.fits"}
    assert set(contents(saved)) | set(contents(full)) == set(outputs.FILES)
    assert_identical(outputs.load(full), make_full_result())
    assert_identical(outputs.load(saved), make_result())
    assert (saved / "report.png").read_bytes().startswith(b"\x89PNG")


def test_a_sparse_single_precision_result_loads_exactly(tmp_path):
    result = make_result()
    screens = replace(result.screens, coefficients=result.screens.coefficients.astype(np.complex64))
    sky = Sky(sources=replace(result.sky.sources, names=("α\0", "")), frequency=1e9)
    result = replace(result, sky=sky, screens=screens, objective=(np.zeros(0), np.array([np.nan])))
    write_solution(tmp_path / "solution.h5", result)
    assert_identical(outputs.load(tmp_path), result)


@pytest.mark.parametrize(
    "diagnostics",
    [Diagnostics(), Diagnostics(dropped={"array": 3, "not finite": 1}, noisy=("antenna α",), chi2_by_time=np.zeros(0))],
)
def test_every_optional_part_loads_exactly(tmp_path, diagnostics):
    result = replace(make_full_result(), diagnostics=diagnostics)
    write_solution(tmp_path / "solution.h5", result)
    loaded = outputs.load(tmp_path)
    assert_identical(loaded, result)
    assert loaded.screens.terms == ("gain", "delay", "bandpass", "screen", "leakage")


def test_diagnostics_of_other_releases_load(tmp_path):
    write_solution(tmp_path / "solution.h5", make_full_result())
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        record = json.loads(file["record"][()])
        record["diagnostics"]["fields"]["a_later_figure"] = record["diagnostics"]["fields"].pop("chi2")
        file["record"][()] = json.dumps(record)
    assert_identical(outputs.load(tmp_path).diagnostics, replace(make_full_result().diagnostics, chi2=np.nan))


def test_images_carry_coordinates_units_and_beam(saved):
    result = make_result()
    for name, unit in [("model", "Jy/pixel"), ("residual", "Jy/beam"), ("image", "Jy/beam")]:
        pixels, header = fits.getdata(saved / f"{name}.fits", header=True)
        np.testing.assert_array_equal(pixels[0, 0], getattr(result, name))
        assert header["BUNIT"] == unit
        expected = *np.degrees(result.sky.grid.radec(3, 40)), 1.4e9, 1
        np.testing.assert_allclose(WCS(header).all_pix2world(40, 3, 0, 0, 0), expected, rtol=1e-12)
    np.testing.assert_allclose(np.radians([header[key] for key in ("BMAJ", "BMIN", "BPA")]), result.beam)
    np.testing.assert_array_equal(read_sky(saved / "model.fits").image, result.model)


def test_the_index_map_covers_pixels_and_listed_sources(saved):
    index = fits.getdata(saved / "spectral-index.fits")[0, 0]
    model = make_result().model
    np.testing.assert_array_equal(np.isnan(index), model == 0)
    np.testing.assert_allclose(index[model > 0], [0.2 / 0.5, -0.75, -0.25, -0.5, -0.7], rtol=1e-6)


def test_the_index_map_covers_every_pixel_that_a_listed_source_is_drawn_on(tmp_path):
    result = make_result()
    sky, (y, x) = result.sky, (32, 28)  # beside the listed point, whose index is -0.7
    sky.image[y, x], sky.spectral_index[y, x] = -render(sky)[y, x] / 3, 0.5
    write_images(replace(result, model=render(sky)), tmp_path)
    index = fits.getdata(tmp_path / "spectral-index.fits")[0, 0]
    expected = np.full((6, 6), -0.7)
    expected[2, 2] = (3 * -0.7 + 0.5) / 4
    np.testing.assert_allclose(index[30:36, 26:32], expected)


def test_polarised_images_have_four_planes_and_the_observations_header(full, saved):
    result = make_full_result()
    for name in ("model", "residual", "image"):
        pixels, header = fits.getdata(full / f"{name}.fits", header=True)
        np.testing.assert_array_equal(pixels[:, 0], [getattr(result, name), *getattr(result.polarised, name)])
        assert WCS(header, fix=False).all_pix2world(0, 0, 0, np.arange(4), 0)[3].tolist() == [1, 2, 3, 4]
        assert (header["TELESCOP"], header["SPECSYS"]) == ("MeerKAT", "TOPOCENT")
        assert header["DATE-OBS"].startswith("2017-04-27T08:53:20")
    assert "DATE-OBS" not in fits.getheader(saved / "image.fits")


def test_the_corrected_image_is_blank_where_the_beam_is_low(tmp_path):
    result = make_full_result()
    result.primary_beam[0, :3] = 0, 0.04, 0.25
    write_images(replace(result, diagnostics=Diagnostics(specsys="LSRK")), tmp_path)
    pixels, header = fits.getdata(tmp_path / "image-corrected.fits", header=True)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "beam.fits")[0, 0], result.primary_beam)
    np.testing.assert_array_equal(pixels[0, 0, 0, :3], [np.nan, np.nan, 4 * result.image[0, 2]])
    assert pixels[2, 0, 0, 2] == 4 * result.polarised.image[1, 0, 2]
    assert (header["BUNIT"], header["SPECSYS"], "BMAJ" in header) == ("Jy/beam", "LSRK", True)


def test_the_summary_is_strict_json(earlier):
    settings = {"support": np.int64(3), "eta": np.float32("inf"), "note": "NaN"}
    result = replace(make_result(), status=Status.DIVERGED, objective=(np.r_[1, np.nan],), settings=settings)
    outputs.save(result, earlier, overwrite=True)
    summary = json.loads((earlier / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format_version"], summary["status"]) == (1, "diverged")
    assert summary["objective"] == [[1, None]]
    assert summary["settings"] == {"support": 3, "eta": None, "note": "NaN"}
    assert summary["beam"]["major_arcsec"] == pytest.approx(82.506, abs=1e-3)


def test_the_summary_gives_the_verdict_and_the_figures(saved, full, earlier):
    good, old = (json.loads((folder / "summary.json").read_text()) for folder in (full, saved))
    assert (good["verdict"], good["warnings"], good["gain_terms"][1]) == ("good", [], "delay")
    assert (good["diagnostics"]["chi2"], good["diagnostics"]["flux_scale"]) == (1.2, "data")
    assert good["residual_rms"] == pytest.approx(1e-3, rel=0.05)
    assert (old["verdict"], old["diagnostics"]) == ("unchecked", None)
    figures = Diagnostics(chi2=np.float32(9), dropped={"not finite": np.int64(2)}, chi2_by_time=np.ones(3))
    outputs.save(replace(make_result(), diagnostics=figures), earlier, overwrite=True)
    bad = json.loads((earlier / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (bad["verdict"], len(bad["warnings"])) == ("doubtful", 2)
    assert (bad["diagnostics"]["thermal"], bad["diagnostics"]["dropped"]) == (None, {"not finite": 2})
    assert "chi2_by_time" not in bad["diagnostics"]


def test_outputs_are_kept_unless_overwritten_and_other_files_always(earlier):
    before, result = contents(earlier), make_result()
    with pytest.raises(InputError, match="--overwrite"):
        outputs.save(result, earlier)
    assert contents(earlier) == before
    (earlier / ".jaxcal-partial-killed").mkdir()
    outputs.save(replace(result, sky=replace(result.sky, spectral_index=None)), earlier, overwrite=True)
    assert set(contents(earlier)) == ALWAYS | {"checkpoint.h5"}
    assert (earlier / "checkpoint.h5").read_text() == "mine"


def test_checking_a_destination_changes_nothing(tmp_path):
    (tmp_path / "notes").write_text("mine")
    outputs.check_destination(tmp_path, False)
    outputs.check_destination(tmp_path / "a" / "b", False)
    with pytest.raises(InputError, match="not a folder"):
        outputs.check_destination(tmp_path / "notes" / "out", True)
    assert contents(tmp_path) == {"notes": b"mine"}
    (tmp_path / "model.fits").mkdir()
    with pytest.raises(InputError, match="name of an output"):
        outputs.check_destination(tmp_path, True)


def test_an_unwritable_place_is_refused(tmp_path, monkeypatch):
    def denied(*arguments, **options):  # file modes would not stop a test that runs as root
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Permission denied"):
        patch.setattr(os, "open", denied)
        outputs.check_destination(tmp_path / "out", False)


def test_a_full_disk_leaves_the_earlier_outputs(earlier, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(earlier)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        outputs.save(make_result(), earlier, overwrite=True)
    assert contents(earlier) == before


def test_a_failure_inside_hdf5_ends_in_one_message(earlier):
    script = """
import resource, sys
from handmade_results import make_result
from jaxcal import plots
from jaxcal.io.results import outputs
resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
try:
    outputs.save(make_result((200, 200)), sys.argv[1], overwrite=True)
except outputs.InputError as error:
    print(error)
"""
    before = contents(earlier)
    command = [sys.executable, "-c", script, earlier]
    run = subprocess.run(command, cwd=TESTS, capture_output=True, text=True, check=True)
    assert ("File too large" in run.stdout, run.stderr) == (True, "")
    assert contents(earlier) == before


def test_no_moment_of_an_overwrite_mixes_runs_or_looks_finished(earlier, monkeypatch):
    old, moments = contents(earlier), []

    def watched(operation):
        def run(*arguments, **options):
            operation(*arguments, **options)
            moments.append({name: data for name, data in contents(earlier).items() if name in outputs.FILES})

        return run

    for name in ("unlink", "replace"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    outputs.save(make_result(shape=(20, 20)), earlier, overwrite=True)
    assert ["summary.json" in moment for moment in moments] == [False] * (len(moments) - 1) + [True]
    assert set(moments[-1]) >= ALWAYS
    for moment in moments:
        assert len({data == old[name] for name, data in moment.items()}) <= 1


def test_newer_damaged_and_foreign_solutions_are_refused(earlier):
    path = earlier / "solution.h5"
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["version"] += 1
        start = file["images/residual"].id.get_chunk_info(0).byte_offset
    for content, cause in [
        (path.read_bytes(), "upgrade jaxcal"),
        (whole[: len(whole) // 2], "truncated"),
        (whole[:start] + bytes(8) + whole[start + 8 :], "damaged"),
        ((earlier / "solutions.h5parm").read_bytes(), "another kind"),
        (b"text", "not a jaxcal solution"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            outputs.load(earlier)
    path.unlink()
    with pytest.raises(InputError, match="holds no solution"):
        outputs.load(earlier)


def test_a_version_1_file_still_opens():
    """The stored file must never be rewritten: it stands for the files that users have."""
    result = outputs.load(TESTS / "stored" / "solution-v1.h5")
    sky, screens = result.sky, result.screens
    assert sky.grid == screens.grid == Grid((8, 10), 1e-4, (1.0, -0.6))
    assert (sky.frequency, sky.image[1, 2], sky.spectral_index[1, 2]) == (1.4e9, 3, -0.75)
    assert sky.sources.names == ("Cyg A, east", "blob")
    np.testing.assert_allclose(sky.sources.flux_at(np.array([1.4e10])), [[2.5 * 10**-0.6, 2.3]])
    np.testing.assert_allclose(sky.grid.pixel(sky.sources.ra, sky.sources.dec), [[6.65, 0.8], [5.7, 7]])
    np.testing.assert_array_equal(sky.sources.shape[1], [2e-4, 1e-4, 0.5])
    assert (screens.antenna_names, screens.period) == (("m000", "m001", "m002"), 2)
    assert screens.band == (1.3e9, 1.5e9)
    assert (screens.intervals[3, 1], np.argwhere(~screens.solved).tolist()) == (5e9 + 6600, [[1, 2]])
    assert screens.gains(1, 2, 1.45e9)[3, 0, 1, 0] == pytest.approx(0.97730558 - 0.32058378j)
    assert (result.model.sum(), result.residual[0, 0], result.image[1, 2]) == pytest.approx(
        (9, 0.00095442228, 3.4290005)
    )
    assert (result.status, result.beam) == (Status.CONVERGED, pytest.approx((4e-4, 3e-4, 0.5)))
    assert [stage.tolist() for stage in result.objective] == [[900, 80, 70], [9, 5]]
    assert (result.settings["eta"], result.seconds) == (0.1, {"solve": 1.5})
    assert (result.diagnostics, result.catalogue, result.polarised, screens.chain) == (None,) * 4


def test_a_version_2_file_still_opens():
    """Like that of version 1, this file must never be rewritten."""
    result = outputs.load(TESTS / "stored" / "solution-v2.h5")
    screens, figures, catalogue = result.screens, result.diagnostics, result.catalogue
    assert (screens.terms, screens.form) == (("gain", "delay", "bandpass", "screen", "leakage"), "full")
    assert (screens.chain.feeds, screens.chain.rotated) == ("circular", True)
    np.testing.assert_allclose(
        screens.jones(1, 2, 1.45e9)[3, 0, 1, 0],
        [[0.998196 - 0.045991j, -0.013756 - 0.0099j], [0j, 1.001641 - 0.055739j]],
        atol=1e-6,
    )
    assert (figures.chi2, figures.flux_scale, figures.telescope, figures.start) == (1.2, "data", "MeerKAT", 5e9)
    assert (figures.chi2_by_cycle.tolist(), figures.before.shape) == ([900, 40, 4, 1.5, 1.2], (8, 10))
    assert catalogue.sources.names == result.sky.components.names == ("3C 286", "Tau α")
    assert (catalogue.flux_error.tolist(), catalogue.beam_index.tolist()) == ([0.01, 0.02], [-1.4, -0.4])
    assert (result.sky.sources.polarisation[1, 1], result.sky.sources.rotation_measure[1]) == (0.1, -3)
    np.testing.assert_allclose(result.polarised.model.sum(axis=(1, 2)), [0.54, 0.72, 0.09])
    assert result.primary_beam[4, 0] == pytest.approx(np.exp(-2.5))
