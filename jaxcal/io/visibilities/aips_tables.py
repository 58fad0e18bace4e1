"""The antenna and flag tables that AIPS attaches to visibilities."""

import re
from datetime import date
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.io.visibilities.frames import clock_offset
from jaxcal.io.visibilities.visibility_file import Dish, Window

Table = dict[str, np.ndarray]
_MOUNTS = ("alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l")
# MNTSTA 6 and 7 have two meanings: CASA's, and that of pyuvdata and the arrays of dipoles.
_WAVEGUIDE_MOUNTS = ("alt-az+bwg-r", "alt-az+bwg-l")
_GROUND_MOUNTS = ("phased", "fixed")
_VLBA = {"BR", "FD", "HN", "KP", "LA", "MK", "NL", "OV", "PT", "SC"}
_GEOCENTRIC = 6e6  # metres; no station is this far from its array's centre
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
    return None if hdu is None else columns_of(hdu)


def columns_of(hdu: Any) -> Table:
    """By their names in upper case."""
    return {column.strip().upper(): np.array(hdu.data[column]) for column in hdu.columns.names}


def text(value: Any) -> str:
    """A cell of characters, without its padding."""
    decoded = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return decoded.split("\0")[0].strip()


def usual_diameter(telescope: str) -> float:
    """The metres of a well-known array's dishes, or 0."""
    return _DIAMETERS.get(telescope.upper(), 0.0)


def read_dishes(hdu: Any, telescope: str, on_ground: bool) -> list[Dish]:
    """The rows of an AIPS AN table. `on_ground` says that the mounts 6 and 7 are fixed, and not beam waveguides."""
    table = columns_of(hdu)
    count = len(table["STABXYZ"])
    diameters = [diameter or usual_diameter(telescope) for diameter in table.get("DIAMETER", np.zeros(count)).tolist()]
    names = dict(enumerate(_MOUNTS + (_GROUND_MOUNTS if on_ground else _WAVEGUIDE_MOUNTS))) | {-1: ""}
    mounts = [names.get(int(code), "bizarre") for code in table.get("MNTSTA", np.full(count, -1))]
    return list(map(Dish, _positions(table, hdu.header), diameters, mounts))


def _positions(table: Table, header: Any) -> Float[np.ndarray, "antenna 3"]:
    """In ITRF. Stations are given from the array's centre with x in its meridian, or else from the Earth's centre."""
    stations = table["STABXYZ"].astype(float)
    is_geocentric = np.linalg.norm(stations, axis=1, keepdims=True) > _GEOCENTRIC
    hand = str(header.get("XYZHAND", "")).strip().upper()
    # Before AIPS had that keyword, it gave VLBI stations with y to the west. The VLBA lies west of Greenwich.
    of_vlba = np.array([text(name) in _VLBA for name in table["ANNAME"]]) & is_geocentric[:, 0]
    if hand == "LEFT" or (not hand and of_vlba.sum() > 2 and (stations[of_vlba, 1] > 0).all()):
        stations[:, 1] *= -1
    centre = np.array([header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)
    turned = (stations[:, 0] + 1j * stations[:, 1]) * np.exp(1j * np.arctan2(centre[1], centre[0]))
    return np.where(is_geocentric, stations, centre + np.stack([turned.real, turned.imag, stations[:, 2]], axis=1))


def read_receptor_angles(hdu: Any) -> Float[np.ndarray, "antenna 2"]:
    """Of the feeds X and Y, or R and L, in radians, whichever of them the AN table calls A."""
    table = columns_of(hdu)
    first = table.get("POLAA", np.zeros(len(table["STABXYZ"])))
    angles = np.radians(np.stack([first, table.get("POLAB", first)], axis=1, dtype=float))
    is_reversed = np.array([[text(kind).upper() == "Y"] for kind in table.get("POLTYA", [""] * len(first))])
    return np.where(is_reversed.reshape(-1, 1), angles[:, ::-1], angles)


def read_clock_offset(headers: list[Any], time: float) -> float | None:
    """The seconds by which the data's times are ahead of UTC, from the first of these headers to name their scale.

    Many files in atomic time leave DATUTC and IATUTC at 0, so the leap seconds at `time` stand in for those.
    None stands for a scale that is not known.
    """
    for header in headers:
        if system := str(header.get("TIMSYS", header.get("TIMESYS", ""))).strip().upper():
            known = clock_offset(system, time)
            stated = header.get("DATUTC") or (system in ("IAT", "TAI") and header.get("IATUTC"))
            return float(stated) if stated and known != 0 else known
    return 0.0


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
        table = self._table
        order = np.argsort(time)
        flag = np.zeros((len(time), len(window.frequency), len(window.correlations)), bool)
        start = np.searchsorted(time[order], self._span[:, 0])
        stop = np.searchsorted(time[order], self._span[:, 1], "right")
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
