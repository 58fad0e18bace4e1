"""The visibility records of a UVFITS file: random groups, or the rows of the table that AIPS's FITAB writes."""

import gzip
import re
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from jaxcal.errors import InputError
from jaxcal.io.visibilities.aips_calibration import CALIBRATION_TABLES, TableName

_GROUP_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_TABLE_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_AXIS_CARDS = {"CTYPE": "CTYP", "CRVAL": "CRVL", "CDELT": "CDLT", "CRPIX": "CRPX"}
_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
_PACKED_BLANK = -32767  # AIPS's mark of a flagged sample, in data that it has packed into 16 bits


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} {cause}; copy or export it again")


class Records:
    """Records that are mapped from the file when they are asked for. A gzipped file is first unpacked under TMPDIR.

    Attributes:
        header: With the cards of random groups, whichever form the file has.
        tables: The file's AIPS tables that describe the data.
        calibration: The kind and version of each table that holds a calibration, which the data have not had.
        labels: The random parameters' names, as they are spelt; `parameters` has them without projections.
        axis: The FITS number of each axis of the data.
    """

    def __init__(self, path: Path, is_gzipped: bool) -> None:
        self._path = self._stored = path
        if is_gzipped:
            folder = tempfile.mkdtemp(prefix="jaxcal-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self._stored = Path(folder) / "unpacked"
            with gzip.open(path) as packed, self._stored.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
        with self._stored.open("rb") as stream:
            kinds = self._read_headers(stream)
        header = self.header
        self.labels = [str(header[f"PTYPE{index + 1}"]).strip().upper() for index in range(header["PCOUNT"])]
        self.parameters = [label.lstrip("_").split("-")[0] for label in self.labels]
        numbers = range(header["NAXIS"], 1, -1)
        names = [str(header.get(f"CTYPE{number}", "")).strip().upper().split("-")[0] for number in numbers]
        self.axis = dict(zip(names, numbers, strict=True))
        shape = [header[f"NAXIS{number}"] for number in numbers]
        if "IF" not in names:
            names = [*names, "IF"]
            shape = [*shape, 1]
        needed = ["UU", "VV", "WW", "DATE", "ANTENNA2" if "ANTENNA1" in self.parameters else "BASELINE", *_AXES]
        if missing := [name for name in needed if name not in names + self.parameters]:
            raise damaged(path, f"lacks the axis or parameter {missing[0]}")
        others = [index for index, name in enumerate(names) if name not in _AXES]
        if any(shape[index] != 1 for index in others) or shape[names.index("COMPLEX")] < 2:
            raise damaged(path, "has axes other than those of visibilities")
        self._order = [1 + index for index in [*map(names.index, _AXES), *others]]
        self.if_count = shape[names.index("IF")]
        self.count = header["GCOUNT"]
        self._type = np.dtype([(name, kind, tuple(shape) if name == "data" else ()) for name, kind in kinds.items()])
        if self._stored.stat().st_size < self._offset + self.count * self._type.itemsize:
            raise damaged(path, "is cut short")

    def values(self, rows: slice | np.ndarray) -> np.ndarray:
        """The random parameters (row, parameter) as they are stored, for `parameter`."""
        records = self._map()
        return np.stack([records[str(index)][rows] for index in range(len(self.labels))], axis=1, dtype=float)

    def parameter(self, values: np.ndarray, name: str, default: float = 0.0, origin: float = 0.0) -> np.ndarray:
        """A random parameter less `origin`. Parameters that share a name are parts of one sum."""
        columns = [index for index, other in enumerate(self.parameters) if other == name]
        if not columns:
            return np.full(len(values), default)
        zero = sum(self.header.get(f"PZERO{index + 1}", 0.0) for index in columns) - origin
        parts = (values[:, index] * self.header.get(f"PSCAL{index + 1}", 1.0) for index in columns)
        return sum(parts, np.full(len(values), zero))

    def data(self, rows: np.ndarray, values: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The visibilities and weights (row, channel, correlation) of one IF. A negative weight is a flag."""
        stored = self._map()["data"].transpose(0, *self._order)
        raw = stored[rows, number].reshape(len(rows), *stored.shape[2:5])
        data = raw * np.float64(self.header.get("BSCALE", 1)) + self.header.get("BZERO", 0)
        if raw.shape[-1] > 2:
            weight = data[..., 2]
        else:
            weight = np.broadcast_to(self.parameter(values, "WEIGHT", 1.0)[:, None, None], raw.shape[:-1])
        if raw.dtype.kind != "f":
            blank = raw == self.header.get("BLANK", np.nan)
            if raw.shape[-1] == 2 and "SCALE" in self.parameters:
                data *= self.parameter(values, "SCALE")[:, None, None, None]
                blank |= raw <= _PACKED_BLANK
            weight = np.where(blank.any(axis=-1), -1.0, weight)
        return np.ascontiguousarray(data[..., :2]).view(complex)[..., 0], weight

    def axis_values(self, name: str, step: float | None = None) -> np.ndarray:
        """The coordinates along an axis, perhaps with another step than the header's."""
        header = self.header
        number = self.axis[name]
        pixels = np.arange(header[f"NAXIS{number}"]) + 1 - header.get(f"CRPIX{number}", 1.0)
        return header[f"CRVAL{number}"] + pixels * (step or header.get(f"CDELT{number}", 1.0))

    def calibration_table(self, name: TableName) -> Any:
        """One of `calibration`. They can be large, so each is read only when it is asked for."""
        with self._stored.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
            return hdus[f"AIPS {name[0]}", name[1]].copy()

    def _map(self) -> np.ndarray:
        return np.memmap(self._stored, self._type, "r", self._offset, (self.count,))

    def _read_headers(self, stream: IO[bytes]) -> dict[str, str]:
        """Return the type of each field of a record: the parameters by their numbers, and "data"."""
        with fits.open(stream, memmap=False) as hdus:
            hdu, in_table = hdus[0], [hdu for hdu in hdus if hdu.name == "AIPS UV"]
            if isinstance(hdu, fits.GroupsHDU) and hdu.header.get("PCOUNT"):
                self.header: Any = hdu.header
                kinds = dict.fromkeys(
                    [*map(str, range(hdu.header["PCOUNT"])), "data"], _GROUP_TYPES[hdu.header["BITPIX"]]
                )
            elif len(in_table) == 1:
                (hdu,) = in_table
                self.header, kinds = _as_groups(hdu.header)
            else:
                raise InputError(
                    f"{self._path} is FITS but not UVFITS (an image, or FITS-IDI); "
                    "give a UVFITS file or a Measurement Set"
                )
            self._offset = hdu.fileinfo()["datLoc"]
            self.tables = [hdu.copy() for hdu in hdus if hdu.name in ("AIPS AN", "AIPS FG", "AIPS FQ", "AIPS SU")]
            named = [(hdu.name.removeprefix("AIPS "), hdu.ver) for hdu in hdus if hdu.name.startswith("AIPS ")]
            self.calibration = [name for name in named if name[0] in CALIBRATION_TABLES]
        return kinds


def _as_groups(table: fits.Header) -> tuple[dict[str, Any], dict[str, str]]:
    """The header that random groups would have for an AIPS UV table, and the types of its fields."""
    header = {key: value for key, value in table.items() if key not in ("BSCALE", "BZERO", "BLANK")}
    kinds: dict[str, str] = {}
    width = count = 0
    for column in range(1, table["TFIELDS"] + 1):
        form = table[f"TFORM{column}"].strip()
        kind = _TABLE_TYPES[form[-1]]
        repeat = 1
        scale = table.get(f"TSCAL{column}", 1.0)
        zero = table.get(f"TZERO{column}", 0.0)
        if table[f"TTYPE{column}"].strip().upper() == "VISIBILITIES":
            lengths = [int(length) for length in re.findall(r"\d+", table[f"TDIM{column}"])]
            kinds["data"] = kind
            repeat = int(np.prod(lengths))
            header |= {"NAXIS": len(lengths) + 1, "BSCALE": scale, "BZERO": zero}
            header["BLANK"] = table.get(f"TNULL{column}", np.nan)
            for axis, length in enumerate(lengths, start=1):
                header[f"NAXIS{axis + 1}"] = length
                cards = ((f"{name}{axis + 1}", f"{axis}{short}{column}") for name, short in _AXIS_CARDS.items())
                header |= {name: table[short] for name, short in cards if short in table}
        else:
            kinds[str(count)] = kind
            count += 1
            header |= {f"PTYPE{count}": table[f"TTYPE{column}"], f"PSCAL{count}": scale, f"PZERO{count}": zero}
        width += repeat * np.dtype(kind).itemsize
    if width != table["NAXIS1"] or "data" not in kinds:
        raise ValueError("its AIPS UV table has columns of an unknown kind")
    return header | {"PCOUNT": count, "GCOUNT": table["NAXIS2"]}, kinds
