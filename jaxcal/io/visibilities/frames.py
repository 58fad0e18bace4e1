"""Older frames of direction and of time, converted to J2000 and UTC."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.grid import Direction, direction_cosines
from jaxcal.io.visibilities.visibility_file import Field

_AHEAD_OF_ATOMIC_TIME = {"IAT": 0.0, "TAI": 0.0, "TT": 32.184, "TDT": 32.184, "ET": 32.184, "GPS": -19.0}  # seconds
_FIRST_FK5_EQUINOX = 1984  # FITS takes an earlier equinox to be FK4's, unless the header names the system
_EQUINOXES = (1800, 2200)  # AIPS marks apparent places with −1
_FARTHEST_POINTING = np.radians(20)  # from the phase centre
_VLA_EPOCH = 1979.9
_JD_OF_MJD_ZERO = 2400000.5


class CelestialFrame(NamedTuple):
    """A system of right ascension and declination.

    Attributes:
        system: "FK4", "FK4-NO-E" or "FK5".
        epoch: The year at which a position in FK4 holds. That system turns by about 0.5″ a century.
    """

    system: str
    equinox: float
    epoch: float = 1950.0

    def to_j2000(self, direction: Direction) -> Direction:
        """The same direction in FK5 at the equinox J2000."""
        if self == J2000 or not abs(direction[1]) <= np.pi / 2:
            return direction
        from astropy import coordinates  # slow to import

        given = coordinates.SkyCoord(*direction, unit="rad", frame=self._astropy()).transform_to(J2000._astropy())
        return float(given.ra.rad), float(given.dec.rad)

    def north_at(self, centre: Direction) -> float:
        """The position angle of this frame's north, from J2000 north through east, at a J2000 direction."""
        if self == J2000:
            return 0.0
        east, north, _ = direction_cosines(*self.to_j2000((0.0, np.pi / 2)), centre)
        return float(np.arctan2(east, north))

    def _astropy(self) -> Any:
        from astropy import coordinates, time

        if self.system == "FK5":
            return coordinates.FK5(equinox=time.Time(self.equinox, format="jyear", scale="tt"))
        equinox, epoch = (time.Time(year, format="byear", scale="tt") for year in (self.equinox, self.epoch))
        return (coordinates.FK4 if self.system == "FK4" else coordinates.FK4NoETerms)(equinox=equinox, obstime=epoch)


J2000 = CelestialFrame("FK5", 2000.0)
# By their names in a Measurement Set. ICRS is within 0.03″ of J2000.
CASA_FRAMES = {
    "J2000": J2000,
    "ICRS": J2000,
    "B1950": CelestialFrame("FK4", 1950.0),
    "B1950_VLA": CelestialFrame("FK4", 1950.0, _VLA_EPOCH),
}


def fits_frame(system: str, equinox: Any, telescope: str) -> CelestialFrame | None:
    """The frame that RADESYS and EQUINOX (or EPOCH) name; either may be empty. None if it is not a fixed one."""
    system = system.strip().upper()
    spelt = str(equinox).strip().upper()
    if "ICRS" in (system, spelt):
        return J2000
    match = re.fullmatch(r"([BJ]?)(\d+\.?\d*)", spelt or ("1950" if system.startswith("FK4") else "2000"))
    if match is None or not _EQUINOXES[0] < (year := float(match[2])) < _EQUINOXES[1]:
        return None
    system = system or {"B": "FK4", "J": "FK5"}.get(match[1], "FK4" if year < _FIRST_FK5_EQUINOX else "FK5")
    if system == "FK5":
        return CelestialFrame(system, year)
    epoch = _VLA_EPOCH if telescope.upper() == "VLA" else year
    return CelestialFrame(system, year, epoch) if system in ("FK4", "FK4-NO-E") else None


def stated_pointing(direction: Direction, frame: CelestialFrame | None, centre: Direction) -> Direction | None:
    """A file's pointing in J2000. None if it was left at 0, as by many simulators, or is that of another field."""
    if frame is None or not any(direction) or not np.isfinite([direction, centre]).all():
        return None
    pointing = frame.to_j2000(direction)
    return pointing if direction_cosines(*pointing, centre)[2] > np.cos(_FARTHEST_POINTING) else None


def to_j2000_axes(
    uvw: Float[np.ndarray, "row 3"], fields: dict[int, Field], field: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "row 3"]:
    """The UVW of rows of these fields, turned about w so that v points to J2000 north."""
    for number in np.unique(field).tolist():
        if number in fields and (angle := fields[number].uvw_north):
            cos = np.cos(angle)
            sin = np.sin(angle)
            with np.errstate(invalid="ignore"):  # a UVW that is not finite stays so
                uvw = np.where((field == number)[:, None], uvw @ [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], uvw)
    return uvw


def clock_offset(system: str, time: float) -> float | None:
    """The seconds by which a time scale is ahead of UTC at `time` (MJD seconds). None if the scale is unknown."""
    system = system.strip().upper()
    if system in ("", "UTC", "UT", "UT1"):
        return 0.0
    if system not in _AHEAD_OF_ATOMIC_TIME:
        return None
    import erfa

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # a year beyond its table has the last leap second
        leap_seconds = erfa.dat(*erfa.jd2cal(_JD_OF_MJD_ZERO, np.clip(np.nan_to_num(time) / 86400, 0, 1e6)))
    return float(leap_seconds) + _AHEAD_OF_ATOMIC_TIME[system]
