"""The commands of docs/other-tools.md, run with the real programs and compared with direct sums."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import makecoldesc
from commands import run
from handmade_results import START, make_catalogue, make_chain, make_result
from places import ROOT
from visibility_files import column, edit

import jaxcal
from jaxcal.data.chain import GainTerm, Shapes
from jaxcal.data.correlations import LINEAR, Correlations
from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.parallactic import feed_orientations
from jaxcal.data.sky import Sky
from jaxcal.imaging.combining import pixel_sources
from jaxcal.io.results.facets import choose_seeds, write_regions
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.results.h5parm import write_h5parm
from jaxcal.io.results.solution import write_solution
from jaxcal.io.skies.source_list import write_source_list

PAGE = (ROOT / "docs/other-tools.md").read_text().replace("\\\n", "")
DP3 = shutil.which("DP3") or shutil.which("DP3.py")
needs_dp3 = pytest.mark.skipif(not DP3, reason="DP3 is not on PATH")
needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="wsclean is not on PATH")
FREQUENCY = np.linspace(1.3e9, 1.5e9, 8)
WIDER = 1.3e9 + np.arange(-3, 11) * 2e8 / 7  # the solved channels, and three more on each side


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    Path("run").mkdir()


def manual(word):
    """The page's first command that holds `word`, without the program's name."""
    return next(line for line in re.findall(r"^(?:wsclean|DP3|jaxcal) (.*)", PAGE, re.MULTILINE) if word in line)


def program(name, arguments):
    command = ["wsclean", "-j", "1"] if name == "wsclean" else [DP3, "numthreads=1"]
    done = subprocess.run([*command, *arguments.split()], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-1000:]


def with_chain(result, form):
    chain = make_chain(result.screens)
    left_out = {"scalar": ("difference", "leak_pq"), "diagonal": ("leak_pq",), "full": ()}[form]
    terms = tuple(term for term in chain.terms if term.element not in left_out)
    screens = replace(result.screens, chain=replace(chain, terms=terms, feeds="linear", rotated=False))
    return replace(result, screens=screens)


def save(result, facets=6):
    """The files of `jaxcal.save` that the other programs read."""
    result.screens.solved[:] = True
    seeds, grid = choose_seeds(result, facets), result.screens.grid
    write_solution(Path("run/solution.h5"), result)
    write_h5parm(Path("run/solutions.h5parm"), result.screens, seeds)
    write_regions(Path("run/solutions.reg"), seeds, grid)
    write_source_list(Path("run/model-sources.txt"), result.sky, seeds, grid)


def write_data(screens, frequency, centre=None):
    """An empty set with four correlations, and UVW that are differences of positions, as DP3 needs."""
    antennas = len(screens.antenna_names)
    position = np.random.default_rng(1).normal(size=(12, antennas, 3)) * [110, 110, 10]
    first, second = np.triu_indices(antennas, 1)
    stamp, first, second = np.repeat(np.arange(12), len(first)), np.tile(first, 12), np.tile(second, 12)
    data = Observation.from_rows(
        time=START + 600.0 * stamp,
        antenna1=first,
        antenna2=second,
        uvw=position[stamp, second] - position[stamp, first],
        frequency=frequency,
        vis=np.ones((len(stamp), len(frequency))),
        phase_centre=centre or screens.grid.centre,
        antenna_names=screens.antenna_names,
    )
    four = Correlations(np.ones((*data.vis.shape, 4), complex), np.full((*data.vis.shape, 4), 0.5))
    data = replace(data, layout=replace(data.layout, products=LINEAR), correlations=four)
    jaxcal.write_measurement_set("obs.ms", data)
    return data


def direct_sum(data, points, screens=None):
    """(row, channel, correlation), for linear feeds."""
    layout = data.layout
    lmn = direction_cosines(points.ra, points.dec, layout.phase_centre) - [0, 0, 1]
    fringe = np.exp(2j * np.pi * (data.uvw @ lmn.T)[:, :, None] * layout.frequency[:, None] / SPEED_OF_LIGHT)
    i, q, u, v = np.moveaxis(points.stokes_at(layout.frequency), -1, 0)
    sky = np.stack([i + q, u + 1j * v, u - 1j * v, i - q], axis=-1).reshape(*i.shape, 2, 2)
    if screens:
        jones = screens.jones(*screens.grid.pixel(points.ra, points.dec), layout.frequency, layout.time).swapaxes(1, 2)
        sky = jones[:, layout.antenna1] @ sky @ jones[:, layout.antenna2].conj().swapaxes(-1, -2)
    return (fringe[..., None, None] * sky).sum(axis=3).reshape(-1, len(layout.frequency), 4)


@pytest.mark.parametrize(("form", "products"), [("scalar", "RR LL"), ("diagonal", "RR LL"), ("full", "RR RL LR LL")])
def test_the_h5parm_holds_the_whole_gain_and_each_uniform_term(form, products):
    screens, seeds = with_chain(make_result(), form).screens, np.array([[3.5, 7.0], [30.0, 20.0]])
    screens = replace(screens, chain=replace(screens.chain, feeds="circular"))
    write_h5parm(Path("s.h5"), screens, seeds)
    with h5py.File("s.h5") as file:
        tables = file["sol000"]
        names = ["000", "_bandpass", "_delay", "_gain", *["_leakage"] * (form == "full")]
        assert [name for name in tables if name.startswith("phase")] == [f"phase{name}" for name in names]
        for name in names:
            amplitude, phase = tables[f"amplitude{name}"], tables[f"phase{name}"]
            whole = form == "full" and name in ("000", "_leakage")
            assert b" ".join(phase["pol"]).decode() == (products if whole else "RR LL")
            np.testing.assert_array_equal(phase["freq"][1:-1], FREQUENCY)
            place = seeds[: len(phase["dir"])].T
            jones = screens.jones(*place, phase["freq"][()], phase["time"][()], None if name == "000" else name[1:])
            jones[2, :, 2] = np.eye(2)  # unsolved
            expected = jones.reshape(*jones.shape[:4], 4) if whole else np.einsum("...ii->...i", jones)
            np.testing.assert_allclose(amplitude["val"][()] * np.exp(1j * phase["val"][()]), expected, atol=1e-12)


@needs_dp3
def test_dp3_reproduces_our_prediction():
    result = make_result()
    save(result, facets=12)
    data = write_data(result.screens, np.linspace(1.3e9, 1.5e9, 5))
    program("DP3", manual("h5parmpredict"))
    ours = jaxcal.predict(data, result.sky, result.screens, 1e-7).reshape(-1, 5)
    np.testing.assert_allclose(np.array(column("obs.ms", "MODEL_DATA"))[..., 0], ours, atol=2e-3)


@needs_dp3
@pytest.mark.parametrize(("form", "word"), [("diagonal", "h5parmpredict"), ("full", "fulljones")])
def test_dp3_applies_a_chain_to_a_polarised_sky_beyond_the_solved_band(form, word):
    result = with_chain(make_result(listed=False), form)
    listed = make_catalogue(result.sky.grid).sources
    listed = replace(listed, shape=0 * listed.shape, spectrum=np.array([[0.0], [-1.0]]))
    listed = replace(listed, polarisation=np.array([[0.06, 0.08, 0.01], [-0.1, 0.2, 0]]))
    save(replace(result, sky=replace(result.sky, sources=listed)), facets=12)
    data = write_data(result.screens, WIDER)
    program("DP3", manual(word))
    expected = direct_sum(data, listed.join(pixel_sources(result.sky, result.sky.grid.radec)), result.screens)
    np.testing.assert_allclose(column("obs.ms", "MODEL_DATA"), expected, atol=1e-4)


@needs_dp3
def test_dp3_gives_a_source_beyond_the_image_its_own_gain():
    result = with_chain(make_result(listed=False), "diagonal")
    grid, place = result.sky.grid, np.array([[30.0, 90.0]])
    far = replace(make_catalogue(grid).sources.select(0), polarisation=None, rotation_measure=None)
    far = replace(far, ra=grid.radec(*place.T)[0], dec=grid.radec(*place.T)[1])
    direction = Shapes.peeled(np.c_[grid.field_position(*place.T), 0.05])
    own = GainTerm("sources", "both", 1j * np.arange(20.0).reshape(4, 5, 1, 1), np.ones((8, 1)), direction)
    screens = replace(result.screens, chain=replace(result.screens.chain, terms=(*result.screens.chain.terms, own)))
    screens.solved[:] = True
    jaxcal.save(
        replace(result, sky=replace(result.sky, sources=far), screens=screens), "run", facets=6, source_list=True
    )
    with h5py.File("run/solutions.h5parm") as file:
        assert len(file["sol000/source"]) == Path("run/solutions.reg").read_text().count("polygon") == 6
    data = write_data(screens, FREQUENCY)
    program("DP3", manual("h5parmpredict"))
    expected = direct_sum(data, far.join(pixel_sources(result.sky, grid.radec)), screens)
    np.testing.assert_allclose(column("obs.ms", "MODEL_DATA"), expected, atol=1e-4)


@needs_dp3
@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_dp3_divides_by_one_term(form):
    result = with_chain(make_result(), form)
    save(result)
    layout = write_data(result.screens, FREQUENCY).layout
    program("DP3", manual("phase_bandpass"))
    gain = result.screens.jones(0, 0, FREQUENCY, layout.time, "bandpass")[..., 0, 0, 0].swapaxes(1, 2)
    expected = 1 / (gain[:, layout.antenna1] * gain[:, layout.antenna2].conj()).reshape(-1, 8)
    for hand in (0, 3):
        np.testing.assert_allclose(np.array(column("obs.ms", "CORRECTED_DATA"))[..., hand], expected, atol=1e-5)


@needs_dp3
@pytest.mark.parametrize("absolute", [False, True])
def test_dp3_gives_gaussians_near_the_pole_the_same_orientation(absolute):
    result = make_result(centre=(1.0, 1.4))
    data = write_data(result.screens, FREQUENCY, centre=(0.75, 1.4))
    data = replace(data, uvw=data.uvw * [1, 1, 0])  # DP3 lets w act on an absolute shape
    with edit("obs.ms") as table:
        table.putcol("UVW", data.uvw.reshape(-1, 3))
    header = "Format = Name, Type, Patch, Ra, Dec, I, MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute"
    Path("given.txt").write_text(
        f"{header}\n,,p,1rad,1.4rad\na,GAUSSIAN,p,1rad,1.4rad,1,200,50,30,{str(absolute).lower()}\n"
    )
    program("DP3", "msin=obs.ms msout=. msout.datacolumn=MODEL_DATA steps=[predict] predict.sourcedb=given.txt")
    theirs, sky = np.array(column("obs.ms", "MODEL_DATA"))[..., 0], jaxcal.read_sky("given.txt")
    np.testing.assert_allclose(jaxcal.predict(data, sky).reshape(theirs.shape), theirs, atol=1e-3)
    if absolute:  # as if solved on an image around the source
        solved = Sky(grid=result.sky.grid, sources=replace(sky.sources, absolute_shape=None))
        write_source_list(Path("written.txt"), solved, phase_centre=data.layout.phase_centre)
        found = jaxcal.predict(data, jaxcal.read_sky("written.txt"))
        np.testing.assert_allclose(found.reshape(theirs.shape), theirs, atol=1e-3)


@needs_wsclean
@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_wsclean_images_with_a_chain_beyond_the_solved_band_and_calibrates_once(form):
    result = with_chain(make_result((64, 64), antennas=14, listed=False), form)
    sky = replace(result.sky, spectral_index=None)
    save(result, facets=4)
    data = write_data(result.screens, WIDER)
    with edit("obs.ms") as table:
        table.addcols(makecoldesc("CORRECTED_DATA", table.getcoldesc("DATA")), {"TYPE": "StandardStMan", "NAME": "c"})
        table.putcol("CORRECTED_DATA", table.getcol("DATA"))
        table.putcol("DATA", direct_sum(data, pixel_sources(sky, sky.grid.radec), result.screens))
    size = f"-size 64 64 -scale {np.degrees(1e-4)}deg -threshold 0.003 -nmiter 6"
    program("wsclean", manual("-facet-regions").replace("-size 1024 1024 -scale 2.5asec", size))
    model, sources = fits.getdata("wsclean-model-pb.fits")[0, 0], np.argwhere(sky.image)
    fluxes = [model[y - 2 : y + 3, x - 2 : x + 3].sum() for y, x in sources]
    np.testing.assert_allclose(fluxes, sky.image[*sources.T], rtol=0.02)


@needs_wsclean
def test_wsclean_images_polarisation_on_the_sky_from_the_corrected_column():
    result = with_chain(make_result((64, 64), antennas=14, listed=False), "full")
    screens = replace(result.screens, chain=replace(result.screens.chain, rotated=True))
    save(replace(result, screens=screens))
    data = write_data(screens, FREQUENCY)
    with edit("obs.ms/ANTENNA") as table:
        table.putcol("POSITION", np.tile([5109224.0, 2006790.0, -3239100.0], (14, 1)))
    layout = jaxcal.open_visibilities("obs.ms").layout
    i, q, u, v = stokes = 3.0, 0.3, -0.6, 0.15  # of a point at the centre
    jones = (
        screens.jones(32, 32, FREQUENCY, layout.time)[:, :, :, 0].swapaxes(1, 2) @ feed_orientations(layout)[:, :, None]
    )
    vis = jones[:, layout.antenna1] @ [[i + q, u + 1j * v], [u - 1j * v, i - q]] @ jones[:, layout.antenna2].conj().mT
    with edit("obs.ms") as table:
        table.putcol("DATA", vis.reshape(-1, len(data.layout.frequency), 4))
    assert run(*manual("--write-corrected").split()) == 0
    size = f"-size 64 64 -scale {np.degrees(1e-4)}deg"
    program("wsclean", manual("-pol iquv").replace("-size 1024 1024 -scale 2.5asec", size))
    found = [fits.getdata(f"wsclean-{name}-image.fits")[0, 0, 32, 32] for name in "IQUV"]
    np.testing.assert_allclose(found, stokes, atol=0.003)


@needs_wsclean
@pytest.mark.parametrize(("offset", "away"), [((7, -11), 0), ((0.5, 0.25), 1e-3)])
def test_wsclean_predicts_an_exported_model_of_odd_size_and_any_centre(offset, away):
    result = make_result((63, 95), cell=4e-5)
    grid = Grid((63, 95), 4e-5, (1.0, -0.6 + away), offset)
    listed = replace(result.sky.sources.select(0), spectrum=np.zeros((1, 1)))
    sky = Sky(result.sky.image, grid, frequency=1.4e9, sources=listed)
    save(replace(result, sky=sky, screens=replace(result.screens, grid=grid)))
    data = write_data(result.screens, FREQUENCY)
    assert run(*manual("export").split()) == 0
    program("wsclean", manual("-predict"))
    expected = direct_sum(data, listed.join(pixel_sources(sky, grid.radec)))
    np.testing.assert_allclose(column("obs.ms", "MODEL_DATA"), expected, atol=1e-2)


@needs_wsclean
def test_wsclean_reads_a_list_with_patches_and_polarisation():
    result = make_result((64, 64), listed=False)
    listed = make_catalogue(result.sky.grid).sources.select(0)
    listed = replace(listed, spectrum=np.zeros((1, 1)), rotation_measure=None)
    save(replace(result, sky=replace(result.sky, sources=listed)))
    beam = {"frequency": 1.4e9, "bandwidth": 2e8, "unit": "Jy/beam", "beam": result.beam}
    write_image(Path("empty.fits"), np.zeros((64, 64)), result.sky.grid, **beam)
    program("wsclean", "-restore-list empty.fits run/model-sources.txt restored.fits")
    np.testing.assert_allclose(fits.getdata("restored.fits")[0, 0][result.sky.image > 0], [3, 1, 2], rtol=0.01)
    assert jaxcal.read_sky("run/model-sources.txt").sources.flux.sum() == pytest.approx(9)


@needs_wsclean
@pytest.mark.parametrize("centre", [(1.0, -0.6), (1.0, np.pi / 2)])
def test_we_read_wscleans_bands_also_at_the_pole(centre):
    result = make_result((64, 64), antennas=14, listed=False, centre=centre)
    points = pixel_sources(result.sky, result.sky.grid.radec)
    data = write_data(result.screens, np.linspace(1.1e9, 1.7e9, 4))
    with edit("obs.ms") as table:
        table.putcol("DATA", direct_sum(data, points))
    clean = "-use-wgridder -no-small-inversion -niter 400 -mgain 0.9 -threshold 0.002 -channels-out 4 -join-channels"
    program("wsclean", f"-size 64 64 -scale {np.degrees(1e-4)}deg {clean} -name theirs obs.ms")
    for given in ("theirs", "theirs-*-model.fits"):
        sky = jaxcal.read_sky(given)
        y, x = np.round(sky.grid.pixel(points.ra, points.dec)).astype(int)
        np.testing.assert_allclose(sky.image[y, x], points.flux, rtol=0.02)  # CLEAN spreads a little
        last = sky.image * (1.7e9 / sky.frequency) ** sky.spectral_index
        np.testing.assert_allclose(last[y, x], fits.getdata("theirs-0003-model.fits")[0, 0, y, x], rtol=0.005)
        np.testing.assert_allclose(sky.spectral_index[y, x], points.spectrum[:, 0], atol=0.02)
