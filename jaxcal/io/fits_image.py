"""FITS images: sky models in, results out."""

import re
import warnings
import zlib
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from jaxtyping import Float

from jaxcal.data.grid import Grid
from jaxcal.data.result import Beam
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.io import fits_wcs
from jaxcal.options import MAX_SIZE

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6}
_PER_PIXEL = re.compile(r"(m|milli|u|micro)?(?:jy|janskys?)(?:(?:/|per)pix(?:els?)?|[.*]?pix(?:el)?[*^(]*-1\)?)?")


def read_image(path: str | Path) -> Sky:
    """The Stokes I plane of the first image in a FITS file, in Jy/pixel, with blanks as 0."""
    try:
        # Old files break the standard in cards that do not matter here; those that do are checked.
        with (
            warnings.catch_warnings(action="ignore", category=AstropyWarning),
            Path(path).open("rb") as stream,
            fits.open(stream, memmap=False) as hdus,
        ):
            for hdu in hdus:
                if hdu.is_image and not isinstance(hdu, fits.GroupsHDU) and len(hdu.shape) >= 2:
                    return _read_plane(hdu, hdus[0].header)
            raise InputError("it holds no image; give a FITS image or a text source list")
    except InputError as error:
        raise InputError(f"{path} cannot be the sky model: {error}") from None
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError) as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path} is damaged or is not FITS ({cause}); copy or make it again") from None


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
    if pixels.shape not in (grid.shape, (1, *grid.shape), (4, *grid.shape)):
        raise InputError(f"the image has shape {pixels.shape}; give one or four planes of the grid's, {grid.shape}")
    header = fits_wcs.sky_header(grid, frequency, bandwidth)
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


def _read_plane(hdu: fits.ImageHDU, primary: fits.Header) -> Sky:
    header = hdu.header.copy()
    for key in ("BUNIT", "RADESYS", "EQUINOX"):  # an extension may leave these to the primary header
        if key in primary:
            header.setdefault(key, primary[key])
    ra, dec, steps, grid = fits_wcs.read_sky_axes(header)
    if max(grid.shape) > MAX_SIZE:
        raise InputError(f"it is {grid.shape[1]} × {grid.shape[0]} pixels; crop it to {MAX_SIZE} a side")
    jansky = _jansky_per_unit(str(header.get("BUNIT") or ""))
    index = [slice(None) if axis in (ra, dec) else _plane_index(header, axis) for axis in range(header["NAXIS"], 0, -1)]
    shape = [header[f"NAXIS{axis}"] for axis in sorted((ra, dec), reverse=True)]
    plane = hdu.section[tuple(index)].reshape(shape)  # a section may keep an axis of length 1
    plane = (plane if ra < dec else plane.T)[:: steps[0], :: steps[1]]
    image = np.array(plane, dtype=float, order="C")
    if np.isinf(image).any():
        raise InputError("some of its pixels are infinite; set them to 0 or NaN")
    image[np.isnan(image)] = 0
    image *= jansky
    return Sky(image=image, grid=grid, frequency=fits_wcs.read_frequency(header))


def _plane_index(header: fits.Header, axis: int) -> int:
    """The plane to read along an axis that is not on the sky."""
    if axis == fits_wcs.find_axis(header, "STOKES"):
        codes = fits_wcs.axis_values(header, axis).round()
        if 1 not in codes:
            raise InputError(f"it has no Stokes I plane (its first code is {codes[0]:g}); image Stokes I")
        return int(np.argmax(codes == 1))
    if (length := header[f"NAXIS{axis}"]) != 1:
        name = header.get(f"CTYPE{axis}") or f"axis {axis}"
        raise InputError(f"it is a cube with {length} planes along {name}; give one plane or their mean")
    return 0


def _jansky_per_unit(unit: str) -> float:
    spelling = "".join(unit.lower().split())
    if "beam" in spelling or "/bm" in spelling:
        raise InputError(
            f"it is in {unit}, so it is blurred by a beam and its pixels do not add up to the flux; "
            "give the deconvolved model in Jy/pixel, such as WSClean's *-model.fits"
        )
    if not spelling:
        raise InputError("it has no BUNIT, so its unit is unknown; add BUNIT = 'Jy/pixel' if that is true")
    match = _PER_PIXEL.fullmatch(spelling)
    # MJy is a megajansky, and MJY could be either that or a millijansky.
    if match is None or (match[1] == "m" and unit.lstrip().startswith("M")):
        raise InputError(f"its unit is {unit!r}; convert it to Jy/pixel or mJy/pixel")
    return _PREFIXES[match[1] or ""]
