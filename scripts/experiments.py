"""Rerun the experiments of Repetti et al. (2017), and draw their curves and image panels.

    python scripts/experiments.py OUT                  # the full grid, ten realisations: days on a laptop
    python scripts/experiments.py OUT --quoted --realisations 1 --methods paper stefcal
    python scripts/experiments.py OUT --quick          # toy sizes, to check that everything runs

Each finished solve leaves one file in OUT/runs, and is skipped when the command is repeated.
"""

import argparse
import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxcal
from jaxcal import metrics
from jaxcal.cli.runtime import tune
from jaxcal.io.atomic import replacing
from jaxcal.simulate import simulate

METHODS = ("pixel", "paper", "stefcal", "stefcal-dde")
METRICS = {
    "snr": "SNR (dB)",
    "found": "Sources found",
    "residual": "Residual, estimated screens",
    "true_residual": "Residual, true screens",
}


@dataclass(frozen=True)
class Point:
    """A point of the paper's grids. With `kappa` the sky is the extended source."""

    antennas: int = 200
    times: int = 1
    support: int = 7
    spread: float = 0.05
    faint: int = 10
    energy: float = 0.1
    kappa: float | None = None

    def __str__(self) -> str:
        changed = {name: value for name, value in asdict(self).items() if value != getattr(Point, name)}
        return " ".join(f"{name}={value:g}" for name, value in changed.items()) or "base"


def m31(kappa: float) -> Point:
    return Point(antennas=100, times=10, support=9, kappa=kappa)


# Each experiment's points, the field along its x axis, and the field that tells its curves apart.
EXPERIMENTS = {
    "dynamic-range": (
        [Point(faint=faint, energy=energy) for faint, energy in product((10, 50, 90), (1e-3, 1e-2, 0.1, 1, 10))],
        "energy",
        "faint",
    ),
    "support": (
        [
            Point(support=support, spread=spread)
            for support, spread in product((3, 7, 11, 15), (0.005, 0.01, 0.05, 0.1))
        ],
        "spread",
        "support",
    ),
    "antennas": (
        [
            Point(antennas=count, times=times)
            for count, times in product((50, 100, 200), (1, 10, 20))
            if count * times > 50
        ],
        "times",
        "antennas",
    ),
    "stefcal-dde": ([Point()], "energy", "faint"),
    "extended": ([m31(kappa) for kappa in (0.1, 0.5, 1)], "kappa", "support"),
}
# The SNR in dB that the paper's text gives.
QUOTED = {
    "paper": {
        Point(): 10.7,
        Point(energy=1): 16.9,
        Point(energy=10): 13.4,
        Point(faint=50, energy=1): 18.9,
        Point(faint=50): 12.32,
        Point(faint=50, energy=1e-2): 6.5,
        Point(support=3, spread=0.005): 26.9,
        Point(support=3, spread=0.1): 20.2,
        Point(support=11): 8.26,
        Point(support=15, spread=0.01): 12.35,
        Point(times=20): 25.58,
        Point(antennas=50, times=20): 10.0,
        m31(0.1): 16.83,
        m31(0.5): 17.47,
        m31(1): 13.54,
    },
    "stefcal": {
        Point(energy=10): 11.0,
        Point(faint=50, energy=10): 9.1,
        Point(faint=90, energy=10): 8.6,
        Point(faint=50, energy=1): -3.22,
        Point(support=3, spread=0.005): 5.7,
        m31(0.1): 0.65,
        m31(0.5): 5.52,
        m31(1): 3.64,
    },
    "stefcal-dde": {Point(): 8.0},
}


def options(point: Point, method: str) -> dict[str, Any]:
    """The published η and ν are doubled, since our h has no factor ½. The pixel method is told only the support."""
    chosen: dict[str, Any] = {
        "method": method,
        "support": point.support,
        "period": 1,
        "prior": "sara" if point.kappa else "l1",
    }
    if method != "pixel":
        chosen |= {"eta": 2e-2 if point.kappa else 2e-3, "nu": 2000.0, "theta": 4 * point.spread, "tolerance": 0.0}
    return chosen


def run(point: Point, method: str, seed: int, arguments: argparse.Namespace, path: Path) -> None:
    scenario = {
        name: value
        for name, value in asdict(point).items()
        if name not in (("faint", "energy") if point.kappa else ("kappa",))
    }
    settings = options(point, method) | {"precision": arguments.precision}
    if arguments.default_eta:
        settings.pop("eta", None)
    if arguments.quick:
        scenario |= {"antennas": 16, "times": 1, "support": 3, "size": 64}
        settings |= {"support": 3, "cycles": 2}
    image = jaxcal.read_template(arguments.image) if point.kappa and arguments.image else None
    simulation = simulate(preset="extended" if point.kappa else "points", image=image, seed=seed, **scenario)
    observation, truth, known = simulation.observation, simulation.truth.image, simulation.known.image
    start = time.process_time()
    result = jaxcal.solve(observation, simulation.known, **settings)
    seconds = time.process_time() - start
    residuals = [
        metrics.residual_image(observation, result.sky, screens) for screens in (result.screens, simulation.screens)
    ]
    scores = {
        "snr": metrics.faint_snr(result.model, truth, known),
        "found": np.nan if point.kappa else metrics.success_rate(result.model, known, simulation.positions),
        "residual": np.sqrt(np.mean(np.abs(residuals[0]) ** 2)),
        "true_residual": np.sqrt(np.mean(np.abs(residuals[1]) ** 2)),
        "seconds": seconds,
    }
    panels = np.abs([truth * (known == 0), result.model * (known == 0), *residuals]).astype(np.float32)
    with replacing(path) as scratch:
        np.savez_compressed(scratch, panels=panels, **scores)
    print(
        method,
        point,
        f"seed={seed}",
        json.dumps({name: float(f"{value:.4g}") for name, value in scores.items()}),
        flush=True,
    )


def file_of(arguments: argparse.Namespace, point: Point, method: str, seed: int) -> Path:
    source = Path(arguments.image).stem if point.kappa and arguments.image else ""
    eta = "default-eta" if arguments.default_eta else ""
    name = " ".join(filter(None, [method, str(point), source, eta, f"seed={seed}"]))
    return arguments.out / ("quick" if arguments.quick else "runs") / f"{name.replace(' ', '_')}.npz"


def finished(arguments: argparse.Namespace, point: Point, method: str) -> Iterator[dict[str, np.ndarray]]:
    for seed in range(arguments.realisations):
        if (path := file_of(arguments, point, method, seed)).exists():
            with np.load(path) as stored:
                yield dict(stored)


def draw(arguments: argparse.Namespace, name: str) -> None:
    """Mean curves over the realisations so far, and the images of each method's first one at the middle point."""
    points, along, series = EXPERIMENTS[name]
    curves, shown = Figure(figsize=(18, 4), layout="constrained"), {}
    panels = curves.subplots(1, len(METRICS))
    for colour, method in enumerate(METHODS):
        runs = {point: found for point in points if (found := list(finished(arguments, point, method)))}
        if runs:
            point = min(runs, key=lambda point: abs(points.index(point) - len(points) // 2))
            shown[f"{method}, {point}"] = runs[point][0]["panels"]
        for style, value in zip(
            ("-o", "--s", "-.^", ":x"), sorted({getattr(point, series) for point in points}), strict=False
        ):
            own = [point for point in runs if getattr(point, series) == value]
            for axes, metric in zip(panels, METRICS, strict=True) if own else ():
                means = [np.mean([scores[metric] for scores in runs[point]]) for point in own]
                axes.plot(
                    [getattr(point, along) for point in own],
                    means,
                    style,
                    color=f"C{colour}",
                    label=f"{method}, {series} {value}",
                )
    if not shown:
        return
    for axes, (metric, label) in zip(panels, METRICS.items(), strict=True):
        axes.set(xscale="log", xlabel=along, ylabel=label, yscale="log" if "residual" in metric else "linear")
    curves.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", fontsize="small")
    curves.savefig(arguments.out / f"{name}-curves.png")
    images = Figure(figsize=(16, 3.5 * len(shown)), layout="constrained")
    for row, (label, own) in zip(images.subplots(len(shown), 4, squeeze=False), shown.items(), strict=True):
        for axes, panel, title in zip(row, own, ["True faint sky", label, *list(METRICS.values())[2:]], strict=True):
            images.colorbar(axes.imshow(panel, origin="lower"))
            axes.set(title=title, xticks=[], yticks=[])
    images.savefig(arguments.out / f"{name}-images.png")


def tabulate(arguments: argparse.Namespace) -> str:
    lines = ["| Point | Method | Paper's SNR | SNR | Found | Realisations | CPU seconds |", "|---" * 7 + "|"]
    for point, method in product(
        dict.fromkeys(point for points, *_ in EXPERIMENTS.values() for point in points), METHODS
    ):
        if runs := list(finished(arguments, point, method)):
            snr, found, seconds = (np.mean([scores[name] for scores in runs]) for name in ("snr", "found", "seconds"))
            quoted = QUOTED.get(method, {}).get(point, "")
            share = "" if point.kappa else f"{found:.0%}"
            lines.append(f"| {point} | {method} | {quoted} | {snr:.1f} | {share} | {len(runs)} | {seconds:.0f} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS, help="none only draws")
    parser.add_argument("--realisations", type=int, default=10)
    parser.add_argument("--quoted", action="store_true", help="run only where the paper gives a number")
    parser.add_argument("--image", help="the extended source, such as M31; the default is a synthetic galaxy")
    parser.add_argument("--precision", choices=("single", "double"), default="double")
    parser.add_argument("--default-eta", action="store_true", help="in place of the published η")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    tune()
    if arguments.quick:
        arguments.realisations = 1
    for seed, name, method in product(range(arguments.realisations), arguments.experiments, arguments.methods):
        for point in EXPERIMENTS[name][0][: 1 if arguments.quick else None]:
            wanted = not arguments.quoted or point in QUOTED["paper" if method == "pixel" else method]
            # The paper's methods take far longer to compile with SARA than toy sizes take to solve.
            wanted &= method == "pixel" or not (arguments.quick and point.kappa)
            path = file_of(arguments, point, method, seed)
            if wanted and (method != "stefcal-dde" or name == method) and not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                run(point, method, seed, arguments, path)
    for name in arguments.experiments:
        draw(arguments, name)
    (arguments.out / "table.md").write_text(tabulate(arguments))


if __name__ == "__main__":
    main()
