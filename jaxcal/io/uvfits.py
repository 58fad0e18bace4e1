"""Read UVFITS: FITS random groups with AIPS tables."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.errors import InputError
from jaxcal.io.visibility_file import SPECTRAL_FRAMES, Dish, Field, RowKeys, Samples, Window

_STOKES = {
    **dict(enumerate(("I", "Q", "U", "V"), start=1)),
    **{-code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), start=1)},
}
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
_MOUNTS = ("alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l")
_JD_OF_MJD_ZERO = 2400000.5

Table = dict[str, np.ndarray]


class Uvfits:
    """A `VisibilityFile` that maps the groups of a UVFITS file, a few at once."""

    format = "UVFITS"
    has_scans = False
    weight_name = "the weight axis"

    def __init__(self, path: Path, data_column: str) -> None:
        self.path = path
        self.columns = ["DATA"]
        if data_column.upper() != "DATA":
            raise InputError(f"{path} is UVFITS, which has no column {data_column!r}; leave out --data-column")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about harmless cards; a short file is refused below
                with fits.open(path, memmap=False) as hdus:
                    self._read_header(hdus[0])
                    self._read_antennas([hdu for hdu in hdus[1:] if hdu.name == "AIPS AN"])
                    offsets = self._read_fields(_table(hdus, "AIPS SU"))
                    self._read_windows(_table(hdus, "AIPS FQ"), offsets)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, fits.VerifyError) as error:
            raise self._fault(f"is damaged or incomplete ({' '.join(str(error).split())})") from None

    def keys(self, start: int, stop: int) -> RowKeys:
        values = np.array(self._groups()["parameters"][start:stop])
        field = np.zeros(len(values), int)
        if self._has_sources:
            field = np.rint(self._parameter(values, "SOURCE")).astype(int)
        frequency_setup = _look_up(self._frequency_setups, self._parameter(values, "FREQSEL", self._first_setup))
        setup = frequency_setup * len(self.fields) + _look_up(self._field_offsets, field)
        time = self._parameter(values, "DATE", origin=_JD_OF_MJD_ZERO) * 86400
        interval = self._parameter(values, "INTTIM")
        return RowKeys(time, interval, *self._antennas(values), field, setup, np.zeros(len(values), int))

    def samples(self, rows: np.ndarray, window: Window) -> Samples:
        groups = self._groups()
        values = groups["parameters"][rows]
        # Axes that are absent become axes of length 1, after which any order is a transposition.
        stored = groups["data"].reshape(len(groups), *self._shape).transpose(0, *self._order)
        raw = stored[rows, window.number].reshape(len(rows), *stored.shape[2:5])
        data = raw * np.float64(self._header.get("BSCALE", 1)) + self._header.get("BZERO", 0)
        if raw.dtype.kind != "f" and "BLANK" in self._header:
            data[raw == self._header["BLANK"]] = np.nan
        vis = np.ascontiguousarray(data[..., :2]).view(complex)[..., 0]
        if data.shape[-1] > 2:
            weight = data[..., 2]
        else:
            weight = np.broadcast_to(self._parameter(values, "WEIGHT", 1.0)[:, None, None], vis.shape)
        uvw = np.stack([self._parameter(values, name) for name in ("UU", "VV", "WW")], axis=1)
        return Samples(*self._antennas(values), uvw * SPEED_OF_LIGHT, vis, weight, weight < 0)

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}; copy or export it again")

    def _groups(self) -> np.ndarray:
        return np.memmap(self.path, self._group_type, "r", self._offset, (self.row_count,))

    def _parameter(self, values: np.ndarray, name: str, default: float = 0.0, origin: float = 0.0) -> np.ndarray:
        """A random parameter less `origin`. Parameters that share a name are parts of one sum."""
        columns = [index for index, other in enumerate(self._parameters) if other == name]
        if not columns:
            return np.full(len(values), default)
        zero = sum(self._header.get(f"PZERO{index + 1}", 0.0) for index in columns) - origin
        parts = (values[:, index].astype(float) * self._header.get(f"PSCAL{index + 1}", 1.0) for index in columns)
        return sum(parts, np.full(len(values), zero))

    def _antenna_numbers(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The subarray and the two station numbers of each group."""
        if "ANTENNA1" in self._parameters and "ANTENNA2" in self._parameters:
            first, second = (self._parameter(values, name) for name in ("ANTENNA1", "ANTENNA2"))
            return np.maximum(self._parameter(values, "SUBARRAY"), 1), first, second
        baseline = self._parameter(values, "BASELINE")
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

    def _read_header(self, hdu: Any) -> None:
        header = self._header = hdu.header
        if not isinstance(hdu, fits.GroupsHDU) or not header.get("PCOUNT"):
            raise InputError(
                f"{self.path} is FITS but not UVFITS (an image, or FITS-IDI); give a UVFITS file or a Measurement Set"
            )
        self.telescope = str(header.get("TELESCOP", "")).strip()
        self.row_count, self._offset = header["GCOUNT"], hdu.fileinfo()["datLoc"]
        labels = [str(header[f"PTYPE{index + 1}"]).strip().upper() for index in range(header["PCOUNT"])]
        self._parameters = [label.lstrip("_").split("-")[0] for label in labels]
        self._is_ncp = any(label.endswith("NCP") for label in labels)
        numbers = range(header["NAXIS"], 1, -1)
        names = [str(header.get(f"CTYPE{number}", "")).strip().upper().split("-")[0] for number in numbers]
        self._axis = dict(zip(names, numbers, strict=True))
        self._shape = [header[f"NAXIS{number}"] for number in numbers]
        if "IF" not in names:
            names, self._shape = [*names, "IF"], [*self._shape, 1]
        needed = ["UU", "VV", "WW", "DATE", "ANTENNA2" if "ANTENNA1" in self._parameters else "BASELINE", *_AXES]
        if missing := [name for name in needed if name not in names + self._parameters]:
            raise self._fault(f"lacks the axis or parameter {missing[0]}")
        others = [index for index, name in enumerate(names) if name not in _AXES]
        if any(self._shape[index] != 1 for index in others) or self._shape[names.index("COMPLEX")] < 2:
            raise self._fault("has axes other than those of visibilities")
        self._order = [1 + index for index in [*map(names.index, _AXES), *others]]
        self._if_count = self._shape[names.index("IF")]
        kind = _TYPES[header["BITPIX"]]
        self._group_type = np.dtype([("parameters", kind, (len(labels),)), ("data", kind, tuple(self._shape))])
        if self.path.stat().st_size < self._offset + self.row_count * self._group_type.itemsize:
            raise self._fault("is cut short")

    def _axis_values(self, name: str, step: float | None = None) -> np.ndarray:
        header, number = self._header, self._axis[name]
        pixels = np.arange(header[f"NAXIS{number}"]) + 1 - header.get(f"CRPIX{number}", 1.0)
        return header[f"CRVAL{number}"] + pixels * (step or header.get(f"CDELT{number}", 1.0))

    def _read_antennas(self, hdus: list[Any]) -> None:
        self._subarrays = len(hdus)
        self._stations: dict[int, int] = {}
        known: dict[tuple[str, int], int] = {}
        self.dishes: list[Dish] = []
        for hdu in hdus:
            names = [_text(name) for name in hdu.data["ANNAME"]]
            for row, dish in enumerate(_dishes(hdu)):
                # Subarrays share an antenna by its name; a name repeated within one table is another antenna.
                index = known.setdefault((names[row], names[:row].count(names[row])), len(known))
                if index == len(self.dishes):
                    self.dishes.append(dish)
                table = hdu.ver if len(hdus) > 1 else 0
                self._stations[table * 65536 + int(hdu.data["NOSTA"][row])] = index
        self.antenna_names = [name for name, _ in known]
        if not hdus and self.row_count:
            numbers = np.unique(self._antenna_numbers(self._groups()["parameters"])[1:])
            self._stations = {int(number): index for index, number in enumerate(numbers)}
            self.antenna_names = [str(number) for number in self._stations]
            self.dishes = [Dish(np.zeros(3))] * len(numbers)

    def _read_fields(self, sources: Table | None) -> np.ndarray:
        """Set the fields, and return the distinct offsets (offset, IF) that they add to the frequencies."""
        header = self._header
        self._has_sources = sources is not None and "SOURCE" in self._parameters
        equinox = header.get("EQUINOX", header.get("EPOCH", 2000))
        if sources is None or not self._has_sources:
            if "SOURCE" in self._parameters and np.ptp(self._parameter(self._groups()["parameters"], "SOURCE")):
                raise self._fault("has several sources but no AIPS SU table")
            ra, dec = (
                header[f"CRVAL{self._axis[name]}" if name in self._axis else f"OBS{name}"] for name in ("RA", "DEC")
            )
            self.fields = {0: self._field(header.get("OBJECT", ""), ra, dec, equinox)}
            self._field_offsets = {0: 0}
            return np.zeros((1, 1))
        numbers = sources["ID. NO."].tolist()
        equinoxes = sources.get("EPOCH", np.full(len(numbers), equinox))
        described = map(self._field, sources["SOURCE"], sources["RAEPO"], sources["DECEPO"], equinoxes)
        self.fields = dict(zip(numbers, described, strict=True))
        shifts = sources.get("FREQOFF", np.zeros(len(numbers))).reshape(len(numbers), -1)
        offsets, which = np.unique(shifts, axis=0, return_inverse=True)
        self._field_offsets = dict(zip(numbers, which.ravel().tolist(), strict=True))
        return offsets

    def _field(self, name: Any, ra: float, dec: float, equinox: Any) -> Field:
        frame = str(self._header.get("RADESYS", "FK5")).strip().upper()
        problem = None
        if self._is_ncp:
            problem = "has its UVW in the NCP projection"
        elif frame not in ("ICRS", "FK5"):
            problem = f"has its phase centre in the frame {frame}"
        elif frame != "ICRS" and str(equinox).strip().upper().lstrip("J") not in ("2000", "2000.0", "ICRS"):
            problem = f"has its phase centre at the equinox {equinox}"
        return Field(_text(name), (float(np.radians(ra % 360)), float(np.radians(dec))), problem)

    def _read_windows(self, setups: Table | None, offsets: np.ndarray) -> None:
        if setups is None:
            if self._if_count > 1:
                raise self._fault("has several IFs but no AIPS FQ table")
            setups = {"FRQSEL": np.ones(1, int), "IF FREQ": np.zeros(1), "CH WIDTH": np.zeros(1)}
        self._frequency_setups = {int(number): row for row, number in enumerate(setups["FRQSEL"])}
        self._first_setup = int(setups["FRQSEL"][0])
        shape = (len(setups["FRQSEL"]), self._if_count)
        start, width = setups["IF FREQ"].reshape(shape), setups["CH WIDTH"].reshape(shape).astype(float)
        step = self._header.get(f"CDELT{self._axis['FREQ']}", 1.0)
        if step < 0 and (width >= 0).all():  # unsigned widths, whose direction is that of the sideband
            sideband = setups.get("SIDEBAND", np.ones(shape)).reshape(shape)
            width = np.where(sideband == sideband[0, 0], -width, width)
        width[np.isclose(width, step, rtol=1e-6)] = step  # the table has only single precision
        correlations = tuple(_STOKES.get(round(code), f"type-{code:g}") for code in self._axis_values("STOKES"))
        shift = np.broadcast_to(offsets, (len(offsets), self._if_count))
        frame = str(self._header.get("SPECSYS", "")).strip().upper()
        self.windows = [
            Window(
                number,
                row * len(self.fields) + offset,
                self._axis_values("FREQ", width.item(row, number)) + start[row, number] + shift[offset, number],
                correlations,
                np.full(self._header[f"NAXIS{self._axis['FREQ']}"], abs(width.item(row, number) or step)),
                frame if frame in SPECTRAL_FRAMES else "",
            )
            for row, offset, number in np.ndindex(shape[0], len(offsets), self._if_count)
        ]


def _table(hdus: fits.HDUList, name: str) -> Table | None:
    if name not in hdus:
        return None
    return {column.strip().upper(): np.array(hdus[name].data[column]) for column in hdus[name].columns.names}


def _text(value: Any) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return text.split("\0")[0].strip()


def _look_up(table: dict[int, int], keys: np.ndarray) -> np.ndarray:
    """`table[key]` for each key, and −1 for a key that it lacks."""
    distinct, inverse = np.unique(np.rint(keys), return_inverse=True)
    return np.array([table.get(key, -1) for key in distinct.tolist()], int)[inverse]


def _dishes(hdu: Any) -> list[Dish]:
    def column(name: str, default: float) -> list[float]:
        return hdu.data[name].tolist() if name in hdu.columns.names else [default] * len(hdu.data)

    mounts = [dict(enumerate(_MOUNTS)).get(int(code), "") for code in column("MNTSTA", -1)]
    return list(map(Dish, _itrf_positions(hdu), column("DIAMETER", 0), np.radians(column("POLAA", 0)), mounts))


def _itrf_positions(hdu: Any) -> np.ndarray:
    """Stations are given from the array's centre, with x in its meridian."""
    centre = np.array([hdu.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)
    x, y, z = np.array(hdu.data["STABXYZ"], float).T
    turned = (x + 1j * y) * np.exp(1j * np.arctan2(centre[1], centre[0]))
    return centre + np.stack([turned.real, turned.imag, z], axis=1)
