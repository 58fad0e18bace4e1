"""Any FITS image as a picture for the simulator, whatever its units and coordinates."""

import warnings
import zlib
from pathlib import Path

import numpy as np
from astropy.io import fits
from jaxtyping import Float

from jaxcal.errors import InputError
from jaxcal.io.text import read_bytes
from jaxcal.options import MAX_SIZE


def read_template(path: str | Path) -> Float[np.ndarray, "y x"]:
    """The first plane of the first image in a file, as stored, with 0 for values that are not finite."""
    read_bytes(path, 1)
    try:
        with warnings.catch_warnings(action="ignore"), Path(path).open("rb") as stream:
            images = (hdu for hdu in fits.open(stream, memmap=False) if hdu.is_image)
            plane = next((_first_plane(hdu) for hdu in images if sum(n > 1 for n in hdu.shape) >= 2), None)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError):
        raise InputError(f"{path} is cut short or is not FITS; give a complete FITS image") from None
    if plane is None:
        raise InputError(f"{path} holds no image; give a FITS file with two axes or more")
    return np.nan_to_num(plane, posinf=0, neginf=0)


def _first_plane(hdu: fits.ImageHDU) -> np.ndarray:
    axes = [axis for axis, length in enumerate(hdu.shape) if length > 1][-2:]
    if max(hdu.shape[axis] for axis in axes) > MAX_SIZE:
        raise InputError(f"its image is over {MAX_SIZE} pixels a side; crop it")
    return np.array(hdu.section[tuple(slice(None) if axis in axes else 0 for axis in range(len(hdu.shape)))], float)
