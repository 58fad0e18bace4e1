"""Measure quality, time and memory on simulated data. Run it on an otherwise idle machine.

python scripts/benchmark.py peers        # against QuartiCal + WSClean, and DP3 + WSClean if DP3 is on PATH too
python scripts/benchmark.py optimisers   # Adam and L-BFGS on the paper's objective, against the pixel and paper methods
python scripts/benchmark.py scaling      # larger data and images; with --method pixel, also its cost model
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import optimisers, peers, scaling

BENCHMARKS = {"peers": peers.run, "optimisers": optimisers.run, "scaling": scaling.run}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", nargs="?", choices=BENCHMARKS, default="peers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=scaling.CASES, default=scaling.CASES, help="for scaling")
    parser.add_argument("--method", choices=("fast", "pixel"), default="fast", help="for scaling")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check that everything runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        BENCHMARKS[arguments.benchmark](Path(folder), arguments)


if __name__ == "__main__":
    main()
