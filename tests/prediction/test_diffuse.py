"""Extended emission beside components: its visibilities, drawing, source list and file, and what an edit does."""

import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest
from handmade_results import START, make_catalogue, make_chain, make_diffuse, make_result
from places import TESTS

import jaxcal
from jaxcal.data.chain import GainTerm, Shapes
from jaxcal.data.parallactic import feed_angles
from jaxcal.imaging.combining import recentre
from jaxcal.imaging.restoring import drawn, render, render_polarised
from jaxcal.io.results.solution import write_solution
from jaxcal.io.skies.source_list import write_source_list
from jaxcal.prediction.visibilities import predict_coherencies

pytestmark = pytest.mark.usefixtures("unoptimised")

FREQUENCY = np.array([1.3e9, 1.42e9, 1.5e9])
RESULT = make_result()
GRID = RESULT.sky.grid


def observed(products):
    """Phased beside the grid's centre, with a large w-term, one missing row, and times between the intervals."""
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(5, 1)
    observation = jaxcal.Observation.from_rows(
        time=np.repeat(START + np.array([100.0, 2700, 5000]), 10)[1:],
        antenna1=np.tile(first, 3)[1:],
        antenna2=np.tile(second, 3)[1:],
        uvw=rng.normal(size=(29, 3)) * [200, 200, 2e4],
        frequency=FREQUENCY,
        vis=np.ones((29, 3, 4)),
        products=products,
        phase_centre=(1.001, -0.6005),
        antenna_names=RESULT.screens.antenna_names,
        antenna_positions=np.array([5.1e6, 2.0e6, -3.2e6]) + 3e5 * rng.normal(size=(5, 3)),
    )
    return replace(observation, layout=replace(observation.layout, mounts=("alt-az",) * 5))


def stokes_of(diffuse, frequency):
    """(stokes, channel, pixel) in Jy."""
    x = np.log(frequency / diffuse.frequency)[:, None]
    terms = diffuse.terms.reshape(*diffuse.terms.shape[:2], 1, -1)
    stokes = np.exp(diffuse.index * x) * sum(terms[:, power] * x**power for power in range(terms.shape[1]))
    return np.pad(stokes, [(0, 4 - len(stokes)), (0, 0), (0, 0)])


def fringes(observation, ra, dec):
    """(time, baseline, channel, direction), and 0 in the missing row."""
    ra0, dec0 = observation.layout.phase_centre
    l = np.cos(dec) * np.sin(ra - ra0)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    delay = np.nan_to_num(observation.uvw) @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / 299792458
    return np.exp(2j * np.pi * delay[:, :, None] * FREQUENCY[:, None]) * np.isfinite(observation.uvw[..., :1, None])


def direct_sum(observation, diffuse, screens, circular):
    """Over pixels and nodes, with each node's share from the monomials that interpolate the nodes."""
    layout, pixels = observation.layout, np.indices(diffuse.grid.shape).reshape(2, -1)
    fringe = fringes(observation, *diffuse.grid.radec(*pixels))
    i, q, u, v = stokes_of(diffuse, FREQUENCY)
    sky = np.array(
        [[i + v, q + 1j * u], [q - 1j * u, i - v]] if circular else [[i + q, u + 1j * v], [u - 1j * v, i - q]]
    )
    if screens is None:
        return np.einsum("tbck,pqck->tbcpq", fringe, sky)

    def monomials(y, x):
        return np.stack([y**0, y, x, y * y, x * y, x * x][: len(diffuse.nodes)])

    shares = np.linalg.solve(monomials(*diffuse.nodes.T), monomials(*pixels))
    jones = screens.jones(*GRID.pixel(*diffuse.grid.radec(*diffuse.nodes.T)), FREQUENCY, layout.time)
    angle = feed_angles(layout) * bool(screens.chain and screens.chain.rotated)
    cos, sin = np.cos(angle), np.sin(angle)
    rotation = [[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]] if circular else [[cos, sin], [-sin, cos]]
    jones = np.einsum("tcanpq,qrta->tancpr", jones, np.array(rotation))
    first, second = jones[:, layout.antenna1], jones[:, layout.antenna2].conj()
    return np.einsum("tbck,nk,tbncpq,qrck,tbncsr->tbcps", fringe, shares, first, sky, second, optimize=True)


def gains(kind, circular):
    screens = RESULT.screens
    if kind in ("none", "fourier"):
        return screens if kind == "fourier" else None
    chain = make_chain(screens)
    terms = tuple(term for term in chain.terms if kind == "full" or term.element == "both")
    feeds = "circular" if circular else "linear"
    return replace(screens, chain=replace(chain, terms=terms, feeds=feeds, rotated=kind in ("full", "turning")))


@pytest.mark.parametrize("kind", ["none", "fourier", "scalar", "turning", "full"])
@pytest.mark.parametrize(("stokes", "nodes", "circular"), [(1, 6, False), (4, 3, False), (4, 1, True)])
def test_the_prediction_equals_a_direct_sum(kind, stokes, nodes, circular):
    observation = observed(("RR", "RL", "LR", "LL") if circular else ("XX", "XY", "YX", "YY"))
    diffuse, screens = make_diffuse(GRID, stokes, nodes=nodes), gains(kind, circular)
    expected = direct_sum(observation, diffuse, screens, circular)
    sky = jaxcal.Sky(grid=GRID, diffuse=diffuse)
    np.testing.assert_allclose(predict_coherencies(observation, sky, screens, 1e-9), expected, atol=1e-7)
    stokes_i = np.trace(expected, axis1=-2, axis2=-1) / 2
    np.testing.assert_allclose(
        jaxcal.predict(observation, sky, screens), stokes_i, atol=1e-4 * diffuse.terms[0, 0].sum()
    )


@pytest.mark.parametrize("kind", ["scalar", "full"])
def test_more_points_than_one_chunk_holds_equal_a_direct_sum(kind):
    observation, screens, rng = observed(("XX", "XY", "YX", "YY")), gains(kind, False), np.random.default_rng(1)
    screens = replace(screens, chain=replace(screens.chain, rotated=False))
    layout, flux, ones = observation.layout, rng.random(150), np.ones(150)
    y, x = rng.random((2, 150)) * np.array(GRID.shape)[:, None]
    ra, dec = GRID.radec(y, x)
    sources = jaxcal.Sources(("",) * 150, ra, dec, flux, np.zeros((150, 3)), np.zeros((150, 0)), ones > 0, ones)
    jones = screens.jones(y, x, FREQUENCY, layout.time)
    first, second = jones[:, :, layout.antenna1], jones[:, :, layout.antenna2].conj()
    expected = np.einsum("tbck,k,tcbkpq,tcbksq->tbcps", fringes(observation, ra, dec), flux, first, second)
    found = predict_coherencies(observation, jaxcal.Sky(grid=GRID, sources=sources), screens, 1e-9)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_source_s_own_gains_do_not_reach_it():
    observation, screens = observed(("XX", "XY", "YX", "YY")), gains("scalar", False)
    direction = Shapes.peeled(np.array([[0, 0, 0.3]]))
    own = GainTerm("sources", "both", np.full((1, 1, 1, 1), 0.5), np.ones((8, 1)), direction)
    more = replace(screens, chain=replace(screens.chain, terms=(*screens.chain.terms, own)))
    sky = jaxcal.Sky(grid=GRID, diffuse=make_diffuse(GRID))
    np.testing.assert_array_equal(jaxcal.predict(observation, sky, more), jaxcal.predict(observation, sky, screens))


def solved_sky():
    return drawn(jaxcal.Sky(None, GRID, None, 1.4e9, None, make_catalogue(GRID).sources, make_diffuse(GRID)))


def test_the_parts_are_the_sky_until_the_pixels_are_edited(caplog):
    observation, screens, sky = observed(("XX", "XY", "YX", "YY")), gains("full", False), solved_sky()

    def predict(**changes):
        return jaxcal.predict(observation, replace(sky, **changes), screens)

    listed = predict(image=None, sources=sky.components, components=None, diffuse=None)
    extended = predict(image=None, components=None)
    assert min(abs(listed).max(), abs(extended).max()) > 0.5
    brighter = replace(sky.components, flux=2 * sky.components.flux)
    np.testing.assert_allclose(predict(), listed + extended, atol=1e-5)
    np.testing.assert_allclose(predict(image=None), listed + extended, atol=1e-5)
    np.testing.assert_allclose(predict(diffuse=None), listed, atol=1e-5)
    np.testing.assert_allclose(predict(components=brighter), 2 * listed + extended, atol=1e-5)
    single = sky.image.astype(np.float32)
    np.testing.assert_allclose(predict(components=brighter, image=single), 2 * listed + extended, atol=1e-5)
    assert render(replace(sky, components=brighter)).sum() == pytest.approx(sky.image.sum() + 4, rel=1e-6)
    assert not caplog.records
    with caplog.at_level(logging.WARNING):
        assert not predict(image=0 * sky.image).any()
    assert "its pixels are used" in caplog.text


def test_edited_coefficients_are_used_with_a_warning_and_a_misspelt_term_is_refused(caplog):
    screens = gains("full", False)
    for own in (screens, RESULT.screens):
        with pytest.raises(jaxcal.InputError, match=r"no term 'bandpas'; choose from .*screen"):
            own.jones(1, 2, FREQUENCY, term="bandpas")
    fourier = make_result(antennas=7).screens  # which no other test has been warned of
    screens = replace(fourier, chain=make_chain(fourier), coefficients=1.25 * fourier.coefficients)
    np.testing.assert_allclose(screens.jones(1, 2, FREQUENCY), 1.25 * fourier.jones(1, 2, FREQUENCY))
    assert caplog.text.count("in place of the solved terms (gain, delay, bandpass") == 1


def test_the_drawing_keeps_each_plane_s_flux_and_centroid():
    diffuse = make_diffuse(GRID)
    sky = drawn(jaxcal.Sky(grid=GRID, frequency=1.5e9, diffuse=diffuse))
    stokes = stokes_of(diffuse, np.array([1.5e9]))[:, 0]
    directions = diffuse.grid.radec(*np.indices(diffuse.grid.shape).reshape(2, -1))
    moved = recentre(sky, (1.0003, -0.6002))
    planes = [(sky.image, GRID), *((plane, GRID) for plane in render_polarised(sky)), (moved.image, moved.grid)]
    for flux, (image, grid) in zip([*stokes, stokes[0]], planes, strict=True):
        assert image.sum() == pytest.approx(flux.sum())
        np.testing.assert_allclose((np.indices(grid.shape) * image).sum(axis=(1, 2)), grid.pixel(*directions) @ flux)


def test_the_drawn_index_is_the_slope_of_each_pixel_s_spectrum():
    diffuse = make_diffuse(GRID, terms=3)
    diffuse = replace(diffuse, grid=replace(diffuse.grid, offset=(2, -3)))
    sky = drawn(jaxcal.Sky(grid=GRID, frequency=1.5e9, diffuse=diffuse))
    below, above = np.log(stokes_of(diffuse, 1.5e9 * np.exp([-1e-5, 1e-5]))[0, :, 1:])
    assert np.count_nonzero(sky.image) == 19
    np.testing.assert_allclose(sky.spectral_index[16:20, 25:30].ravel(), np.r_[0, (above - below) / 2e-5], atol=1e-6)


@pytest.mark.parametrize("terms", [1, 3])
def test_a_source_list_holds_its_pixels(tmp_path, terms):
    diffuse = make_diffuse(GRID, terms=terms)
    write_source_list(tmp_path / "sky.txt", drawn(jaxcal.Sky(grid=GRID, frequency=1.4e9, diffuse=diffuse)))
    sources, frequency = jaxcal.read_sky(tmp_path / "sky.txt").sources, np.array([1.35e9, 0.9e9, 1.9e9])
    expected = stokes_of(diffuse, frequency)[..., 1:]
    np.testing.assert_allclose(sources.flux_at(frequency), expected[0], rtol=2e-4)
    np.testing.assert_allclose(sources.stokes_at(frequency)[0].T, expected[:, 0], atol=1e-12)
    place = np.indices(diffuse.grid.shape).reshape(2, -1)[:, 1:]
    np.testing.assert_allclose(diffuse.grid.pixel(sources.ra, sources.dec), place, atol=1e-4)


@pytest.mark.parametrize("version", [2, 3])
def test_components_can_be_edited_after_loading(tmp_path, version):
    write_solution(tmp_path / "solution.h5", replace(RESULT, sky=drawn(replace(solved_sky(), diffuse=None))))
    if version == 2:
        with h5py.File(tmp_path / "solution.h5", "r+") as file:
            file["record"][()] = file["record"][()].replace(b"sky_checksums", b"unknown")
    sky = jaxcal.load(tmp_path).sky
    assert render(replace(sky, components=sky.components.select([0]))).sum() == pytest.approx(3)


def test_a_version_3_file_still_opens():
    """The stored file must never be rewritten: it stands for the files that users have."""
    sky = jaxcal.load(TESTS / "stored" / "solution-v3.h5").sky
    diffuse = sky.diffuse
    assert diffuse.grid == jaxcal.Grid((4, 5), 1e-4, (1.0, -0.6), (0.3, -1.4))
    assert (diffuse.frequency, diffuse.index, diffuse.nodes.tolist()) == (1.35e9, -0.7, [[0.5, 0.5], [3, 1], [1.5, 4]])
    np.testing.assert_array_equal(diffuse.terms, make_diffuse(GRID).terms)
    without = replace(sky, sources=None, components=None)
    assert render(without).sum() == pytest.approx(stokes_of(diffuse, np.array([1.4e9]))[0].sum())
