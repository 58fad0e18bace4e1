"""Where extended emission may lie: a FITS image, DS9 regions or an array, as a choice of the grid's pixels."""

import os
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.imaging.default_grid import format_rounded
from jaxcal.io.skies import fits_wcs
from jaxcal.io.skies.fits_model import first_image
from jaxcal.io.text import read_bytes
from jaxcal.options import MAX_SIZE

_STRIP = 1 << 20  # pixels whose directions are worked out at once


def read_mask(mask: Any, grid: Grid) -> Bool[np.ndarray, "y x"]:
    """Whether the centre of each pixel is in the mask. A file's content decides its format, not its name."""
    if not isinstance(mask, str | os.PathLike):
        return _of_array(np.asarray(mask), grid)
    path = Path(mask)
    if os.path.isfile(path / "table.dat"):  # noqa: PTH113 (Path's raises on a name that is too long)
        raise InputError(f"{path} is a CASA table; if it is a mask, convert it with CASA's exportfits")
    if read_bytes(path, 9) == b"SIMPLE  =":
        allowed = _of_fits(path, grid)
    else:
        from jaxcal.io.skies.ds9 import read_regions  # the library is slow to import

        allowed = read_regions(path, grid)
    if not allowed.any():
        ra, dec = np.degrees(grid.radec(grid.shape[0] // 2, grid.shape[1] // 2))
        raise InputError(
            f"the mask {path} covers no pixel of the image, which is {format_rounded(max(grid.shape) * grid.cell)} "
            f"wide about RA {ra:.5f}deg Dec {dec:+.5f}deg; check its coordinates, the field and --size"
        )
    return allowed


def _of_array(mask: np.ndarray, grid: Grid) -> Bool[np.ndarray, "y x"]:
    if mask.dtype != bool:
        raise InputError(f"the mask holds {mask.dtype.name}; give a path, or a boolean array such as image > 0")
    if mask.shape != grid.shape:
        raise InputError(f"the mask has shape {mask.shape} and the image {grid.shape}; give a size that matches it")
    if not mask.any():
        raise InputError("the mask is empty; set it to True where extended emission may lie, or leave it out")
    return mask.copy()


def _of_fits(path: Path, grid: Grid) -> Bool[np.ndarray, "y x"]:
    """Each of the grid's pixels takes the nearest of the file's."""
    with first_image(path, "the mask") as (hdu, header):
        axes = fits_wcs.read_sky_axes(header)
        if max(axes.shape) > 2 * MAX_SIZE:
            raise InputError(f"it is {axes.shape[1]} × {axes.shape[0]} pixels; crop it to {2 * MAX_SIZE} a side")
        stored = _in_any_plane(hdu, axes)
        allowed = np.zeros(grid.shape, bool)
        for rows in np.array_split(np.arange(grid.shape[0]), -(-grid.size // _STRIP)):
            ra, dec = grid.radec(rows[:, None], np.arange(grid.shape[1]))
            y, x = np.floor(np.add(fits_wcs.pixels(header, axes, ra, dec), 0.5))
            within = (y >= 0) & (y < axes.shape[0]) & (x >= 0) & (x < axes.shape[1])
            allowed[rows[0] : rows[-1] + 1][within] = stored[y[within].astype(int), x[within].astype(int)]
    return allowed


def _in_any_plane(hdu: Any, axes: fits_wcs.SkyAxes) -> Bool[np.ndarray, "y x"]:
    """Whether each pixel is above 0 in some channel or Stokes parameter. Blanks are not."""
    choices = [
        [slice(None)] if len(hdu.shape) - place in (axes.ra, axes.dec) else range(length)
        for place, length in enumerate(hdu.shape)
    ]
    lit = np.zeros(axes.shape, bool)
    for index in product(*choices):
        plane = axes.oriented(hdu.section[index])
        if (plane < 0).any():
            raise InputError("it has negative pixels, as an image has; set it to 1 on the emission and 0 elsewhere")
        lit |= plane > 0
    if not lit.any():
        raise InputError("every pixel is 0 or blank; set it to 1 where extended emission may lie, or leave it out")
    return lit
