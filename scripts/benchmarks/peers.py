"""jaxcal, then three rounds of QuartiCal and WSClean, on one simulated MeerKAT-like field."""

import os
import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np
from casacore import tables

import jaxcal
from benchmarks.common import JAXCAL, TOY, Usage, execute, header, quality, row, simulate_field

ROUNDS = 3
_QUARTICAL = {
    "input_ms.path": "obs.ms",
    "input_ms.weight_column": "WEIGHT_SPECTRUM",
    "input_ms.time_chunk": 12,
    "solver.terms": "[G,dE]",
    "solver.iter_recipe": "[50,200]",
    "solver.convergence_fraction": 1.0,
    "solver.propagate_flags": "false",
    "dE.direction_dependent": "true",
    "output.overwrite": "true",
    "output.flags": "false",
    "output.products": "[residual,corrected_residual]",
    "output.columns": "[LEFT,LEFT_CORRECTED]",
} | {
    f"{term}.{name}": value
    for term in ("G", "dE")
    for name, value in {"type": "diag_complex", "scalar": "true", "time_interval": 1, "freq_interval": 0}.items()
}


def run(folder: Path, arguments: Namespace) -> None:
    for program in ("goquartical", "wsclean"):
        if not shutil.which(program):
            raise SystemExit(f"{program} is not on PATH; docs/benchmarks.md says how to install it")
    scenario = (TOY if arguments.quick else {}) | {"seed": arguments.seed}
    simulate_field(folder / "unflagged", **scenario, flagged=0)
    simulate_field(folder / "case", **scenario)
    truth, known = (jaxcal.read_sky(folder / "case" / name) for name in ("truth.fits", "known.fits"))
    held = _get(folder / "case", "FLAG")[..., 0]
    unseen = _get(folder / "unflagged", "DATA")[held].mean(axis=-1)
    weight = _get(folder / "unflagged", "WEIGHT_SPECTRUM")[held].sum(axis=-1)

    header("", "SNR", "Found", "Held-out χ²", "Cold", "Warm", "Warm over jaxcal's", "Peak memory")
    ours = None
    for name, pipeline in [("jaxcal", _jaxcal), ("QuartiCal + WSClean", _peers)]:
        cold, warm = (pipeline(shutil.copytree(folder / "case", folder / f"{name} {n}"), known) for n in (1, 2))
        work, ours = folder / f"{name} 2", ours or warm
        chi2 = np.mean(weight * np.abs(_get(work, "PREDICTED")[held].mean(axis=-1) - unseen) ** 2)
        scores = quality(jaxcal.read_sky(work / "model.fits").image, truth.image, known.image)
        times = f"{cold.seconds:.0f} s", f"{warm.seconds:.1f} s", f"{warm.seconds / ours.seconds:.1f}"
        row([name, *scores, f"{chi2:.2f}", *times, f"{warm.gigabytes:.1f} GB"])


def _jaxcal(folder: Path, known: jaxcal.Sky) -> Usage:
    command = [*JAXCAL, "solve", "obs.ms", "--model=known.fits", "--out=.", "--write-model=PREDICTED"]
    return execute(command, folder, JAX_COMPILATION_CACHE_DIR=str(folder.parent / "jax"))


def _peers(folder: Path, known: jaxcal.Sky) -> Usage:
    """A common gain, and one more towards each known source. Only the time within the two programs counts."""
    directions = _prepare(folder, known)
    environment = {"OPENBLAS_NUM_THREADS": "1", "NUMBA_CACHE_DIR": str(folder.parent / "numba")}
    (ny, nx), threads = known.grid.shape, os.cpu_count()
    wsclean = (
        f"wsclean -j {threads} -size {nx} {ny} -scale {np.degrees(known.grid.cell)}deg -data-column IMAGING "
        "-use-wgridder -weight briggs 0 -niter 100000 -mgain 0.8 -auto-mask 5 -auto-threshold 0.5 obs.ms"
    )
    used = []
    for round_ in range(ROUNDS):
        # After the first image, its model is a direction of its own, with the common gain only.
        settings = _QUARTICAL | {
            "input_model.recipe": ":".join(["MODEL_DATA", *directions] if round_ else directions),
            "dE.pinned_directions": "[0]" if round_ else "[]",
            "dask.threads": threads,
        }
        flags = [f"{name}={value}" for name, value in settings.items()]
        used.append(execute(["goquartical", *flags], folder, **environment))
        _put(folder, "PREDICTED", _get(folder, "DATA") - _get(folder, "LEFT"))
        _put(folder, "IMAGING", _get(folder, "LEFT_CORRECTED") + _get(folder, "MODEL_DATA"))
        used.append(execute(wsclean.split(), folder, **environment))
    shutil.copy(folder / "wsclean-model.fits", folder / "model.fits")
    return Usage(sum(step.seconds for step in used), max(step.gigabytes for step in used))


def _prepare(folder: Path, known: jaxcal.Sky) -> list[str]:
    """Write a model column for each known source. Flags become weights of 0, so that every row is predicted."""
    observation, flag = jaxcal.read_visibilities(folder / "obs.ms"), _get(folder, "FLAG")
    _put(folder, "WEIGHT_SPECTRUM", _get(folder, "WEIGHT_SPECTRUM") * ~flag)
    _put(folder, "FLAG", np.zeros_like(flag))
    _put(folder, "FLAG_ROW", np.zeros(len(flag), bool))
    _put(folder, "MODEL_DATA", np.zeros(flag.shape, complex))
    names = []
    for y, x in np.argwhere(known.image):
        alone = np.zeros_like(known.image)
        alone[y, x] = known.image[y, x]
        vis = jaxcal.predict(observation, jaxcal.Sky(alone, known.grid)).reshape(len(flag), -1, 1)
        names.append(f"DIRECTION_{len(names)}")
        _put(folder, names[-1], vis.repeat(flag.shape[-1], axis=-1))
    return names


def _get(folder: Path, column: str) -> np.ndarray:
    with tables.table(str(folder / "obs.ms"), ack=False) as table:
        return table.getcol(column)


def _put(folder: Path, column: str, values: np.ndarray) -> None:
    with tables.table(str(folder / "obs.ms"), readonly=False, ack=False) as table:
        if column not in table.colnames():
            table.addcols(tables.makearrcoldesc(column, 0j, shape=values.shape[1:], valuetype="complex"))
        table.putcol(column, values)
