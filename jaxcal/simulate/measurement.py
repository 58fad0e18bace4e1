"""The measurement equation, summed over pixels.

V[a, b] = Σ_k A[a, k] · conj(A[b, k]) · flux[k],   A[a, k] = gain[a, k] · exp(2πi track[a] · (l, m, n − 1)[k])
"""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.data.grid import Grid, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, Observation
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.simulate.arrays import Telescope
from jaxcal.simulate.gains import Gains

_BLOCK_VALUES = 2**20  # the most values of A that are held at once


def observe(
    telescope: Telescope,
    sky: Sky,
    gains: Gains | None = None,
    *,
    noise: float = 0.0,
    flagged: float = 0.0,
    rng: np.random.Generator | None = None,
) -> Observation:
    """Every cross-correlation of an image, with the phase centre at the centre of its grid.

    `noise` is the rms of a complex visibility in Jy; the weights are 1/noise², or 1 without noise. `flagged`
    is the chance that a row is flagged, which leaves the noise of the other rows as it is.
    """
    if not (0 <= noise < np.inf and 0 <= flagged <= 1):
        raise InputError(f"noise is {noise} and flagged is {flagged}; give an rms in Jy and a fraction")
    _, grid = image_and_grid(sky)
    layout = layout_of(telescope, grid)
    tracks = telescope.tracks(grid)
    vis = correlate(layout, tracks, sky, gains)
    weight = spoil(vis, noise, flagged, np.random.default_rng(rng))
    return Observation(layout, tracks[:, layout.antenna1] - tracks[:, layout.antenna2], vis, weight)


def layout_of(telescope: Telescope, grid: Grid) -> Layout:
    """The axes of every cross-correlation, with the phase centre at the centre of `grid`."""
    first, second = np.triu_indices(len(telescope.enu), 1)
    return Layout(
        time=telescope.time,
        scan=np.zeros(len(telescope.time), int),
        frequency=telescope.frequency,
        antenna1=first,
        antenna2=second,
        antenna_names=tuple(f"A{number:03d}" for number in range(len(telescope.enu))),
        antenna_positions=telescope.positions(),
        phase_centre=grid.centre,
    )


def spoil(
    vis: Complex[np.ndarray, "time baseline *sample"], noise: float, flagged: float, rng: np.random.Generator
) -> Float[np.ndarray, "time baseline *sample"]:
    """Add noise to `vis` and zero its flagged rows, in place. Returns the weights."""
    weight = np.full(vis.shape, noise**-2.0 if noise else 1.0)
    lost = rng.random(vis.shape[:2]) < flagged
    for snapshot in vis if noise else ():
        snapshot += rng.normal(0, noise / np.sqrt(2), (*snapshot.shape, 2)).view(complex)[..., 0]
    vis[lost] = weight[lost] = 0
    return weight


def correlate(
    layout: Layout, tracks: Float[np.ndarray, "time antenna 3"], sky: Sky, gains: Gains | None
) -> Complex[np.ndarray, "time baseline channel"]:
    """Visibilities without noise, by one matrix product for each time and channel."""
    image, grid = image_and_grid(sky)
    pixels = np.flatnonzero(image)
    vis = np.zeros(layout.shape, complex)
    for time, block, voltage in voltages(grid, pixels, tracks, layout.frequency, gains):
        flux = image.flat[block]
        if sky.spectral_index is not None:
            ratio = layout.frequency[:, None, None] / sky.frequency
            flux = flux * ratio ** np.asarray(sky.spectral_index).flat[block]
        for channel, (left, right) in enumerate(zip(voltage * flux, voltage, strict=True)):
            vis[time, :, channel] += (left @ right.conj().T)[layout.antenna1, layout.antenna2]
    return vis


def voltages(
    grid: Grid,
    pixels: Int[np.ndarray, " pixel"],
    tracks: Float[np.ndarray, "time antenna 3"],
    frequency: Float[np.ndarray, " channel"],
    gains: Gains | None,
) -> Iterator[tuple[int, Int[np.ndarray, " block"], Complex[np.ndarray, "channel antenna block"]]]:
    """(time, block, A) for every time and every block of `pixels`, which index the flattened image."""
    times, antennas, _ = tracks.shape
    wavenumber = 2 * np.pi * frequency[:, None, None] / SPEED_OF_LIGHT
    length = int(np.clip(_BLOCK_VALUES // (antennas * len(frequency)), 1, 4096))
    for start in range(0, len(pixels), length):
        block = pixels[start : start + length]
        y, x = np.unravel_index(block, grid.shape)
        l, m = grid.lm(y, x)
        direction = np.stack([l, m, n_minus_one(l, m)])
        shape = antennas, len(block)
        snapshots = gains.sample(grid.field_position(y, x), frequency) if gains else [np.ones(shape)] * times
        for time, gain in zip_longest(range(times), snapshots):
            if time is None or gain is None or gain.shape[-2:] != shape:
                raise InputError(f"the gains are for another array; give {times} times of {antennas} antennas")
            yield time, block, gain * np.exp(1j * wavenumber * (tracks[time] @ direction))


def image_and_grid(sky: Sky) -> tuple[Float[np.ndarray, "y x"], Grid]:
    """The pixels of a sky that can be summed directly."""
    if sky.image is None or sky.grid is None or sky.sources or np.shape(sky.image) != sky.grid.shape:
        raise InputError("the sky is not just an image; give Sky(image, grid) of one shape, without sources")
    if sky.spectral_index is not None and not sky.frequency:
        raise InputError("the sky has a spectral index but no frequency; give the frequency of its image")
    return np.asarray(sky.image), sky.grid
