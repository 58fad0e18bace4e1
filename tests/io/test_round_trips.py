"""Whatever is written in a format reads back the same. Hypothesis draws the same cases on every run."""

import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from handmade_results import make_catalogue, make_chain, make_result
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from visibility_files import START, Block, assert_holds, make_uvfits

import jaxcal
from jaxcal import Grid, Observation, Sky, Sources
from jaxcal.data.correlations import CIRCULAR, LINEAR
from jaxcal.data.grid import direction_cosines
from jaxcal.io.results.catalogue import write_catalogue
from jaxcal.io.results.checkpoint import read_checkpoint, write_checkpoint
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.results.h5parm import write_h5parm
from jaxcal.io.results.solution import read_solution, write_solution
from jaxcal.io.skies.source_list import write_source_list

# Shrinking a failed case would write thousands of files.
quick = settings(max_examples=15, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
generators = st.integers(0, 2**32).map(np.random.default_rng)
# Hypothesis favours the ends, which are the poles and the wrap of right ascension.
directions = st.tuples(st.floats(0, 2 * np.pi, exclude_max=True), st.floats(-np.pi / 2, np.pi / 2))
names = st.text(st.characters(codec="utf-8", exclude_categories=("C", "Z")), min_size=1, max_size=12)


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """Gives a new path for each example."""
    folder = tmp_path_factory.mktemp("round-trips")
    return lambda: Path(tempfile.mkdtemp(dir=folder)) / "file"


def signed(low, high):
    return st.one_of(st.just(0.0), st.floats(low, high), st.floats(-high, -low))


@st.composite
def source_lists(draw):
    count = draw(st.integers(1, 4))

    def each(elements, *shape):
        return draw(arrays(float, (count, *shape), elements=elements))

    ra, dec = np.transpose(draw(st.lists(directions, min_size=count, max_size=count)))
    minor = each(st.one_of(st.just(0.0), st.floats(1e-9, 1e-2)))
    polarised = draw(st.booleans())
    flux, logarithmic = each(st.one_of(st.floats(1e-9, 1e5), st.floats(-1e5, -1e-9))), draw(arrays(bool, count))
    unit = np.where(logarithmic, 1, flux)[:, None]  # a polynomial's coefficients are in Jy
    return Sources(
        tuple(draw(st.lists(names, min_size=count, max_size=count))),
        ra,
        dec,
        flux=flux,
        shape=np.c_[minor * each(st.floats(1.1, 20)), minor, each(st.floats(0.01, 3.1)) * (minor > 0)],
        spectrum=unit * each(signed(1e-3, 2), draw(st.integers(1, 3))),
        logarithmic=logarithmic,
        reference_frequency=each(st.floats(5e8, 5e9)),
        polarisation=each(signed(1e-3, 0.5), 3) if polarised else None,
        rotation_measure=each(signed(0.1, 300)) if polarised else None,
    )


def assert_same_sources(found, expected):
    for source in range(len(expected)):
        offset = direction_cosines(found.ra[source], found.dec[source], (expected.ra[source], expected.dec[source]))
        np.testing.assert_allclose(offset, [0, 0, 1], rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.shape, expected.shape, rtol=1e-9)
    frequency = np.array([8e8, 1.4e9, 3e9])
    np.testing.assert_allclose(found.stokes_at(frequency), expected.stokes_at(frequency), rtol=1e-8, atol=1e-9)


@settings(quick, max_examples=8)
@given(
    rng=generators,
    antennas=st.lists(names, min_size=2, max_size=5, unique=True),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5)),
    products=st.sampled_from([LINEAR, CIRCULAR, LINEAR[::3], CIRCULAR[::3]]),
    centre=directions,
)
def test_measurement_sets(fresh, rng, antennas, shape, products, centre):
    (times, channels), pairs = shape, np.triu_indices(len(antennas), 1)
    cells = (times * len(pairs[0]), channels, len(products))
    flag = rng.random(cells) < 0.3
    flag[0] = False
    written = Observation.from_rows(
        time=np.repeat(START + np.cumsum(rng.uniform(10, 20, times)), len(pairs[0])),
        antenna1=np.tile(pairs[0], times),
        antenna2=np.tile(pairs[1], times),
        uvw=rng.normal(0, 1e3, (cells[0], 3)),
        frequency=rng.uniform(5e7, 5e11, channels),
        vis=rng.normal(size=(*cells, 2)) @ [1, 1j] * 10 ** rng.uniform(-8, 8),
        weight=rng.uniform(1, 2, cells) * 10 ** rng.uniform(-8, 8),
        flag=flag,
        phase_centre=centre,
        antenna_names=antennas,
        products=products,
        antenna_positions=rng.normal(0, 4e6, (len(antennas), 3)),
    )
    jaxcal.write_measurement_set(path := fresh(), written)
    found = jaxcal.read_visibilities(path)
    for name in ("time", "frequency", "antenna_names", "antenna_positions", "phase_centre", "products"):
        np.testing.assert_array_equal(getattr(found.layout, name), getattr(written.layout, name), err_msg=name)
    for own, other in zip((found.uvw, *found.by_product()), (written.uvw, *written.by_product()), strict=True):
        np.testing.assert_array_equal(own, other)


@quick
@given(
    rng=generators,
    stations=st.lists(st.integers(1, 255), min_size=4, max_size=4, unique=True),
    descending=st.lists(st.booleans(), min_size=1, max_size=3),
    channels=st.integers(2, 4),
    coding=st.sampled_from(["small", "large", "separate"]),
    transposed=st.booleans(),
)
def test_uvfits_in_any_order(fresh, rng, stations, descending, channels, coding, transposed):
    first, second = np.tile(np.triu_indices(4, 1), 3)
    cells = (18, len(descending) * channels)
    vis, flag = rng.normal(size=(*cells, 2)) @ [1, 1j], rng.random(cells) < 0.2
    time, frequency = START + np.repeat([0.0, 10, 20], 6), 1e9 + 1e6 * np.arange(cells[1])
    block = Block(time, first, second, rng.normal(0, 300, (18, 3)), vis, rng.uniform(1, 2, cells), flag, frequency)
    stored = block.swapped(rng.integers(1, 4)).rows(rng.permutation(18))
    bands = rng.permutation(np.arange(cells[1]).reshape(-1, channels))
    ifs = [stored.channels(band[::-1] if down else band) for band, down in zip(bands, descending, strict=True)]
    assert_holds(jaxcal.read_visibilities(make_uvfits(fresh(), ifs, stations, coding, transposed=transposed)), block)


@settings(quick, max_examples=50)
@given(sources=source_lists())
def test_source_lists(fresh, sources):
    write_source_list(path := fresh(), Sky(sources=sources))
    assert_same_sources(jaxcal.read_sky(path).sources, sources)


@quick
@given(sources=source_lists(), order=st.permutations(range(13)))
def test_tigger_text_with_its_columns_in_any_order(fresh, sources, order):
    index = sources.index_at(None)[:, None]
    sources = replace(sources, spectrum=index, logarithmic=np.ones(len(sources), bool))
    columns = {"ra_d": np.degrees(sources.ra), "dec_rad": sources.dec, "spi": sources.spectrum[:, 0]}
    columns |= {"emaj_s": np.degrees(sources.shape[:, 0]) * 3600, "emin_m": np.degrees(sources.shape[:, 1]) * 60}
    columns |= {"pa_d": np.degrees(sources.shape[:, 2]), "freq0": sources.reference_frequency, "name": sources.flux}
    columns |= {"rm": 0 * sources.flux if sources.rotation_measure is None else sources.rotation_measure}
    columns |= dict(zip("iquv", np.einsum("kks->sk", sources.stokes_at(sources.reference_frequency)), strict=True))
    labels = [list(columns)[place] for place in order]
    np.savetxt(
        path := fresh(), np.transpose([columns[label] for label in labels]), header=f"format: {' '.join(labels)}"
    )
    assert_same_sources(jaxcal.read_sky(path).sources, sources)


@quick
@given(
    pixels=arrays(np.float32, st.tuples(st.integers(2, 9), st.integers(2, 9)), elements=st.floats(-8, 8, width=32)),
    cell=st.floats(1e-10, 1e-2),
    centre=directions,
    offset=st.tuples(*[st.integers(-40, 40).map(lambda quarters: quarters / 4)] * 2),
)
def test_fits_images(fresh, pixels, cell, centre, offset):
    grid = Grid(pixels.shape, cell, centre, offset)
    pixels = pixels + (not pixels.any())
    write_image(path := fresh(), pixels, grid, frequency=1.4e9, bandwidth=1e8, unit="Jy/pixel")
    found = jaxcal.read_sky(path)
    np.testing.assert_array_equal(found.image, pixels)
    y, x = np.indices(pixels.shape)
    np.testing.assert_allclose(grid.pixel(*found.grid.radec(y, x)), [y, x], atol=0.01)
    assert found.frequency == 1.4e9


@quick
@given(sources=source_lists(), centre=directions, antennas=st.lists(names, min_size=3, max_size=4, unique=True))
def test_solutions_and_h5parms(fresh, sources, centre, antennas):
    result = make_result((8, 12), len(antennas), centre=centre)
    screens = replace(
        result.screens, antenna_names=tuple(antennas), chain=replace(make_chain(result.screens), rotated=False)
    )
    write_solution(path := fresh(), replace(result, sky=replace(result.sky, sources=sources), screens=screens))
    found = read_solution(path)
    assert (found.sky.grid, found.screens.antenna_names) == (result.sky.grid, tuple(antennas))
    for name, values in vars(sources).items():
        np.testing.assert_array_equal(getattr(found.sky.sources, name), values, err_msg=name)

    write_h5parm(path := fresh(), found.screens, np.array([[2.0, 7.5]]))
    with h5py.File(path) as file:
        amplitude, phase = file["sol000/amplitude000"], file["sol000/phase000"]
        assert [name.decode() for name in phase["ant"]] == antennas
        expected = screens.jones(2.0, 7.5, phase["freq"][()], phase["time"][()]).reshape(phase["val"].shape)
        gains, solved = amplitude["val"][()] * np.exp(1j * phase["val"][()]), phase["weight"][()] > 0
    assert solved.mean() > 0.8
    np.testing.assert_allclose(gains[solved], expected[solved], atol=1e-12)


@quick
@given(sources=source_lists(), centre=directions, rng=generators)
def test_catalogues_hold_the_shapes_on_the_sky(fresh, sources, centre, rng):
    grid = Grid((2, 2), 0.1, centre)
    ra, dec = grid.radec(*rng.uniform(-3, 3, (2, len(sources))))
    sources, usual = replace(sources, ra=ra, dec=dec), make_catalogue(Grid((8, 8), 1e-4, centre))
    rows = {name: values[[0] * len(sources)] for name, values in vars(usual).items() if isinstance(values, np.ndarray)}
    write_catalogue(path := fresh(), replace(usual, sources=sources, **rows), centre)
    table = fits.getdata(path)
    assert tuple(name.encode().decode("unicode_escape") for name in table["name"]) == sources.names
    np.testing.assert_array_equal(table["flux"], sources.flux)
    shape = np.radians(np.c_[table["major"] / 3600, table["minor"] / 3600, table["angle"]])
    found = replace(sources, ra=np.radians(table["ra"]), dec=np.radians(table["dec"]), shape=shape)
    on_plane = replace(found, absolute_shape=np.ones(len(sources), bool)).shape_about(centre)
    assert_same_sources(replace(found, shape=on_plane), sources)


@quick
@given(
    identity=st.dictionaries(names, st.one_of(st.none(), st.booleans(), st.floats(allow_nan=False), names)),
    state=st.dictionaries(
        st.from_regex(r"[a-z_]{1,8}", fullmatch=True),
        arrays(st.sampled_from(["?", "i8", "f4", "c16"]), st.lists(st.integers(0, 3), max_size=3).map(tuple)),
        max_size=3,
    ),
)
def test_checkpoints(fresh, identity, state):
    write_checkpoint(path := fresh(), identity, state, 2)
    found = read_checkpoint(path, identity)
    assert found.keys() == state.keys()
    for name, values in state.items():
        np.testing.assert_array_equal(found[name], values, strict=True)


@quick
@given(
    positions=arrays(float, st.tuples(st.integers(2, 5), st.just(3)), elements=st.floats(-1e6, 1e6)),
    order=st.permutations(range(3)),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_antenna_layouts(fresh, positions, order, separator, encoding):
    rows = [np.array(["east", "north", "up"])[order], *(map(repr, row) for row in positions[:, order].tolist())]
    (path := fresh()).write_text("\r\n".join(map(separator.join, rows)), encoding)
    np.testing.assert_array_equal(jaxcal.read_layout(path), positions)
