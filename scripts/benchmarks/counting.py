"""Run the jaxcal command, and count the fast solver's sweeps and its estimate of memory into sweeps.json."""

import json
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import jax

from jaxcal import api
from jaxcal.cli import main, runtime
from jaxcal.runtime.cluster import Cluster

counts: dict[str, Counter[str]] = defaultdict(Counter)
_sweep = Cluster.sweep


def counted(cluster: Cluster, function: Any, *spreads: Any, shared: Any) -> Any:
    start = time.perf_counter()
    kept, summed = _sweep(cluster, function, *spreads, shared=shared)
    traffic = sum(leaf.nbytes for leaf in jax.tree.leaves(summed))
    counts[function.__name__].update(calls=1, seconds=time.perf_counter() - start, traffic=traffic)
    if function.__name__ == "multiply":
        shapes, components = shared[0].shape_of.shape[1], shared[2].shape[1]
        counts["multiply"].update(components=components, shape_components=shapes * components)
    return kept, summed


if __name__ == "__main__":
    Cluster.sweep = counted
    api._announce = lambda problem, memory: counts["memory"].update(bytes=memory)
    runtime.tune()
    status = main()
    Path("sweeps.json").write_text(json.dumps(counts))
    sys.exit(status)
