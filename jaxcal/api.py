"""The library's verbs."""

import hashlib
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from jaxcal.data.observation import Observation, VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.dirty import imager
from jaxcal.imaging.restoring import convolve, render
from jaxcal.io import ms_columns
from jaxcal.io.checkpoint import read_checkpoint, write_checkpoint
from jaxcal.io.scratch import shelve
from jaxcal.operators.planning import DEFAULT_ACCURACY
from jaxcal.operators.prediction import predict
from jaxcal.options import Options
from jaxcal.planning.preparation import check_directions, prepare
from jaxcal.planning.problem import Problem, Solution
from jaxcal.runtime import progress as bar
from jaxcal.runtime.resources import gigabytes
from jaxcal.solvers.measurement import Measurement, flat_pixels, measure_directions, measure_fourier
from jaxcal.solvers.paper import driver as paper
from jaxcal.solvers.pixel import driver as fast
from jaxcal.solvers.pixel.state import State

log = logging.getLogger("jaxcal")
_BRIGHT = 0.05  # of the first image's peak


def solve(
    observation: VisibilitySource,
    known: Sky | None = None,
    *,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Recover the sky and every antenna's gain screen.

    Args:
        observation: An `Observation`, or a file from `open_visibilities`, which is then read piece by piece.
        known: The bright part of the sky. Without it, the data are imaged first.
        progress: Show a progress bar.
        checkpoint: A file in which the fast solver saves its state, replacing what is there.
        resume: Go on from `checkpoint`, if it exists.
        **options: The fields of `Options`.
    """
    settings, clock = make_options(options), _Clock()
    if checkpoint is not None and settings.method != "fast":
        raise InputError(f"the {settings.method} method keeps no checkpoints; leave them out, or use the fast method")
    if jax.process_count() > 1 and settings.method != "fast":
        raise InputError(f"the {settings.method} method runs in one process; use the fast method across several")
    # Idle BLAS threads spin, which takes cores from XLA.
    with jax.enable_x64(settings.precision == "double"), threadpool_limits(1, "blas"):
        if settings.method != "fast" and (known is None or (not known.sources and not np.any(known.image))):
            known = _bright_part(observation, known, settings, progress)
            settings = replace(
                settings, tolerance=paper.TOLERANCE if settings.tolerance is None else settings.tolerance
            )
        with clock("prepare"):
            problem, memory = prepare(observation, known, settings, shelve)
        _announce(problem, memory)
        most = settings.cycles or (fast.CYCLES if settings.method == "fast" else 2 * paper.CYCLES)
        with clock("solve"), bar.showing(progress, most):
            if settings.method == "fast":
                solution = _solve_fast(problem, None if checkpoint is None else Path(checkpoint), resume)
            else:
                solution = paper.solve_paper(problem)
        with clock("restore"):
            sky = problem.sky(solution.flux, solution.index)
            model, beam = render(sky), imager(problem, settings.weighting, settings.briggs).beam
            image = convolve(model, beam, problem.grid) + solution.residual
    return Result(
        sky=sky,
        screens=solution.screens,
        model=model,
        residual=np.asarray(solution.residual, float),
        image=image,
        beam=beam,
        status=solution.status,
        objective=solution.objective,
        settings=_plain(problem) | solution.chosen | {"size": max(problem.grid.shape), "scale": problem.grid.cell},
        seconds=clock.seconds,
    )


def measure(
    observation: VisibilitySource,
    known: Sky,
    *,
    support: int | None = None,
    period: int = 1,
    solint: int = 1,
    pixels: ArrayLike | None = None,
    accuracy: float | None = None,
) -> Measurement:
    """The data and operator that `jaxcal.objective` and `jaxcal.fitting` work on, in JAX's current precision.

    Args:
        support: With `period`, the screens' Fourier modes, as `jaxcal.objective` needs them. None makes the
            modes the directions of `pixels`, as `jaxcal.fitting` needs them.
        pixels: (y, x) rows, the known image's sources among them. The sky is then a vector on these pixels,
            which is far cheaper than an image. Without a support, the default is the known image's sources.
    """
    precision = "double" if jax.enable_x64.value else "single"
    given: dict[str, Any] = {"support": support or 1, "period": period, "solint": solint, "accuracy": accuracy}
    problem = prepare(observation, known, Options(method="paper", precision=precision, **given), shelve)[0]
    if support is None:
        chosen = np.argwhere(np.asarray(problem.known.image)) if pixels is None else pixels
        measurement = measure_directions(problem, flat_pixels(problem, chosen))
    else:
        measurement = measure_fourier(
            problem, support, period, None if pixels is None else flat_pixels(problem, pixels)
        )
    return measurement.replace(weight=measurement.weight / problem.weight_scale)


def write_columns(
    path: str | PathLike[str],
    result: Result,
    *,
    model: str | None = None,
    residual: str | None = None,
    corrected: str | None = None,
    overwrite: bool = False,
    weights: bool = False,
    **selection: Any,
) -> None:
    """Write into a Measurement Set, under the names given: the prediction, data − prediction, and data / gains.

    Every row of the field is written, flagged ones too. With `weights`, the weights and flags are made to
    describe the corrected data, and the originals are kept.
    """

    def predicted(block: Observation) -> tuple[np.ndarray, np.ndarray]:
        check_directions(block.layout, result.screens.grid, result.sky)
        accuracy = result.settings.get("accuracy") or DEFAULT_ACCURACY
        layout, screens = block.layout, result.screens
        coherency = predict(block, result.sky, screens, accuracy)[..., None, None] * np.eye(2)
        y, x = (side // 2 for side in screens.grid.shape)
        jones = screens.jones(y, x, layout.frequency, layout.time)[:, :, :, 0]
        place = {name: index for index, name in enumerate(screens.antenna_names)}
        antennas = np.array([place.get(name, -1) for name in layout.antenna_names])
        solved = screens.solved[screens.interval_of(layout.time)][:, antennas] & (antennas >= 0)
        return coherency, np.where(solved[:, None, :, None, None], jones[:, :, antennas], np.nan)

    ms_columns.write_columns(
        path, predicted, model=model, residual=residual, corrected=corrected, overwrite=overwrite, weights=weights,
        **selection,
    )  # fmt: skip


def make_options(given: dict[str, Any]) -> Options:
    """`Options`, with a clear error for a name that it lacks."""
    names = [spec.name for spec in fields(Options)]
    for name in given.keys() - set(names):
        remedy = "".join(f"did you mean {close}?" for close in get_close_matches(name, names, 1))
        raise InputError(f"there is no option {name!r}; {remedy or 'see jaxcal.Options'}")
    return Options(**given)


def _bright_part(observation: VisibilitySource, known: Sky | None, settings: Options, progress: bool) -> Sky:
    """Self-calibrate with one gain for each antenna, and keep the image's bright pixels."""
    kept = {name: getattr(settings, name) for name in ("prior", "size", "scale", "precision", "memory", "accuracy")}
    first = solve(observation, known, progress=progress, support=1, spectral_index=False, **kept)
    if not first.model.any():
        raise InputError("the first image shows no source to calibrate on; give a model, or check the image size")
    return replace(first.sky, image=np.where(first.model > _BRIGHT * first.model.max(), first.model, 0))


def _solve_fast(problem: Problem, checkpoint: Path | None, resume: bool) -> Solution:
    state, identity, saved = None, _identity(problem) if checkpoint else {}, -math.inf
    if checkpoint and resume and checkpoint.exists():
        state = State.from_arrays(problem, read_checkpoint(checkpoint, identity))
        log.info("Resuming after cycle %d.", len(state.misfit))

    def save(state: State) -> None:
        nonlocal saved
        # Gathering the screens involves every process, so with several they cannot each consult a clock.
        due = jax.process_count() > 1 or time.monotonic() - saved >= problem.options.checkpoint_seconds
        if checkpoint and due:
            arrays = state.to_arrays(problem)
            if jax.process_index() == 0:
                write_checkpoint(checkpoint, identity, arrays)
            saved = time.monotonic()

    return fast.solve_fast(problem, state, save)


def _identity(problem: Problem) -> dict[str, Any]:
    """All that a checkpoint's state depends on."""

    def digest(tree: Any) -> str:
        parts = [np.ascontiguousarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    layout, known, free = (
        problem.layout,
        problem.known,
        ("memory", "cycles", "checkpoint_seconds", "weighting", "briggs"),
    )
    return {name: value for name, value in _plain(problem).items() if name not in free} | {
        "data": digest(
            (problem.planner.survey.checksum, layout.time, layout.frequency, layout.antenna1, layout.antenna2)
        ),
        "model": digest((known, tuple(vars(problem.grid).values()), known.frequency)),
        "prior weights": digest(problem.prior),
        "time windows (set by the memory limit)": digest((problem.schedule.intervals, problem.schedule.windows)),
    }


def _plain(problem: Problem) -> dict[str, Any]:
    """The options as JSON values."""
    values = vars(problem.options) | {"prior": type(problem.prior).__name__.lower()}
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}


def _announce(problem: Problem, memory: float) -> None:
    (ny, nx), cluster = problem.grid.shape, problem.cluster
    log.info(
        "%s visibilities, %d antennas, %d solution intervals, %d × %d pixels. Devices: %d. Estimated memory: %s.",
        f"{problem.samples:,}", len(problem.planner.antennas), len(problem.solved), nx, ny, cluster.mesh.size,
        gigabytes(memory),
    )  # fmt: skip


class _Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start
