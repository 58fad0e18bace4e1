"""Positions as casacore spells them."""

import math
import re

from jaxcal.errors import InputError
from jaxcal.io.skies.components import sexagesimal
from jaxcal.io.text import parse_number

_PART = r"(\d+(?:\.\d*)?(?:e[+-]?\d+)?)"  # LSMTool writes tiny seconds with an exponent
_SEXAGESIMAL = [
    (re.compile(rf"(\d+):{_PART}(?::{_PART})?"), 15),
    (re.compile(rf"{_PART}h(?:{_PART}m(?:{_PART}s?)?)?"), 15),
    (re.compile(rf"{_PART}d(?:{_PART}m(?:{_PART}s?)?)?"), 1),
    (re.compile(rf"(\d+)\.(\d+)\.{_PART}"), 1),
]


def parse_angle(text: str, name: str) -> float:
    """Radians, from one of casacore's spellings."""
    plain = text.lower().replace("−", "-")
    if plain.endswith(("deg", "rad")):
        value = parse_number(plain[:-3], name)
        return math.radians(value) if plain.endswith("deg") else value
    sign, digits = (plain[0], plain[1:]) if plain[0] in "+-" else ("+", plain)
    for spelling, degrees in _SEXAGESIMAL:
        if match := spelling.fullmatch(digits):
            whole, minutes, seconds = match.groups("0")
            return math.radians(degrees * sexagesimal(float(sign + whole), float(minutes), float(seconds)))
    example = "12:30:00.0" if name == "Ra" else "-30.15.00.0"
    raise InputError(f"{name} is {text[:40]!r}; write it like {example}, or end a number with deg or rad")


def format_position(ra: float, dec: float) -> str:
    """Two fields of a source list, from radians."""
    return f"{_format_angle(math.degrees(ra) % 360 / 15, ':')},{_format_angle(math.degrees(dec), '.')}"


def _format_angle(value: float, separator: str) -> str:
    # Round first, so that 59.999… seconds carry into the minutes.
    minutes, nanoseconds = divmod(round(abs(value) * 3600e9), 60 * 10**9)
    parts = f"{minutes // 60:02}", f"{minutes % 60:02}", f"{nanoseconds / 1e9:012.9f}"
    return "-" * (value < 0) + separator.join(parts)
