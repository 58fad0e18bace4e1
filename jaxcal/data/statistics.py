"""One pass over the data that finds what a solve must know before it starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.data.grid import Grid, direction_cosines, tangent_axes
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, Observation, VisibilitySource

_BLOCK_SAMPLES = 2**19
_STEADY_SECONDS = 120.0  # gains are taken not to change over this time


def blocks(source: VisibilitySource, start: int = 0, stop: int | None = None) -> Iterator[Observation]:
    """The times `start:stop`, about half a million samples at once."""
    times, baselines, channels = source.layout.shape
    stop = times if stop is None else stop
    step = max(_BLOCK_SAMPLES // (baselines * channels), 1)
    for first in range(start, stop, step):
        yield source.read(first, min(first + step, stop))


def rephase(observation: Observation, grid: Grid) -> tuple[Observation, np.ndarray | float]:
    """The observation as seen about the grid's tangent point, and the factor that was put on each visibility."""
    layout = observation.layout
    if np.abs(direction_cosines(*grid.centre, layout.phase_centre)[:2]).max() < 1e-7 * grid.cell:
        return observation, 1.0
    uvw = observation.uvw @ tangent_axes(layout.phase_centre) @ tangent_axes(grid.centre).T
    delay = np.nan_to_num(observation.uvw[..., 2:] - uvw[..., 2:]) / SPEED_OF_LIGHT
    factor = np.exp(2j * np.pi * delay * layout.frequency)
    moved = replace(layout, phase_centre=grid.centre, pointings=layout.aims)
    return Observation(moved, uvw, observation.vis * factor, observation.weight), factor


def antenna_uvw(
    layout: Layout, uvw: Float[np.ndarray, "time baseline 3"], used: Bool[np.ndarray, "time baseline"]
) -> Float[np.ndarray, "time antenna 3"]:
    """Positions p whose differences p_a − p_b fit the used baselines best."""
    antennas = len(layout.antenna_names)
    first = layout.antenna1
    second = layout.antenna2
    diagonal = np.arange(antennas)
    positions = np.zeros((len(uvw), antennas, 3))
    for time, present in enumerate(used & (first != second)):
        if time == 0 or not np.array_equal(used[time], used[time - 1]):
            laplacian = np.zeros((antennas, antennas))
            laplacian[first[present], second[present]] = laplacian[second[present], first[present]] = -1
            laplacian[diagonal, diagonal] = -laplacian.sum(axis=1)
            inverse = np.linalg.pinv(laplacian, rcond=1e-10, hermitian=True)
        for axis, length in enumerate(uvw[time, present].T):
            sums = np.bincount(first[present], length, antennas) - np.bincount(second[present], length, antennas)
            positions[time, :, axis] = inverse @ sums
    return positions


@dataclass(frozen=True)
class Survey:
    """Figures for each time, over its unflagged samples. Lengths are in wavelengths.

    Attributes:
        samples: Their number.
        active: The antennas that they involve.
        weight: The sum of their weights.
        amplitude: Their median amplitude.
        noise: The median of weight · |noise|², from neighbours that see the same sky; NaN if there are none.
        checksum: Of their values, weights and UVW.
        extent: The greatest |u|, |v| and |w|.
        misclosure: The greatest error of any coordinate as a difference of antenna positions.
        off_lattice: The greatest distance from the uv cells of the unpadded image, in cells. Several channels
            count as off the lattice.
    """

    samples: Int[np.ndarray, " time"]
    active: Bool[np.ndarray, "time antenna"]
    weight: Float[np.ndarray, " time"]
    amplitude: Float[np.ndarray, " time"]
    noise: Float[np.ndarray, " time"]
    checksum: Int[np.ndarray, " time"]
    extent: Float[np.ndarray, "time 3"]
    misclosure: Float[np.ndarray, " time"]
    off_lattice: Float[np.ndarray, " time"]

    @property
    def typical_amplitude(self) -> float:
        """The median amplitude; 1 if the data are nearly all zero."""
        return float(np.median(self.amplitude[self.amplitude > 0])) if self.amplitude.any() else 1.0

    @property
    def noise_variance(self) -> float:
        """An upper estimate of the variance at weight 1; 0 if the data give none."""
        found = self.noise[np.isfinite(self.noise)]
        return float(np.median(found) / np.log(2)) if len(found) else 0.0

    @staticmethod
    def join(parts: list["Survey"]) -> "Survey":
        """The surveys of consecutive runs of times, as one."""
        return Survey(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def survey(observation: Observation, grid: Grid) -> Survey:
    """Survey an observation that is phased to the grid's tangent point."""
    layout = observation.layout
    usable = observation.weight > 0
    used = observation.weight.max(axis=2) > 0
    waves = layout.frequency / SPEED_OF_LIGHT
    uvw = np.where(used[..., None], observation.uvw, 0.0)
    positions = antenna_uvw(layout, uvw, used)
    misclosure = np.abs(positions[:, layout.antenna1] - positions[:, layout.antenna2] - uvw) * used[..., None]
    active = np.zeros((len(used), len(layout.antenna_names)), bool)
    time, baseline = np.nonzero(used)
    active[time, layout.antenna1[baseline]] = active[time, layout.antenna2[baseline]] = True
    cells = uvw[..., :2] * waves[0] * grid.cell * np.array(grid.shape[::-1])
    off_lattice = np.abs(cells - cells.round()).max(axis=(1, 2))
    return Survey(
        samples=usable.sum(axis=(1, 2)),
        active=active,
        weight=observation.weight.sum(axis=(1, 2)),
        amplitude=np.array(
            [
                np.median(np.abs(vis[kept])) if kept.any() else 0.0
                for vis, kept in zip(observation.vis, usable, strict=True)
            ]
        ),
        noise=np.array([_noise(observation, time, grid) for time in range(len(used))]),
        checksum=np.array(
            [
                crc32(b"".join(map(np.ndarray.tobytes, time)))
                for time in zip(observation.vis, observation.weight, uvw, strict=True)
            ]
        ),
        extent=np.abs(uvw).max(axis=1) * waves.max(),
        misclosure=misclosure.max(axis=(1, 2)) * waves.max(),
        off_lattice=off_lattice if len(waves) == 1 else np.full(len(used), 0.5),
    )


def _noise(observation: Observation, time: int, grid: Grid) -> float:
    """Compare each sample with the next channel, or the previous time, where that is nearly the same uv point."""
    layout = observation.layout
    uvw = observation.uvw
    vis = observation.vis
    weight = observation.weight
    cells = grid.cell * max(grid.shape) / SPEED_OF_LIGHT
    if len(layout.frequency) > 1:
        shift = np.linalg.norm(uvw[time, :, :2], axis=1)[:, None] * np.diff(layout.frequency) * cells
        here, there = (time, slice(None), slice(1, None)), (time, slice(None), slice(-1))
    elif time > 0 and layout.time[time] - layout.time[time - 1] <= _STEADY_SECONDS:
        shift = np.linalg.norm((uvw[time] - uvw[time - 1])[:, :2], axis=1)[:, None] * layout.frequency * cells
        here, there = (time, slice(None), slice(None)), (time - 1, slice(None), slice(None))
    else:
        return np.nan
    close = (shift < 0.05) & (weight[here] > 0) & (weight[there] > 0)
    if not close.any():
        return np.nan
    variance = 1 / weight[here][close] + 1 / weight[there][close]
    return float(np.median(np.abs(vis[here][close] - vis[there][close]) ** 2 / variance))
