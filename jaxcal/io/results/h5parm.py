"""The gains, sampled in a few directions, as an H5parm for WSClean, DP3 and LoSoTo."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from jaxcal.data.observation import Layout
from jaxcal.data.screens import Screens
from jaxcal.io.hdf5 import creating
from jaxcal.io.results.facets import Seeds, facet_names, is_inside, solved_chain, uniform_terms
from jaxcal.prediction.coherency import antenna_places
from jaxcal.prediction.rotation import feed_rotation, turns

log = logging.getLogger(__name__)
_CHANNELS_PER_DEGREE = 16  # readers take the nearest channel, so a polynomial needs many
_BLOCK = 2**20  # gains held in memory at once
_GUARD = 4  # the factor by which the frequency axis reaches beyond the solved band, on each side
_PRODUCTS = {"linear": ("XX", "XY", "YX", "YY"), "circular": ("RR", "RL", "LR", "LL")}


def write_h5parm(path: Path, screens: Screens, seeds: Seeds, layout: Layout | None = None) -> None:
    """Write the whole corrupting gain at `seeds` as `sol000/amplitude000` and `sol000/phase000`.

    Each term of a chain that is the same in all directions is also written as `amplitude_TERM` and `phase_TERM`.
    The `layout` of the solved data gives the antennas' positions, and the feeds' rotation if the solve had one.
    """
    chain = solved_chain(screens)
    antennas = _strings(screens.antenna_names, 16)
    directions = _strings([f"[{name}]" for name in facet_names(len(seeds))], 128)  # DP3's list of patches
    # Readers take the nearest time. Both ends of each interval keep that right when lengths differ.
    axes = {"time": np.unique(screens.intervals), "freq": _frequencies(screens), "ant": antennas, "dir": directions}
    positions = np.zeros((len(antennas), 3), np.float32)
    rotation = None
    whole = axes
    if layout is not None:
        places = antenna_places(layout, screens)
        present = places >= 0
        positions[places[present]] = layout.antenna_positions[present]
        if turns(screens):
            rotation = np.zeros((len(layout.time), len(antennas), 2, 2), complex)
            whole = axes | {"time": layout.time}
            rotation[:, places[present]] = feed_rotation(layout, screens)[:, present]
    elif turns(screens):
        log.warning("The H5parm lacks the feeds' rotation, which needs the data; give them to `save` as `observation`.")
    clock_offset = 0.0 if layout is None else layout.clock_offset
    if screens.form == "full" or (rotation is not None and rotation[..., 0, 1].any()):
        log.info("The H5parm's gains mix the feeds, which WSClean 3.1 cannot undo; for Q, U and V, write a column.")
    with creating(path) as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset["antenna"] = _table(antennas, "position", positions)
        facets = is_inside(seeds, screens.grid)  # WSClean wants as many entries here as there are facets
        solset["source"] = _table(directions, "dir", np.stack(screens.grid.radec(*seeds.T), axis=-1))[facets]
        _write_gain(solset, whole, screens, seeds, None, rotation)
        for term in uniform_terms(screens) if chain else ():
            _write_gain(solset, axes | {"dir": directions[:1]}, screens, seeds[:1], term, None)
        for table in solset.values():  # readers compare these with the times as the data's file stores them
            if isinstance(table, h5py.Group):
                table["time"][...] = table["time"][()] + clock_offset


def _frequencies(screens: Screens) -> np.ndarray:
    """Readers refuse a channel beyond the axis, so two far entries hold the edges' gains for unsolved channels."""
    degree = screens.coefficients.shape[2] - 1
    low, high = screens.band
    if chain := solved_chain(screens):
        solved = np.unique(chain.frequency)
    elif degree > 0 and high > low:
        solved = np.linspace(low, high, _CHANNELS_PER_DEGREE * degree + 1)
    else:
        solved = np.r_[(low + high) / 2]
    return np.r_[solved[0] / _GUARD, solved, solved[-1] * _GUARD] if len(solved) > 1 else solved


def _write_gain(
    solset: h5py.Group, axes: dict[str, np.ndarray], screens: Screens, seeds: Seeds, term: str | None,
    rotation: np.ndarray | None,
) -> None:  # fmt: skip
    """The amplitude and phase of one term, or of all together. What is unsolved is a unit matrix of weight 0."""
    chain = solved_chain(screens)
    leaks = chain and any(own.element.startswith("leak") and term in (None, own.name) for own in chain.terms)
    # DP3 takes a diagonal gain from the first two entries, so only a table that needs four may have them.
    elements = [0, 1, 2, 3] if leaks or (rotation is not None and rotation[..., 0, 1].any()) else [0, 3]
    axes = axes | {"pol": _strings([_PRODUCTS[chain.feeds if chain else "linear"][k] for k in elements], 3)}
    suffix = "000" if term is None else "_" + re.sub(r"\W", "_", term, flags=re.ASCII)
    amplitude, phase = (_soltab(solset, kind, kind + suffix, axes) for kind in ("amplitude", "phase"))
    step = max(1, _BLOCK // math.prod(phase["val"].shape[1:]))
    for start in range(0, len(axes["time"]), step):
        rows = slice(start, start + step)
        time = axes["time"][rows]
        jones = screens.jones(seeds[:, 0], seeds[:, 1], axes["freq"], time, term)
        jones = jones if rotation is None else jones @ rotation[rows, None, :, None]
        gains = jones.reshape(*jones.shape[:-2], 4)[..., elements]
        solved = np.asarray(screens.solved)[screens.interval_of(time), None, :, None, None] & np.isfinite(gains)
        gains = np.where(solved, gains, np.eye(2).ravel()[elements])
        for table, values in [(amplitude, np.abs(gains)), (phase, np.angle(gains))]:
            table["val"][rows] = values
            table["weight"][rows] = solved.astype(np.float32)


def _strings(names: Sequence[str], width: int) -> np.ndarray:
    """Fixed-length bytes, each ending in a zero, as the C++ readers need."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, dtype=f"S{max(width, max(map(len, encoded)) + 1)}")


def _table(names: np.ndarray, column: str, values: np.ndarray) -> np.ndarray:
    table = np.zeros(len(names), dtype=[("name", names.dtype), (column, values.dtype, values.shape[1:])])
    table["name"] = names
    table[column] = values
    return table


def _soltab(solset: h5py.Group, kind: str, name: str, axes: dict[str, np.ndarray]) -> h5py.Group:
    group = solset.create_group(name)
    group.attrs["TITLE"] = np.bytes_(kind)
    group.update(axes)
    for part, dtype in [("val", np.float64), ("weight", np.float32)]:
        dataset = group.create_dataset(part, tuple(map(len, axes.values())), dtype)
        dataset.attrs["AXES"] = np.bytes_(",".join(axes))
    return group
