"""Antenna layouts as text: east, north and up in metres, one antenna a line."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxcal.errors import InputError
from jaxcal.io.text import at_line, parse_number, read_text

MAX_LINES = 100_000

_FARTHEST = 3e6  # metres; geocentric coordinates are twice as far out
_AXES = {"e": 0, "east": 0, "easting": 0, "x": 0, "n": 1, "north": 1, "northing": 1, "y": 1}
_AXES |= {"u": 2, "up": 2, "height": 2, "z": 2}
_OTHER_COLUMNS = {"name", "id", "antenna", "station", "diameter", "dish_diam", "mount"}
_UNIT = re.compile(r"\s*[(\[]\s*(?:m|met(?:re|er)s?)\s*[)\]]|_m\b", re.IGNORECASE)
_NO_DATA = re.compile(r"sep=.|[\s,;\"]*", re.IGNORECASE)


def read_layout(path: str | Path) -> Float[np.ndarray, "antenna 3"]:
    """Three numbers a line, apart by spaces, commas or semicolons; `#` starts a comment.

    A header such as `name, north, east, up` may order the columns and add others, which are ignored.
    """
    lines = read_text(path).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise InputError(f"{path} has over {MAX_LINES} lines; give a layout, with one antenna a line")
    columns = [0, 1, 2]
    width = 3
    rows = list[list[float]]()
    for number, line in enumerate(lines, start=1):
        content, _, comment = (part.strip() for part in line.partition("#"))
        cells = _cells(_UNIT.sub("", content or comment))
        axes = [_AXES.get(cell.lower()) for cell in cells]
        # A comment is a header only if it is nothing but column names, and comes before the antennas.
        names_only = not rows and all(cell.lower() in _AXES.keys() | _OTHER_COLUMNS for cell in cells)
        with at_line(path, number):
            if (content or names_only) and all(axes.count(axis) == 1 for axis in range(3)):
                columns = [axes.index(axis) for axis in range(3)]
                width = len(cells)
            elif _NO_DATA.fullmatch(content):
                continue
            elif cells[0].lower() in ("total", "totals", "sum"):
                raise InputError("it is a total, not an antenna; delete it, or start it with #")
            elif len(cells) != width:
                raise InputError(
                    f"it has {len(cells)} columns, not {width}; give east, north and up in metres, "
                    "under a header that names them if there are more, and start other lines with #"
                )
            else:
                rows.append(
                    [
                        parse_number(cells[column], name)
                        for column, name in zip(columns, ("east", "north", "up"), strict=True)
                    ]
                )
    if len(rows) < 2:
        raise InputError(f"{path} lists {len(rows)} antennas; give two or more, one a line")
    layout = np.array(rows)
    if abs(layout).max() > _FARTHEST:
        raise InputError(f"{path} seems to hold geocentric positions; give east, north and up from the site")
    return layout


def _cells(line: str) -> list[str]:
    # A semicolon or a space wins over a comma, so that a decimal comma is refused and never splits a number.
    spaced = re.sub(r",\s+|\s+,\s*|,+$", " ", line).split()
    if ";" in line:
        cells = line.rstrip("; \t").split(";")
    elif len(spaced) >= 3:
        cells = spaced
    else:
        cells = line.rstrip(", \t").split(",")
    return [cell.strip().strip('"').strip() for cell in cells]
