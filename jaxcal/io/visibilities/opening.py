"""Open Measurement Sets and UVFITS files as visibilities."""

import logging
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxcal.data.observation import Observation, VisibilitySource
from jaxcal.errors import InputError
from jaxcal.io.visibilities.file_source import FileSource
from jaxcal.io.visibilities.row_index import RowIndex
from jaxcal.io.visibilities.selection import Selection
from jaxcal.io.visibilities.visibility_file import VisibilityFile
from jaxcal.runtime import messages

log = logging.getLogger(__name__)
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_ARCHIVE_MARKS = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04")


def open_visibilities(paths: Paths, **selection: Any) -> VisibilitySource:
    """One or more files as a source that reads a few times at once. The keywords are those of `Selection`."""
    chosen = Selection(**selection)
    with messages.collecting() as warnings:
        source = FileSource([RowIndex(file) for file in open_files(paths, chosen)], chosen)
        source.require_usable()
    source.layout = replace(source.layout, warnings=tuple(warnings))
    for file in (part.file for part in source.parts if part.file.weight_name.startswith("SIGMA")):
        log.info("The weights of %s describe CORRECTED_DATA, so DATA is weighted by %s.", file.path, file.weight_name)
    return source


def read_visibilities(paths: Paths, **selection: Any) -> Observation:
    """One or more files in memory. The keywords are those of `Selection`."""
    with messages.collecting() as warnings:
        source = open_visibilities(paths, **selection)
        observation = source.read(0, len(source.layout.time))
    return replace(observation, layout=replace(observation.layout, warnings=tuple(warnings)))


def open_files(paths: Paths, selection: Selection) -> list[VisibilityFile]:
    """The metadata of each file, whose format is told from its content."""
    listed = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not listed:
        raise InputError("no visibilities are given; name a Measurement Set or a UVFITS file")
    if len({path.resolve() for path in listed}) < len(listed):
        raise InputError("a file is given twice, which would double its weight; name each file once")
    return [_open_file(path, selection) for path in listed]


def _open_file(path: Path, selection: Selection) -> VisibilityFile:
    start = b""
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist; give the path of a Measurement Set or a UVFITS file")
        is_table = (path / "table.dat").is_file()
        if path.is_file():
            with path.open("rb") as stream:
                start = stream.read(4096)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its permissions") from None
    # Each format's library is slow to import, so only the one that is needed is loaded.
    if is_table:
        from jaxcal.io.visibilities.ms import MeasurementSet

        if selection.aips_calibration is not None:
            raise InputError(f"{path} is a Measurement Set, which has no AIPS tables; leave out --aips-calibration")
        return MeasurementSet(path, selection.data_column)
    unpacked = b""
    with suppress(zlib.error):
        unpacked = zlib.decompressobj(wbits=31).decompress(start, 80)  # 31 asks for gzip's header
    if (unpacked or start).startswith(b"SIMPLE  ="):
        from jaxcal.io.visibilities.uvfits import Uvfits

        return Uvfits(path, selection.data_column, bool(unpacked), selection.aips_calibration)
    if start.startswith(_ARCHIVE_MARKS) or start[257:262] == b"ustar":
        raise InputError(f"{path} is compressed or an archive; unpack it first")
    raise InputError(f"{path} is neither a Measurement Set nor UVFITS; give a file in one of those formats")
