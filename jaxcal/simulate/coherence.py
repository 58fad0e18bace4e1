"""The measurement equation for points and Gaussians, in all four correlations.

V[a, b] = Σ_k A[a, k] · B[k] · A[b, k]ᴴ · envelope[a, b, k],   A[a, k] = J[a, k] · exp(2πi track[a] · (l, m, n − 1)[k])
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.sky import Sources
from jaxcal.simulate.arrays import Telescope
from jaxcal.simulate.averaging import SampleWidths
from jaxcal.simulate.gains import Gains
from jaxcal.simulate.instrument import Hardware
from jaxcal.simulate.measurement import layout_of, spoil

_BLOCK_VALUES = 2**20  # the most envelopes that are held at once


def observe_sources(
    telescope: Telescope,
    instrument: Hardware,
    sources: Sources,
    grid: Grid,
    screens: Gains,
    *,
    correlations: int,
    noise: float,
    flagged: float,
    rng: np.random.Generator,
    widths: SampleWidths | None = None,
) -> Observation:
    """As `observe`, with 1, 2 or 4 `correlations`. `noise` is that of Stokes I; each hand has √2 times as much.

    The noise arises in the receivers, so it shares their gains, and the weights allow for that.
    """
    layout = layout_of(telescope, grid)
    tracks = telescope.tracks(grid)
    first = layout.antenna1
    second = layout.antenna2
    antennas = len(telescope.enu)
    optics = instrument.optics(screens, grid, *grid.pixel(sources.ra, sources.dec))
    vis = coherences(sources, grid, tracks, layout.frequency, optics, widths)
    weight = spoil(vis, np.sqrt(2) * noise, flagged, rng)
    for time, receiver in enumerate(instrument.receiver.swapaxes(1, 2)):
        gain = (receiver[first, :, :, None] * receiver[second, :, None].conj()).reshape(vis.shape[1:])
        vis[time] *= gain
        weight[time] /= abs(gain) ** 2 if noise else 1
    if correlations == 1:
        variance = np.divide(1, weight, out=np.full(weight.shape, np.inf), where=weight > 0)
        vis = vis[..., ::3].mean(axis=-1, keepdims=True)
        weight = 4 / variance[..., ::3].sum(axis=-1, keepdims=True)
    elif correlations == 2:
        vis, weight = vis[..., ::3], weight[..., ::3]
    observation = Observation.from_rows(
        time=np.repeat(layout.time, len(first)),
        antenna1=np.tile(first, len(layout.time)),
        antenna2=np.tile(second, len(layout.time)),
        uvw=(tracks[:, first] - tracks[:, second]).reshape(-1, 3),
        frequency=layout.frequency,
        vis=vis.reshape(-1, *vis.shape[2:]),
        weight=weight.reshape(-1, *vis.shape[2:]),
        products=instrument.products(correlations),
    )
    layout = replace(
        layout,
        products=observation.layout.products,
        dish_diameter=np.full(antennas, instrument.dish) if instrument.dish else None,
        mounts=("alt-az" if instrument.angle.any() else "equatorial",) * antennas,
    )
    if widths is not None:
        layout = replace(layout, channel_width=widths.hertz, integration=widths.seconds)
    return replace(observation, layout=layout)


def brightness(sources: Sources, frequency: Float[np.ndarray, " channel"]) -> Complex[np.ndarray, "channel source 2 2"]:
    """B = [[I + Q, U + iV], [U − iV, I − Q]], for the field's components to the north and to the east."""
    q, u, v = np.zeros((3, len(sources))) if sources.polarisation is None else sources.polarisation.T
    squares = (SPEED_OF_LIGHT / frequency[:, None]) ** 2 - (SPEED_OF_LIGHT / sources.reference_frequency) ** 2
    linear = (q + 1j * u) * np.exp(2j * squares * (0 if sources.rotation_measure is None else sources.rotation_measure))
    elements = np.stack([1 + linear.real, linear.imag + 1j * v, linear.imag - 1j * v, 1 - linear.real], axis=-1)
    return (sources.flux_at(frequency)[..., None] * elements).reshape(*linear.shape, 2, 2)


def coherences(
    sources: Sources,
    grid: Grid,
    tracks: Float[np.ndarray, "time antenna 3"],
    frequency: Float[np.ndarray, " channel"],
    jones: Iterable[Complex[np.ndarray, "channel antenna source 2 2"]],
    widths: SampleWidths | None = None,
) -> Complex[np.ndarray, "time baseline channel 4"]:
    """pp, pq, qp and qq of every pair a < b, without noise. `jones` yields the matrices of each time.

    With `widths`, they are averaged over each channel and integration, in which the matrices stay as they are.
    """
    times, antennas, _ = tracks.shape
    first, second = np.triu_indices(antennas, 1)
    direction = (direction_cosines(sources.ra, sources.dec, grid.centre) - [0, 0, 1]).T
    if widths is not None:
        averages = []
        for track, matrices in zip(tracks, jones, strict=True):
            nodes = widths.nodes(track, frequency, grid.centre, direction)
            averages.append(sum(part * coherences(sources, grid, at[None], own, [matrices]) for part, at, own in nodes))
        return np.concatenate(averages)
    sky = brightness(sources, frequency)
    is_wide = sources.shape[:, 0] > 0
    wide = np.flatnonzero(is_wide)
    blocks = np.array_split(wide, 1 + len(wide) * antennas**2 // _BLOCK_VALUES) if len(wide) else []
    vis = np.zeros((times, len(first), len(frequency), 4), complex)
    for time, matrices in enumerate(jones):
        for channel, wavelength in enumerate(SPEED_OF_LIGHT / frequency):
            track = tracks[time] / wavelength
            voltage = matrices[channel] * np.exp(2j * np.pi * track @ direction)[..., None, None]
            lit = voltage[..., :1] * sky[channel, :, None, 0] + voltage[..., 1:] * sky[channel, :, None, 1]
            total = np.tensordot(lit[:, ~is_wide], voltage[:, ~is_wide].conj(), ((1, 3), (1, 3)))
            for block in blocks:
                left, right = (part[:, block].swapaxes(0, 1).reshape(len(block), -1, 2) for part in (lit, voltage))
                pairs = (left @ right.conj().mT).reshape(len(block), *total.shape)
                total += np.einsum("kapbq,kab->apbq", pairs, _envelopes(track, sources.shape[block]))
            vis[time, :, channel] = total[first, :, second].reshape(-1, 4)
    return vis


def _envelopes(
    track: Float[np.ndarray, "antenna 3"], shape: Float[np.ndarray, "source 3"]
) -> Float[np.ndarray, "source antenna antenna"]:
    """The Fourier transforms of Gaussians of unit flux."""
    major, minor, angle = shape.T[..., None]
    turned = (track[:, 1] + 1j * track[:, 0]) * np.exp(-1j * angle)  # along the major axis, and across it
    scaled = major * turned.real + 1j * minor * turned.imag
    return np.exp(-(np.pi**2) / np.log(16) * abs(scaled[:, :, None] - scaled[:, None]) ** 2)
