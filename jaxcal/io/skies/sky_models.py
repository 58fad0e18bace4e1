"""Read sky models of any supported format, and add them together."""

import glob
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.combining import add_skies
from jaxcal.io.skies import list_reader, tigger
from jaxcal.io.skies.components import gather
from jaxcal.io.text import read_bytes, read_text

# What follows WSClean's -name in its model images of Stokes I: those of the bands, or else the only one.
_WSCLEAN = (r"-\d{4}(-I)?-model\.fits(\.gz)?", r"(-MFS)?(-I)?-model\.fits(\.gz)?")


def read_sky(path: str | Path | Iterable[str | Path]) -> Sky:
    """Read FITS images or cubes, WSClean or DP3 source lists, or Tigger text. The content decides, not the name.

    `path` is a file, a pattern such as "run-*-model.fits", the `-name` of a WSClean run, or several of these.
    Images of one sky at several frequencies become one with spectral indices; all else is added together.
    """
    given = [path] if isinstance(path, str | os.PathLike) else path
    paths = list({os.path.realpath(file): file for item in given for file in _files(os.fspath(item))}.values())
    if not paths:
        raise InputError("no sky model is named; give the path of at least one")
    images = [file for file in paths if read_bytes(file, 9) == b"SIMPLE  ="]
    skies = [_read_list(file) for file in paths if file not in images]
    if images:
        from jaxcal.io.skies.image_sets import read_images  # astropy is slow to import

        skies += read_images(images)
    return add_skies(skies)


def _files(name: str) -> list[Path]:
    """The files that a name stands for. One that stands for none is left for the reader to refuse."""
    try:
        is_table = Path(name, "table.dat").exists()
        is_file = Path(name).exists() and not Path(name).is_dir()
    except OSError:
        return [Path(name)]
    if is_table:
        raise InputError(f"{name} is a CASA table; if it is a model image, convert it with CASA's exportfits")
    if not is_file and Path(name, "solution.h5").is_file():
        raise InputError(f"{name} holds an earlier solve; give it with --start, or give its model.fits")
    if not is_file:
        endings = [found[len(name) :] for found in sorted(glob.glob(f"{glob.escape(name)}-*"))]  # noqa: PTH207
        for pattern in _WSCLEAN:
            if found := [Path(name + ending) for ending in endings if re.fullmatch(pattern, ending)]:
                return found
        if found := [Path(file) for file in sorted(glob.glob(name))]:  # noqa: PTH207
            return found
        if others := [ending for ending in endings if re.search(r"-model\.fits(\.gz)?$", ending)]:
            raise InputError(f"{name} has no model of Stokes I, only such as {name}{others[0]}; image with -pol i")
    return [Path(name)]


def _read_list(path: Path) -> Sky:
    text = unicodedata.normalize("NFC", read_text(path))  # macOS may store an accent apart from its letter
    text = re.sub(r"(?i)\Asep=.$", "", text, flags=re.MULTILINE)  # Excel's note of the separator
    if text.lstrip()[:20].lower().startswith(("<html", "<!doctype")):
        raise InputError(f"{path} is HTML; if it is a Tigger model, export it as text with tigger-convert")
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    has_format = any(list_reader.header_text(line) is not None for _, line in lines)
    components = (list_reader if has_format else tigger).parse(lines, path)
    if not components:
        raise InputError(f"{path} holds no sources; give a FITS image or a list with at least one source")
    return Sky(sources=gather(components))
