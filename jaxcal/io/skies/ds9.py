"""The pixels of a grid that lie in DS9 regions, by the `regions` library."""

import re
import warnings
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from jaxtyping import Bool
from regions import PixCoord, PixelRegion, Region, Regions

from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.errors import InputError
from jaxcal.io.text import at_line, read_text

_FRAMES = ("image", "icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_MARKS = ("point", "line", "text", "vector", "ruler", "compass", "projection", "segment", "composite")  # with no area
# How many numbers each shape takes. An ellipse or a box with further pairs of sizes is an annulus.
_SHAPES = {
    "circle": lambda count: count == 3,
    "annulus": lambda count: count >= 4,
    "ellipse": lambda count: count >= 5 and count % 2 == 1,
    "box": lambda count: count >= 5 and count % 2 == 1,
    "polygon": lambda count: count >= 6 and count % 2 == 0,
}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "″": '"', "”": '"', "“": '"', "′": "'", "’": "'", "°": "d"})
_LABEL = re.compile(r"""\w+\s*=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")
_STATEMENT = re.compile(r"([+-]?)\s*(\w*)(.*)")


def read_regions(path: Path, grid: Grid) -> Bool[np.ndarray, "y x"]:
    """Pixels in some region and in no excluded one. If all are excluded ones, they are cut from the whole image."""
    shapes = _parse(path)
    if not shapes:
        raise InputError(f"{path} holds no region with an area; give DS9 {', '.join(_SHAPES)} regions or a FITS mask")
    allowed = np.full(grid.shape, not any(included for included, _ in shapes))
    for included, region in sorted(shapes, key=lambda shape: not shape[0]):
        on_grid = region if isinstance(region, PixelRegion) else _projected(region, grid)
        if on_grid is not None and (box := on_grid.bounding_box.get_overlap_slices(grid.shape)[0]) is not None:
            y, x = np.mgrid[box]
            allowed[box][on_grid.contains(PixCoord(x, y))] = included
    return allowed


def _parse(path: Path) -> list[tuple[bool, Region]]:
    """Each region, and whether it is included. The library skips what it cannot read, so it gets one at a time."""
    shapes = []
    frame = None
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if line.lower().startswith("#crtf"):
            raise InputError(f"{path} is in CASA's region format; save the regions in DS9's")
        if line.lstrip().startswith("#"):
            continue
        with at_line(path, number):
            for statement in _LABEL.sub("", line).translate(_TYPOGRAPHY).lower().split(";"):
                shape, _, properties = statement.partition("#")
                match = _STATEMENT.fullmatch(shape.strip())
                assert match is not None
                sign, word, rest = match.groups()
                if not shape.strip() or word == "global" or word in _MARKS or rest.lstrip().startswith("point"):
                    continue
                if word in (*_FRAMES, "physical") and not rest.strip(" ,"):
                    frame = word.replace("physical", "image")  # a radio image has no other physical coordinates
                    continue
                included = sign != "-" and not re.search(r"\binclude\s*=\s*0", properties)
                shapes += [(included, region) for region in _regions(frame, word, rest)]
    return shapes


def _regions(frame: str | None, shape: str, parameters: str) -> list[Region]:
    """Those of one statement: several, for nested annuli."""
    text = (shape + parameters)[:60]
    if shape not in _SHAPES:
        raise InputError(
            f"{text!r} is no frame or shape that a mask can have; give a FITS image, or DS9 regions "
            f"({', '.join(_SHAPES)}) in {', '.join(_FRAMES)} coordinates"
        )
    if frame is None:
        raise InputError(f"{text!r} has no coordinate system; put a line such as fk5 or image before it")
    values = re.findall(r"[^\s,()|]+", parameters)
    if shape in ("ellipse", "box") and len(values) == 4:
        values.append("0")  # the angle is optional
    if not _SHAPES[shape](len(values)) or parameters.count("(") != parameters.count(")"):
        raise InputError(f"{text!r} is incomplete or has too many numbers; write it as DS9 does, with decimal points")
    if not all(re.match(r"[+-]?\.?\d", value) for value in values):
        raise InputError(f"{text!r} cannot be read, since not all its values are numbers; write it as DS9 does")
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return list(Regions.parse(f"{frame}\n{shape}({','.join(values)})", format="ds9"))
    except (UserWarning, ValueError, TypeError, KeyError) as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{text!r} cannot be read in {frame} coordinates ({cause}); write it as DS9 does") from None


def _projected(region: Region, grid: Grid) -> PixelRegion | None:
    """A region of the sky in the grid's pixel coordinates; None if it is on the far side of the sky."""
    place = region.vertices if hasattr(region, "vertices") else region.center
    if (direction_cosines(place.icrs.ra.rad, place.icrs.dec.rad, grid.centre)[..., 2] <= 0).any():
        return None
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---SIN", "DEC--SIN"
    wcs.wcs.crval = np.degrees(grid.centre)
    wcs.wcs.crpix = np.add(grid.reference_pixel[::-1], 1)
    wcs.wcs.cdelt = np.degrees([-grid.cell, grid.cell])
    wcs.wcs.lonpole = 180.0
    # J2000 and ICRS are one frame here, as they are for the data: the 20 mas between them would ruin a VLBI mask.
    wcs.wcs.radesys = "FK5" if place.frame.name == "fk5" else "ICRS"
    return region.to_pixel(wcs)
