"""The source lists of WSClean, DP3 and LSMTool."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.restoring import exact
from jaxcal.io.components import ARCSEC, Component, sexagesimal
from jaxcal.io.text import at_line, parse_number

_COLUMNS = "Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency, MajorAxis, MinorAxis, Orientation"
_USED = {*_COLUMNS.lower().split(", "), "patch", "orientationisabsolute"}
_UNUSED = re.compile(r"[quv]|category|rotationmeasure|polarizationangle|polarizedfraction|dummy\d*|")
_HEADER = re.compile(r"#?\s*format\s*=(.*)|#?\s*\((.*)\)\s*=\s*format[\s,;]*", re.IGNORECASE)
_FIELD = r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|[^"'\[{0}])*"""
_PART = r"(\d+(?:\.\d*)?)"
_SEXAGESIMAL = [
    (re.compile(rf"(\d+):{_PART}(?::{_PART})?"), 15),
    (re.compile(rf"{_PART}h(?:{_PART}m(?:{_PART}s?)?)?"), 15),
    (re.compile(rf"{_PART}d(?:{_PART}m(?:{_PART}s?)?)?"), 1),
    (re.compile(rf"(\d+)\.(\d+)\.{_PART}"), 1),
]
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
    """The sources on numbered, stripped lines. Rows that declare patches are not sources."""
    header, components, absolute = None, [], False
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
                    absolute |= _boolean(row, "orientationisabsolute", False) and any(components[-1].shape)
    if absolute:
        warnings.warn(
            f"{path}: OrientationIsAbsolute is ignored; angles count from north at the field's centre", stacklevel=2
        )
    return components


def write_source_list(path: Path, sky: Sky) -> None:
    """Write the sources and the non-zero pixels of `sky` in WSClean's columns."""
    with path.open("w", encoding="utf-8") as stream:
        stream.write(f"Format = {_COLUMNS}\n")
        taken: set[str] = set()
        for number, source in enumerate(_components(exact(sky))):
            # Other readers know no quoting, and need distinct names.
            name = re.sub(r"[^\w.+-]", "_", source.name)
            while not name or name in taken:
                name += f"_{number}"
            taken.add(name)
            major, minor, angle = source.shape
            widths = f"{major / ARCSEC:.15g},{minor / ARCSEC:.15g},{math.degrees(angle):.15g}"
            kind, shape = ("GAUSSIAN", widths) if major or minor else ("POINT", ",,")
            ra = _format_angle(math.degrees(source.ra) % 360 / 15, ":")
            dec = _format_angle(math.degrees(source.dec), ".")
            spectrum = ",".join(f"{term:.15g}" for term in source.spectrum)
            stream.write(
                f"{name},{kind},{ra},{dec},{source.flux:.15g},[{spectrum}],"
                f"{str(source.logarithmic).lower()},{source.reference_frequency:.15g},{shape}\n"
            )


def _components(sky: Sky) -> Iterator[Component]:
    if (s := sky.sources) is not None:
        columns = (s.ra, s.dec, s.flux, s.shape, s.spectrum, s.logarithmic, s.reference_frequency)
        yield from map(Component, s.names, *(np.asarray(column).tolist() for column in columns))
    if sky.image is not None and sky.grid is not None:
        image = np.asarray(sky.image)
        index = np.zeros_like(image) if sky.spectral_index is None else np.asarray(sky.spectral_index)
        y, x = np.nonzero(image)
        for row, column, ra, dec in zip(y, x, *sky.grid.radec(y, x), strict=True):
            flux, spectrum = image[row, column], [index[row, column]]
            yield Component(f"x{column}y{row}", ra, dec, flux, (0, 0, 0), spectrum, True, sky.frequency or 1)


def _format_angle(value: float, separator: str) -> str:
    # Round first, so that 59.999… seconds carry into the minutes.
    minutes, nanoseconds = divmod(round(abs(value) * 3600e9), 60 * 10**9)
    parts = f"{minutes // 60:02}", f"{minutes % 60:02}", f"{nanoseconds / 1e9:012.9f}"
    return "-" * (value < 0) + separator.join(parts)


def _split(line: str, separator: str) -> list[str]:
    """Fields, without their quotes. A separator inside quotes or brackets does not split."""
    field = re.compile(_FIELD.format(separator))
    if separator == " ":
        line = " ".join(line.split())
    fields, start = [], 0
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
    complete = set(_COLUMNS.lower().split(", ")) <= set(columns)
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
    return Component(
        row.get("name", ""),
        _angle(row["ra"], "Ra"),
        _angle(row["dec"], "Dec"),
        parse_number(row["i"], "I"),
        (major * ARCSEC, minor * ARCSEC, math.radians(angle)) if kind == "GAUSSIAN" else (0.0, 0.0, 0.0),
        [parse_number(term, "SpectralIndex") for term in terms.split(",")] if terms else [],
        _boolean(row, "logarithmicsi", True),
        reference,
    ).checked()


def _boolean(row: dict[str, str], column: str, default: bool) -> bool:
    value = _BOOLEANS.get(row[column].lower()) if column in row else default
    if value is None:
        raise InputError(f"{column} is {row[column][:40]!r}; give true or false")
    return value


def _angle(text: str, name: str) -> float:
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
