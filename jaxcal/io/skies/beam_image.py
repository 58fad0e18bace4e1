"""Read a primary beam's power from a FITS image or cube."""

import math
import warnings
import zlib
from pathlib import Path

import numpy as np
from astropy import units, wcs
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from jaxcal.errors import InputError

_FEED_PLANES = ((-5, -6), (-1, -2), (1,))  # the STOKES codes of XX and YY, RR and LL, or I
_MOST_VALUES = 2**27  # half a gigabyte in single precision, of which reading makes three copies
_PEAK = (0.01, 2.0)  # a beam's peak is 1, or somewhat less for dipoles that look away from the zenith


def read_beam_image(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The power (plane, feed, y, x), the l of each column, the m of each row, and each plane's frequency in Hz."""
    try:
        with warnings.catch_warnings(action="ignore", category=AstropyWarning), path.open("rb") as stream:
            _check_size(path)
            data, header = fits.getdata(stream, header=True, memmap=False)
            if data.ndim < 2 or data.dtype.kind not in "fiu":
                raise InputError("it holds no image; give an image of the beam's power")
            return _read(header, data)
    except InputError as error:
        raise InputError(f"{path} cannot be the beam: {error}") from None
    except (OSError, EOFError, ValueError, TypeError, LookupError, zlib.error, fits.VerifyError) as error:
        reason = " ".join(str(error).split())[:100]
        raise InputError(f"the beam {path} is not a sound FITS image ({reason}); copy or make it again") from None


def _check_size(path: Path) -> None:
    """From the header of the HDU that will be read, before any pixel is."""
    with path.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
        header = hdus[0].header if hdus[0].header.get("NAXIS") else hdus[1].header
        shape = [int(header.get(f"NAXIS{axis + 1}", 1)) for axis in range(min(header.get("NAXIS", 0), 999))]
    if math.prod(shape) > _MOST_VALUES:
        raise InputError(
            f"it is {' × '.join(map(str, shape))} pixels, and the limit is {_MOST_VALUES:,} in all; a beam is smooth, "
            "so keep fewer planes, or regrid it to a few hundred pixels a side"
        )


def _read(header: fits.Header, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    kinds = [str(header.get(f"CTYPE{axis}", "")).strip().upper().split("-")[0] for axis in range(1, 10)]
    if tuple(kinds[:2]) not in (("RA", "DEC"), ("L", "M"), ("X", "Y")) or min(data.shape[-2:]) < 2:
        raise InputError(f"its first axes are {kinds[0]!r} and {kinds[1]!r}; give RA and DEC, L and M, or X and Y")
    if not all(f"CRPIX{axis}" in header and {f"CDELT{axis}", f"CD{axis}_{axis}"} & set(header) for axis in (1, 2)):
        raise InputError("its centre or its pixel size is not given; add CRPIX and CDELT for both axes")
    matrix = wcs.WCS(header, naxis=2).pixel_scale_matrix
    if abs(matrix[0, 1]) + abs(matrix[1, 0]) > 1e-6 * abs(matrix[0, 0]):
        raise InputError("its axes are rotated; regrid it with the top of the dish upwards")
    l, m = (_values(header, axis, "deg", "rad", is_offset=kinds[0] == "RA") for axis in (1, 2))

    others = {kind: axis for axis, kind in enumerate(kinds, start=1) if kind in ("FREQ", "STOKES")}
    frequency = np.array([header.get("FREQ") or header.get("RESTFRQ") or 0], float)
    if "FREQ" in others:
        frequency = _values(header, others["FREQ"], "Hz", "Hz")
    if not (frequency > 0).all():
        raise InputError("it has no frequency to scale it from; add a FREQ axis, or a card FREQ in Hz")
    codes = _values(header, others["STOKES"], "", "").round().tolist() if "STOKES" in others else [1]
    feeds = next((planes for planes in _FEED_PLANES if set(planes) <= set(codes)), None)
    if feeds is None:
        raise InputError("it has no plane of Stokes I, nor of both parallel hands; give the beam in I")
    if data.size != len(frequency) * len(codes) * len(m) * len(l):
        raise InputError("it has planes along an axis other than FREQ and STOKES; give one of them, or their mean")
    if others.get("FREQ", 9) > others.get("STOKES", 0):
        cube = data.reshape(len(frequency), len(codes), len(m), len(l))
    else:
        cube = data.reshape(len(codes), len(frequency), len(m), len(l)).swapaxes(0, 1)
    power = np.nan_to_num(cube[:, [codes.index(code) for code in feeds]].astype(np.float32), posinf=np.inf)
    peaks = power.max(axis=(2, 3)).min(axis=1)
    if not _PEAK[0] < power.max() < _PEAK[1] or not (peaks > 0).any():
        raise InputError(f"its peak is {power.max():g}; give the power, with a peak of 1")
    if power.min() < -_PEAK[0] * power.max():
        raise InputError("it has negative lobes, as a voltage pattern does; give the power, which is its square")
    planes = [plane for plane in np.argsort(frequency) if peaks[plane] > 0]  # a flagged channel's plane is blank
    return power[planes].clip(0), l, m, frequency[planes]


def _values(header: fits.Header, axis: int, usual: str, wanted: str, is_offset: bool = False) -> np.ndarray:
    """Coordinates along a linear axis in the `wanted` unit; with `is_offset`, from its reference pixel."""
    step = header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 1.0) * header.get(f"PC{axis}_{axis}", 1.0))
    pixels = np.arange(header.get(f"NAXIS{axis}", 1)) + 1 - header.get(f"CRPIX{axis}", 1.0)
    unit = str(header.get(f"CUNIT{axis}", "")).strip() or usual
    unit = unit.lower().replace("degrees", "deg").replace("mhz", "MHz").replace("ghz", "GHz").replace("hz", "Hz")
    if step == 0 and len(pixels) > 1:
        raise InputError(f"its axis {axis} has a step of 0; correct CDELT{axis}")
    origin = 0.0 if is_offset else header.get(f"CRVAL{axis}", 0.0)
    return (origin + step * pixels) * (units.Unit(unit).to(wanted) if wanted else 1)
