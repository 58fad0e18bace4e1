"""FITS world coordinates as a `Grid`, or as directions where they form none."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header
from astropy.utils.exceptions import AstropyWarning

from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.errors import InputError

POSITION_TOLERANCE = 0.01  # pixels by which a header may disagree with its Grid, anywhere in the image

_DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_DEGREES |= {"rad": 180 / np.pi, "radian": 180 / np.pi}
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


class SkyAxes(NamedTuple):
    """The FITS numbers (from 1) of the sky's axes, and the steps (y, x) that put its pixels on `grid`.

    `grid` is None where the pixels are turned, oblong, in another projection or in another frame.
    """

    ra: int
    dec: int
    steps: tuple[int, int]
    shape: tuple[int, int]
    grid: Grid | None

    def oriented(self, stored: np.ndarray) -> np.ndarray:
        """A plane of the file, which may keep axes of length 1, as (y, x)."""
        plane = stored.reshape(self.shape) if self.ra < self.dec else stored.reshape(self.shape[::-1]).T
        return plane[:: self.steps[0], :: self.steps[1]]


def find_axis(header: Header, *kinds: str) -> int | None:
    """The number of the axis whose CTYPE is one of `kinds`. An axis of length 1 may lie beyond NAXIS."""
    for axis in range(1, 10):
        if _word(header, f"CTYPE{axis}").split("-")[0] in kinds:
            return axis
    return None


def axis_values(header: Header, axis: int) -> np.ndarray:
    """The coordinates along a linear axis, in the header's unit."""
    pixel = np.arange(1, header.get(f"NAXIS{axis}", 1) + 1) - _number(header, f"CRPIX{axis}", 0)
    return _number(header, f"CRVAL{axis}", 0) + pixel * _step(header, axis, axis)


def read_frequencies(header: Header) -> tuple[np.ndarray | None, float]:
    """The frequency of each plane, if the header has them, and a plane's width, or 0. Both are in Hz."""
    axis = find_axis(header, "FREQ")
    if axis is None or f"CRVAL{axis}" not in header:
        return None, 0.0
    values = axis_values(header, axis)
    hertz = _unit(header, axis, _HERTZ)
    middle = _number(header, f"CRVAL{axis}", 0)
    algorithm = _word(header, f"CTYPE{axis}")[4:].strip("-")
    if algorithm == "LOG" and middle > 0:
        values = middle * np.exp(values / middle - 1)
    elif algorithm in ("TAB", "W2F", "V2F", "A2F") and len(values) > 1:
        raise InputError(f"its frequencies are uneven ({algorithm}); regrid it to a linear FREQ axis")
    return (values * hertz, abs(_step(header, axis, axis)) * hertz) if (values > 0).all() else (None, 0.0)


def read_sky_axes(header: Header) -> SkyAxes:
    """Find the grid that a header describes, if it has one. Refuse a header that does not place its pixels."""
    ra, dec = find_axis(header, "RA", "GLON"), find_axis(header, "DEC", "GLAT")
    if ra is None or dec is None or max(ra, dec) > header["NAXIS"]:
        found = ", ".join(_word(header, f"CTYPE{n + 1}") or "unnamed" for n in range(header["NAXIS"]))
        raise InputError(f"its axes are {found}; give an image in equatorial or Galactic coordinates")
    j2000 = _is_j2000(header)
    for axis in (ra, dec):
        for key in (f"CRVAL{axis}", f"CRPIX{axis}"):
            if key not in header:
                raise InputError(f"it has no {key}, so its position is unknown; add that card")
    unit = np.radians([_unit(header, axis, _DEGREES) for axis in (ra, dec)])
    centre = unit * [_number(header, f"CRVAL{axis}", 0) for axis in (ra, dec)]
    if abs(centre[1]) > np.pi / 2 + 1e-12:
        raise InputError(f"its declination is {np.degrees(centre[1]):g} degrees; correct CRVAL{dec}")

    matrix = _pixel_matrix(header, ra, dec, unit)
    world = (ra, dec)
    if abs(matrix[0, 1]) > abs(matrix[0, 0]):  # a quarter turn only exchanges the pixel axes
        ra, dec, matrix = dec, ra, matrix[:, ::-1]
    size = np.array([header[f"NAXIS{axis}"] for axis in (ra, dec)])
    reference = np.array([_number(header, f"CRPIX{axis}", 0) - 1 for axis in (ra, dec)])
    reach = np.maximum(np.abs(reference), np.abs(size - 1 - reference)).max()
    width, cell = np.abs(np.diag(matrix))
    if np.linalg.det(matrix) == 0:
        raise InputError(f"its pixel size is 0; correct CDELT{world[0]} and CDELT{world[1]}")
    loose = SkyAxes(ra, dec, (1, 1), (int(size[1]), int(size[0])), None)
    if j2000 and max(abs(matrix[0, 1]), abs(matrix[1, 0]), abs(width - cell)) * reach <= POSITION_TOLERANCE * cell:
        steps = np.sign(np.diag(matrix)).astype(int) * [-1, 1]
        offset = np.where(steps > 0, reference, size - 1 - reference) - size // 2
        grid = Grid(loose.shape, cell, (centre[0] % (2 * np.pi), centre[1]), tuple(offset[::-1]))
        axes = loose._replace(steps=(int(steps[1]), int(steps[0])), grid=grid)
        if _is_plain_sin(header, world) or _lies_on(header, axes, grid):
            return axes
    directions(header, loose, np.zeros(1), np.zeros(1))  # refuses what astropy cannot read
    return loose


def directions(header: Header, axes: SkyAxes, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension and declination (J2000, radians) of pixels, in any projection that astropy knows."""
    from astropy.wcs import WCS

    y, x = (p if step > 0 else size - 1 - p for p, step, size in zip((y, x), axes.steps, axes.shape, strict=True))
    try:
        with warnings.catch_warnings(action="ignore", category=AstropyWarning):
            wcs = WCS(header, naxis=sorted((axes.ra, axes.dec)))
            pixel = (x, y) if axes.ra < axes.dec else (y, x)
            if _is_j2000(header):
                world = np.radians(wcs.all_pix2world(*pixel, 0))
                return world[wcs.wcs.lng], world[wcs.wcs.lat]
            position = wcs.pixel_to_world(*pixel).transform_to("icrs")
            return position.ra.rad, position.dec.rad
    except (ValueError, MemoryError, AttributeError):  # wcslib reports some bad headers as a lack of memory
        name = _word(header, f"CTYPE{axes.ra}")[4:].strip("-") or "unnamed"
        raise InputError(f"its projection ({name}) cannot be interpreted; regrid it to SIN in J2000") from None


def pixels(header: Header, axes: SkyAxes, ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `directions`: (y, x), with NaN where the projection does not reach."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS

    if axes.grid is not None:
        in_front = direction_cosines(ra, dec, axes.grid.centre)[..., 2] > 0
        y, x = np.where(in_front, axes.grid.pixel(ra, dec), np.nan)
        return y, x
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        wcs = WCS(header, naxis=sorted((axes.ra, axes.dec)))
        if _is_j2000(header):
            world = np.degrees((ra, dec) if wcs.wcs.lng == 0 else (dec, ra))
            first, second = wcs.all_world2pix(*world, 0, quiet=True)
        else:
            first, second = wcs.world_to_pixel(SkyCoord(ra, dec, unit="rad"))
    return (second, first) if axes.ra < axes.dec else (first, second)


def _word(header: Header, key: str) -> str:
    return str(header.get(key) or "").strip().upper()


def _number(header: Header, key: str, default: float) -> float:
    try:
        value = float(header.get(key, default))
    except (TypeError, ValueError):
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"its {key} is {header[key]!r}; make that card a number")
    return value


def _unit(header: Header, axis: int, known: dict[str, float]) -> float:
    name = _word(header, f"CUNIT{axis}").lower()
    scale = known.get(name) or known.get(name.removesuffix("s") or name)
    if scale is None:
        raise InputError(f"its CUNIT{axis} is {name!r}; use one of {', '.join(filter(None, known))}")
    return scale


def _step(header: Header, world: int, pixel: int) -> float:
    """The change in one world coordinate for a step along one pixel axis, from CD or CDELT and PC."""
    if header[f"CD{world}_?"] and not header["PC?_?"]:
        return _number(header, f"CD{world}_{pixel}", 0)
    element = _number(header, f"PC{world}_{pixel}", float(world == pixel))
    for old_spelling in (f"PC{world:02}_{pixel:02}", f"PC{world:03}{pixel:03}"):
        element = _number(header, old_spelling, element)
    return element * _number(header, f"CDELT{world}", 1)


def _pixel_matrix(header: Header, ra: int, dec: int, unit: np.ndarray) -> np.ndarray:
    """Radians (east, north) for a step along the pixel axes (ra, dec)."""
    if not all(f"CDELT{axis}" in header or header[f"CD{axis}_?"] or header["PC?_?"] for axis in (ra, dec)):
        raise InputError(f"it has no pixel size; add the cards CDELT{ra} and CDELT{dec}")
    matrix = unit[:, None] * [[_step(header, world, pixel) for pixel in (ra, dec)] for world in (ra, dec)]
    # The standard's default turns an image of the north pole upside down.
    at_pole = _number(header, f"CRVAL{dec}", 0) * unit[1] >= np.pi / 2
    turn = 180 - _number(header, "LONPOLE", 0 if at_pole else 180)
    if not any(re.fullmatch(r"(PC|CD)\d+_?\d+", key) for key in header):
        turn += _number(header, f"CROTA{dec}", 0)
    sin = np.sin(np.radians(turn))
    cos = np.cos(np.radians(turn))
    return np.array([[cos, -sin], [sin, cos]]) @ matrix


def _is_j2000(header: Header) -> bool:
    frame = _word(header, "RADESYS") or _word(header, "RADECSYS")
    if frame not in ("", "ICRS", "FK5", "J2000", "FK4", "FK4-NO-E"):
        raise InputError(f"its coordinates are {frame}; regrid it to J2000 or ICRS")
    equinox = _word(header, "EQUINOX") or _word(header, "EPOCH") or "2000"
    j2000 = frame == "ICRS" or ("FK4" not in frame and re.fullmatch(r"J?2000(\.0*)?", equinox) is not None)
    return j2000 and find_axis(header, "RA") is not None


def _is_plain_sin(header: Header, world: tuple[int, int]) -> bool:
    bent = any(header[key] for key in header if re.fullmatch(r"PV\d+_\d+|PROJP\d|[AB]_ORDER", key))
    return not bent and [_word(header, f"CTYPE{axis}") for axis in world] == ["RA---SIN", "DEC--SIN"]


def _lies_on(header: Header, axes: SkyAxes, grid: Grid) -> bool:
    """Whether the header's projection puts 9 × 9 sample pixels where `grid` has them."""
    y, x = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in axes.shape))
    found_y, found_x = grid.pixel(*directions(header, axes, y, x))
    return bool(np.hypot(found_y - y, found_x - x).max() <= POSITION_TOLERANCE)
