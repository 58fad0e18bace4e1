"""Write a sky as a source list for WSClean and DP3."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Direction, Grid
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.data.sky import Sky, Sources
from jaxcal.imaging.combining import pixel_sources
from jaxcal.imaging.restoring import exact
from jaxcal.io.results.facets import Seeds, facet_names, facet_of
from jaxcal.io.skies.angles import format_position
from jaxcal.io.skies.components import ARCSEC, Component
from jaxcal.io.skies.list_reader import COLUMNS

_TRACE = 1e-30  # Jy of V; with none, DP3 6.6 takes a source that has a rotation measure to be unpolarised
_BAND = 0.55, 1.55  # of the reference frequency: the widest receivers span this
_POWERS = 7


def write_source_list(
    path: Path, sky: Sky, seeds: Seeds | None = None, grid: Grid | None = None, phase_centre: Direction | None = None
) -> None:
    """Write the sources and the non-zero pixels of `sky` in WSClean's columns, and DP3's for polarisation.

    With `seeds`, which are pixels of `grid`, each source is put in the patch of its facet. Other programs take a
    Gaussian's shape to lie on the plane at the data's `phase_centre`, which by default is the centre of the sky's grid.
    """
    sky = exact(sky)
    parts = [_about(sky.sources, sky.grid, phase_centre)] if sky.sources else []
    if sky.image is not None and sky.grid is not None:
        parts.append(pixel_sources(sky, sky.grid.radec))
    if sky.diffuse is not None:
        parts.append(_diffuse_sources(sky.diffuse))
    columns = COLUMNS
    rows = [row for part in parts for row in _rows(part)]
    if any(part.polarisation is not None and part.polarisation.any() for part in parts):
        turning = any(map(_turns, parts))  # WSClean refuses a rotation measure, so it is written only if needed
        columns += ", Q, U, V" + ", RotationMeasure, ReferenceWavelength" * turning
        more = (row for part in parts for row in _polarisation_rows(part, turning))
        rows = [f"{row},{polarisation}" for row, polarisation in zip(rows, more, strict=True)]
    lines = [f"{name},{row}" for name, row in zip(_plain_names(parts), rows, strict=True)]
    if seeds is not None and grid is not None:
        names = facet_names(len(seeds))
        places = list(map(format_position, *grid.radec(*seeds.T)))
        facets = [facet for part in parts for facet in facet_of(part, seeds, grid)]
        lines = [
            *(f",,{name},{place}" for name, place in zip(names, places, strict=True)),
            *(re.sub("^[^,]*,[^,]*", rf"\g<0>,{names[k]}", line) for k, line in zip(facets, lines, strict=True)),
            # DP3 refuses a direction of the H5parm that has no source.
            *(
                f"{names[k]}_empty,POINT,{names[k]},{places[k]},0,[0],true,1e9" + "," * (columns.count(",") - 7)
                for k in np.setdiff1d(range(len(seeds)), facets).astype(int)
            ),
        ]
        columns = columns.replace("Type", "Type, Patch")
    path.write_text("\n".join([f"Format = {columns}", *lines, ""]), encoding="utf-8")


def _about(sources: Sources, grid: Grid | None, phase_centre: Direction | None) -> Sources:
    """With their shapes on the plane at the phase centre. Those of a sky with no grid are there already."""
    centre = phase_centre or (grid.centre if grid else None)
    if centre is None:
        return sources
    if grid and grid.centre != centre:
        sources = sources.with_absolute_shapes(grid.centre)
    return replace(sources, shape=sources.shape_about(centre), absolute_shape=None)


def _diffuse_sources(diffuse: Diffuse) -> Sources:
    """A point for each pixel with flux. It keeps the fractional polarisation that it has at the reference frequency.

    A list cannot hold a sum of spectral terms, so that becomes a polynomial in ν which follows it across `_BAND`.
    """
    terms = np.asarray(diffuse.terms, float)
    points = pixel_sources(Sky(terms[0].any(axis=0) * 1.0, frequency=diffuse.frequency), diffuse.grid.radec)
    terms = terms[:, :, terms[0].any(axis=0)]
    flux = terms[0, 0]
    spectrum = np.full((len(points), 1), diffuse.index)
    if several := terms.shape[1] > 1:
        change = np.linspace(*_BAND, 8 * _POWERS) - 1
        powers = np.vander(change, _POWERS + 1, increasing=True)[:, 1:]
        spectra = diffuse.spectra(diffuse.frequency * (1 + change)) - diffuse.spectra(np.array([diffuse.frequency]))
        spectrum = (np.linalg.lstsq(powers, spectra)[0] @ terms[0]).T
    fractions = (terms[1:, 0] / np.where(flux == 0, np.inf, flux)).T if len(terms) > 1 else None
    return replace(
        points, flux=flux, spectrum=spectrum, logarithmic=np.full(len(points), not several), polarisation=fractions
    )


def _plain_names(parts: list[Sources]) -> list[str]:
    """Other readers know no quoting, and need distinct names."""
    taken: dict[str, None] = {}
    for number, given in enumerate(name for part in parts for name in part.names):
        name = re.sub(r"[^\w.+-]", "_", given)
        while not name or name in taken:
            name += f"_{number}"
        taken[name] = None
    return list(taken)


def _rows(s: Sources) -> Iterator[str]:
    columns = (s.ra, s.dec, s.flux, s.shape, s.spectrum, s.logarithmic, s.reference_frequency)
    for source in map(Component, s.names, *(np.asarray(column).tolist() for column in columns)):
        major, minor, angle = source.shape
        widths = f"{major / ARCSEC:.15g},{minor / ARCSEC:.15g},{math.degrees(angle):.15g}"
        kind, shape = ("GAUSSIAN", widths) if major or minor else ("POINT", ",,")
        spectrum = ",".join(f"{term:.15g}" for term in source.spectrum)
        yield (
            f"{kind},{format_position(source.ra, source.dec)},{source.flux:.15g},[{spectrum}],"
            f"{str(source.logarithmic).lower()},{source.reference_frequency:.15g},{shape}"
        )


def _turns(s: Sources) -> bool:
    """Whether Q or U changes with frequency. DP3 gives them the spectrum of I only if it finds a rotation measure."""
    if s.polarisation is None:
        return False
    changing = s.spectrum.any(axis=1) | (s.rotation_measure is not None and s.rotation_measure != 0)
    return bool(s.polarisation[changing, :2].any())


def _polarisation_rows(s: Sources, turning: bool) -> Iterator[str]:
    fluxes = np.zeros((len(s), 3)) if s.polarisation is None else s.polarisation * s.flux[:, None]
    rotations = np.zeros(len(s)) if s.rotation_measure is None else s.rotation_measure
    for (q, u, v), rotation, reference in zip(fluxes, rotations, s.reference_frequency, strict=True):
        if turning and (q or u):
            yield f"{q:.15g},{u:.15g},{v or _TRACE:.15g},{rotation:.15g},{SPEED_OF_LIGHT / reference:.15g}"
        else:
            yield f"{q:.15g},{u:.15g},{v:.15g}" + ",," * turning
