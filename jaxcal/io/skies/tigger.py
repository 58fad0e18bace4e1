"""Tigger's text sky models."""

import cmath
import math
import re
from collections.abc import Sequence
from pathlib import Path

from jaxcal.errors import InputError
from jaxcal.io.skies.components import ARCSEC, Component, sexagesimal
from jaxcal.io.text import at_line, parse_number

_DEFAULT_COLUMNS = "name ra_h ra_m ra_s dec_d dec_m dec_s i q u v spi rm emaj_s emin_s pa_d freq0 tags..."
_RADIANS = {"rad": 1.0, "h": math.pi / 12, "d": math.pi / 180, "m": 60 * ARCSEC, "s": ARCSEC}
_SPECTRUM = ("spi", *(f"spi{order}" for order in range(2, 10)))

Row = dict[str, str]


def parse_header(line: str) -> list[str] | None:
    """The columns that a line names, or None if it is not a header."""
    if match := re.match(r"#\s*format\s*:(.*)", line, re.IGNORECASE):
        return match[1].lower().split()
    columns = line.lstrip("#").lower().split()
    return columns if "i" in columns and _unit(columns, "ra", "h d rad") else None


def parse(lines: Sequence[tuple[int, str]], path: str | Path) -> list[Component]:
    """The sources on numbered, stripped lines."""
    columns: list[str] = []
    components = []
    default_frequency = 0.0
    for number, line in lines:
        with at_line(path, number):
            if (header := parse_header(line)) is not None:
                if columns and header != columns:
                    raise InputError("this header differs from the columns above; keep one, at the top")
                columns = _checked(header)
            elif fields := re.split(r"(?:^|\s)#", line)[0].split():
                if not columns and "," in "".join(fields[:3]):
                    raise InputError("no format line comes first; add one like Format = Name, Type, Ra, Dec, I")
                columns = columns or _DEFAULT_COLUMNS.split()
                if len(fields) > len(columns) and not columns[-1].endswith("..."):
                    raise InputError(f"there are {len(fields)} values for {len(columns)} columns; match them")
                component = _component(dict(zip(columns, fields, strict=False)), columns, default_frequency)
                default_frequency = default_frequency or component.reference_frequency
                components.append(component)
    return components


def _unit(columns: Sequence[str], angle: str, units: str = "rad d m s") -> str | None:
    """The first of `units` in which the columns give an angle."""
    return next((unit for unit in units.split() if f"{angle}_{unit}" in columns), None)


def _checked(columns: list[str]) -> list[str]:
    if not ("i" in columns and _unit(columns, "ra", "h d rad") and _unit(columns, "dec", "d rad")):
        raise InputError("the header lacks a column; name i, ra_h or ra_d or ra_rad, and dec_d or dec_rad")
    if sum(_unit(columns, angle) is not None for angle in ("emaj", "emin", "pa")) not in (0, 3):
        raise InputError("the header gives part of a shape; name all of emaj_s, emin_s and pa_d, or none")
    if any(column.startswith("shapelet") for column in columns):
        raise InputError("shapelets are not supported; give points and Gaussians, or a FITS model")
    for column in columns:  # Tigger itself writes i q u v twice, and reads the last
        if columns.count(column) > 1 and re.fullmatch(r"freq0|spi\d?|(ra|dec|emaj|emin|pa)_\w+", column):
            raise InputError(f"the header names {column} twice; rename one to dummy")
    return columns


def _component(row: Row, columns: list[str], default_frequency: float) -> Component:
    for column in columns:
        if column not in row and re.fullmatch(r"i|(ra|dec)_(rad|[hdms]|sign)", column):
            raise InputError(f"the row ends before {column}; complete it, or name the columns after #format:")
    dec = _position(row, "dec", "rad d")
    if "dec_sign" in row:
        if row["dec_sign"][0] not in "+-−":
            raise InputError(f"dec_sign is {row['dec_sign']!r}; give + or -")
        dec = abs(dec) if row["dec_sign"][0] == "+" else -abs(dec)
    units = {angle: _unit(columns, angle) or "rad" for angle in ("emaj", "emin", "pa")}
    shape = tuple(_value(row, f"{angle}_{unit}") * _RADIANS[unit] for angle, unit in units.items())
    flux, q, u, v = (_value(row, stokes) for stokes in "iquv")
    if "pol_frac" in row and (unit := _unit(list(row), "pol_pa", "rad d")):
        linear = flux * _value(row, "pol_frac") * cmath.exp(2j * _value(row, f"pol_pa_{unit}") * _RADIANS[unit])
        q, u = linear.real, linear.imag
    # Tigger's exponent is a polynomial in ln x, and that of `Sources` is one in log₁₀ x.
    spectrum = [_value(row, column) * math.log(10) ** order for order, column in enumerate(_SPECTRUM)]
    while spectrum and not spectrum[-1]:
        spectrum.pop()
    return Component(
        row.get("name", ""),
        _position(row, "ra", "rad d h"),
        dec,
        flux,
        shape if any(shape[:2]) else (0.0, 0.0, 0.0),
        spectrum,
        True,
        _value(row, "freq0") or default_frequency,
        (q, u, v),
        _value(row, "rm"),
    ).checked()


def _value(row: Row, column: str) -> float:
    return parse_number(row[column], column) if column in row else 0.0


def _position(row: Row, angle: str, units: str) -> float:
    unit = _unit(list(row), angle, units) or "rad"
    return sexagesimal(*(_value(row, f"{angle}_{part}") for part in (unit, "m", "s"))) * _RADIANS[unit]
