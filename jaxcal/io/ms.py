"""Read Measurement Sets (version 2)."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from jaxcal.errors import InputError
from jaxcal.io.visibility_file import CORRELATIONS, SPECTRAL_FRAMES, Dish, Field, RowKeys, Samples, Window

_KEY_COLUMNS = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
NO_DIAMETER = 1.0  # what jaxcal writes for a dish of unknown size, since other programs divide by it
_SUBTABLES = ("ANTENNA", "DATA_DESCRIPTION", "FIELD", "POLARIZATION", "SPECTRAL_WINDOW")


def casacore_path(path: Path | str) -> str:
    """A path as casacore takes it, unless it would put a variable's value there and so open another."""
    name = str(Path(path).absolute())
    if any(variable in os.environ for variable in re.findall(r"\$\{?([^/}]+)", name)):
        raise InputError(f"casacore would read the $ in {path} as an environment variable; rename it")
    return name


def unwritable(path: Path, error: Exception) -> InputError:
    """A fault of casacore or of the system, as one line."""
    reason = " ".join(str(error).split())
    return InputError(f"{path} cannot be written ({reason}); check its permissions and the free space")


@contextmanager
def reading(path: Path | str) -> Iterator[tables.table]:
    """A table opened read-only and without a lock, whose faults become `InputError`s."""
    try:
        with tables.table(casacore_path(path), ack=False, lockoptions="usernoread") as table:
            yield table
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path} cannot be read ({reason}); check that it is whole and readable") from None


@contextmanager
def view(table: tables.table, rows: np.ndarray) -> Iterator[tuple[tables.table, int, int]]:
    """(table, first row, count) that address the ascending `rows` in `getcol` and `putcol`."""
    if rows[-1] - rows[0] + 1 == len(rows):
        yield table, int(rows[0]), len(rows)
    else:
        with table.selectrows(rows) as selected:
            yield selected, 0, len(rows)


def read_cells(table: tables.table, column: str, start: int, fallback: np.ndarray) -> np.ndarray:
    """`len(fallback)` cells of a column, with `fallback` in place of those that are undefined."""
    count = len(fallback)
    if table.iscelldefined(column, start):
        try:
            cells = table.getcol(column, start, count)
            if cells.shape == fallback.shape:
                return cells
        except RuntimeError:
            pass  # A later cell is undefined. Any other fault is raised again below.
    cells = fallback.copy()
    for row in range(count):
        if table.iscelldefined(column, start + row):
            cell = table.getcell(column, start + row)
            if cell.shape == cells.shape[1:]:
                cells[row] = cell
    return cells


class MeasurementSet:
    """A `VisibilityFile` that reads one data column of a Measurement Set."""

    format = "Measurement Set"
    has_scans = True

    def __init__(self, path: Path, data_column: str) -> None:
        self.path = path
        with reading(path) as main:
            if not set(_SUBTABLES) <= set(main.keywordnames()) or "UVW" not in main.colnames():
                raise InputError(f"{path} is a CASA table but not a Measurement Set; give the visibilities")
            self.row_count = main.nrows()
            self.columns = [name for name in main.colnames() if "complex" in main.coldatatype(name)]
            self.weight_name = "WEIGHT_SPECTRUM" if _is_filled(main, "WEIGHT_SPECTRUM") else "WEIGHT"
            subtables = {name: main.getkeyword(name) for name in main.keywordnames()}
        self._data_column = data_column
        with reading(_subtable(subtables, "ANTENNA")) as antennas:
            self.antenna_names = [name.strip() for name in _cells(antennas, "NAME")]
            self.dishes = _dishes(antennas, subtables)
        with reading(_subtable(subtables, "FIELD")) as fields:
            self.fields = {row: _field(fields, row) for row in range(fields.nrows())}
        self.windows = _windows(subtables)
        self.telescope = ""
        if "OBSERVATION" in subtables:
            with reading(_subtable(subtables, "OBSERVATION")) as observations:
                self.telescope = ", ".join(dict.fromkeys(_cells(observations, "TELESCOPE_NAME")))

    @property
    def data_column(self) -> str:
        """The selected column, as the file spells it."""
        for name in (self._data_column, self._data_column.upper()):
            if name in self.columns:
                return name
        raise InputError(
            f"{self.path} has no visibility column {self._data_column!r}; "
            f"choose with --data-column from: {', '.join(self.columns) or 'none'}"
        )

    def keys(self, start: int, stop: int) -> RowKeys:
        with reading(self.path) as main:
            return RowKeys(*(main.getcol(name, start, stop - start) for name in _KEY_COLUMNS))

    def samples(self, rows: np.ndarray, window: Window) -> Samples:
        shape = (len(rows), len(window.frequency), len(window.correlations))
        with reading(self.path) as main, view(main, rows) as (table, start, count):
            if not table.iscelldefined(self.data_column, start):
                raise InputError(f"{self.data_column} of {self.path} is empty; choose another --data-column")
            vis = table.getcol(self.data_column, start, count)
            if vis.shape != shape:
                raise InputError(
                    f"{self.data_column} of {self.path} has {vis.shape[1:]} channels and correlations where "
                    f"window {window.number} has {shape[1:]}; repair the file or export it again"
                )
            weight = read_cells(table, "WEIGHT", start, np.ones(shape[::2], np.float32))[:, None]
            if self.weight_name == "WEIGHT_SPECTRUM":
                weight = read_cells(table, "WEIGHT_SPECTRUM", start, np.broadcast_to(weight, shape))
            flag = read_cells(table, "FLAG", start, np.broadcast_to(False, shape))
            flag[table.getcol("FLAG_ROW", start, count)] = True
            first, second, uvw = (table.getcol(name, start, count) for name in ("ANTENNA1", "ANTENNA2", "UVW"))
        return Samples(first, second, uvw, vis, weight, flag)


def _is_filled(table: tables.table, column: str) -> bool:
    """Whether a column exists and has any cell. TaQL searches far faster than a loop over rows."""
    if column not in table.colnames() or table.nrows() == 0:
        return False
    if table.iscelldefined(column, 0):
        return True
    with table.query(f"ISDEFINED({column})", limit=1) as defined:
        return defined.nrows() > 0


def _subtable(keywords: dict[str, Any], name: str) -> str:
    return keywords[name].removeprefix("Table: ")


def _cells(table: tables.table, column: str) -> list[Any]:
    return [table.getcell(column, row) for row in range(table.nrows())]


def _dishes(antennas: tables.table, subtables: dict[str, Any]) -> list[Dish]:
    angles: dict[int, float] = {}
    if "FEED" in subtables and Path(_subtable(subtables, "FEED")).is_dir():
        with reading(_subtable(subtables, "FEED")) as feeds:
            for row, antenna in enumerate(_cells(feeds, "ANTENNA_ID")):
                if antenna not in angles and feeds.iscelldefined("RECEPTOR_ANGLE", row):
                    angles[antenna] = float(next(iter(feeds.getcell("RECEPTOR_ANGLE", row)), 0))
    described = zip(*(_cells(antennas, name) for name in ("POSITION", "DISH_DIAMETER", "MOUNT")), strict=True)
    return [
        Dish(position, 0.0 if diameter == NO_DIAMETER else diameter, angles.get(row, 0.0), mount.strip().lower())
        for row, (position, diameter, mount) in enumerate(described)
    ]


def _field(table: tables.table, row: int) -> Field:
    keywords = table.getcolkeywords("PHASE_DIR")
    measure = keywords.get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        frame = table.getcell(measure["VarRefCol"], row)
        if not isinstance(frame, str):
            codes, names = measure.get("TabRefCodes", [0, 21]), measure.get("TabRefTypes", ["J2000", "ICRS"])
            frame = dict(zip(codes, names, strict=True)).get(frame, f"number {frame}")
    polynomial = table.getcell("PHASE_DIR", row).reshape(-1, 2)
    ra, dec = np.radians(polynomial[0]) if "deg" in keywords.get("QuantumUnits", []) else polynomial[0]
    follows_ephemeris = (
        "EPHEMERIS_ID" in table.colnames()
        and any(Path(table.name()).glob(f"EPHEM{table.getcell('EPHEMERIS_ID', row)}_*"))
    )  # fmt: skip
    problem = None
    if frame.upper() not in ("J2000", "ICRS"):
        problem = f"has its phase centre in the frame {frame}"
    elif follows_ephemeris or polynomial[1:].any():
        problem = "has a moving phase centre"
    return Field(table.getcell("NAME", row).strip(), (float(ra % (2 * np.pi)), float(dec)), problem)


def _windows(subtables: dict[str, Any]) -> list[Window]:
    with (
        reading(_subtable(subtables, "DATA_DESCRIPTION")) as setups,
        reading(_subtable(subtables, "SPECTRAL_WINDOW")) as spectra,
        reading(_subtable(subtables, "POLARIZATION")) as polarisations,
    ):
        names = dict(enumerate(CORRELATIONS, start=1))
        windows = []
        for setup in range(setups.nrows()):
            number, products = (setups.getcell(name, setup) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
            if 0 <= number < spectra.nrows() and 0 <= products < polarisations.nrows():
                codes = polarisations.getcell("CORR_TYPE", products)
                correlations = tuple(names.get(code, f"type-{code}") for code in codes)
                frequency = spectra.getcell("CHAN_FREQ", number)
                width = np.abs(read_cells(spectra, "CHAN_WIDTH", number, np.zeros((1, len(frequency))))[0])
                frame = dict(enumerate(SPECTRAL_FRAMES)).get(spectra.getcell("MEAS_FREQ_REF", number), "")
                windows.append(Window(number, setup, frequency, correlations, width, frame))
        return windows
