"""Where the default solver's time goes on the survey field, and how near its hot kernels come to the machine's limit.

The limit is the rate of a large matrix product. A kernel is credited only with the products of two antennas' factors
that it cannot do without; see `counting.operations`. Its sines, exponentials and derivatives in size count as nothing.
"""

from argparse import Namespace
from pathlib import Path

from benchmarks.common import counted, header, matrix_product_rate, row
from benchmarks.survey import Survey


def run(folder: Path, arguments: Namespace) -> None:
    report(Survey.make(arguments.seed, arguments.quick), folder, runs=2)


def report(survey: Survey, folder: Path, runs: int) -> None:
    """Of the last of some solves, which share `folder`'s compilation cache."""
    work = folder / "kernels"
    work.mkdir()
    survey.write(work, flagged=True)
    for _ in range(runs):
        usage, counts = counted([*survey.solve(), "--overwrite"], work, folder / "jax")
    limit = matrix_product_rate("single")
    print(f"A solve takes {usage.seconds:.1f} s. A large matrix product runs at {limit / 1e9:.0f} GFLOP/s.\n")
    header("Kernel", "Calls", "Time", "Share of the solve", "GFLOP/s", "Of the limit")
    kernels = {name: count for name, count in counts.items() if "seconds" in count}
    for name, count in sorted(kernels.items(), key=lambda item: -item[1]["seconds"]):
        seconds, rate = count["seconds"], count.get("operations", 0) / count["seconds"]
        speed = [f"{rate / 1e9:.1f}", f"{rate / limit:.0%}"] if rate else ["", ""]
        row([name, count["calls"], f"{seconds:.1f} s", f"{seconds / usage.seconds:.0%}", *speed])
