"""Write FITS images."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.data.grid import Grid
from jaxcal.data.result import Beam
from jaxcal.errors import InputError


def write_image(
    path: Path,
    pixels: Float[np.ndarray, "*stokes y x"],
    grid: Grid,
    *,
    frequency: float,
    bandwidth: float,
    unit: str,
    beam: Beam | None = None,
    telescope: str | None = None,
    specsys: str | None = None,
    start: float | None = None,
) -> None:
    """Write an image with four axes, from one plane of Stokes I or from four of I, Q, U and V.

    Args:
        frequency, bandwidth: Hz.
        specsys: The frame of `frequency`, as FITS names it. The default is TOPOCENT.
        start: The first time of the observation, in MJD seconds (UTC).
    """
    from astropy.io import fits  # slow, and not needed before a solve ends

    if pixels.shape not in (grid.shape, (1, *grid.shape), (4, *grid.shape)):
        raise InputError(f"the image has shape {pixels.shape}; give one or four planes of the grid's, {grid.shape}")
    header = fits.Header(_axes(grid, frequency, bandwidth))
    header.update(BUNIT=unit, ORIGIN="jaxcal", SPECSYS=specsys or "TOPOCENT")
    if beam is not None:
        header.update(zip(("BMAJ", "BMIN", "BPA"), np.degrees(beam), strict=True))
    if telescope:
        header["TELESCOP"] = re.sub(r"[^ -~]", "?", telescope)[:68]  # a card holds printable ASCII
    if start is not None:
        date = datetime(1858, 11, 17) + timedelta(seconds=float(start))
        header.update({"DATE-OBS": date.isoformat(timespec="milliseconds"), "MJD-OBS": start / 86400, "TIMESYS": "UTC"})
    # A copy in FITS byte order: astropy would swap the caller's array in place while other threads read it.
    stored = np.array(pixels, dtype=pixels.dtype.newbyteorder(">"))
    fits.PrimaryHDU(stored.reshape(-1, 1, *grid.shape), header).writeto(path, overwrite=True)


def _axes(grid: Grid, frequency: float, bandwidth: float) -> dict[str, Any]:
    """The four axes that radio software expects: right ascension, declination, frequency and Stokes."""
    y0, x0 = grid.reference_pixel
    ra, dec = np.degrees(grid.centre)
    cell = np.degrees(grid.cell)
    header: dict[str, Any] = {}
    axes = [
        ("RA---SIN", x0 + 1, ra % 360, -cell, "deg"),
        ("DEC--SIN", y0 + 1, dec, cell, "deg"),
        ("FREQ", 1.0, frequency, bandwidth, "Hz"),
        ("STOKES", 1.0, 1.0, 1.0, ""),
    ]
    for number, values in enumerate(axes, start=1):
        for key, value in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"), values, strict=True):
            header[f"{key}{number}"] = value
    header.update(RADESYS="FK5", EQUINOX=2000.0, LONPOLE=180.0)
    return header
