"""The antenna and flag tables that AIPS attaches to visibilities."""

import re
from datetime import date
from typing import Any

import numpy as np

from jaxcal.io.visibilities.visibility_file import Dish, Window

Table = dict[str, np.ndarray]
_MOUNTS = ("alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l")
# Metres. Most antenna tables have no such column. An MWA tile is a square of about this side.
_DIAMETERS = {
    "VLA": 25,
    "EVLA": 25,
    "JVLA": 25,
    "VLBA": 25,
    "WSRT": 25,
    "ATCA": 22,
    "GMRT": 45,
    "MEERKAT": 13.5,
    "MWA": 4.4,
}
_FLAG_ORDER = (("RR", "XX", "I"), ("LL", "YY", "Q"), ("RL", "XY", "U"), ("LR", "YX", "V"))
_MJD_ZERO = date(1858, 11, 17)


def latest_table(hdus: list[Any], name: str) -> Table | None:
    """The columns of the highest version of a table, which is the one that AIPS uses."""
    hdu = max((hdu for hdu in hdus if hdu.name == name), key=lambda hdu: hdu.ver, default=None)
    if hdu is None:
        return None
    return {column.strip().upper(): np.array(hdu.data[column]) for column in hdu.columns.names}


def text(value: Any) -> str:
    """A cell of characters, without its padding."""
    decoded = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return decoded.split("\0")[0].strip()


def usual_diameter(telescope: str) -> float:
    """The metres of a well-known array's dishes, or 0."""
    return _DIAMETERS.get(telescope.upper(), 0.0)


def read_dishes(hdu: Any, telescope: str) -> list[Dish]:
    """The rows of an AIPS AN table. Stations are given from the array's centre, with x in its meridian."""

    def column(name: str, default: float) -> list[float]:
        return hdu.data[name].tolist() if name in hdu.columns.names else [default] * len(hdu.data)

    centre = np.array([hdu.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)
    x, y, z = np.array(hdu.data["STABXYZ"], float).T
    turned = (x + 1j * y) * np.exp(1j * np.arctan2(centre[1], centre[0]))
    positions = centre + np.stack([turned.real, turned.imag, z], axis=1)
    diameters = [diameter or usual_diameter(telescope) for diameter in column("DIAMETER", 0)]
    mounts = [dict(enumerate(_MOUNTS)).get(int(code), "") for code in column("MNTSTA", -1)]
    return list(map(Dish, positions, diameters, np.radians(column("POLAA", 0)), mounts))


def modified_julian_day(spelt: Any) -> int | None:
    """Of a FITS date, as 2001-02-25, the older 25/02/01 or AIPS's 20010225; None if it is none of these."""
    if match := re.match(r"(\d{4})-?(\d\d)-?(\d\d)", str(spelt).strip()):
        year, month, day = map(int, match.groups())
    elif match := re.match(r"(\d\d)/(\d\d)/(\d\d)", str(spelt).strip()):
        day, month, year = map(int, match.groups())
        year += 1900 if year >= 50 else 2000
    else:
        return None
    return (date(year, month, day) - _MJD_ZERO).days


class FlagTable:
    """An AIPS FG table. In each of its selections, 0 or less stands for all.

    Args:
        origin: The time, in seconds, from which its days count.
    """

    def __init__(self, table: Table, origin: float) -> None:
        self._table = {name: table[name] for name in ("SOURCE", "SUBARRAY", "ANTS", "IFS", "CHANS", "PFLAGS")}
        self._table["FREQ ID"] = table.get("FREQ ID", np.zeros(len(table["SOURCE"]), int))
        days = table["TIME RANGE"].reshape(-1, 2).astype(float)
        margin = np.abs(days) * np.finfo(np.float32).eps  # the table has only single precision
        days = np.where(days.any(axis=1, keepdims=True), days + margin * [-1, 1], [-np.inf, np.inf])
        self._span = origin + 86400 * days

    def flags(self, window: Window, time: np.ndarray, stations: np.ndarray, labels: Table) -> np.ndarray:
        """(row, channel, correlation), for rows of these times and station numbers (2, row).

        `labels` holds each row's SOURCE, SUBARRAY and FREQ ID, where the file has them.
        """
        table, order = self._table, np.argsort(time)
        flag = np.zeros((len(time), len(window.frequency), len(window.correlations)), bool)
        start, stop = (
            np.searchsorted(time[order], self._span[:, 0]),
            np.searchsorted(time[order], self._span[:, 1], "right"),
        )
        low, high = table["IFS"].reshape(-1, 2).T
        bits = [
            next((bit for bit, names in enumerate(_FLAG_ORDER) if name in names), 0) for name in window.correlations
        ]
        for entry in np.flatnonzero(
            (start < stop) & (low <= window.number + 1) & ((high > window.number) | (high <= 0))
        ):
            rows = order[start[entry] : stop[entry]]
            for name, values in labels.items():
                if table[name][entry] > 0:
                    rows = rows[values[rows] == table[name][entry]]
            for station in table["ANTS"][entry]:
                if station > 0:
                    rows = rows[(stations[:, rows] == station).any(axis=0)]
            if table["ANTS"][entry, 0] == table["ANTS"][entry, 1] > 0:
                rows = rows[stations[0, rows] == stations[1, rows]]
            first, last = table["CHANS"][entry]
            flag[rows, max(first - 1, 0) : last if last > 0 else None] |= table["PFLAGS"][entry][bits].astype(bool)
        return flag
