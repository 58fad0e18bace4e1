"""Sky models that come in several files or planes."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.imaging.combining import pixel_sources
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.skies.sky_models import read_sky

GRID = Grid((30, 32), 1e-4, (1.0, -0.6))
BANDS = 1e9 + 2e8 * np.arange(3)
PIXELS, FLUX, INDEX = ([4, 15, 22], [20, 6, 25]), np.array([2.0, -0.3, 1.0]), np.array([-0.8, 1.5, 0.0])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plane(frequency=1.2e9):
    image = np.zeros(GRID.shape)
    image[PIXELS] = FLUX * (frequency / 1.2e9) ** INDEX
    return image


def write(name, image, frequency=1.2e9, bandwidth=2e8, grid=GRID):
    write_image(Path(name), image, grid, frequency=frequency, bandwidth=bandwidth, unit="Jy/pixel")
    return name


def write_bands(pattern="run-{:04}-model.fits"):
    return [write(pattern.format(k), plane(frequency), frequency) for k, frequency in enumerate(BANDS)]


def write_cube(planes, **cards):
    header = fits.getheader(write("cube.fits", plane(), BANDS[0]))
    header.update(cards)
    fits.writeto("cube.fits", np.array(planes)[None], header, overwrite=True)
    return "cube.fits"


def assert_is_the_sky(sky):
    assert (sky.sources, sky.grid.shape) == (None, GRID.shape)
    np.testing.assert_allclose(sky.image * (1.5e9 / sky.frequency) ** sky.spectral_index, plane(1.5e9), atol=1e-5)
    np.testing.assert_allclose(sky.spectral_index[PIXELS], INDEX, atol=1e-5)


@pytest.mark.parametrize("given", ["run", "run-*-model.fits", "run-000?-model.fits", ["run", "run-0001-model.fits"]])
def test_the_bands_of_a_run_are_one_sky_with_indices(given):
    write_bands()
    write("run-MFS-model.fits", np.mean([plane(frequency) for frequency in BANDS], axis=0), bandwidth=6e8)
    write("run-0000-image.fits", plane() + 1)
    Path("run").mkdir()
    assert_is_the_sky(read_sky(given))


def test_bands_are_known_by_their_content_under_any_names():
    assert_is_the_sky(read_sky(map(Path, write_bands("[{}].fits")[::-1])))


def test_a_cube_is_one_sky_and_its_empty_planes_do_not_count():
    assert_is_the_sky(read_sky(write_cube([*map(plane, BANDS), np.nan * plane(), 0 * plane()])))
    logarithmic = BANDS[0] * np.exp(0.2 * np.arange(3))
    assert_is_the_sky(read_sky(write_cube([*map(plane, logarithmic)], CTYPE3="FREQ-LOG")))


@pytest.mark.parametrize("cards", [{"CDELT3": 1e4}, {"CTYPE3": "VRAD", "CUNIT3": "m/s"}])
def test_a_narrow_cube_gives_its_mean(cards):
    sky = read_sky(write_cube([plane(), 3 * plane()], **cards))
    np.testing.assert_allclose(sky.image, 2 * plane())
    assert sky.spectral_index is None


def test_pixels_that_change_sign_keep_their_mean_flux():
    planes = np.random.default_rng(0).normal(size=(3, *GRID.shape))
    sky = read_sky(write_cube(planes))
    fitted = sky.image * (BANDS[:, None, None] / sky.frequency) ** sky.spectral_index
    np.testing.assert_allclose(fitted.mean(axis=0), planes.mean(axis=0), rtol=1e-5)
    assert np.abs(sky.spectral_index).max() <= 5


def test_taylor_terms_give_flux_and_index():
    slope = np.zeros(GRID.shape)
    slope[PIXELS] = FLUX * INDEX
    for term, image in enumerate([plane(), slope, plane()]):
        write(f"a.model.tt{term}.fits", image)
    assert_is_the_sky(read_sky("a.model.tt*"))
    with pytest.raises(InputError, match=r"give a\.model\.tt0\.fits"):
        read_sky("a.model.tt1.fits")


@pytest.mark.parametrize("most", [2, 100])
def test_different_skies_add_up_on_any_grids(monkeypatch, caplog, most):
    monkeypatch.setattr("jaxcal.imaging.combining.MOST_POINTS", most)
    other, small = np.zeros(GRID.shape), Grid((2, 2), 7e-4, GRID.radec(22.3, 25.6))
    other[27, 3] = 5
    Path("list.txt").write_text("#format: name ra_d dec_d i spi freq0\na 57.3 -34.4 -0.5 -1 1e9")
    paths = [write("small.fits", np.eye(2) + 1, grid=small), "list.txt", write("other.fits", other, 1.4e9)]
    write_bands()
    parts, whole = [read_sky(path) for path in [*paths, "run"]], read_sky([*paths, "run"])
    waves = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 2))

    def seen(sky):
        lists = [sky.sources, sky.grid and pixel_sources(sky, sky.grid.radec)]
        return sum(np.exp(1j * waves @ GRID.pixel(s.ra, s.dec)) @ s.flux_at(BANDS).T for s in lists if s)

    assert whole.grid == parts[-1].grid
    assert len(whole.sources) == (5 if most > 4 else 1)
    np.testing.assert_allclose(seen(whole), sum(map(seen, parts)), atol=1e-4)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_two_models_of_the_same_sources_are_not_added_in_silence(caplog):
    sky = read_sky([write("a.fits", plane()), write("b.fits", np.roll(plane(), 1))])
    assert sky.image.sum() == pytest.approx(2 * FLUX.sum())
    assert "counts twice" in caplog.text
    with pytest.raises(InputError, match="one image for each band"):
        read_sky(write_bands() + write_bands("run-{:04}-model-pb.fits"))


def test_names_that_stand_for_no_model_are_refused():
    Path("a.model").mkdir()
    Path("a.model/table.dat").touch()
    Path("earlier").mkdir()
    Path("earlier/solution.h5").touch()
    Path("hands-XX-model.fits").touch()
    for given, cause in [
        ("a.model", "exportfits"),
        ("earlier", "--start"),
        ("hands", "no model of Stokes I"),
        ("b-*.fits", "cannot read b-"),
        ([], "no sky"),
        ("x" * 999, "read"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_sky(given)
