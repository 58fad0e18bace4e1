"""A FITS image or cube as planes of Stokes I in Jy/pixel."""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from jaxtyping import Float

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.io.skies import fits_wcs
from jaxcal.options import MAX_SIZE

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6}
_PER_PIXEL = re.compile(r"(m|milli|u|micro)?(?:jy|janskys?)(?:(?:/|per)pix(?:els?)?|[.*]?pix(?:el)?[*^(]*-1\)?)?")
_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO")


@dataclass(frozen=True, eq=False)
class ModelFile:
    """The first image in a FITS file. Its pixels are read only when they are asked for.

    Attributes:
        indices: Those of each plane in the stored array.
        frequency: Of each plane, in Hz, if the header gives it.
        bandwidth: Of a plane, in Hz; 0 if unknown.
    """

    path: Path
    header: fits.Header
    axes: fits_wcs.SkyAxes
    indices: list[tuple[int | slice, ...]]
    frequency: Float[np.ndarray, " plane"] | None
    bandwidth: float
    jansky: float

    @staticmethod
    def open(path: Path) -> "ModelFile":
        """Read and check the header."""
        with first_image(path) as (_, header):
            axes = fits_wcs.read_sky_axes(header)
            if max(axes.shape) > MAX_SIZE:
                raise InputError(f"it is {axes.shape[1]} × {axes.shape[0]} pixels; crop it to {MAX_SIZE} a side")
            jansky = _jansky_per_unit(str(header.get("BUNIT") or ""))
            return ModelFile(path, header, axes, _indices(header, axes), *fits_wcs.read_frequencies(header), jansky)

    @property
    def grid(self) -> Grid | None:
        """The grid of the planes, if their pixels form one."""
        return self.axes.grid

    def planes(self) -> Iterator[Float[np.ndarray, "y x"]]:
        """Each plane in turn, with blanks as 0."""
        with first_image(self.path) as (hdu, _):
            for index in self.indices:
                image = np.array(self.axes.oriented(hdu.section[index]), dtype=float, order="C")
                if np.isinf(image).any():
                    raise InputError("some of its pixels are infinite; set them to 0 or NaN")
                image[np.isnan(image)] = 0
                image *= self.jansky
                yield image

    def radec(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """J2000 radians of pixels of the planes; NaN for those that lie off the sky."""
        return fits_wcs.directions(self.header, self.axes, y, x)


@contextmanager
def first_image(path: Path, role: str = "the sky model") -> Iterator[tuple[fits.ImageHDU, fits.Header]]:
    """The HDU and a corrected copy of its header. Any failure in the block becomes one line that names the file."""
    try:
        # Old files break the standard in cards that do not matter here; those that do are checked.
        with (
            warnings.catch_warnings(action="ignore", category=AstropyWarning),
            path.open("rb") as stream,
            fits.open(stream, memmap=False) as hdus,
        ):
            images = (hdu for hdu in hdus if hdu.is_image and not isinstance(hdu, fits.GroupsHDU))
            hdu = next((hdu for hdu in images if len(hdu.shape) >= 2), None)
            if hdu is None:
                raise InputError("it holds no image; give a FITS image or a text source list")
            header = hdu.header.copy()
            for key in ("BUNIT", "RADESYS", "EQUINOX"):  # an extension may leave these to the primary header
                if key in hdus[0].header:
                    header.setdefault(key, hdus[0].header[key])
            _correct(header, path.name)
            yield hdu, header
    except InputError as error:
        raise InputError(f"{path} cannot be {role}: {error}") from None
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError) as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path} is damaged or is not FITS ({cause}); copy or make it again") from None


def _correct(header: fits.Header, name: str) -> None:
    """Make a header say what the program that wrote it meant."""
    origin = str(header.get("ORIGIN"))
    if "WSCVERSI" in header or "WSImager" in origin:
        header.setdefault("LONPOLE", 180.0)  # at the pole, the standard's default is 0
        if header.get("BUNIT") == "JY/BEAM" and re.search(r"-model(-pb)?\.fits(\.gz)?$", name):
            header["BUNIT"] = "JY/PIXEL"  # its MFS models carry the wrong label
    elif origin.lower().startswith("casa") and not header.get("BUNIT") and re.search(r"[._-]model\b", name):
        header["BUNIT"] = "JY/PIXEL"  # CASA may leave a model's unit blank


def _indices(header: fits.Header, axes: fits_wcs.SkyAxes) -> list[tuple[int | slice, ...]]:
    spectral = fits_wcs.find_axis(header, "FREQ") or fits_wcs.find_axis(header, *_VELOCITIES)
    choices: list[list[int | slice]] = []
    for axis in range(header["NAXIS"], 0, -1):
        length = header[f"NAXIS{axis}"]
        if axis in (axes.ra, axes.dec):
            choices.append([slice(None)])
        elif axis == fits_wcs.find_axis(header, "STOKES"):
            choices.append([_stokes_i(header, axis)])
        elif length == 1 or (length and axis == spectral):
            choices.append(list(range(length)))
        else:
            name = header.get(f"CTYPE{axis}") or f"axis {axis}"
            raise InputError(f"it is a cube with {length} planes along {name}; give one plane or their mean")
    return list(product(*choices))


def _stokes_i(header: fits.Header, axis: int) -> int:
    codes = fits_wcs.axis_values(header, axis).round()
    if 1 not in codes:
        raise InputError(f"it has no Stokes I plane (its first code is {codes[0]:g}); image Stokes I")
    return int(np.argmax(codes == 1))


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
