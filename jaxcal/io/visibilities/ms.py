"""Read Measurement Sets (version 2)."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from jaxcal.data.grid import Direction
from jaxcal.errors import InputError
from jaxcal.io.visibilities.frames import CASA_FRAMES, J2000, clock_offset, stated_pointing, to_j2000_axes
from jaxcal.io.visibilities.ms_table import read_cells, reading, view
from jaxcal.io.visibilities.ms_weights import weight_columns
from jaxcal.io.visibilities.visibility_file import CORRELATIONS, SPECTRAL_FRAMES, Dish, Field, RowKeys, Samples, Window

log = logging.getLogger(__name__)
_KEY_COLUMNS = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
NO_DIAMETER = 1.0  # what jaxcal writes for a dish of unknown size, since other programs divide by it
_BEAM_KEYWORDS = "LOFAR_APPLIED_BEAM_"  # DP3 sets MODE and DIR on a column that it corrects, for any telescope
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
            spelt = data_column if data_column in self.columns else data_column.upper()
            self.weights = weight_columns(main, spelt)
            self.weight_name = self.weights.spectrum or self.weights.row
            subtables = self._subtables = {name: main.getkeyword(name) for name in main.keywordnames()}
            self.beam_keywords = _beam_keywords(main, spelt)
            self.clock_offset = _clock_offset(main, path)
            uvw_frame = _frame_name(main, "UVW")
        with reading(_subtable(subtables, "ANTENNA")) as antennas:
            self.antenna_names = [name.strip() for name in _cells(antennas, "NAME")]
            self.dishes = _dishes(antennas, self._is_on_sky)
        with reading(_subtable(subtables, "FIELD")) as fields:
            self.fields = {row: _field(fields, row, uvw_frame) for row in range(fields.nrows())}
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

    @property
    def _is_on_sky(self) -> bool:
        """Whether the dipoles' beam has been divided out, which leaves X and Y along north and east on the sky."""
        return str(self.beam_keywords.get(f"{_BEAM_KEYWORDS}MODE", "")).lower() in ("full", "default", "element")

    def receptor_angles(self, window: Window) -> np.ndarray:
        """From each antenna's first row of FEED for this window, or for all windows; or else from its first row."""
        angles = np.zeros((len(self.dishes), 2))
        if self._is_on_sky or "FEED" not in self._subtables or not Path(_subtable(self._subtables, "FEED")).is_dir():
            return angles
        with reading(_subtable(self._subtables, "FEED")) as feeds:
            antennas, windows = (_cells(feeds, name) for name in ("ANTENNA_ID", "SPECTRAL_WINDOW_ID"))
            rows = sorted(range(feeds.nrows()), key=lambda row: (windows[row] != window.number, windows[row] != -1))
            for row in reversed(rows):
                if 0 <= antennas[row] < len(angles) and feeds.iscelldefined("RECEPTOR_ANGLE", row):
                    angles[antennas[row]] = _receptor_pair(feeds, row)
        return angles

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
            keys = RowKeys(*(main.getcol(name, start, stop - start) for name in _KEY_COLUMNS))
        return keys._replace(time=keys.time - self.clock_offset)

    def uvw(self, start: int, stop: int) -> np.ndarray:
        with reading(self.path) as main:
            return self._uvw(main, start, stop - start)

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
            first, second = (table.getcol(name, start, count) for name in ("ANTENNA1", "ANTENNA2"))
            return Samples(first, second, self._uvw(table, start, count), vis, weight, flag)

    def _uvw(self, table: tables.table, start: int, count: int) -> np.ndarray:
        uvw = table.getcol("UVW", start, count)
        if any(field.uvw_north for field in self.fields.values()):
            return to_j2000_axes(uvw, self.fields, table.getcol("FIELD_ID", start, count))
        return uvw


def _subtable(keywords: dict[str, Any], name: str) -> str:
    return keywords[name].removeprefix("Table: ")


def _cells(table: tables.table, column: str) -> list[Any]:
    return [table.getcell(column, row) for row in range(table.nrows())]


def _frame_name(table: tables.table, column: str) -> str:
    return str(table.getcolkeywords(column).get("MEASINFO", {}).get("Ref", "")).upper()


def _beam_keywords(main: tables.table, column: str) -> dict[str, Any]:
    keywords = main.getcolkeywords(column) if column in main.colnames() else {}
    return {name: value for name, value in keywords.items() if name.startswith(_BEAM_KEYWORDS)}


def _clock_offset(main: tables.table, path: Path) -> float:
    system = _frame_name(main, "TIME")
    offset = clock_offset(system, main.getcell("TIME", 0)) if main.nrows() else 0.0
    if offset is None:
        log.warning("The times of %s are in %s, and are taken as UTC; check the keywords of TIME.", path, system)
    return offset or 0.0


def _dishes(antennas: tables.table, is_on_sky: bool) -> list[Dish]:
    """Feeds that are corrected to the sky's frame stand still on it, as those of an equatorial mount do."""
    described = zip(*(_cells(antennas, name) for name in ("POSITION", "DISH_DIAMETER", "MOUNT")), strict=True)
    return [
        Dish(position, 0.0 if size == NO_DIAMETER else size, "equatorial" if is_on_sky else mount.strip().lower())
        for position, size, mount in described
    ]


def _receptor_pair(feeds: tables.table, row: int) -> np.ndarray:
    """The angles of X and Y, in that order whichever the row lists first. A lone receptor's stands for both."""
    angles = np.resize(feeds.getcell("RECEPTOR_ANGLE", row), 2)
    kinds = feeds.getcell("POLARIZATION_TYPE", row) if feeds.iscelldefined("POLARIZATION_TYPE", row) else []
    return angles[::-1] if list(kinds) == ["Y", "X"] else angles


def _direction(table: tables.table, column: str, row: int) -> tuple[Direction, str, bool]:
    """A field's direction in radians, its frame, and whether it is a polynomial in time."""
    keywords = table.getcolkeywords(column)
    measure = keywords.get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        frame = table.getcell(measure["VarRefCol"], row)
        if not isinstance(frame, str):
            codes = measure.get("TabRefCodes", [0, 21])
            names = measure.get("TabRefTypes", ["J2000", "ICRS"])
            frame = dict(zip(codes, names, strict=True)).get(frame, f"number {frame}")
    polynomial = table.getcell(column, row).reshape(-1, 2)
    ra, dec = np.radians(polynomial[0]) if "deg" in keywords.get("QuantumUnits", []) else polynomial[0]
    return (float(ra % (2 * np.pi)), float(dec)), frame, bool(polynomial[1:].any())


def _pointing(table: tables.table, row: int, centre: Direction) -> Direction | None:
    """Programs that shift the phase centre leave these columns as they were."""
    for column in ("REFERENCE_DIR", "DELAY_DIR"):
        with suppress(RuntimeError, IndexError), np.errstate(invalid="ignore"):
            direction, frame, _ = _direction(table, column, row)
            if pointing := stated_pointing(direction, CASA_FRAMES.get(frame.upper()), centre):
                return pointing
    return None


def _field(table: tables.table, row: int, uvw_frame: str) -> Field:
    """UVW are in the frame of their field, unless they are labelled J2000. Other labels are often wrong."""
    direction, frame, moves = _direction(table, "PHASE_DIR", row)
    follows_ephemeris = (
        "EPHEMERIS_ID" in table.colnames()
        and any(Path(table.name()).glob(f"EPHEM{table.getcell('EPHEMERIS_ID', row)}_*"))
    )  # fmt: skip
    problem = None
    if frame.upper() not in CASA_FRAMES:
        problem = f"has its phase centre in the frame {frame}"
    elif follows_ephemeris or moves:
        problem = "has a moving phase centre"
    known = CASA_FRAMES.get(frame.upper(), J2000)
    centre = known.to_j2000(direction)
    north = 0.0 if CASA_FRAMES.get(uvw_frame) == J2000 else known.north_at(centre)
    return Field(table.getcell("NAME", row).strip(), centre, problem, north, _pointing(table, row, centre))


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
