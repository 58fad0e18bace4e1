"""One pass over the data, with no model: their scale, their thermal noise, and whether the two hands differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from zlib import crc32

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.data.correlations import hands
from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation, VisibilitySource
from jaxcal.data.statistics import antenna_uvw, blocks, rephase
from jaxcal.runtime.cluster import own_share, sum_over_processes
from jaxcal.solver.data.differences import Differences
from jaxcal.solver.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Products:
    """A block's usable cross-correlations, phased to the grid.

    Attributes:
        zeros: The samples that were unflagged, and exactly 0.
    """

    observation: Observation
    vis: Complex[np.ndarray, "time baseline channel product"]
    weight: Float[np.ndarray, "time baseline channel product"]
    zeros: int

    @staticmethod
    def of(block: Observation, grid: Grid) -> "Products":
        vis, weight = block.by_product()
        phased, factor = rephase(block, grid)
        layout = block.layout
        parallel = hands(block.layout.products)
        placed = np.isfinite(block.uvw).all(axis=-1) & (layout.antenna1 != layout.antenna2)
        weight = weight * placed[..., None, None]
        empty = (vis == 0) & (weight > 0) & np.isin(np.arange(vis.shape[-1]), parallel)
        zeros = int(empty.any(axis=-1).sum()) if empty.any() else 0
        vis = vis if np.isscalar(factor) else vis * np.asarray(factor)[..., None]
        return Products(phased, vis, weight * ~empty if zeros else weight, zeros)

    def for_feeds(self, feeds: int) -> tuple[np.ndarray, np.ndarray]:
        """Visibilities and weights with `feeds` products: Stokes I, the parallel hands, or all four."""
        parallel = hands(self.observation.layout.products)
        if feeds == self.vis.shape[-1]:
            return self.vis, self.weight
        vis, weight = self.vis[..., parallel], self.weight[..., parallel]
        if feeds == 2:
            return vis, weight
        total = weight[..., :1] + weight[..., 1:]
        mean = (vis[..., :1] * weight[..., :1] + vis[..., 1:] * weight[..., 1:]) / np.where(total > 0, total, 1)
        return mean, total

    def positions(self) -> tuple[Float[np.ndarray, "time antenna 3"], Float[np.ndarray, "time baseline 3"]]:
        """The antennas' UVW about their weighted middle, and what each baseline has beyond their difference."""
        layout = self.observation.layout
        weight = self.weight.sum(axis=(2, 3))
        uvw = np.where(weight[..., None] > 0, self.observation.uvw, 0.0)
        position = antenna_uvw(layout, uvw, weight > 0)
        return position, (uvw - position[:, layout.antenna1] + position[:, layout.antenna2]) * (weight > 0)[..., None]


@dataclass(frozen=True, eq=False)
class Inspection:
    """Sums over the usable samples of the parallel hands.

    Attributes:
        samples: For each time and antenna.
        coverage: For each time and channel.
        log_power: Σ log(weight · |vis|²), for each time and antenna.
        weight, amplitude, checksum: For each time: the sum, the median, and a CRC.
        misclosure: Σ weight · |vis|² · (the UVW's misclosure in wavelengths)².
        differences: Between neighbouring samples, for all the layout's antennas.
        contrast: For three ways of adding up (XX − YY) · conj(XX + YY): Σ |sum|² / its variance, and the count.
        dropped: Samples that are not finite, and those that are exactly 0.
    """

    samples: Int[np.ndarray, "time antenna"]
    coverage: Int[np.ndarray, "time channel"]
    log_power: Float[np.ndarray, "time antenna"]
    weight: Float[np.ndarray, " time"]
    amplitude: Float[np.ndarray, " time"]
    checksum: Int[np.ndarray, " time"]
    by_channel: Float[np.ndarray, " channel"]
    misclosure: Float[np.ndarray, ""]
    differences: Differences
    contrast: Float[np.ndarray, "3 2"]
    dropped: Int[np.ndarray, " 2"]

    @property
    def typical_amplitude(self) -> float:
        return float(np.median(self.amplitude[self.amplitude > 0]))

    @property
    def thermal(self) -> float:
        """An upper limit on the variance at weight 1, which is close unless the sky changes between neighbours."""
        return self.differences.variance

    @property
    def hands_differ(self) -> bool:
        total, count = self.contrast.T
        return bool((total - count > SETTINGS.hands_significance * np.sqrt(2 * count)).any())


def inspect(source: VisibilitySource, grid: Grid) -> Inspection:
    """Each process reads its share of the times."""
    layout = source.layout
    start, stop = own_share(len(source.layout.time))
    times = len(layout.time)
    antennas = len(layout.antenna_names)
    found = Inspection(
        np.zeros((times, antennas), int), np.zeros((times, len(layout.frequency)), np.int32),
        np.zeros((times, antennas)),
        np.zeros(times), np.zeros(times), np.zeros(times, int),
        np.zeros(len(layout.frequency)), np.zeros(()), Differences.empty(antennas, times, len(layout.frequency)),
        np.zeros((3, 2)), np.zeros(2, int),
    )  # fmt: skip
    for block in blocks(source, start, stop):
        _add(found, Products.of(block, grid), slice(start, start + len(block.layout.time)))
        start += len(block.layout.time)
    return Inspection(**jax.tree.map(sum_over_processes, vars(found)))


def _add(found: Inspection, products: Products, times: slice) -> None:
    layout = products.observation.layout
    vis, weight = products.for_feeds(min(products.vis.shape[-1], 2))
    usable = weight > 0
    amplitude = np.abs(vis)
    ends = np.eye(len(layout.antenna_names))
    ends = ends[layout.antenna1] + ends[layout.antenna2]
    found.samples[times] = usable.sum(axis=(2, 3)) @ ends
    logs = np.log(weight * np.square(amplitude, dtype=float), out=np.zeros(weight.shape), where=usable)
    found.log_power[times] = logs.sum(axis=(2, 3)) @ ends
    found.coverage[times] = usable.sum(axis=(1, 3))
    found.weight[times] = weight.sum(axis=(1, 2, 3), dtype=float)
    found.amplitude[times] = [np.median(row[kept]) if kept.any() else 0 for row, kept in zip(amplitude, usable)]  # noqa: B905
    uvw = np.where(weight.sum(axis=(2, 3))[..., None] > 0, products.observation.uvw, 0)
    found.checksum[times] = [
        crc32(b"".join(map(np.ndarray.tobytes, time))) for time in zip(products.vis, products.weight, uvw, strict=True)
    ]
    found.by_channel[:] += weight.sum(axis=(0, 1, 3), dtype=float)
    found.dropped[:] += products.observation.dropped, products.zeros
    if not usable.any():
        return
    typical = np.median(found.amplitude[times][found.amplitude[times] > 0])
    power = weight * np.minimum(amplitude, SETTINGS.clip * typical, dtype=float) ** 2
    waves = layout.frequency[-1] / SPEED_OF_LIGHT
    found.misclosure[()] += np.vdot(power.sum(axis=(2, 3)), np.square(products.positions()[1] * waves).sum(axis=-1))
    found.differences.add(vis, weight, np.arange(times.start, times.stop), (layout.antenna1, layout.antenna2))
    if vis.shape[-1] == 2:
        found.contrast[:] += list(_contrast(vis / typical, power.min(axis=-1) > 0, ends))


def _contrast(vis: np.ndarray, both: np.ndarray, ends: np.ndarray) -> Iterator[tuple[float, int]]:
    """Noise adds up at random; a difference of gains adds up over a baseline's times or channels, or an antenna's."""
    total = vis[..., 0] + vis[..., 1]
    product = (vis[..., 0] - vis[..., 1]) * total.conj() * both / np.maximum(np.abs(total), 1) ** 2
    power = product.real**2 + product.imag**2
    by_row = product.sum(axis=2)
    for coherent, variance in [
        (product.sum(axis=0), power.sum(axis=0)),
        (by_row, power.sum(axis=2)),
        (by_row.real @ ends, np.square(product.real).sum(axis=2) @ ends),
    ]:
        yield float((np.abs(coherent[variance > 0]) ** 2 / variance[variance > 0]).sum()), int((variance > 0).sum())
