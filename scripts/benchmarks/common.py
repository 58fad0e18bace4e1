"""Timed commands, and tables."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

JAXCAL = [sys.executable, "-m", "jaxcal"]

# A child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


class Usage(NamedTuple):
    seconds: float
    gigabytes: float


def execute(command: list[Any], folder: Path, **environment: str) -> Usage:
    """Run a whole process in `folder`."""
    start = time.perf_counter()
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed:\n{done.stderr[-3000:]}")
    return Usage(time.perf_counter() - start, int(done.stdout) / 1e9)


def counted(arguments: list[Any], folder: Path, cache: Path) -> tuple[Usage, dict[str, dict[str, float]]]:
    """Run jaxcal through `counting`, and return its counts too."""
    path = os.pathsep.join(filter(None, [str(Path(__file__).resolve().parents[1]), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-m", "benchmarks.counting", *arguments]
    usage = execute(command, folder, PYTHONPATH=path, JAX_COMPILATION_CACHE_DIR=str(cache))
    return usage, json.loads((folder / "sweeps.json").read_text())


def matrix_product_rate(precision: str, size: int = 2048) -> float:
    """Operations a second in XLA's best of five large products."""
    with jax.enable_x64(precision == "double"):
        matrix, product = jax.device_put(np.random.default_rng(0).random((size, size))), jax.jit(lambda a: a @ a)
        seconds = []
        for _ in range(5):
            start = time.perf_counter()
            product(matrix).block_until_ready()
            seconds.append(time.perf_counter() - start)
    return 2 * size**3 / min(seconds)


def header(*names: str) -> None:
    row(names)
    row("---" for _ in names)


def row(cells: Iterable[Any]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
