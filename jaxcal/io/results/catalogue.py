"""A `Catalogue` as a FITS table. docs/outputs.md lists the columns."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcal.data.catalogue import Catalogue
from jaxcal.data.grid import Direction
from jaxcal.data.position_angles import image_north
from jaxcal.data.sky import Sources
from jaxcal.io.skies.components import ARCSEC

VERSION = 1
LOWEST_BEAM = 0.05  # of the peak; further out, a beam's model is too uncertain to divide by
_BLOCK = 2880  # bytes, to which FITS pads each part

_Column = tuple[str, str, np.ndarray]  # name, unit, values


def write_catalogue(path: Path, catalogue: Catalogue, centre: Direction) -> None:
    """One row a component, in an extension named CATALOGUE. `centre` is that of the image that was solved."""
    from astropy.io import fits  # slow, and not needed before a solve ends

    catalogue = replace(catalogue, sources=_on_sky(catalogue.sources, centre))
    # FITS text is printable ASCII, so anything else is spelled as Python would escape it.
    names = np.array([name.encode("unicode_escape") for name in catalogue.sources.names], bytes)
    columns = [("name", f"{names.itemsize}A", "", names), ("known", "L", "", np.where(catalogue.known, b"T", b"F"))]
    for name, unit, values in [*_intensity(catalogue), *_polarisation(catalogue), *_corrected(catalogue)]:
        columns.append((name, "D", unit, np.asarray(values, ">f8")))
    # Laid out here, since astropy's table writer takes longer to import than all the images take to write.
    rows = np.rec.fromarrays([values for *_, values in columns])
    header = fits.Header({"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows.itemsize})
    header.update(NAXIS2=len(rows), PCOUNT=0, GCOUNT=1, TFIELDS=len(columns))
    for number, (name, form, unit, _) in enumerate(columns, start=1):
        header.update({f"TTYPE{number}": name, f"TFORM{number}": form} | ({f"TUNIT{number}": unit} if unit else {}))
    header.update(EXTNAME="CATALOGUE", ORIGIN="jaxcal", VERSION=VERSION, RADESYS="FK5", EQUINOX=2000.0)
    header["NORTH"] = "SOURCE", "where the north of position angles is taken"
    headers = fits.PrimaryHDU().header.tostring() + header.tostring()
    path.write_bytes(headers.encode("ascii") + rows.tobytes() + bytes(-rows.nbytes % _BLOCK))


def usable_beam(power: np.ndarray) -> np.ndarray:
    """The primary beam to divide by: NaN where it is very low."""
    return np.where(power >= LOWEST_BEAM, power, np.nan)


def _on_sky(sources: Sources, centre: Direction) -> Sources:
    """With shapes, Q and U that count from north at each source, and not from the image's."""
    sources = sources.with_absolute_shapes(centre)
    if sources.polarisation is None:
        return sources
    q, u, v = sources.polarisation.T
    linear = (q + 1j * u) * np.exp(2j * image_north(sources.ra, sources.dec, centre))
    return replace(sources, polarisation=np.c_[linear.real, linear.imag, v])


def _intensity(catalogue: Catalogue) -> Iterator[_Column]:
    sources = catalogue.sources
    spectrum, spectrum_error = (_two_terms(terms) for terms in (sources.spectrum, catalogue.spectrum_error))
    for name, unit, values, errors in [
        ("ra", "deg", np.degrees(sources.ra) % 360, np.degrees(catalogue.position_error[:, 0])),
        ("dec", "deg", np.degrees(sources.dec), np.degrees(catalogue.position_error[:, 1])),
        ("flux", "Jy", sources.flux, catalogue.flux_error),
        ("major", "arcsec", sources.shape[:, 0] / ARCSEC, catalogue.shape_error[:, 0] / ARCSEC),
        ("minor", "arcsec", sources.shape[:, 1] / ARCSEC, catalogue.shape_error[:, 1] / ARCSEC),
        ("angle", "deg", np.degrees(sources.shape[:, 2]) % 180, np.degrees(catalogue.shape_error[:, 2])),
        ("spectral_index", "", spectrum[:, 0], spectrum_error[:, 0]),
        ("curvature", "", spectrum[:, 1], spectrum_error[:, 1]),
    ]:
        yield name, unit, values
        yield f"{name}_error", unit, errors
    yield "frequency", "Hz", sources.reference_frequency


def _two_terms(terms: np.ndarray) -> np.ndarray:
    return np.pad(terms, [(0, 0), (0, 2)])[:, :2]


def _polarisation(catalogue: Catalogue) -> Iterator[_Column]:
    sources = catalogue.sources
    if sources.polarisation is not None:
        q, u, v = sources.flux * sources.polarisation.T
        linear = np.hypot(q, u)
        yield from [("q", "Jy", q), ("u", "Jy", u), ("v", "Jy", v), ("polarised_flux", "Jy", linear)]
        yield "polarisation_angle", "deg", np.where(linear > 0, np.degrees(np.arctan2(u, q)) / 2, np.nan)
    if sources.rotation_measure is not None:
        yield "rotation_measure", "rad m-2", sources.rotation_measure


def _corrected(catalogue: Catalogue) -> Iterator[_Column]:
    if catalogue.beam is None:
        return
    power = usable_beam(catalogue.beam)
    beam_index = catalogue.beam_index
    if catalogue.corrected:
        power, beam_index = np.where(np.isfinite(power), 1.0, np.nan), np.zeros(len(power))
    yield "beam", "", catalogue.beam
    yield "corrected_flux", "Jy", catalogue.sources.flux / power
    yield "corrected_flux_error", "Jy", catalogue.flux_error / power
    if beam_index is not None:
        # An index that was not fitted is 0, and taking the beam's from that would make one up.
        index, error = (_two_terms(terms)[:, 0] for terms in (catalogue.sources.spectrum, catalogue.spectrum_error))
        meaningful = np.isfinite(power) & ((index != 0) | (error != 0))
        yield "corrected_spectral_index", "", np.where(meaningful, index - beam_index, np.nan)
