"""Read a sky model of any supported format."""

from pathlib import Path

from jaxcal.io.text import read_bytes
from jaxcal.sky import Sky


def read_sky(path: str | Path) -> Sky:
    """Read a FITS image, whatever its name."""
    from jaxcal.io.fits_image import read_image

    read_bytes(path, 1)
    return read_image(path)
