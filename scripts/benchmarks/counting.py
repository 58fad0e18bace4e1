"""Run the jaxcal command, and count the solver's sweeps and its estimate of memory into sweeps.json."""

import json
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import jax

from jaxcal.cli import main, runtime
from jaxcal.runtime.cluster import Cluster
from jaxcal.runtime.job import Job
from jaxcal.solvers.pixel import kernels

counts: dict[str, Counter[str]] = defaultdict(Counter)
_sweep = Cluster.sweep


def counted(cluster: Cluster, function: Any, *spreads: Any, shared: Any) -> Any:
    start = time.perf_counter()
    kept, summed = _sweep(cluster, function, *spreads, shared=shared)
    traffic = sum(leaf.nbytes for leaf in jax.tree.leaves(summed))
    counts[function.__name__].update(calls=1, seconds=time.perf_counter() - start, traffic=traffic)
    if function is kernels.multiply:
        shapes, components = shared[0].shape_of.shape[1], shared[2].shape[1]
        counts["multiply"].update(components=components, shape_components=shapes * components)
    return kept, summed


def announced(job: Job, samples: int, antennas: int, intervals: int, grid: Any, devices: int, memory: float) -> None:
    counts["memory"]["bytes"] = memory


if __name__ == "__main__":
    Cluster.sweep = counted
    Job.announce = announced
    runtime.tune()
    status = main()
    Path("sweeps.json").write_text(json.dumps(counts))
    sys.exit(status)
