"""Read Measurement Sets (version 2)."""

from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from jaxcal.errors import InputError
from jaxcal.io.visibilities.ms_table import read_cells, reading, view
from jaxcal.io.visibilities.ms_weights import weight_columns
from jaxcal.io.visibilities.visibility_file import CORRELATIONS, SPECTRAL_FRAMES, Dish, Field, RowKeys, Samples, Window

_KEY_COLUMNS = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
NO_DIAMETER = 1.0  # what jaxcal writes for a dish of unknown size, since other programs divide by it
_SUBTABLES = ("ANTENNA", "DATA_DESCRIPTION", "FIELD", "POLARIZATION", "SPECTRAL_WINDOW")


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
            self._data_column = data_column
            self.weights = weight_columns(main, data_column if data_column in self.columns else data_column.upper())
            self.weight_name = self.weights.spectrum or self.weights.row
            subtables = {name: main.getkeyword(name) for name in main.keywordnames()}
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

    def has_virtual_model(self, fields: list[int]) -> bool:
        """Whether CASA has stored a model of one of these fields, which it prefers to the column MODEL_DATA."""
        with reading(self.path) as main:
            keywords = set(main.keywordnames())
        if (self.path / "SOURCE" / "table.dat").is_file():
            with reading(self.path / "SOURCE") as sources:
                keywords |= set(sources.keywordnames())
        return any(f"definedmodel_field_{field}" in keywords for field in fields)

    def keys(self, start: int, stop: int) -> RowKeys:
        with reading(self.path) as main:
            return RowKeys(*(main.getcol(name, start, stop - start) for name in _KEY_COLUMNS))

    def uvw(self, start: int, stop: int) -> np.ndarray:
        with reading(self.path) as main:
            return main.getcol("UVW", start, stop - start)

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
            weight, flag = self.weights.read(table, start, shape)
            first, second, uvw = (table.getcol(name, start, count) for name in ("ANTENNA1", "ANTENNA2", "UVW"))
        return Samples(first, second, uvw, vis, weight, flag)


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
