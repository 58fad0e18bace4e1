"""The screens, sampled in a few directions, as an H5parm for WSClean, DP3 and LoSoTo."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from jaxcal.data.screens import Screens
from jaxcal.io.facets import Seeds, facet_names
from jaxcal.io.hdf5 import creating

_CHANNELS_PER_DEGREE = 16  # readers take the nearest channel, so a polynomial needs many
_BLOCK = 2**20  # gains held in memory at once


def write_h5parm(path: Path, screens: Screens, seeds: Seeds) -> None:
    """Write the corrupting gains at `seeds` as `sol000/amplitude000` and `sol000/phase000`."""
    # Readers take the nearest time. Both ends of each interval keep that right when lengths differ.
    time = np.unique(screens.intervals)
    interval = screens.interval_of(time)
    degree, (low, high) = screens.coefficients.shape[2] - 1, screens.band
    varies = degree > 0 and high > low
    frequency = np.linspace(low, high, _CHANNELS_PER_DEGREE * degree + 1) if varies else np.r_[(low + high) / 2]
    antennas, directions = _strings(screens.antenna_names, 16), _strings(facet_names(len(seeds)), 128)
    axes = {"time": time, "freq": frequency, "ant": antennas, "dir": directions, "pol": _strings(["XX", "YY"], 3)}
    shape = tuple(map(len, axes.values()))

    with creating(path) as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset["antenna"] = _table(antennas, "position", np.zeros((len(antennas), 3), np.float32))
        solset["source"] = _table(directions, "dir", np.stack(screens.grid.radec(*seeds.T), axis=-1))
        amplitude, phase = (_soltab(solset, kind, axes) for kind in ("amplitude", "phase"))
        step = max(1, _BLOCK // int(np.prod(shape[1:])))
        for start in range(0, len(time), step):
            rows = slice(start, start + step)
            block = replace(screens, coefficients=np.asarray(screens.coefficients)[interval[rows]])
            gains = block.gains(seeds[:, 0], seeds[:, 1], frequency)[..., None].repeat(shape[-1], axis=-1)
            solved = np.asarray(screens.solved)[interval[rows], None, :, None, None] & np.isfinite(gains)
            gains = np.where(solved, gains, 1)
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


def _soltab(solset: h5py.Group, kind: str, axes: dict[str, np.ndarray]) -> h5py.Group:
    group = solset.create_group(f"{kind}000")
    group.attrs["TITLE"] = np.bytes_(kind)
    group.update(axes)
    for name, dtype in [("val", np.float64), ("weight", np.float32)]:
        dataset = group.create_dataset(name, tuple(map(len, axes.values())), dtype)
        dataset.attrs["AXES"] = np.bytes_(",".join(axes))
    return group
