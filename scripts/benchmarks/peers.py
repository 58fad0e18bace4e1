"""jaxcal beside QuartiCal + WSClean and DP3 + WSClean, on one realistic simulated field.

A pipeline's time is that of its programs, without this script's work between them. Ratios are to jaxcal's warm run.
"""

import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxcal
from benchmarks import dp3, quartical
from benchmarks.common import JAXCAL, Usage, execute, header, row
from benchmarks.survey import Survey


def run(folder: Path, arguments: Namespace) -> None:
    for program in ("goquartical", "wsclean"):
        if not shutil.which(program):
            raise SystemExit(f"{program} is not on PATH; docs/benchmarks.md says how to install it")
    # Those that compile run twice: with an empty cache, and with what that run left.
    pipelines = [("jaxcal", _jaxcal, 2), ("QuartiCal + WSClean", quartical.run, 2)]
    if dp3.PROGRAM:
        pipelines.append(("DP3 + WSClean with facets", dp3.run, 1))
    else:
        print("DP3 is not on PATH, so it is left out.\n")
    survey, ours = Survey.make(arguments.seed, arguments.quick), None
    header(
        "", "SNR", "Recovered", "False peaks", "Diffuse flux", "Known flux", "Held-out χ²", "Cold", "Warm",
        "Time over jaxcal's", "Peak memory", "Memory over jaxcal's",
    )  # fmt: skip
    for number, (name, pipeline, runs) in enumerate(pipelines):
        usages = []
        for attempt in range(runs):
            work = folder / f"pipeline{number}-{attempt}"
            work.mkdir()
            model, steps = pipeline(survey, work)
            usages.append(Usage(sum(step.seconds for step in steps), max(step.gigabytes for step in steps)))
        score, cold, warm = survey.score(model), usages[0], usages[-1]
        ours = ours or warm
        cells = [
            name, f"{score.snr:.1f} dB", f"{score.recovered:.0%}", score.false_peaks, f"{score.diffuse_ratio:.2f}",
            f"{score.known_ratio:.2f}", f"{survey.hidden_chi2(work):.2f}", f"{cold.seconds:.0f} s",
            f"{warm.seconds:.1f} s", f"{warm.seconds / ours.seconds:.1f}", f"{warm.gigabytes:.2f} GB",
            f"{warm.gigabytes / ours.gigabytes:.1f}",
        ]  # fmt: skip
        row(cells)


def _jaxcal(survey: Survey, folder: Path) -> tuple[np.ndarray, list[Usage]]:
    survey.write(folder, flagged=True)
    grid = survey.known.grid
    flags = f"--model=known.txt --size={grid.shape[0]} --scale={np.degrees(grid.cell)}deg --write-model=PREDICTED"
    command = [*JAXCAL, "solve", "obs.ms", "--out=out", *flags.split()]
    usage = execute(command, folder, JAX_COMPILATION_CACHE_DIR=str(folder.parent / "jax"))
    return jaxcal.load(folder / "out").model, [usage]
