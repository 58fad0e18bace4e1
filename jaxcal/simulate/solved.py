"""Stokes I of a solved sky through solved or true gains, by the simulator's own direct sums."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.observation import Layout
from jaxcal.data.parallactic import feed_orientations
from jaxcal.data.screens import Screens, without_peeled
from jaxcal.data.sky import Sky, Sources, is_drawing
from jaxcal.errors import InputError
from jaxcal.simulate.averaging import SampleWidths
from jaxcal.simulate.coherence import coherences
from jaxcal.simulate.gains import Gains

Tracks = Float[np.ndarray, "time antenna 3"]
_TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)


def solved_visibilities(
    layout: Layout, tracks: Tracks, sky: Sky, gains: Screens | Gains
) -> Complex[np.ndarray, "time baseline channel"]:
    """Of the sky's lists and its diffuse emission, or of its pixels where those are the sky. 0 for autocorrelations."""
    assert sky.grid is not None
    grid = sky.grid
    antennas = len(layout.antenna_names)
    lists = [sky.sources, sky.components]
    diffuse = sky.diffuse
    if not is_drawing(sky) or (sky.components is None and diffuse is None):
        lists = [sky.sources, _pixels(sky, grid)]
        diffuse = None
    vis = np.zeros((len(layout.time), antennas * (antennas - 1) // 2, len(layout.frequency), 4), complex)
    smearing = gains.smearing if isinstance(gains, Screens) else None
    widths = None if smearing is None else SampleWidths(*smearing.widths(layout))
    for sources in filter(None, lists):
        jones = _jones(layout, gains, grid, *grid.pixel(sources.ra, sources.dec))
        vis += coherences(sources, grid, tracks, layout.frequency, jones, widths)
    if diffuse is not None:
        vis += _of_diffuse(layout, tracks, diffuse, grid, gains, widths)
    matrix = np.zeros((len(vis), antennas, antennas, len(layout.frequency)), complex)
    matrix[:, *np.triu_indices(antennas, 1)] = (vis[..., 0] + vis[..., 3]) / 2
    return matrix[:, layout.antenna1, layout.antenna2]


def _of_diffuse(
    layout: Layout, tracks: Tracks, diffuse: Diffuse, grid: Grid, gains: Screens | Gains, widths: SampleWidths | None
) -> Complex[np.ndarray, "time pair channel 4"]:
    """Each node's share of each pixel is a point, with the gains towards that node."""
    if isinstance(gains, Screens):
        gains = without_peeled(gains)
    y, x = np.nonzero(diffuse.terms[0].any(axis=0))
    points = _points(diffuse.grid, y, x)
    shares = diffuse.shapes()[:, y, x]
    at_nodes = np.array(list(_jones(layout, gains, grid, *grid.pixel(*diffuse.node_directions()))))
    channels = []
    for channel, spectrum in enumerate(diffuse.spectra(layout.frequency)):
        flux, *others = np.einsum("t,stp->sp", spectrum, diffuse.terms[:, :, y, x])
        fractions = np.transpose(others / np.where(flux == 0, np.inf, flux)) if others else None
        total = np.zeros((), complex)
        own = widths and widths._replace(hertz=widths.hertz[[channel]])
        for node, share in enumerate(shares):
            sources = replace(points, flux=flux * share, polarisation=fractions)
            jones = at_nodes[:, [channel], :, node : node + 1]
            total = total + coherences(sources, grid, tracks, layout.frequency[[channel]], jones, own)
        channels.append(total)
    return np.concatenate(channels, axis=2)


def _jones(
    layout: Layout, gains: Screens | Gains, grid: Grid, y: np.ndarray, x: np.ndarray
) -> Iterator[Complex[np.ndarray, "channel antenna source 2 2"]]:
    """At each time, from the field's components to the north and east, to the two feeds."""
    if isinstance(gains, Gains):
        yield from (own[..., None, None] * np.eye(2) for own in gains.at(grid, y, x, layout.frequency))
        return
    chain = gains.exact
    feeds = feed_orientations(layout, bool(chain and chain.rotated))
    feeds = _TO_CIRCULAR @ feeds if chain and chain.feeds == "circular" else feeds
    for time, own in zip(layout.time, feeds, strict=True):
        yield gains.jones(y, x, layout.frequency, time)[0] @ own[:, None]


def _pixels(sky: Sky, grid: Grid) -> Sources | None:
    if sky.image is None:
        return None
    if np.shape(sky.image) != grid.shape:
        raise InputError("the sky's image does not have the shape of its grid; give Sky(image, grid) of one shape")
    if sky.spectral_index is not None and not sky.frequency:
        raise InputError("the sky has a spectral index but no frequency; give the frequency of its image")
    y, x = np.nonzero(sky.image)
    points = replace(_points(grid, y, x), flux=np.asarray(sky.image, float)[y, x])
    if sky.spectral_index is None:
        return points
    index = np.asarray(sky.spectral_index, float)[y, x, None]
    return replace(points, spectrum=index, reference_frequency=np.full(len(y), sky.frequency))


def _points(grid: Grid, y: np.ndarray, x: np.ndarray) -> Sources:
    """Of 1 Jy, with flat spectra."""
    one = np.ones(len(y))
    return Sources(("",) * len(y), *grid.radec(y, x), one, np.zeros((len(y), 3)), np.zeros((len(y), 1)), one > 0, one)
