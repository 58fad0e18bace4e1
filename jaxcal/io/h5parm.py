"""The gains, sampled in a few directions, as an H5parm for WSClean, DP3 and LoSoTo."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from jaxcal.data.screens import Screens
from jaxcal.io.facets import Seeds, facet_names, solved_chain, uniform_terms
from jaxcal.io.hdf5 import creating

_CHANNELS_PER_DEGREE = 16  # readers take the nearest channel, so a polynomial needs many
_BLOCK = 2**20  # gains held in memory at once
_GUARD = 4  # the factor by which the frequency axis reaches beyond the solved band, on each side
_ELEMENTS = {"scalar": [0, 3], "diagonal": [0, 3], "full": [0, 1, 2, 3]}
_PRODUCTS = {"linear": ("XX", "XY", "YX", "YY"), "circular": ("RR", "RL", "LR", "LL")}


def write_h5parm(path: Path, screens: Screens, seeds: Seeds) -> None:
    """Write the whole corrupting gain at `seeds` as `sol000/amplitude000` and `sol000/phase000`.

    Each term of a chain that is the same in all directions is also written as `amplitude_TERM` and `phase_TERM`.
    """
    chain = solved_chain(screens)
    antennas = _strings(screens.antenna_names, 16)
    directions = _strings([f"[{name}]" for name in facet_names(len(seeds))], 128)  # DP3's list of patches
    products = _PRODUCTS[chain.feeds if chain else "linear"]
    axes = {
        # Readers take the nearest time. Both ends of each interval keep that right when lengths differ.
        "time": np.unique(screens.intervals),
        "freq": _frequencies(screens),
        "ant": antennas,
        "dir": directions,
        "pol": _strings([products[element] for element in _ELEMENTS[screens.form]], 3),
    }
    with creating(path) as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset["antenna"] = _table(antennas, "position", np.zeros((len(antennas), 3), np.float32))
        solset["source"] = _table(directions, "dir", np.stack(screens.grid.radec(*seeds.T), axis=-1))
        _write_gain(solset, axes, screens, seeds, None)
        for term in uniform_terms(screens) if chain else ():
            _write_gain(solset, axes | {"dir": directions[:1]}, screens, seeds[:1], term)


def _frequencies(screens: Screens) -> np.ndarray:
    """Readers refuse a channel beyond the axis, so two far entries hold the edges' gains for unsolved channels."""
    degree, (low, high) = screens.coefficients.shape[2] - 1, screens.band
    if chain := solved_chain(screens):
        solved = np.unique(chain.frequency)
    elif degree > 0 and high > low:
        solved = np.linspace(low, high, _CHANNELS_PER_DEGREE * degree + 1)
    else:
        solved = np.r_[(low + high) / 2]
    return np.r_[solved[0] / _GUARD, solved, solved[-1] * _GUARD] if len(solved) > 1 else solved


def _write_gain(
    solset: h5py.Group, axes: dict[str, np.ndarray], screens: Screens, seeds: Seeds, term: str | None
) -> None:
    """The amplitude and phase of one term, or of all together. What is unsolved is a unit matrix of weight 0."""
    suffix = "000" if term is None else "_" + re.sub(r"\W", "_", term, flags=re.ASCII)
    amplitude, phase = (_soltab(solset, kind, kind + suffix, axes) for kind in ("amplitude", "phase"))
    elements, step = _ELEMENTS[screens.form], max(1, _BLOCK // math.prod(phase["val"].shape[1:]))
    for start in range(0, len(axes["time"]), step):
        rows = slice(start, start + step)
        time = axes["time"][rows]
        jones = screens.jones(seeds[:, 0], seeds[:, 1], axes["freq"], time, term)
        gains = jones.reshape(*jones.shape[:-2], 4)[..., elements]
        solved = np.asarray(screens.solved)[screens.interval_of(time), None, :, None, None] & np.isfinite(gains)
        gains = np.where(solved, gains, np.eye(2).ravel()[elements])
        for table, values in [(amplitude, np.abs(gains)), (phase, np.angle(gains))]:
            table["val"][rows], table["weight"][rows] = values, solved.astype(np.float32)


def _strings(names: Sequence[str], width: int) -> np.ndarray:
    """Fixed-length bytes, each ending in a zero, as the C++ readers need."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, dtype=f"S{max(width, max(map(len, encoded)) + 1)}")


def _table(names: np.ndarray, column: str, values: np.ndarray) -> np.ndarray:
    table = np.zeros(len(names), dtype=[("name", names.dtype), (column, values.dtype, values.shape[1:])])
    table["name"], table[column] = names, values
    return table


def _soltab(solset: h5py.Group, kind: str, name: str, axes: dict[str, np.ndarray]) -> h5py.Group:
    group = solset.create_group(name)
    group.attrs["TITLE"] = np.bytes_(kind)
    group.update(axes)
    for part, dtype in [("val", np.float64), ("weight", np.float32)]:
        dataset = group.create_dataset(part, tuple(map(len, axes.values())), dtype)
        dataset.attrs["AXES"] = np.bytes_(",".join(axes))
    return group
