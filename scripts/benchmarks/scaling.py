"""Time and memory as data and image grow, and the hot kernel against the cost model of docs/scaling.md."""

import json
import shutil
import sys
import time
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

import jaxcal
from benchmarks.common import TOY, execute, header, quality, row, simulate_field

# Each case's changes to the simulated field, and its flags.
CASES: dict[str, tuple[dict[str, int], list[str]]] = {
    "field": ({}, []),
    "single": ({}, ["--precision=single"]),
    "long": ({"times": 240, "interval": 60}, ["--memory=2GB"]),
    "large": ({"size": 4096}, []),
    "many": ({"antennas": 128, "times": 78, "channels": 32}, ["--precision=single", "--memory=6GB"]),
}
_REPEATED = ("field", "single")  # short enough for compiling to matter


def run(folder: Path, arguments: Namespace) -> None:
    header(
        "Case", "Visibilities", "SNR", "Found", "Cycles", "Time", "Over the first", "Estimated memory", "Peak memory",
        "Products", "K", "Share of time", "GFLOP/s", "Of the limit", "Traffic a cycle",
    )  # fmt: skip
    first = None
    for name in arguments.cases:
        (scenario, flags), work = CASES[name], folder / name
        simulate_field(work, **(TOY if arguments.quick else scenario), seed=arguments.seed)
        command = [sys.executable, "-m", "benchmarks.counting", "solve", "obs.ms", "--model=known.fits", "--out=out"]
        environment = {"PYTHONPATH": str(Path(__file__).parents[1]), "JAX_COMPILATION_CACHE_DIR": str(folder / "jax")}
        for _ in range(1 + (name in _REPEATED)):
            usage = execute([*command, "--overwrite", *flags], work, **environment)
        first = first or usage.seconds
        result, counts = jaxcal.load(work / "out"), json.loads((work / "sweeps.json").read_text())
        truth, known = (jaxcal.read_sky(work / file).image for file in ("truth.fits", "known.fits"))
        times, baselines, channels = jaxcal.open_visibilities(work / "obs.ms").layout.shape
        antennas, cycles, hot = len(result.screens.antenna_names), result.settings["cycles"], counts["multiply"]
        operations = times * channels * antennas * (16 * antennas * hot["components"] + 12 * hot["shape_components"])
        rate, traffic = operations / hot["seconds"], sum(kernel.get("traffic", 0) for kernel in counts.values())
        cells = [
            name, f"{times * baselines * channels:,}", *quality(result.model, truth, known), cycles,
            f"{usage.seconds:.0f} s", f"{usage.seconds / first:.1f}", f"{counts['memory']['bytes'] / 1e9:.1f} GB",
            f"{usage.gigabytes:.1f} GB", hot["calls"], hot["components"] // hot["calls"],
            f"{hot['seconds'] / usage.seconds:.0%}", f"{rate / 1e9:.0f}",
            f"{rate / _matrix_product_rate(result.settings['precision']):.0%}", f"{traffic / cycles / 1e6:.0f} MB",
        ]  # fmt: skip
        row(cells)
        shutil.rmtree(work)


def _matrix_product_rate(precision: str, size: int = 2048) -> float:
    """Operations a second in XLA's best of five large products."""
    with jax.enable_x64(precision == "double"):
        matrix, product = jax.device_put(np.random.default_rng(0).random((size, size))), jax.jit(lambda a: a @ a)
        seconds = []
        for _ in range(5):
            start = time.perf_counter()
            product(matrix).block_until_ready()
            seconds.append(time.perf_counter() - start)
    return 2 * size**3 / min(seconds)
