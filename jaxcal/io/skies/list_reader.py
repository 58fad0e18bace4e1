"""Read the source lists of WSClean, DP3 and LSMTool."""

import cmath
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.errors import InputError
from jaxcal.io.skies.angles import parse_angle
from jaxcal.io.skies.components import ARCSEC, Component, gather
from jaxcal.io.text import at_line, parse_number

COLUMNS = "Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency, MajorAxis, MinorAxis, Orientation"
_POLARISATION = "Q", "U", "V", "RotationMeasure", "PolarizedFraction", "PolarizationAngle", "ReferenceWavelength"
_USED = {*COLUMNS.lower().split(", "), *map(str.lower, _POLARISATION), "patch", "orientationisabsolute"}
_UNUSED = re.compile(r"category|dummy\d*|")
_HEADER = re.compile(r"#?\s*format\s*=(.*)|#?\s*\((.*)\)\s*=\s*format[\s,;]*", re.IGNORECASE)
_FIELD = r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|[^"'\[{0}])*"""
_BOOLEANS = dict.fromkeys(["true", "t", "yes", "1"], True) | dict.fromkeys(["false", "f", "no", "0"], False)


class Header(NamedTuple):
    """A format line: the separator (a space stands for any blanks), lower-case names, and their defaults."""

    separator: str
    columns: list[str]
    defaults: list[str]


def header_text(line: str) -> str | None:
    """The part of a line that lists the columns, or None if it is not a header."""
    match = _HEADER.fullmatch(line)
    text = line if match is None else match[1] or match[2] or ""
    if line.startswith("#") or match is None:  # a comment may speak of formats, and a header may be bare
        names = set(re.split(r"""[\s,;="']+""", text.lower()))
        return text if {"ra", "dec"} <= names and (match or not line.startswith("#")) else None
    return text


def parse(lines: Sequence[tuple[int, str]], path: str | Path) -> list[Component]:
    """Read the sources on numbered, stripped lines. Rows that declare patches are not sources."""
    header = None
    components = []
    for number, line in lines:
        with at_line(path, number):
            if (text := header_text(line)) is not None:
                found = _parse_header(text)
                if header not in (None, found):
                    raise InputError("this header differs from the one above; keep one, at the top")
                header = found
            elif not line.startswith("#") and line.strip(',;" \t'):
                if header is None:
                    raise InputError("text comes before the format line; move it, or start it with #")
                row = _parse_row(line, header)
                if not _is_patch(row):
                    components.append(_component(row))
    return components


def _split(line: str, separator: str) -> list[str]:
    """Fields, without their quotes. A separator inside quotes or brackets does not split."""
    field = re.compile(_FIELD.format(separator))
    if separator == " ":
        line = " ".join(line.split())
    fields = []
    start = 0
    while start <= len(line) and (match := field.match(line, start)):
        if line[match.end() : match.end() + 1] not in ("", separator):
            raise InputError("a quote or bracket is not closed; close it")
        fields.append(_unquote(match[0]))
        start = match.end() + 1
    return fields


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _parse_header(text: str) -> Header:
    text = re.sub(r"\s*=\s*", "=", text.strip())
    first = re.search(r"[,;]", re.sub(r"\[.*?\]", "", text))
    separator = first[0] if first else " "
    # A spreadsheet takes "Format =" for part of a name, and quotes it so.
    fields = [re.sub("(?i)^format=", "", field).partition("=") for field in _split(text, separator)]
    columns = [re.sub("[ _]", "", name.lower()) for name, _, _ in fields]
    # While one of the usual columns is absent, an unknown name may be a misspelling of it.
    complete = set(COLUMNS.lower().split(", ")) <= set(columns)
    for column, (name, _, _) in zip(columns, fields, strict=True):
        if not (complete or column in _USED or _UNUSED.fullmatch(column)):
            raise InputError(f"the column {name[:40]!r} is unknown; correct it, or name it dummy to skip it")
        if column in _USED and columns.count(column) > 1:
            raise InputError(f"the header names {name} twice; rename one to dummy")
    if missing := [name for name in ("Ra", "Dec", "I") if name.lower() not in columns]:
        raise InputError(f"the header lacks {' and '.join(missing)}; name the columns Ra, Dec and I")
    return Header(separator, columns, [_unquote(default) for _, _, default in fields])


def _parse_row(line: str, header: Header) -> dict[str, str]:
    """The fields that are not empty, by column, with defaults filled in."""
    fields = _split(re.split(r"\s#", line)[0], header.separator)
    if any(fields[len(header.columns) :]):
        raise InputError(
            f"there are {len(fields)} values for {len(header.columns)} columns; "
            "match them, and write decimals with a point"
        )
    given = {column: field for column, field in zip(header.columns, fields, strict=False) if field}
    if _is_patch(given):
        return given
    return {column: text for column, text in zip(header.columns, header.defaults, strict=True) if text} | given


def _is_patch(row: dict[str, str]) -> bool:
    return "patch" in row and "name" not in row and "type" not in row


def _component(row: dict[str, str]) -> Component:
    kind = row.get("type", "point").upper()
    if kind not in ("POINT", "GAUSSIAN"):
        raise InputError(f"the type is {kind[:40]!r}; give POINT or GAUSSIAN")
    for name in ("Ra", "Dec", "I", *(("MajorAxis", "MinorAxis") if kind == "GAUSSIAN" else ())):
        if name.lower() not in row:
            raise InputError(f"the source has no {name}; complete the row")
    if ":" in row["dec"] or "h" in row["dec"].lower():
        raise InputError(f"Dec is {row['dec']!r}, which this format reads as hours; write it as dd.mm.ss.s")
    major, minor, angle, reference = (
        parse_number(row.get(name.lower(), "0"), name)
        for name in ("MajorAxis", "MinorAxis", "Orientation", "ReferenceFrequency")
    )
    if "type" not in row and (major or minor):
        raise InputError("the source has a size but no Type; give POINT or GAUSSIAN")
    terms = row.get("spectralindex", "").removeprefix("[").removesuffix("]").strip()
    source = Component(
        row.get("name", ""),
        parse_angle(row["ra"], "Ra"),
        parse_angle(row["dec"], "Dec"),
        parse_number(row["i"], "I"),
        (major * ARCSEC, minor * ARCSEC, math.radians(angle)) if kind == "GAUSSIAN" else (0.0, 0.0, 0.0),
        [parse_number(term, "SpectralIndex") for term in terms.split(",")] if terms else [],
        _boolean(row, "logarithmicsi", True),
        reference,
        absolute_shape=_boolean(row, "orientationisabsolute", False) and kind == "GAUSSIAN",
    ).checked()
    return _polarised(source, row)


def _polarised(source: Component, row: dict[str, str]) -> Component:
    """DP3 takes Q and U at ReferenceWavelength, or a fraction and an angle (radians) at wavelength 0."""
    q, u, v, rotation, fraction, angle, wavelength = (
        parse_number(row.get(name.lower(), "0"), name) for name in _POLARISATION
    )
    linear = complex(q, u)
    reference = source.reference_frequency
    if fraction or (rotation and wavelength > 0):
        reference = reference if reference > 0 else SPEED_OF_LIGHT  # the spectrum is flat, so any will do
        if fraction:
            linear = source.flux * fraction * cmath.exp(2j * angle)
            wavelength = 0.0
        elif any(source.spectrum):
            there = gather([source]).flux_at(np.array([SPEED_OF_LIGHT / wavelength])).item()
            linear *= source.flux / there if there else 1
        linear *= cmath.exp(2j * rotation * ((SPEED_OF_LIGHT / reference) ** 2 - wavelength**2))
    return source._replace(
        reference_frequency=reference, polarised=(linear.real, linear.imag, v), rotation_measure=rotation
    )


def _boolean(row: dict[str, str], column: str, default: bool) -> bool:
    value = _BOOLEANS.get(row[column].lower()) if column in row else default
    if value is None:
        raise InputError(f"{column} is {row[column][:40]!r}; give true or false")
    return value
