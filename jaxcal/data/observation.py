"""Visibilities on a (time, baseline, channel) grid."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxcal.data.axes import Layout
from jaxcal.data.correlations import (
    Correlations,
    common_products,
    hands,
    require_single_precision,
    stokes_i,
    to_products,
)
from jaxcal.data.grid import Direction
from jaxcal.data.rows import Rows, gather, screened
from jaxcal.errors import InputError
from jaxcal.units import SPEED_OF_LIGHT

__all__ = ["SPEED_OF_LIGHT", "Layout", "Observation", "VisibilitySource", "arrange", "time_blocks"]

_BLOCK_SAMPLES = 1 << 20


class VisibilitySource(Protocol):
    """Visibilities that can be read a few times at once: an `Observation`, or an open file."""

    @property
    def layout(self) -> Layout: ...

    def read(self, start: int, stop: int) -> "Observation":
        """The times `start:stop`, with every baseline and channel of `layout`."""
        ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observation:
    """Visibilities in memory. Build one with `from_rows`, or read one from a file.

    Attributes:
        uvw: Metres, with the sign that a Measurement Set stores; NaN where the baseline has no row.
        vis: Stokes I in Jy; 0 wherever the weight is 0.
        weight: Inverse variances, at any scale; 0 marks a flagged or missing sample.
        correlations: What `vis` and `weight` were made from, if there were two hands. Use `by_product`.
        dropped: The unflagged samples that were left out, since a parallel hand or the UVW was NaN or infinite, or
            its weight invalid. Over blocks that cover all times, these counts add up to that of the whole.
    """

    layout: Layout = field(metadata={"static": True})
    uvw: Float[np.ndarray, "time baseline 3"]
    vis: Complex[np.ndarray, "time baseline channel"]
    weight: Float[np.ndarray, "time baseline channel"]
    correlations: Correlations | None = None
    dropped: int = field(default=0, metadata={"static": True})

    def read(self, start: int, stop: int) -> "Observation":
        """The times `start:stop`. The block that holds the first time takes the count of `dropped`."""
        times = slice(start, stop)
        return Observation(
            self.layout.between(start, stop),
            self.uvw[times],
            self.vis[times],
            self.weight[times],
            self.correlations and Correlations(self.correlations.vis[times], self.correlations.weight[times]),
            self.dropped if 0 in range(len(self.layout.time))[times] else 0,
        )

    def by_product(
        self,
    ) -> tuple[
        Complex[np.ndarray, "time baseline channel product"], Float[np.ndarray, "time baseline channel product"]
    ]:
        """Visibilities and weights of each of `layout.products`; both 0 for a flagged sample. Do not change them.

        If `correlations` is absent, or `vis` or `weight` has been replaced since, each parallel hand holds Stokes I
        with an equal share of its weight, and the cross-hands have weight 0.
        """
        vis = np.asarray(self.vis)
        weight = np.asarray(self.weight)
        products = self.layout.products
        held = self.correlations
        if held and held.vis.shape == (*vis.shape, len(products)) and held.give(vis, weight):
            return np.asarray(held.vis), np.asarray(held.weight)
        usable = np.isfinite(vis) & (weight > 0) & (weight < np.inf)
        shape = (*vis.shape, len(products))
        parallel = hands(products)
        each_vis = np.zeros(shape, complex)
        each_weight = np.zeros(shape)
        each_vis[..., parallel] = np.where(usable, vis, 0)[..., None]
        each_weight[..., parallel] = np.where(usable, weight, 0)[..., None] / len(parallel)
        return each_vis, each_weight

    @staticmethod
    def from_rows(
        *,
        time: ArrayLike,
        antenna1: ArrayLike,
        antenna2: ArrayLike,
        uvw: ArrayLike,
        frequency: ArrayLike,
        vis: ArrayLike,
        weight: ArrayLike = 1.0,
        flag: ArrayLike = False,
        scan: ArrayLike = 0,
        phase_centre: Direction = (0.0, 0.0),
        antenna_names: Sequence[str] | None = None,
        products: Sequence[str] | None = None,
        antenna_positions: ArrayLike | None = None,
    ) -> "Observation":
        """Arrange table rows, in any order, as an observation.

        `time`, `antenna1`, `antenna2` and `scan` are (row,), `uvw` is (row, 3) in metres, `frequency` is
        (channel,) in Hz, and `vis` is (row, channel). `weight` and `flag` broadcast to `vis`. Samples that
        are not finite count as flagged, and repeated ones are averaged.

        With `products`, such as ("XX", "XY", "YX", "YY") in any order, `vis` is (row, channel, product).
        `antenna_positions` is (antenna, 3) in ITRF metres, which the parallactic angles need.
        """
        time = np.asarray(time, float)
        frequency = np.atleast_1d(np.asarray(frequency, float))
        first = np.asarray(antenna1)
        second = np.asarray(antenna2)
        uvw = np.asarray(uvw)
        vis = np.asarray(vis)
        rows = time.size
        given = ("I",) if products is None else tuple(products)
        if not hands(given) or len(set(given)) < len(given):
            raise InputError(f"products is {products!r}; name each once, with a parallel hand (XX, YY, RR or LL) or I")
        for name, array, shape in [
            ("time", time, (rows,)),
            ("antenna1", first, (rows,)),
            ("antenna2", second, (rows,)),
            ("uvw", uvw, (rows, 3)),
            ("vis", vis, (rows, frequency.size) if products is None else (rows, frequency.size, len(given))),
        ]:
            if array.shape != shape:
                raise InputError(f"{name} has shape {array.shape}; give it the shape {shape}")
        if rows == 0 or not np.isfinite(time).all():
            raise InputError("time is empty or not finite; give one time in seconds for each row")
        if not (np.isfinite(frequency) & (frequency > 0)).all():
            raise InputError("a frequency is not a positive number; give each channel's in Hz")
        if first.dtype.kind not in "iu" or second.dtype.kind not in "iu" or min(first.min(), second.min()) < 0:
            raise InputError("antenna1 or antenna2 is negative or not an integer; number the antennas from 0")
        antennas = int(max(first.max(), second.max())) + 1
        names = tuple(map(str, range(antennas) if antenna_names is None else antenna_names))
        if len(names) < antennas:
            raise InputError(f"there are {antennas} antennas but {len(names)} names; name every antenna")
        positions = np.zeros((len(names), 3)) if antenna_positions is None else np.asarray(antenna_positions, float)
        if positions.shape != (len(names), 3):
            raise InputError(f"antenna_positions has shape {positions.shape}; give it the shape {(len(names), 3)}")
        try:
            weight = np.broadcast_to(weight, vis.shape)
            flag = np.broadcast_to(flag, vis.shape).astype(bool)
            scan = np.broadcast_to(scan, time.shape)
        except ValueError:
            raise InputError(
                f"weight, flag or scan has the wrong shape; the first two must broadcast to {vis.shape}, "
                f"and scan to {time.shape}"
            ) from None

        times, first_row = np.unique(time, return_index=True)
        pairs = np.unique(np.stack([np.minimum(first, second), np.maximum(first, second)]), axis=1).astype(int)
        layout = Layout(
            times,
            scan[first_row],
            np.unique(frequency),
            pairs[0],
            pairs[1],
            names,
            positions,
            phase_centre,
            common_products(given),
        )
        shape = (rows, frequency.size, len(given))
        vis, weight, dropped = screened(uvw, vis.reshape(shape), weight.reshape(shape), flag.reshape(shape), given)
        if len(layout.products) > 1:
            require_single_precision(weight)
        vis, weight = to_products(vis, weight, given, layout.products)
        return arrange(layout, [Rows(time, first, second, uvw, frequency, vis, weight, dropped)])


def time_blocks(layout: Layout) -> list[tuple[int, int]]:
    """(start, stop) of blocks of times that are small enough to hold in memory; the last may be shorter."""
    times, baselines, channels = layout.shape
    blocks = math.ceil(times / max(1, _BLOCK_SAMPLES // (baselines * channels)))
    size = math.ceil(times / blocks)
    return [(start, min(start + size, times)) for start in range(0, times, size)]


def arrange(layout: Layout, tables: Iterable[Rows], on_mismatch: Callable[[float], None] | None = None) -> Observation:
    """Put rows on the axes of `layout`, which must hold all their times, baselines and channels. See `gather`."""
    uvw, vis, weight, dropped = gather(layout, tables, on_mismatch)
    if len(layout.products) == 1:
        return Observation(layout, uvw, vis[..., 0], weight[..., 0], dropped=dropped)
    return Observation(layout, uvw, *stokes_i(vis, weight), Correlations(vis, weight), dropped)
