"""Write a new Measurement Set, or visibility columns into one that exists."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from casacore import tables

from jaxcal.data.correlations import LINEAR, require_single_precision
from jaxcal.data.observation import Layout, Observation, time_blocks
from jaxcal.errors import InputError
from jaxcal.io.atomic import replacing
from jaxcal.io.columns.ms_columns import check_columns, write_columns
from jaxcal.io.visibilities.ms import NO_DIAMETER
from jaxcal.io.visibilities.ms_table import casacore_path, tiled_storage, unwritable
from jaxcal.io.visibilities.ms_weights import row_weight
from jaxcal.io.visibilities.visibility_file import CORRELATIONS, SPECTRAL_FRAMES

__all__ = ["check_columns", "write_columns", "write_measurement_set"]


def write_measurement_set(path: str | os.PathLike[str], observation: Observation, *, overwrite: bool = False) -> None:
    """Store an observation's correlations in single precision; Stokes I alone as XX = YY, each with half its weight.

    A baseline whose UVW is NaN gets no row. Where `path` holds a table, `overwrite` replaces it.
    """
    path = Path(casacore_path(Path(path)))
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or give --overwrite")
    if path.exists() and not (path / "table.dat").is_file():
        raise InputError(f"{path} exists and is not a Measurement Set; choose another name")
    require_single_precision(observation.weight)
    if len(observation.layout.products) == 1:
        observation = replace(observation, layout=replace(observation.layout, products=LINEAR[::3]), correlations=None)
    shape = [len(observation.layout.frequency), len(observation.layout.products)]
    kinds = {"DATA": 0j, "WEIGHT_SPECTRUM": 0.0, "FLAG": False}
    columns = [
        tables.makearrcoldesc(name, value, shape=shape, valuetype=kind, datamanagergroup=f"Tiled{name}")
        for (name, value), kind in zip(kinds.items(), ("complex", "float", "boolean"), strict=True)
    ]
    columns += [tables.makearrcoldesc(name, 0.0, shape=shape[1:], valuetype="float") for name in ("WEIGHT", "SIGMA")]
    storage = {
        f"*{number}": {**tiled_storage(f"Tiled{name}", shape), "COLUMNS": [name]}
        for number, name in enumerate(kinds, start=1)
    }
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch, tables.default_ms(str(scratch), tables.maketabdesc(columns), storage) as main:
            main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
            steps = np.diff(observation.layout.time)
            interval = observation.layout.integration or (float(steps.min()) if len(steps) else 1.0)
            _write_subtables(scratch, observation.layout, interval)
            for start, stop in time_blocks(observation.layout):
                _append_rows(main, observation.read(start, stop), interval)
            main.flush()
    except (OSError, RuntimeError) as error:
        raise unwritable(path, error) from None


def _append_rows(main: tables.table, block: Observation, interval: float) -> None:
    layout = block.layout
    uvw = np.asarray(block.uvw, float)
    time, baseline = present = np.nonzero(np.isfinite(uvw).all(axis=-1))
    start = main.nrows()
    count = len(time)
    if count == 0:
        return
    vis, weight = block.by_product()
    vis, weight = vis[present].astype(np.complex64), weight[present].astype(np.float32)
    flag = ~(weight > 0)
    whole = row_weight(weight, flag)
    main.addrows(count)
    for name, values in {
        "TIME": np.asarray(layout.time[time], float),
        "TIME_CENTROID": np.asarray(layout.time[time], float),
        "INTERVAL": np.full(count, interval),
        "EXPOSURE": np.full(count, interval),
        "SCAN_NUMBER": layout.scan[time].astype(np.int32),
        "FIELD_ID": layout.aims.index[time].astype(np.int32),
        "STATE_ID": np.full(count, -1, np.int32),
        "PROCESSOR_ID": np.full(count, -1, np.int32),
        "ANTENNA1": layout.antenna1[baseline].astype(np.int32),
        "ANTENNA2": layout.antenna2[baseline].astype(np.int32),
        "UVW": uvw[present],
        "DATA": vis,
        "WEIGHT_SPECTRUM": weight,
        "WEIGHT": whole,
        "SIGMA": (np.where(whole > 0, whole, 1) ** -0.5).astype(np.float32),
        "FLAG": flag,
        "FLAG_ROW": flag.all(axis=(1, 2)),
    }.items():
        main.putcol(name, values, start, count)


def _write_subtables(path: Path, layout: Layout, interval: float) -> None:
    frequency = np.asarray(layout.frequency, float)
    width = np.full(len(frequency), np.diff(frequency).min() if len(frequency) > 1 else frequency[0] / 1000)
    width = width if layout.channel_width is None else np.asarray(layout.channel_width, float)
    antennas = len(layout.antenna_names)
    feeds = [layout.products[0][0], layout.products[-1][0]]
    diameter = np.full(antennas, NO_DIAMETER) if layout.dish_diameter is None else layout.dish_diameter
    angle = np.zeros(antennas) if layout.receptor_angle is None else layout.receptor_angle
    second = angle + np.pi / 2 * (feeds[0] == "X")
    if layout.second_receptor_angle is not None:
        second = layout.second_receptor_angle
    mounts = [(mount or "alt-az").upper() for mount in layout.mounts or [""] * antennas]
    frame = SPECTRAL_FRAMES.index(layout.specsys if layout.specsys in SPECTRAL_FRAMES else "TOPOCENT")
    span = np.array([layout.time[0] - interval / 2, layout.time[-1] + interval / 2])
    direction = np.array([layout.phase_centre], float)
    subtables: dict[str, list[dict[str, object]]] = {
        "ANTENNA": [
            {"NAME": name, "STATION": name, "POSITION": np.asarray(layout.antenna_positions[row], float)}
            | {
                "OFFSET": np.zeros(3),
                "TYPE": "GROUND-BASED",
                "MOUNT": mounts[row],
                "DISH_DIAMETER": float(diameter[row]),
            }
            for row, name in enumerate(layout.antenna_names)
        ],
        "FEED": [
            {"ANTENNA_ID": antenna, "SPECTRAL_WINDOW_ID": -1, "BEAM_ID": -1, "NUM_RECEPTORS": 2}
            | {"TIME": span.mean(), "INTERVAL": np.ptp(span), "POSITION": np.zeros(3)}
            | {
                "POLARIZATION_TYPE": feeds,
                "RECEPTOR_ANGLE": np.array([angle[antenna], second[antenna]], float),
            }
            | {"BEAM_OFFSET": np.zeros((2, 2)), "POL_RESPONSE": np.eye(2, dtype=np.complex64)}
            for antenna in range(antennas)
        ],
        "FIELD": [
            {"NAME": name or "field", "TIME": span[0], "SOURCE_ID": -1, "PHASE_DIR": direction}
            | dict.fromkeys(("DELAY_DIR", "REFERENCE_DIR"), np.array([pointing], float))
            for name, pointing in zip(layout.aims.names, layout.aims.directions, strict=True)
        ],
        "SPECTRAL_WINDOW": [
            {"NAME": "window", "NUM_CHAN": len(frequency), "CHAN_FREQ": frequency, "NET_SIDEBAND": 1}
            | {"REF_FREQUENCY": frequency[0], "TOTAL_BANDWIDTH": width.sum(), "MEAS_FREQ_REF": frame}
            | dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), width)
        ],
        "POLARIZATION": [
            {
                "NUM_CORR": len(layout.products),
                "CORR_TYPE": np.array([CORRELATIONS.index(name) + 1 for name in layout.products], np.int32),
                "CORR_PRODUCT": np.array([list(map(feeds.index, name)) for name in layout.products], np.int32),
            }
        ],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": 0, "POLARIZATION_ID": 0}],
        "OBSERVATION": [{"TELESCOPE_NAME": layout.telescope or "jaxcal", "OBSERVER": "jaxcal", "TIME_RANGE": span}],
    }
    for name, rows in subtables.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for row, cells in enumerate(rows):
                for column, value in cells.items():
                    table.putcell(column, row, value)
