"""Run the jaxcal command, and count its sweeps, their arithmetic, its memory and its gridded sky into sweeps.json."""

import json
import math
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.cli import main, runtime
from jaxcal.runtime.cluster import Cluster
from jaxcal.solver.data.memory import MemoryPlan
from jaxcal.solver.misfit.kernels import Evaluate, Multiply
from jaxcal.solver.sky import faintness
from jaxcal.solver.state import State

counts: dict[str, Counter[str]] = defaultdict(Counter)
_sweep, _review, _with_faint = Cluster.sweep, MemoryPlan.review, faintness.with_faint


def counted(cluster: Cluster, function: Any, *batched: Any, shared: Any, **others: Any) -> Any:
    start = time.perf_counter()
    kept, summed = _sweep(cluster, function, *batched, shared=shared, **others)
    counts[function.__name__].update(calls=1, seconds=time.perf_counter() - start)
    if isinstance(function, Evaluate | Multiply):
        slots = sum(np.count_nonzero(tiles.repeats) for tiles in cluster.own(batched[1]))
        counts[function.__name__].update(operations=slots * operations(function, batched[0][0](), shared))
    return kept, summed


def operations(kernel: Evaluate | Multiply, batch: Any, shared: Any) -> float:
    """The least arithmetic in one slot of a kernel of the default solver.

    A source adds two real outer products to each matrix of visibilities, or four with leakage. That sum is done once
    for a prediction, twice more for a gradient, and four times for a Gauss-Newton product.
    """
    chunks, widths = np.asarray(shared[0].counts), [block.width for block in kernel.equation.blocks]
    sums = chunks + 2 * shared[2].sum(axis=0) if isinstance(kernel, Evaluate) else 4 * shared[3].chunks
    elements = math.prod(batch.vis.shape[2:])
    return float(2 * (4 if kernel.equation.feeds == 4 else 2) * elements * (sums @ widths))


def reviewed(plan: MemoryPlan, *arguments: Any) -> None:
    _review(plan, *arguments)
    counts["memory"]["bytes"] = plan.announced


def with_faint(*arguments: Any) -> State:
    state = _with_faint(*arguments)
    counts["gridded"]["components"] = state.faint
    counts["gridded"]["gaussians"] = int(np.count_nonzero(state.sky.variance[: state.faint]))
    return state


if __name__ == "__main__":
    Cluster.sweep = counted
    MemoryPlan.review = reviewed
    faintness.with_faint = with_faint
    runtime.tune()
    status = main()
    Path("sweeps.json").write_text(json.dumps(counts))
    sys.exit(status)
