"""jaxcal beside QuartiCal + WSClean and DP3 + WSClean, on one realistic simulated field.

A pipeline's time is that of its programs, without this script's work between them. Ratios are to jaxcal's warm run.
"""

import shutil
from argparse import Namespace
from pathlib import Path

from benchmarks import dp3, kernels, quartical
from benchmarks.common import Usage, header, row
from benchmarks.survey import SCORES, Survey


def run(folder: Path, arguments: Namespace) -> None:
    for program in ("goquartical", "wsclean"):
        if not shutil.which(program):
            raise SystemExit(f"{program} is not on PATH; docs/benchmarks.md says how to install it")
    # Those that compile run twice: with an empty cache, and with what that run left.
    pipelines = [("jaxcal", Survey.run_jaxcal, 2), ("QuartiCal + WSClean", quartical.run, 2)]
    if dp3.PROGRAM:
        pipelines.append(("DP3 + WSClean with facets", dp3.run, 1))
    else:
        print("DP3 is not on PATH, so it is left out.\n")
    survey, ours = Survey.make(arguments.seed, arguments.quick), None
    header("", *SCORES, "Cold", "Warm", "Time over jaxcal's", "Peak memory", "Memory over jaxcal's")
    for number, (name, pipeline, runs) in enumerate(pipelines):
        usages = []
        for attempt in range(runs):
            work = folder / f"pipeline{number}-{attempt}"
            work.mkdir()
            model, steps = pipeline(survey, work)
            usages.append(Usage(sum(step.seconds for step in steps), max(step.gigabytes for step in steps)))
        cold, warm = usages[0], usages[-1]
        ours = ours or warm
        cells = [
            name, *survey.scores(model, work), f"{cold.seconds:.0f} s", f"{warm.seconds:.1f} s",
            f"{warm.seconds / ours.seconds:.1f}", f"{warm.gigabytes:.2f} GB", f"{warm.gigabytes / ours.gigabytes:.1f}",
        ]  # fmt: skip
        row(cells)
    print()
    kernels.report(survey, folder, runs=1)
