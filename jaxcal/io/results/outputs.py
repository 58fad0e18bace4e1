"""The folder that a solve leaves. It is finished if, and only if, it holds summary.json."""

import json
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal import verdict
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.observation import Layout, VisibilitySource
from jaxcal.data.result import Result, Status
from jaxcal.errors import InputError
from jaxcal.imaging.background import background
from jaxcal.io.results.catalogue import write_catalogue
from jaxcal.io.results.facets import Seeds, choose_seeds, outlier_seeds, write_regions
from jaxcal.io.results.h5parm import write_h5parm
from jaxcal.io.results.result_images import write_images
from jaxcal.io.results.solution import read_solution, to_json, write_solution
from jaxcal.io.skies.source_list import write_source_list

SUMMARY_VERSION = 1

# Old files are removed in this order and new ones arrive in reverse, so the summary vouches for the rest.
FILES = (
    "summary.json",
    "model.fits",
    "residual.fits",
    "image.fits",
    "spectral-index.fits",
    "beam.fits",
    "image-corrected.fits",
    "catalogue.fits",
    "report.png",
    "solutions.h5parm",
    "solutions.reg",
    "model-sources.txt",
    "solution.h5",
)
_SCRATCH = ".jaxcal-partial-"
_MEANINGS = {
    Status.CONVERGED: "The fit stopped improving.",
    Status.MAX_CYCLES: "The limit on cycles was reached first; more cycles may improve the result.",
    Status.STALLED: "No step improved the fit, although one was expected to; this is the best state that was found.",
    Status.DIVERGED: "The solver met values that are not finite, or the fit went backwards; do not use this result.",
}


def check_destination(folder: str | Path, overwrite: bool) -> None:
    """Refuse, before a long solve, a folder that `save` would refuse. Nothing is created or changed."""
    if not str(folder).strip():
        raise InputError('the output folder has an empty name; give a path, or "." for the working folder')
    folder = Path(folder)
    try:
        nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder; choose another place for the output")
        for path in (folder / name for name in FILES):
            if path.is_dir():
                raise InputError(f"{path} is a folder with the name of an output; move it, or write elsewhere")
            if os.path.lexists(path) and not overwrite:
                raise InputError(f"{path} exists; choose another folder, or replace it with --overwrite")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; choose another folder") from None


def save(
    result: Result,
    folder: str | Path,
    *,
    overwrite: bool = False,
    h5parm: bool = False,
    facets: int | None = None,
    source_list: bool = False,
    observation: VisibilitySource | None = None,
) -> None:
    """Write the images, the catalogue, the solution, a report and a summary. Other files in `folder` are left alone.

    Args:
        overwrite: Replace the outputs of an earlier solve, once all the new ones have been written.
        h5parm: Also write the screens as an H5parm, with its facet regions.
        facets: The number of facets; giving it implies `h5parm`. The default is 25, or 2 for support 1.
        source_list: Also write the sky as a WSClean source list.
        observation: The solved data, from which the H5parm takes the antennas' positions and the feeds' rotation.
    """
    check_destination(folder, overwrite)
    folder = Path(folder)
    seeds = choose_seeds(result, facets) if h5parm or facets is not None else None
    layout = None if observation is None else observation.layout
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{_SCRATCH}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder) as name:
            scratch = Path(name)
            with ThreadPoolExecutor(1) as pool:  # the disk works while the report is drawn
                data = pool.submit(_write_data, result, scratch, seeds, source_list, layout)
                _write_report(result, scratch / "report.png")
                data.result()
            _write_summary(result, scratch)
            _publish(scratch, folder)
    except OSError as error:
        cause = error.strerror or " ".join(str(error).split())[:200]
        raise InputError(f"cannot write in {folder}: {cause}; free some space, or write elsewhere") from error


def load(folder: str | Path) -> Result:
    """The result that `save` wrote. `folder` may also be the path of its solution.h5."""
    path = Path(folder)
    if path.is_dir() and not (path := path / "solution.h5").exists():
        raise InputError(f"{folder} holds no solution.h5; give the output folder of a finished solve")
    return read_solution(path)


def _write_data(result: Result, folder: Path, seeds: Seeds | None, source_list: bool, layout: Layout | None) -> None:
    write_images(result, folder)
    write_solution(folder / "solution.h5", result)
    if result.catalogue is not None:
        write_catalogue(folder / "catalogue.fits", result.catalogue, result.screens.grid.centre)
    if seeds is not None:
        write_regions(folder / "solutions.reg", seeds, result.screens.grid)
        seeds = np.concatenate([seeds, outlier_seeds(result)])
        write_h5parm(folder / "solutions.h5parm", result.screens, seeds, layout)
    if source_list:
        centre = None if layout is None else layout.phase_centre
        write_source_list(folder / "model-sources.txt", result.sky, seeds, result.screens.grid, centre)
    _flush(folder)


def _write_report(result: Result, path: Path) -> None:
    from jaxcal.plots.overview import write_report  # matplotlib is slow to import

    write_report(path, result)


def _write_summary(result: Result, folder: Path) -> None:
    major, minor, angle = np.degrees(result.beam)
    summary = {
        "format_version": SUMMARY_VERSION,
        "jaxcal_version": version("jaxcal"),
        "status": result.status,
        "status_meaning": _MEANINGS[result.status],
        "verdict": verdict.grade(result),
        "verdict_meaning": verdict.headline(result),
        "warnings": verdict.warnings_of(result),
        "residual_rms": verdict.rms(result.residual),
        "gain_terms": result.screens.terms,
        "smearing": result.screens.smearing and vars(result.screens.smearing),
        "diagnostics": _figures(result),
        "pointings": _pointings(result),
        "settings": result.settings,
        "seconds": result.seconds,
        "beam": {"major_arcsec": major * 3600, "minor_arcsec": minor * 3600, "angle_deg": angle},
        "files": sorted(path.name for path in folder.iterdir()),
        "objective": result.objective,
    }
    strict = json.loads(to_json(summary), parse_constant=lambda _: None)  # JSON has no NaN or infinity
    (folder / "summary.json").write_text(json.dumps(strict, indent=2) + "\n")


def _figures(result: Result) -> dict[str, Any] | None:
    """The diagnostics that are not arrays."""
    if (figures := result.diagnostics) is None:
        return None
    # Arrays are the only fields that default to None.
    names = [spec.name for spec in fields(figures) if spec.default is not None and spec.name != "warnings"]
    before = None if figures.before is None else background(figures.before)
    return {name: getattr(figures, name) for name in names} | {"background_before": before}


def _pointings(result: Result) -> list[dict[str, Any]] | None:
    """A mosaic's, as the report numbers them."""
    if result.screens.mosaic is None:
        return None
    pointings = result.screens.mosaic.pointings
    by_time = (result.diagnostics or Diagnostics()).chi2_by_time
    chi2 = np.full(len(pointings), np.nan) if by_time is None else pointings.means(by_time)
    rows = zip(pointings.names, np.degrees(pointings.directions), chi2, strict=True)
    return [{"name": name, "ra_deg": ra, "dec_deg": dec, "chi2": own} for name, (ra, dec), own in rows]


def _flush(folder: Path) -> None:
    for path in folder.iterdir():
        with path.open("rb") as stream:
            os.fsync(stream.fileno())


def _publish(scratch: Path, folder: Path) -> None:
    """Swap the files in, such that no moment shows two runs' files, or a summary without all of its own."""
    written = [name for name in reversed(FILES) if (scratch / name).exists()]
    _flush(scratch)
    for name in FILES:
        (folder / name).unlink(missing_ok=True)
    for name in written:
        (scratch / name).replace(folder / name)
