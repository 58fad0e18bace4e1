"""Angles and memory sizes as text."""

import math
import re

from jaxcal.errors import InputError

SPEED_OF_LIGHT = 299792458.0
MAD_TO_RMS = 1.4826  # a Gaussian's σ over its median absolute deviation
_DEGREE = math.pi / 180
ANGLES = {"deg": _DEGREE, "amin": _DEGREE / 60, "asec": _DEGREE / 3600, "mas": _DEGREE / 3.6e6}
_UNITS = {
    "angle": ANGLES | {"arcmin": ANGLES["amin"], "arcsec": ANGLES["asec"], "uas": ANGLES["mas"] / 1e3, "rad": 1.0},
    "bytes": {"MB": 1e6, "GB": 1e9, "TB": 1e12, "MiB": 2.0**20, "GiB": 2.0**30, "TiB": 2.0**40},
}


def parse_quantity(text: str, unit: str) -> float:
    """Radians from an "angle" such as 2.5asec, or "bytes" from a size such as 4GB. A bare number is ambiguous."""
    factors = {name.lower(): factor for name, factor in _UNITS[unit].items()}
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]+)\s*", text.lower())
    if not match or match[2] not in factors:
        raise InputError(f"{text!r} is not a number with a unit; use one of {', '.join(_UNITS[unit])}")
    return float(match[1]) * factors[match[2]]
