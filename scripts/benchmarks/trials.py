"""The share of random ordinary observations that the default solver gets right, with no model and no tuning.

The model and the true apparent sky are compared after smoothing both to the array's resolution. No data fix the place
of the whole sky, so the truth is first moved to fit. σ is the thermal noise of a naturally weighted image.
"""

import json
import os
import shutil
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import jaxcal
from benchmarks import hidden
from benchmarks.common import JAXCAL, execute, header, row
from jaxcal.simulate.ordinary import FRINGE, Conditions, Ordinary, draw_conditions, observe_ordinary

RESOLUTION = 4 / 3 * FRINGE  # the FWHM in pixels at which skies are compared
_SIGMA = RESOLUTION / np.sqrt(8 * np.log(2))


class Scores(NamedTuple):
    """How near a solve came to the truth.

    Attributes:
        chi2: The plain χ² of the hidden rows; 1 is the noise.
        recovered: The share of the sky's peaks over 10σ whose height is right to 30%.
        false_peaks: The model's peaks over 7σ where the sky is under 1σ.
        scale: The model's flux scale over the sky's.
        shift: Of the whole model against the sky, in units of the resolution.
    """

    chi2: float
    recovered: float
    false_peaks: int
    scale: float
    shift: float

    @property
    def is_right(self) -> bool:
        return (
            self.chi2 <= 1.5
            and self.recovered >= 0.9
            and self.false_peaks <= 2
            and abs(self.scale - 1) <= 0.05
            and self.shift <= 0.25
        )


def run(folder: Path, arguments: Namespace) -> None:
    """A solve that fails counts as wrong. Times include compiling, which the first of each shape does for the rest."""
    header(
        "Seed", "Observation", "Outcome", "Verdict", "Hidden χ²", "Recovered", "False peaks", "Flux scale", "Shift",
        "Time",
    )  # fmt: skip
    first, count = arguments.seeds
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder / "jax"))
    outcomes: Counter[str] = Counter()
    for seed in range(first, first + count):
        work = (arguments.keep or folder) / f"seed{seed}"
        if work.exists():
            raise SystemExit(f"{work} exists; give --keep another folder")
        conditions = draw_conditions(seed)
        outcome, cells = trial(observe_ordinary(conditions, seed), seed, work, cache)
        outcomes[outcome] += 1
        row([seed, described(conditions), outcome, *cells])
        if not arguments.keep:
            shutil.rmtree(work)
    right = outcomes["right"]
    print(f"\nRight: {right} of {count} ({right / count:.0%}).")
    print(f"Wrong, but called good: {outcomes['wrong, called good']}. Failed: {outcomes['failed']}.")


def trial(case: Ordinary, seed: int, work: Path, cache: str) -> tuple[str, list[str]]:
    """The outcome, and the table's cells after it."""
    grid = case.apparent.grid
    jaxcal.write_measurement_set(work / "obs.ms", case.observation)
    rows = hidden.hide(work / "obs.ms", seed)
    flags = f"--out=out --size={grid.shape[0]} --scale={np.degrees(grid.cell)}deg --write-model=PREDICTED"
    try:
        usage = execute([*JAXCAL, "solve", "obs.ms", *flags.split()], work, JAX_COMPILATION_CACHE_DIR=cache)
    except SystemExit as failure:
        return "failed", [str(failure).strip().splitlines()[-1], *[""] * 6]
    result = jaxcal.load(work / "out")
    chi2 = hidden.misfit(work / "obs.ms", rows, "PREDICTED").chi2
    scores = Scores(chi2, *compared(result.model, result.sky.frequency, case.apparent, case.image_noise))
    verdict = json.loads((work / "out" / "summary.json").read_text())["verdict"]
    wrong = "wrong, called good" if verdict == "good" else "wrong"
    cells = [
        verdict, f"{chi2:.2f}", f"{scores.recovered:.0%}", str(scores.false_peaks), f"{scores.scale:.3f}",
        f"{scores.shift:.2f}", f"{usage.seconds:.0f} s",
    ]  # fmt: skip
    return "right" if scores.is_right else wrong, cells


def compared(model: np.ndarray, frequency: float, truth: jaxcal.Sky, noise: float) -> tuple[float, int, float, float]:
    """The last four of `Scores`, for a model in Jy/pixel at `frequency` and a truth of points."""
    found = (
        2 * np.pi * _SIGMA**2 * ndimage.gaussian_filter(np.asarray(model, float), _SIGMA, mode="constant", truncate=6)
    )
    flux = truth.sources.flux_at(np.array([frequency]))[0]
    places = np.array(truth.grid.pixel(truth.sources.ra, truth.sources.dec))
    shift = np.zeros(2)
    for _ in range(10):  # Gauss-Newton steps in the scale and the shift
        wanted = _smoothed(flux, places + shift[:, None], found.shape)
        design = np.reshape([wanted, *np.gradient(-wanted)], (3, -1)).T
        scale, *step = np.linalg.lstsq(design, found.ravel())[0]
        if not scale > 0:
            return 0.0, 0, 0.0, float("nan")
        shift += np.clip(np.divide(step, scale), -_SIGMA, _SIGMA)
    found /= scale
    real = _peaks(wanted, 10 * noise)
    recovered = np.mean(abs(found - wanted)[real] < 0.3 * wanted[real])
    false_peaks = np.sum(_peaks(found, 7 * noise) & (wanted < noise))
    return float(recovered), int(false_peaks), float(scale), float(np.hypot(*shift) / RESOLUTION)


def described(conditions: Conditions) -> str:
    extended = f", {conditions.kind.replace('_', ' ')} of {conditions.flux:.2g} Jy" if conditions.kind else ""
    return (
        f"{conditions.observatory.name}, {conditions.frequency / 1e9:.1f} GHz, {conditions.phase:.2f} rad, "
        f"{conditions.sources} sources to {conditions.brightest:.2g} Jy{extended}"
    )


def _smoothed(flux: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Points at (y, x) `places`, in Jy/beam."""
    along_y, along_x = (
        np.exp(-0.5 * np.minimum((np.arange(length)[:, None] - place) ** 2 / _SIGMA**2, 200))
        for length, place in zip(shape, places, strict=True)
    )
    return (along_y * flux) @ along_x.T


def _peaks(image: np.ndarray, floor: float) -> np.ndarray:
    return (image > floor) & (image == ndimage.maximum_filter(image, 2 * round(RESOLUTION / 2) + 1))
