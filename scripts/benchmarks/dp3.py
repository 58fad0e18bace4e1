"""DP3 and WSClean with facets in turn.

One bandpass is divided out first. Each known source then heads a patch with gains of its own, and is subtracted.
WSClean images the rest with those gains, and its components join the patches for the next calibration.
"""

import shutil
from pathlib import Path

import numpy as np

import jaxcal
from benchmarks.common import Usage, execute
from benchmarks.survey import ROUNDS, Survey
from jaxcal.io.facets import facet_of, write_regions
from jaxcal.io.source_list import write_source_list

PROGRAM = shutil.which("DP3") or shutil.which("DP3.py")
_SOLVE = "s.type=ddecal s.mode=diagonal s.nchan=1 s.solveralgorithm=directioniterative s.sourcedb=sky.txt"
_SMOOTHNESS = 0.5  # of the band
_BANDPASS = "b.type=applycal b.parmdb=bandpass.h5 b.steps=[x,y] b.x.correction=amplitude000 b.y.correction=phase000"
_PREDICT = (
    "p.type=h5parmpredict p.applycal.parmdb=facets.h5 p.applycal.correction=phase000 p.applycal.steps=[x,y] "
    "p.applycal.x.correction=amplitude000 p.applycal.y.correction=phase000"
)
_FACETS = "-facet-regions facets.reg -apply-facet-solutions facets.h5 amplitude000,phase000 -save-source-list -nmiter 6"


def run(survey: Survey, folder: Path) -> tuple[np.ndarray, list[Usage]]:
    """The model image, and what each call of the two programs used."""
    survey.write(folder, cross_hands=True)
    known, grid = survey.known.sources, survey.known.grid
    pixels = np.stack(grid.pixel(known.ra, known.dec), axis=-1)
    inside = np.flatnonzero(((pixels >= 0) & (pixels < grid.shape)).all(axis=1))
    write_regions(folder / "facets.reg", pixels[inside], grid)
    own = np.arange(len(known))
    for name in ("sky.txt", "bright.txt"):
        _write_patches(folder / name, known, own)

    def dp3(settings: str, column: str | None = None) -> Usage:
        output = ["msout=.", f"msout.datacolumn={column}"] if column else ["msout="]
        return execute([PROGRAM, "msin=obs.ms", *output, *settings.split()], folder, OPENBLAS_NUM_THREADS="1")

    def calibrate() -> Usage:
        width = _SMOOTHNESS * survey.simulation.scenario.bandwidth
        return dp3(f"msin.datacolumn=FLAT steps=[s] {_SOLVE} s.h5parm=facets.h5 s.smoothnessconstraint={width}")

    everything = ",".join(map(_patch, own))
    used = [
        dp3(f"steps=[s] {_SOLVE} s.h5parm=bandpass.h5 s.solint=0 s.directions=[[{everything}]]"),
        dp3(f"steps=[b] {_BANDPASS}", "FLAT"),
        calibrate(),
    ]
    for _ in range(ROUNDS):
        subtract = f"steps=[p] {_PREDICT} p.sourcedb=bright.txt p.operation=subtract"
        used.append(dp3(f"msin.datacolumn=FLAT {subtract}", "IMAGING"))
        used.append(survey.image(folder, *_FACETS.split(), "-no-update-model-required"))
        found = jaxcal.read_sky(_corrected(folder, "wsclean-sources", ".txt")).sources
        patches = np.r_[own, inside[facet_of(found, pixels[inside], grid)]]
        _write_patches(folder / "sky.txt", known.join(found), patches)
        used.append(calibrate())
    dp3(f"steps=[p,b] {_PREDICT} p.sourcedb=sky.txt {_BANDPASS} b.invert=false", "PREDICTED")
    return survey.with_known(_corrected(folder, "wsclean-MFS-model", ".fits")), used


def _corrected(folder: Path, stem: str, suffix: str) -> Path:
    """The file with the gains' mean amplitude removed, in the versions of WSClean that write one."""
    path = folder / f"{stem}-pb{suffix}"
    return path if path.exists() else folder / f"{stem}{suffix}"


def _patch(number: int) -> str:
    return f"patch{number:03}"


def _write_patches(path: Path, sources: jaxcal.Sources, patches: np.ndarray) -> None:
    """Patch k lies at source k. A source beyond the image must get none of the image's, however near they are."""
    write_source_list(path, jaxcal.Sky(sources=sources))
    header, *lines = path.read_text().splitlines()
    rows = [line.split(",") for line in lines]
    heads = [["", "", _patch(number), *rows[number][2:4]] for number in range(patches.max() + 1)]
    members = [[*row[:2], _patch(number), *row[2:]] for row, number in zip(rows, patches, strict=True)]
    path.write_text("\n".join([header.replace("Type", "Type, Patch"), *map(",".join, heads + members), ""]))
