"""Read UVFITS: visibility records with AIPS tables."""

import logging
import warnings
import zlib
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.data.parallactic import HIGHEST_DIPOLE_FREQUENCY
from jaxcal.errors import InputError
from jaxcal.io.visibilities.aips_calibration import GainTable, RowLabels, choose_tables, unapplied_warning
from jaxcal.io.visibilities.aips_tables import (
    FlagTable,
    Table,
    latest_table,
    modified_julian_day,
    read_clock_offset,
    read_dishes,
    read_receptor_angles,
    text,
    usual_diameter,
)
from jaxcal.io.visibilities.frames import fits_frame, stated_pointing, to_j2000_axes
from jaxcal.io.visibilities.uvfits_records import Records, damaged
from jaxcal.io.visibilities.visibility_file import SPECTRAL_FRAMES, Dish, Field, RowKeys, Samples, Window

log = logging.getLogger(__name__)
_STOKES = {
    **dict(enumerate(("I", "Q", "U", "V"), start=1)),
    **{-code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), start=1)},
}
_JD_OF_MJD_ZERO = 2400000.5


class Uvfits:
    """A `VisibilityFile` that maps the records of a UVFITS file, a few at once.

    `calibration` names the tables of gains that correct its samples, such as "CL2".
    """

    format = "UVFITS"
    has_scans = False
    weight_name = "the weight axis"

    def __init__(self, path: Path, data_column: str, is_gzipped: bool = False, calibration: str | None = None) -> None:
        self.path = path
        self.columns = ["DATA"]
        if data_column.upper() != "DATA":
            raise InputError(f"{path} is UVFITS, which has no column {data_column!r}; leave out --data-column")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about harmless cards; a short file is refused below
                self._records = records = Records(path, is_gzipped)
                self._header = records.header
                self.row_count = records.count
                self.telescope = str(self._header.get("TELESCOP", "")).strip()
                arrays = [hdu for hdu in records.tables if hdu.name == "AIPS AN"]
                self._read_antennas(arrays)
                self._read_clock([*(hdu.header for hdu in arrays), self._header])
                offsets = self._read_fields(latest_table(records.tables, "AIPS SU"))
                self._read_windows(latest_table(records.tables, "AIPS FQ"), offsets)
                self._flags = self._read_flags(latest_table(records.tables, "AIPS FG"))
                applied = [] if calibration is None else choose_tables(calibration, records.calibration, path)
                self._gain_tables = [
                    GainTable(records.calibration_table(name), self._origin, records.if_count) for name in applied
                ]
        except InputError:
            raise
        except (OSError, EOFError, KeyError, ValueError, TypeError, zlib.error, fits.VerifyError) as error:
            raise damaged(self.path, f"is damaged or incomplete ({' '.join(str(error).split())})") from None
        for kind, version in applied:
            log.info("Applying the table %s %d of %s.", kind, version, path)
        if warning := unapplied_warning(records.calibration, applied, path):
            log.warning("%s", warning)

    def receptor_angles(self, window: Window) -> np.ndarray:
        return np.reshape(self._receptor_angles, (-1, 2))

    def keys(self, start: int, stop: int) -> RowKeys:
        values = self._records.values(slice(start, stop))
        field = self._sources(values)
        frequency_setup = _look_up(self._frequency_setups, self._setups(values))
        setup = frequency_setup * len(self.fields) + _look_up(self._field_offsets, field)
        time = self._time(values)
        interval = self._records.parameter(values, "INTTIM")
        return RowKeys(time, interval, *self._antennas(values), field, setup, np.zeros(len(values), int))

    def uvw(self, start: int, stop: int) -> np.ndarray:
        return self._uvw(self._records.values(slice(start, stop)))

    def samples(self, rows: np.ndarray, window: Window) -> Samples:
        values = self._records.values(rows)
        vis, weight = self._records.data(rows, values, window.number)
        flag = weight < 0
        time = self._time(values)
        subarray, *stations = np.rint(self._antenna_numbers(values)).astype(int)
        setup = self._setups(values)
        source = self._sources(values)
        if self._flags:
            labels = {"SUBARRAY": subarray, "FREQ ID": setup} | ({"SOURCE": source} if self._has_sources else {})
            flag |= self._flags.flags(window, time, np.array(stations), labels)
        for table in self._gain_tables:
            ends = (RowLabels(station, subarray, setup, source) for station in stations)
            factor = table.corrections(window, self._reference_frequency[window], time, *ends)
            flag |= np.isnan(factor)
            factor[np.isnan(factor)] = 1
            with np.errstate(invalid="ignore", over="ignore"):  # garbage stays garbage
                vis = vis * factor
                weight = weight / np.abs(factor) ** 2
        return Samples(*self._antennas(values), self._uvw(values), vis, weight, flag)

    def _sources(self, values: np.ndarray) -> np.ndarray:
        if not self._has_sources:
            return np.zeros(len(values), int)
        return np.rint(self._records.parameter(values, "SOURCE")).astype(int)

    def _setups(self, values: np.ndarray) -> np.ndarray:
        return np.rint(np.nan_to_num(self._records.parameter(values, "FREQSEL", self._first_setup))).astype(int)

    def _time(self, values: np.ndarray) -> np.ndarray:
        return self._stored_time(values) - self.clock_offset

    def _stored_time(self, values: np.ndarray) -> np.ndarray:
        return self._records.parameter(values, "DATE", origin=_JD_OF_MJD_ZERO) * 86400

    def _uvw(self, values: np.ndarray) -> np.ndarray:
        uvw = np.stack([self._records.parameter(values, name) for name in ("UU", "VV", "WW")], axis=1) * SPEED_OF_LIGHT
        return to_j2000_axes(uvw, self.fields, self._sources(values))

    def _read_clock(self, headers: list[Any]) -> None:
        """Set the clock's offset, and the time from which the tables count their days."""
        first = self._stored_time(self._records.values(slice(1)))[0] if self.row_count else 0.0
        offset = read_clock_offset(headers, first)
        if offset is None:
            log.warning("The time system of %s is not known, and is taken as UTC; check its TIMSYS.", self.path)
        self.clock_offset = offset or 0.0
        dates = [self._header.get("DATE-OBS"), *(hdu.header.get("RDATE") for hdu in self._records.tables)]
        self._origin = 86400 * next(filter(None, map(modified_julian_day, dates)), first // 86400) - self.clock_offset

    def _antenna_numbers(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The subarray and the two station numbers of each group."""
        if "ANTENNA1" in self._records.parameters and "ANTENNA2" in self._records.parameters:
            first, second = (self._records.parameter(values, name) for name in ("ANTENNA1", "ANTENNA2"))
            return np.maximum(self._records.parameter(values, "SUBARRAY"), 1), first, second
        baseline = self._records.parameter(values, "BASELINE")
        code = np.floor(baseline + 0.005)
        large = code >= 65536
        first, second = np.divmod(code - 65536 * large, np.where(large, 2048, 256))
        return 1 + np.rint(100 * (baseline - code)), first, second

    def _antennas(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        subarray, *numbers = self._antenna_numbers(values)
        # A lone antenna table serves every subarray.
        table = subarray if self._subarrays > 1 else 0
        first, second = (_look_up(self._stations, table * 65536 + number) for number in numbers)
        return first, second

    def _read_antennas(self, hdus: list[Any]) -> None:
        self._subarrays = len(hdus)
        self._stations: dict[int, int] = {}
        known: dict[tuple[str, int], int] = {}
        self.dishes: list[Dish] = []
        self._receptor_angles: list[np.ndarray] = []
        is_low = self._records.axis_values("FREQ").min() < HIGHEST_DIPOLE_FREQUENCY
        on_ground = bool(is_low) or "pyuvdata" in str(self._header.get("HISTORY", ""))
        for hdu in hdus:
            names = [text(name) for name in hdu.data["ANNAME"]]
            angles = read_receptor_angles(hdu)
            for row, dish in enumerate(read_dishes(hdu, self.telescope, on_ground)):
                # Subarrays share an antenna by its name; a name repeated within one table is another antenna.
                index = known.setdefault((names[row], names[:row].count(names[row])), len(known))
                if index == len(self.dishes):
                    self.dishes.append(dish)
                    self._receptor_angles.append(angles[row])
                table = hdu.ver if len(hdus) > 1 else 0
                self._stations[table * 65536 + int(hdu.data["NOSTA"][row])] = index
        self.antenna_names = [name for name, _ in known]
        if not hdus and self.row_count:
            numbers = np.unique(self._antenna_numbers(self._records.values(slice(None)))[1:])
            self._stations = {int(number): index for index, number in enumerate(numbers)}
            self.antenna_names = [str(number) for number in self._stations]
            self.dishes = [Dish(np.zeros(3), usual_diameter(self.telescope))] * len(numbers)
            self._receptor_angles = [np.zeros(2)] * len(numbers)

    def _read_fields(self, sources: Table | None) -> np.ndarray:
        """Set the fields, and return the distinct offsets (offset, IF) that they add to the frequencies."""
        header = self._header
        self._has_sources = sources is not None and "SOURCE" in self._records.parameters
        equinox = header.get("EQUINOX", header.get("EPOCH", ""))
        if sources is None or not self._has_sources:
            if "SOURCE" in self._records.parameters and np.ptp(
                self._records.parameter(self._records.values(slice(None)), "SOURCE")
            ):
                raise damaged(self.path, "has several sources but no AIPS SU table")
            ra, dec = (
                header[f"CRVAL{self._records.axis[name]}" if name in self._records.axis else f"OBS{name}"]
                for name in ("RA", "DEC")
            )
            pointing = [header.get(f"OBS{name}") for name in ("RA", "DEC")]
            self.fields = {0: self._field(header.get("OBJECT", ""), ra, dec, equinox, pointing)}
            self._field_offsets = {0: 0}
            return np.zeros((1, 1))
        numbers = sources["ID. NO."].tolist()
        equinoxes = sources.get("EPOCH", np.full(len(numbers), equinox))
        pointings = zip(*(sources.get(name, np.zeros(len(numbers))) for name in ("RAOBS", "DECOBS")), strict=True)
        described = map(self._field, sources["SOURCE"], sources["RAEPO"], sources["DECEPO"], equinoxes, pointings)
        self.fields = dict(zip(numbers, described, strict=True))
        shifts = sources.get("FREQOFF", np.zeros(len(numbers))).reshape(len(numbers), -1)
        offsets, which = np.unique(shifts, axis=0, return_inverse=True)
        self._field_offsets = dict(zip(numbers, which.ravel().tolist(), strict=True))
        return offsets

    def _field(self, name: Any, ra: float, dec: float, equinox: Any, pointing: Any) -> Field:
        system = str(self._header.get("RADESYS", self._header.get("RADECSYS", ""))).strip()
        frame = fits_frame(system, equinox, self.telescope)
        centre = float(np.radians(ra % 360)), float(np.radians(dec))
        if any(label.endswith("NCP") for label in self._records.labels):
            return Field(text(name), centre, "has its UVW in the NCP projection")
        if frame is None:
            named = [f"in the frame {system}"] * bool(system) + [f"at the equinox {equinox}"] * bool(str(equinox))
            return Field(text(name), centre, f"has its phase centre {' '.join(named)}")
        centre = frame.to_j2000(centre)
        ra, dec = (np.radians(float(angle)) if isinstance(angle, Real) else np.nan for angle in pointing)
        return Field(text(name), centre, None, frame.north_at(centre), stated_pointing((ra, dec), frame, centre))

    def _read_windows(self, setups: Table | None, offsets: np.ndarray) -> None:
        if setups is None:
            if self._records.if_count > 1:
                raise damaged(self.path, "has several IFs but no AIPS FQ table")
            setups = {"FRQSEL": np.ones(1, int), "IF FREQ": np.zeros(1), "CH WIDTH": np.zeros(1)}
        self._frequency_setups = {int(number): row for row, number in enumerate(setups["FRQSEL"])}
        self._first_setup = int(setups["FRQSEL"][0])
        shape = (len(setups["FRQSEL"]), self._records.if_count)
        start = setups["IF FREQ"].reshape(shape)
        width = setups["CH WIDTH"].reshape(shape).astype(float)
        step = self._header.get(f"CDELT{self._records.axis['FREQ']}", 1.0)
        sideband = np.sign(setups.get("SIDEBAND", np.ones(shape)).reshape(shape))
        channels = len(self._records.axis_values("FREQ"))
        unsigned = step < 0 and (width >= 0).all()  # then the widths' direction is that of the sideband
        if channels > 1 and np.ptp(sideband) == 2 and np.ptp(np.sign(width)) == 0:
            log.warning(
                "The IFs of %s differ in SIDEBAND but not in the sign of CH WIDTH, so some may be read in reverse; %s. "
                "Check their frequencies with jaxcal info.",
                self.path, "SIDEBAND was followed" if unsigned else "CH WIDTH was followed",
            )  # fmt: skip
        if unsigned:
            width = np.where(sideband == sideband[0, 0], -width, width)
        width[np.isclose(width, step, rtol=1e-6)] = step  # the table has only single precision
        correlations = tuple(_STOKES.get(round(code), f"type-{code:g}") for code in self._records.axis_values("STOKES"))
        shift = np.broadcast_to(offsets, (len(offsets), self._records.if_count))
        frame = str(self._header.get("SPECSYS", "")).strip().upper()
        self.windows = [
            Window(
                number,
                row * len(self.fields) + offset,
                self._records.axis_values("FREQ", width.item(row, number)) + start[row, number] + shift[offset, number],
                correlations,
                np.full(channels, abs(width.item(row, number) or step)),
                frame if frame in SPECTRAL_FRAMES else "",
            )
            for row, offset, number in np.ndindex(shape[0], len(offsets), self._records.if_count)
        ]
        at_reference_pixel = self._header[f"CRVAL{self._records.axis['FREQ']}"] + start[:, None] + shift
        self._reference_frequency = dict(zip(self.windows, at_reference_pixel.ravel().tolist(), strict=True))

    def _read_flags(self, table: Table | None) -> FlagTable | None:
        if table is None or len(table["SOURCE"]) == 0 or self.row_count == 0:
            return None
        log.info("Applying the %d entries of the AIPS FG table of %s.", len(table["SOURCE"]), self.path)
        return FlagTable(table, self._origin)


def _look_up(table: dict[int, int], keys: np.ndarray) -> np.ndarray:
    """`table[key]` for each key, and −1 for a key that it lacks."""
    distinct, inverse = np.unique(np.rint(keys), return_inverse=True)
    return np.array([table.get(key, -1) for key in distinct.tolist()], int)[inverse]
