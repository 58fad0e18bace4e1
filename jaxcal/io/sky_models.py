"""Read a sky model of any supported format."""

from pathlib import Path

from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.io import source_list, tigger
from jaxcal.io.components import gather
from jaxcal.io.text import read_bytes, read_text

_FITS_OR_GZIP = (b"SIMPLE  =", b"\x1f\x8b")


def read_sky(path: str | Path) -> Sky:
    """Read a FITS image, a WSClean or DP3 source list, or Tigger text. The content decides, not the name."""
    if read_bytes(path, 9).startswith(_FITS_OR_GZIP):
        from jaxcal.io.fits_image import read_image

        return read_image(path)
    text = read_text(path)
    if text.lstrip()[:20].lower().startswith(("<html", "<!doctype")):
        raise InputError(f"{path} is HTML; if it is a Tigger model, export it as text with tigger-convert")
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    has_format = any(source_list.header_text(line) is not None for _, line in lines)
    components = (source_list if has_format else tigger).parse(lines, path)
    if not components:
        raise InputError(f"{path} holds no sources; give a FITS image or a list with at least one source")
    return Sky(sources=gather(components))
