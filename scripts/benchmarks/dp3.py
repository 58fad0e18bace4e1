"""DP3 and WSClean with facets in turn.

Gains common to the field are divided out first. Each known source then gets scalar gains of its own, and is subtracted.
WSClean images the rest with those gains, and its prediction is taken from the data for the next calibration.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np

import jaxcal
from benchmarks.common import Usage, execute
from benchmarks.survey import ROUNDS, Survey, get, put
from jaxcal.io.results.facets import write_regions
from jaxcal.io.skies.source_list import write_source_list

PROGRAM = shutil.which("DP3") or shutil.which("DP3.py")
_SOLVE = "s.type=ddecal s.nchan=1 s.solveralgorithm=directioniterative s.sourcedb=sky.txt"
_COMMON = "b.type=applycal b.parmdb=common.h5 b.steps=[x,y] b.x.correction=amplitude000 b.y.correction=phase000"
_PREDICT = (
    "p.type=h5parmpredict p.applycal.parmdb=facets.h5 p.applycal.correction=phase000 p.applycal.steps=[x,y] "
    "p.applycal.x.correction=amplitude000 p.applycal.y.correction=phase000"
)
_FACETS = "-facet-regions facets.reg -apply-facet-solutions inside.h5 amplitude000,phase000 -nmiter 6"


def run(survey: Survey, folder: Path) -> tuple[np.ndarray, list[Usage]]:
    """The model image, and what each call of the two programs used."""
    survey.write(folder, cross_hands=True)
    known, grid = survey.known.sources, survey.known.grid
    pixels = np.stack(grid.pixel(known.ra, known.dec), axis=-1)
    inside = np.flatnonzero(((pixels >= 0) & (pixels < grid.shape)).all(axis=1))
    write_regions(folder / "facets.reg", pixels[inside], grid)
    _write_patches(folder / "sky.txt", known)

    def dp3(settings: str, column: str | None = None) -> Usage:
        output = ["msout=.", f"msout.datacolumn={column}"] if column else ["msout="]
        return execute([PROGRAM, "msin=obs.ms", *output, *settings.split()], folder, OPENBLAS_NUM_THREADS="1")

    def calibrate(column: str) -> Usage:
        """Each channel by itself: the phases turn too fast across the band for DP3's smoothing."""
        return dp3(f"msin.datacolumn={column} steps=[s] {_SOLVE} s.h5parm=facets.h5 s.mode=scalar")

    everything = ",".join(map(_patch, range(len(known))))
    used = [
        dp3(f"steps=[s] {_SOLVE} s.h5parm=common.h5 s.mode=diagonal s.directions=[[{everything}]]"),
        dp3(f"steps=[b] {_COMMON}", "FLAT"),
        calibrate("FLAT"),
    ]
    for _ in range(ROUNDS):
        subtract = f"steps=[p] {_PREDICT} p.sourcedb=sky.txt p.operation=subtract"
        used.append(dp3(f"msin.datacolumn=FLAT {subtract}", "IMAGING"))
        _keep_directions(folder / "facets.h5", folder / "inside.h5", inside)
        used.append(survey.image(folder, *_FACETS.split()))
        put(folder, BRIGHT=get(folder, "FLAT") - get(folder, "MODEL_DATA"))
        used.append(calibrate("BRIGHT"))
    whole = f"steps=[p,b] {_PREDICT} p.sourcedb=sky.txt p.operation=add {_COMMON} b.invert=false"
    dp3(f"msin.datacolumn=MODEL_DATA {whole}", "PREDICTED")
    return survey.with_known(_corrected(folder, "wsclean-MFS-model", ".fits")), used


def _keep_directions(solutions: Path, copy: Path, patches: np.ndarray) -> None:
    """WSClean wants one entry of the H5parm's list of directions for each facet, and so none beyond the image."""
    shutil.copy(solutions, copy)
    with h5py.File(copy, "r+") as file:
        listed = file["sol000/source"][()]
        del file["sol000/source"]
        file["sol000/source"] = listed[np.isin(listed["name"], [f"[{_patch(number)}]".encode() for number in patches])]


def _corrected(folder: Path, stem: str, suffix: str) -> Path:
    """The file with the gains' mean amplitude removed, in the versions of WSClean that write one."""
    path = folder / f"{stem}-pb{suffix}"
    return path if path.exists() else folder / f"{stem}{suffix}"


def _patch(number: int) -> str:
    return f"patch{number:03}"


def _write_patches(path: Path, sources: jaxcal.Sources) -> None:
    """Each source in a patch of its own."""
    write_source_list(path, jaxcal.Sky(sources=sources))
    header, *lines = path.read_text().splitlines()
    rows = [line.split(",") for line in lines]
    heads = [["", "", _patch(number), *row[2:4]] for number, row in enumerate(rows)]
    members = [[*row[:2], _patch(number), *row[2:]] for number, row in enumerate(rows)]
    path.write_text("\n".join([header.replace("Type", "Type, Patch"), *map(",".join, heads + members), ""]))
