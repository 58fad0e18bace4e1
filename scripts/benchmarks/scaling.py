"""Time and memory as data and image grow."""

import shutil
from argparse import Namespace
from pathlib import Path

import jaxcal
from benchmarks.common import TOY, counted, header, quality, row, simulate_field

# Each case's changes to the simulated field, and its flags.
CASES: dict[str, tuple[dict[str, int], list[str]]] = {
    "field": ({}, []),
    "single": ({}, ["--precision=single"]),
    "double": ({}, ["--precision=double"]),
    "long": ({"times": 240, "interval": 60}, ["--memory=2GB"]),
    "large": ({"size": 4096}, []),
    "many": ({"antennas": 128, "times": 78, "channels": 32}, ["--precision=single", "--memory=6GB"]),
}
_REPEATED = ("field", "single", "double")  # short enough for compiling to matter


def run(folder: Path, arguments: Namespace) -> None:
    header(
        "Case", "Visibilities", "SNR", "Found", "Cycles", "Time", "Over the first", "Estimated memory", "Peak memory",
        "Products", "Share of time", "Traffic a cycle",
    )  # fmt: skip
    first = None
    for name in arguments.cases or CASES:
        (scenario, flags), work = CASES[name], folder / name
        simulate_field(work, **(TOY if arguments.quick else scenario), seed=arguments.seed)
        command = ["solve", "obs.ms", "--model=known.fits", "--out=out", "--overwrite", f"--method={arguments.method}"]
        for _ in range(1 + (name in _REPEATED)):
            usage, counts = counted([*command, *flags], work, folder / "jax")
        first = first or usage.seconds
        result = jaxcal.load(work / "out")
        truth, known = (jaxcal.read_sky(work / file).image for file in ("truth.fits", "known.fits"))
        times, baselines, channels = jaxcal.open_visibilities(work / "obs.ms").layout.shape
        cycles, hot = result.settings["cycles"], counts["normal" if arguments.method == "pixel" else "multiply"]
        traffic = sum(kernel.get("traffic", 0) for kernel in counts.values())
        estimate = f"{counts['memory']['bytes'] / 1e9:.1f} GB" if "memory" in counts else ""
        cells = [
            name, f"{times * baselines * channels:,}", *quality(result.model, truth, known), cycles,
            f"{usage.seconds:.0f} s", f"{usage.seconds / first:.1f}", estimate, f"{usage.gigabytes:.1f} GB",
            hot["calls"], f"{hot['seconds'] / usage.seconds:.0%}", f"{traffic / cycles / 1e6:.0f} MB",
        ]  # fmt: skip
        row(cells)
        shutil.rmtree(work)
