"""Time and memory as the data, the image and the sky grow, beside what the cost model expects."""

import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxcal
from benchmarks.common import counted, header, row
from benchmarks.cost import MEERKAT, Workload
from benchmarks.survey import Survey

# Each case's changes to the survey field.
CASES: dict[str, dict[str, Any]] = {
    "survey": {},
    "long": {"times": 288, "interval": 60.0},
    "large": {"size": 4096},
    "crowded": {"size": 2048, "faint": 3000, "channels": 32},
}


def run(folder: Path, arguments: Namespace) -> None:
    """The first case is solved twice, so that no time includes much compiling. It also sets the model's scale."""
    header(
        "Case", "Visibilities", "Pixels", "Components", "Gridded", "Cycles", "Hidden χ²", "Time", "By the model",
        "Peak memory", "Estimated",
    )  # fmt: skip
    scale = None
    for name in arguments.cases or CASES:
        survey, work = (
            Survey.make(arguments.seed, arguments.quick, **({} if arguments.quick else CASES[name])),
            folder / name,
        )
        work.mkdir()
        survey.write(work, flagged=True)
        for _ in range(1 if scale else 2):
            usage, counts = counted([*survey.solve(), "--overwrite"], work, folder / "jax")
        load = Workload.of(survey.simulation.observation, jaxcal.load(work / "out"), counts["gridded"])
        scale = scale or usage.seconds / load.seconds()
        cells = [
            name, f"{load.visibilities:,}", f"{load.side}²", load.points + load.gaussians,
            counts["gridded"]["components"], load.cycles,
            f"{survey.hidden_chi2(work):.2f}", f"{usage.seconds:.0f} s", f"{scale * load.seconds():.0f} s",
            f"{usage.gigabytes:.2f} GB", f"{counts['memory']['bytes'] / 1e9:.2f} GB",
        ]  # fmt: skip
        row(cells)
        shutil.rmtree(work)
    print(f"\nBy the model, a MeerKAT track of {MEERKAT.visibilities:.1e} visibilities would take")
    for share in 0.0, 0.9:
        hours = scale * MEERKAT._replace(gridded=share * MEERKAT.sky).seconds() / 3600
        print(f"- {hours:.0f} core hours with {share:.0%} of its components gridded")
