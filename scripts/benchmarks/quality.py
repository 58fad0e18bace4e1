"""The default solver on the survey field and on harder forms of it, with no tuning flags."""

import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

from benchmarks.common import header, row
from benchmarks.survey import SCORES, Survey

# Each case's changes to the simulation, and whether the solver gets the catalogue.
CASES: dict[str, tuple[dict[str, Any], bool]] = {
    "survey": ({}, True),
    "raw": ({"raw": True}, True),
    "no-model": ({}, False),
    "turbulent": ({"screens": "turbulent"}, True),
    "polarised": ({"correlations": 4, "polarised": 0.2, "rotation_measure": 10.0, "leakage": 0.02}, True),
}


def run(folder: Path, arguments: Namespace) -> None:
    """The cases share a compilation cache, so a time includes whatever its case was the first to compile."""
    header("Case", *SCORES, "Time", "Peak memory")
    for name in arguments.cases or CASES:
        (changes, with_model), work = CASES[name], folder / name
        survey = Survey.make(arguments.seed, arguments.quick, **changes)
        work.mkdir()
        model, (usage,) = survey.run_jaxcal(work, with_model)
        row([name, *survey.scores(model, work), f"{usage.seconds:.0f} s", f"{usage.gigabytes:.2f} GB"])
        shutil.rmtree(work)
