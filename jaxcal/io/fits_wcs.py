"""FITS world coordinates to a `Grid`, and back."""

import re
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError

POSITION_TOLERANCE = 0.01  # pixels by which a header may disagree with its Grid, anywhere in the image

_REGRID = "regrid it to square SIN pixels in J2000 with north up"
_DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_DEGREES |= {"rad": 180 / np.pi, "radian": 180 / np.pi}
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


class SkyAxes(NamedTuple):
    """The FITS numbers (from 1) of the sky's axes, and the steps (y, x) that put its pixels on `grid`."""

    ra: int
    dec: int
    steps: tuple[int, int]
    grid: Grid


def find_axis(header: Header, kind: str) -> int | None:
    """The number of the axis whose CTYPE is `kind`. An axis of length 1 may lie beyond NAXIS."""
    for axis in range(1, 10):
        if _word(header, f"CTYPE{axis}").split("-")[0] == kind:
            return axis
    return None


def axis_values(header: Header, axis: int) -> np.ndarray:
    """The coordinates along a linear axis, in the header's unit."""
    pixel = np.arange(1, header.get(f"NAXIS{axis}", 1) + 1) - _number(header, f"CRPIX{axis}", 0)
    return _number(header, f"CRVAL{axis}", 0) + pixel * _step(header, axis, axis)


def read_frequency(header: Header) -> float | None:
    """The frequency of the first plane in Hz, if the header has one."""
    axis = find_axis(header, "FREQ")
    if axis is None or f"CRVAL{axis}" not in header:
        return None
    frequency = float(axis_values(header, axis)[0]) * _unit(header, axis, _HERTZ)
    return frequency if frequency > 0 else None


def read_sky_axes(header: Header) -> SkyAxes:
    """Find the grid that a header describes, or refuse it."""
    ra, dec = find_axis(header, "RA"), find_axis(header, "DEC")
    if ra is None or dec is None or max(ra, dec) > header["NAXIS"]:
        found = ", ".join(_word(header, f"CTYPE{n + 1}") or "unnamed" for n in range(header["NAXIS"]))
        raise InputError(f"its axes are {found}; give an image with RA---SIN and DEC--SIN axes in J2000")
    _check_frame(header)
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
    if max(abs(matrix[0, 1]), abs(matrix[1, 0])) * reach > POSITION_TOLERANCE * cell:
        raise InputError(f"its pixels are rotated or skewed against north (CROTA, PC, CD, LONPOLE); {_REGRID}")
    if abs(width - cell) * reach > POSITION_TOLERANCE * cell:
        sides = " by ".join(f"{np.degrees(side) * 3600:.7g}" for side in (width, cell))
        raise InputError(f"its pixels are not square ({sides} arcsec); {_REGRID}")

    steps = np.sign(np.diag(matrix)).astype(int) * [-1, 1]
    offset = np.where(steps > 0, reference, size - 1 - reference) - size // 2
    grid = Grid(tuple(size[::-1]), cell, (centre[0] % (2 * np.pi), centre[1]), tuple(offset[::-1]))
    axes = SkyAxes(ra, dec, (int(steps[1]), int(steps[0])), grid)
    if not _is_plain_sin(header, world):
        _check_projection(header, axes, world)
    return axes


def sky_header(grid: Grid, frequency: float, bandwidth: float) -> Header:
    """The four axes that radio software expects: right ascension, declination, frequency and Stokes I."""
    (y0, x0), (ra, dec), cell = grid.reference_pixel, np.degrees(grid.centre), np.degrees(grid.cell)
    header = Header()
    axes = [
        ("RA---SIN", x0 + 1, ra % 360, -cell, "deg"),
        ("DEC--SIN", y0 + 1, dec, cell, "deg"),
        ("FREQ", 1.0, frequency, bandwidth, "Hz"),
        ("STOKES", 1.0, 1.0, 1.0, ""),
    ]
    for number, values in enumerate(axes, start=1):
        for key, value in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"), values, strict=True):
            header[f"{key}{number}"] = value
    header.update(RADESYS="FK5", EQUINOX=2000.0, LONPOLE=180.0)
    return header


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
    sin, cos = np.sin(np.radians(turn)), np.cos(np.radians(turn))
    return np.array([[cos, -sin], [sin, cos]]) @ matrix


def _check_frame(header: Header) -> None:
    frame = _word(header, "RADESYS") or _word(header, "RADECSYS")
    equinox = _word(header, "EQUINOX") or _word(header, "EPOCH") or "2000"
    if frame != "ICRS" and not (frame in ("", "FK5", "J2000") and re.fullmatch(r"J?2000(\.0*)?", equinox)):
        named = frame if frame not in ("", "FK5") else f"of equinox {equinox}"
        raise InputError(f"its coordinates are {named}; regrid it to J2000 or ICRS")


def _is_plain_sin(header: Header, world: tuple[int, int]) -> bool:
    slanted = any(header[key] for key in header if re.fullmatch(r"PV\d+_\d+|PROJP\d", key))
    return not slanted and [_word(header, f"CTYPE{axis}") for axis in world] == ["RA---SIN", "DEC--SIN"]


def _check_projection(header: Header, axes: SkyAxes, world: tuple[int, int]) -> None:
    """Refuse a projection that puts any of 9 × 9 sample pixels elsewhere than SIN does."""
    from astropy.wcs import WCS

    y, x = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in axes.grid.shape))
    stored = {axes.dec: y[:, :: axes.steps[0]], axes.ra: x[:: axes.steps[1]]}
    name = _word(header, f"CTYPE{world[0]}")[4:].strip("-") or "unnamed"
    try:
        wcs = WCS(header)
        pixels = [stored.get(axis + 1, np.zeros_like(x)) for axis in range(wcs.naxis)]
        position = wcs.all_pix2world(*pixels, 0)
    except (ValueError, MemoryError):  # wcslib reports some bad headers as a lack of memory
        raise InputError(f"its projection ({name}) cannot be interpreted; {_REGRID}") from None
    found_y, found_x = axes.grid.pixel(*(np.radians(position[axis - 1]) for axis in world))
    error = np.hypot(found_y - y, found_x - x).max()
    if not error <= POSITION_TOLERANCE:
        name = "slant SIN" if name == "SIN" else name
        raise InputError(f"its projection ({name}) is up to {error:.2g} pixels from SIN; {_REGRID}")
