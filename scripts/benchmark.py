"""Measure quality, time and memory. Run it on an otherwise idle machine.

python scripts/benchmark.py trials 0 20  # the share of 20 random observations, from seed 0, that come out right
python scripts/benchmark.py quality      # a realistic survey field, also raw, polarised and with no model
python scripts/benchmark.py real         # public data from six telescopes, in the folder JAXCAL_TEST_DATA
python scripts/benchmark.py peers        # that field beside QuartiCal + WSClean and DP3 + WSClean; then `kernels`
python scripts/benchmark.py kernels      # the hot kernels' share of the time, and of the machine's limit
python scripts/benchmark.py optimisers   # Adam and L-BFGS on the paper's objective, against the pixel and paper methods
python scripts/benchmark.py scaling      # larger data, images and skies, beside the cost model
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import kernels, optimisers, peers, quality, real, scaling, trials

BENCHMARKS = {
    "quality": quality,
    "real": real,
    "peers": peers,
    "kernels": kernels,
    "optimisers": optimisers,
    "scaling": scaling,
    "trials": trials,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", nargs="?", choices=BENCHMARKS, default="peers")
    parser.add_argument("seeds", nargs="*", type=int, metavar="FIRST COUNT", help="for trials")
    parser.add_argument("--keep", type=Path, help="for trials: a folder in which to leave the data and the results")
    parser.add_argument("--seed", type=int, default=0)
    cases = sorted({*quality.CASES, *real.CASES, *scaling.CASES})
    parser.add_argument("--cases", nargs="+", choices=cases, help="for quality, real and scaling")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check that everything runs")
    arguments = parser.parse_args()
    benchmark = BENCHMARKS[arguments.benchmark]
    if benchmark is trials:
        if len(arguments.seeds) != 2 or arguments.seeds[0] < 0 or arguments.seeds[1] < 1:
            parser.error("trials needs its first seed and a count, such as: trials 0 20")
        if arguments.quick or arguments.seed:
            parser.error("trials takes neither --quick nor --seed")
    elif arguments.seeds or arguments.keep:
        parser.error("only trials takes FIRST, COUNT and --keep")
    if benchmark is real and arguments.quick:
        parser.error("real has no toy sizes; choose one of its --cases")
    for case in set(arguments.cases or ()) - set(getattr(benchmark, "CASES", ())):
        parser.error(f"{arguments.benchmark} has no case {case}")
    with tempfile.TemporaryDirectory() as folder:
        benchmark.run(Path(folder), arguments)


if __name__ == "__main__":
    main()
