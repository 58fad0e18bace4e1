"""QuartiCal and WSClean in turn. The known sources get gains of their own and are subtracted; the rest is imaged."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

import jaxcal
from benchmarks.common import Usage, execute
from benchmarks.survey import ROUNDS, Survey, get, put

_SETTINGS = {
    "input_ms.path": "obs.ms",
    "input_ms.weight_column": "WEIGHT_SPECTRUM",
    "input_ms.time_chunk": 12,
    "solver.terms": "[G,dE]",
    "solver.iter_recipe": "[50,200]",
    "solver.convergence_fraction": 1.0,
    "solver.propagate_flags": "false",
    "G.type": "diag_complex",
    "G.freq_interval": 1,
    "dE.type": "diag_complex",
    "dE.freq_interval": 2,
    "dE.direction_dependent": "true",
    "output.overwrite": "true",
    "output.flags": "false",
    "output.products": "[residual,corrected_residual]",
    "output.columns": "[LEFT,LEFT_CORRECTED]",
    "dask.threads": os.cpu_count(),
}


def run(survey: Survey, folder: Path) -> tuple[np.ndarray, list[Usage]]:
    """The model image, and what each call of the two programs used."""
    survey.write(folder)
    data, sources = get(folder, "DATA"), survey.known.sources
    directions = [f"DIRECTION_{number}" for number in range(len(sources))]
    for number, name in enumerate(directions):
        vis = jaxcal.predict(survey.simulation.observation, replace(survey.known, sources=sources.select(number)))
        put(folder, **{name: vis.reshape(len(data), -1, 1).repeat(2, axis=-1)})
    put(folder, MODEL_DATA=np.zeros_like(data))

    used = [_calibrate(folder, directions, "[]")]
    for _ in range(ROUNDS):
        put(folder, IMAGING=get(folder, "LEFT_CORRECTED") + get(folder, "MODEL_DATA"))
        # The image's model is a direction of its own, with the common gain only.
        used += [survey.image(folder), _calibrate(folder, ["MODEL_DATA", *directions], "[0]")]
    put(folder, PREDICTED=data - get(folder, "LEFT"))
    return survey.with_known(folder / "wsclean-MFS-model.fits"), used


def _calibrate(folder: Path, directions: list[str], pinned: str) -> Usage:
    settings = _SETTINGS | {"input_model.recipe": ":".join(directions), "dE.pinned_directions": pinned}
    command = ["goquartical", *(f"{name}={value}" for name, value in settings.items())]
    return execute(command, folder, OPENBLAS_NUM_THREADS="1", NUMBA_CACHE_DIR=str(folder.parent / "numba"))
