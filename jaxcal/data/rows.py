"""Table rows, and their places on the axes of an observation."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.data.axes import Layout
from jaxcal.data.correlations import hands
from jaxcal.errors import InputError

_UVW_AGREEMENT = 0.01  # of a baseline; averaging under different flags moves a row's UVW a little


@dataclass(frozen=True, eq=False)
class Rows:
    """Table rows that share their channels, with the products of a layout. Build them with `screened`.

    Attributes:
        vis, weight: Finite, and both 0 where a sample is flagged.
        dropped: The number of (row, channel) samples that `screened` had to flag.
    """

    time: Float[np.ndarray, " row"]
    antenna1: Int[np.ndarray, " row"]
    antenna2: Int[np.ndarray, " row"]
    uvw: Float[np.ndarray, "row 3"]
    frequency: Float[np.ndarray, " channel"]
    vis: Complex[np.ndarray, "row channel product"]
    weight: Float[np.ndarray, "row channel product"]
    dropped: int = 0


def screened(
    uvw: np.ndarray, vis: np.ndarray, weight: np.ndarray, flag: np.ndarray, products: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, int]:
    """New `vis` and `weight` (row, channel, product) with zeros for all that is unusable, and `Rows.dropped`."""
    wanted = ~flag & (weight != 0)
    usable = np.isfinite(vis) & (weight > 0) & (weight < np.inf)
    usable[~np.isfinite(uvw).all(axis=1)] = False
    invalid = wanted & ~usable
    dropped = int(np.count_nonzero(invalid[..., hands(products)].any(axis=-1))) if invalid.any() else 0
    usable &= wanted
    return np.where(usable, vis, 0), np.where(usable, weight, 0), dropped


def locate(
    layout: Layout, time: np.ndarray, antenna1: np.ndarray, antenna2: np.ndarray, frequency: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices in `layout` of rows' times and baselines, and of their channels."""
    baseline = np.full((len(layout.antenna_names),) * 2, -1)
    baseline[layout.antenna1, layout.antenna2] = np.arange(len(layout.antenna1))
    baseline[layout.antenna2, layout.antenna1] = np.arange(len(layout.antenna1))
    channel = np.searchsorted(layout.frequency, frequency)
    return np.searchsorted(layout.time, time), baseline[antenna1, antenna2], channel


def as_slice(index: np.ndarray) -> slice | np.ndarray:
    """A slice if the indices count up by one, since it copies nothing."""
    return slice(index[0], index[-1] + 1) if len(index) and (np.diff(index) == 1).all() else index


def gather(
    layout: Layout, tables: Iterable[Rows], on_mismatch: Callable[[float], None] | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """UVW, visibilities and weights on the axes of `layout`, which must hold every row, and the count of dropped.

    Rows of one baseline and time share a UVW. `on_mismatch` is told by what share of it they differed, if at all.
    """
    times, baselines, channels = layout.shape
    uvw = np.full((times * baselines, 3), np.nan)
    has_data = np.zeros(times * baselines, bool)
    shape = (times * baselines, channels, len(layout.products))
    single = len(layout.products) > 1
    vis = np.zeros(shape, np.complex64 if single else complex)
    weight = np.zeros(shape, np.float32 if single else float)
    dropped = 0
    for rows in tables:
        time, baseline, channel = locate(layout, rows.time, rows.antenna1, rows.antenna2, rows.frequency)
        slot = time * baselines + baseline
        placed = np.isfinite(rows.uvw).all(axis=1)
        new_vis = rows.vis
        new_weight = rows.weight
        swapped = rows.antenna1 > rows.antenna2
        if swapped.any():
            order = [0, 2, 1, 3] if len(layout.products) == 4 else slice(None)
            new_vis = np.where(swapped[:, None, None], new_vis[..., order].conj(), new_vis)
            new_weight = np.where(swapped[:, None, None], new_weight[..., order], new_weight)
        row_uvw = rows.uvw * np.where(swapped, -1.0, 1.0)[:, None]
        mismatch = _place_uvw(
            uvw, has_data, slot[placed], row_uvw[placed], np.asarray(new_weight.any(axis=(1, 2)))[placed]
        )
        if mismatch and on_mismatch:
            on_mismatch(mismatch)
        for some in _without_repeats(slot):
            for part in _without_repeats(channel):
                across = as_slice(slot[some])
                along = as_slice(channel[part])
                place = (across, along) if isinstance(along, slice) else (slot[some][:, None], along)
                _average_in(vis, weight, place, new_vis[some][:, part], new_weight[some][:, part])
        dropped += rows.dropped
    shaped = (*layout.shape, len(layout.products))
    return uvw.reshape(times, baselines, 3), vis.reshape(shaped), weight.reshape(shaped), dropped


def _without_repeats(index: np.ndarray) -> Iterator[slice | np.ndarray]:
    """Split the positions of `index` into sets, in each of which no value comes twice."""
    left = np.arange(len(index))
    while len(left):
        first = np.sort(np.unique(index[left], return_index=True)[1])
        yield as_slice(left[first])
        left = np.delete(left, first)


def _average_in(
    vis: np.ndarray, weight: np.ndarray, place: tuple[slice | np.ndarray, ...], new_vis: np.ndarray, added: np.ndarray
) -> None:
    held = weight[place]
    if held.any():
        total = held.astype(float) + added
        share = np.divide(added, total, out=np.zeros(total.shape), where=total > 0)
        new_vis = vis[place] * (1 - share) + new_vis * share
        added = np.minimum(total, np.finfo(weight.dtype).max)
    vis[place] = new_vis
    weight[place] = added


def _place_uvw(
    uvw: np.ndarray, has_data: np.ndarray, slot: np.ndarray, row_uvw: np.ndarray, with_data: np.ndarray
) -> float:
    """Enter rows' UVW in their slots, where rows with data overrule flagged ones. Return the worst mismatch."""
    spare = np.flatnonzero(~with_data & ~has_data[slot])
    spare = spare[np.isnan(uvw[slot[spare], 0]) | ~uvw[slot[spare]].any(axis=1)]
    uvw[slot[spare]] = row_uvw[spare]
    slot = slot[with_data]
    row_uvw = row_uvw[with_data]
    first = ~has_data[slot]
    uvw[slot[first]] = row_uvw[first]
    has_data[slot] = True
    difference = uvw[slot] - row_uvw
    if not difference.any():
        return 0.0
    mismatch = float(np.max(np.linalg.norm(difference, axis=1) / np.linalg.norm(row_uvw, axis=1).clip(1e-30)))
    if mismatch > _UVW_AGREEMENT:
        raise InputError(
            "rows of one baseline and time have different UVW; give distinct antennas distinct names or "
            "numbers, and distinct integrations distinct times"
        )
    return mismatch
