"""The library's verbs. Each imports its solver when it is called, so that a command loads only the one it runs."""

import logging
from dataclasses import fields, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from jaxcal import verdict
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result, Status
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.fourier.operators.planning import DEFAULT_ACCURACY
from jaxcal.io.results.checkpoint import CheckpointFile
from jaxcal.io.scratch import spill_to_disk
from jaxcal.options import Options
from jaxcal.runtime import messages
from jaxcal.runtime.job import Job
from jaxcal.runtime.resources import release_memory

if TYPE_CHECKING:
    from jaxcal.fourier.planning.measurement import Measurement
    from jaxcal.models import ScreenModel

log = logging.getLogger("jaxcal")
_SOLVERS = ("fast", "pixel")  # the methods of `jaxcal.solver`; the others are the paper's
_COMPONENTS_ONLY = ("stokes", "feed_rotation", "smearing", "average", "beam", "screen", "start", "mask")
_SOLVER_ONLY = ("solint_seconds", "terms", "without", "flux_scale")
_PAPER_ONLY = ("nu", "theta", "box")


def solve(
    observation: VisibilitySource,
    known: Sky | None = None,
    *,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    screen: "ScreenModel | None" = None,
    start: Result | None = None,
    **options: Any,
) -> Result:
    """Recover the sky and every antenna's gains. What is doubtful about the result is logged as warnings.

    Args:
        observation: An `Observation`, or a file from `open_visibilities`, which is then read piece by piece.
        known: The bright part of the sky. Without it, the data are imaged first.
        progress: Show a progress bar.
        checkpoint: A file in which the solver saves its state, replacing what is there.
        resume: Go on from `checkpoint`, if it exists.
        screen: Your own model of the screens, in place of the terms "screen" and "sources".
        start: An earlier result for the same antennas. Its gains are the first guess, and its sky the default model.
        **options: The fields of `Options`.
    """
    settings = make_options(options)
    joint = settings.method in _SOLVERS
    if checkpoint is not None and not joint:
        raise InputError(f"the {settings.method} method keeps no checkpoints; leave them out, or use the fast method")
    if jax.process_count() > 1 and not joint:
        raise InputError(f"the {settings.method} method runs in one process; use the fast method across several")
    file = None if checkpoint is None else CheckpointFile(Path(checkpoint), resume)
    _check_use(settings, {"screen": screen, "start": start})
    job = Job(spill_to_disk, progress, file, settings.checkpoint_seconds)
    # Over the image, the modes of a screen whose period is longer are nearly parallel.
    needs_double = not joint or (settings.why_pixels and settings.period != 1)
    own = replace(settings, precision=settings.precision or ("double" if needs_double else "single"))
    # Idle BLAS threads spin, which takes cores from XLA.
    with jax.enable_x64(own.precision == "double"), threadpool_limits(1, "blas"), messages.collecting() as logged:
        if joint:
            from jaxcal.solver.solve import solve_fast

            result = solve_fast(observation, known, own, job, screen, start)
        else:
            from jaxcal.paper.solve import solve_by_paper

            result = solve_by_paper(observation, known, own, job)
    figures = result.diagnostics or verdict.estimate(observation, result, measured=settings.noise is None)
    release_memory()
    grid = result.screens.grid
    chosen = {
        "sky": "pixels" if settings.why_pixels else "components",
        "method": settings.method,
        "size": max(grid.shape),
        "scale": grid.cell,
        "accuracy": settings.accuracy or DEFAULT_ACCURACY,
    }
    result = replace(result, settings=result.settings | chosen, seconds=job.seconds, diagnostics=figures)
    return _judged(result, [*observation.layout.warnings, *logged])


def _judged(result: Result, earlier: list[str]) -> Result:
    """With its final status, and with all its warnings. Those that were not given `earlier` are logged."""
    assert result.diagnostics is not None
    status = Status.DIVERGED if verdict.why_unusable(result) else result.status
    warnings = verdict.judge(result.diagnostics, status, result.settings)
    for warning in warnings:
        log.warning("%s", warning)
    diagnostics = replace(result.diagnostics, warnings=tuple(dict.fromkeys([*warnings, *earlier])))
    return replace(result, status=status, diagnostics=diagnostics)


def _check_use(settings: Options, others: dict[str, Any]) -> None:
    """Refuse what this method cannot take, and tell of what has no effect on it."""
    given = [spec.name for spec in fields(Options) if getattr(settings, spec.name) is not None]
    given = [name for name in given if name in ("mask", "prior") or getattr(settings, name) != getattr(Options, name)]
    given += [name for name, value in others.items() if value is not None]
    by_paper = settings.method not in _SOLVERS
    reason = settings.why_pixels
    for name in given:
        if reason and name in _COMPONENTS_ONLY + _SOLVER_ONLY * by_paper:
            raise InputError(f"{name} needs points and Gaussians, and {reason} asks for pixels; leave one of them out")
        if name in _PAPER_ONLY and not by_paper:
            log.info("%s is for the paper's methods, and has no effect here.", name)
    if reason and settings.method == "fast":
        log.info("The sky is solved for in pixels under Fourier screens, as %s asks.", reason)


def measure(
    observation: VisibilitySource,
    known: Sky,
    *,
    support: int | None = None,
    period: int = 1,
    solint: int = 1,
    pixels: ArrayLike | None = None,
    accuracy: float | None = None,
) -> "Measurement":
    """The data and operator that `jaxcal.objective` and `jaxcal.fitting` work on, in JAX's current precision.

    Args:
        support: With `period`, the screens' Fourier modes, as `jaxcal.objective` needs them. None makes the
            modes the directions of `pixels`, as `jaxcal.fitting` needs them.
        pixels: (y, x) rows, the known image's sources among them. The sky is then a vector on these pixels,
            which is far cheaper than an image. Without a support, the default is the known image's sources.
    """
    from jaxcal.fourier.planning.measurement import flat_pixels, measure_directions, measure_fourier
    from jaxcal.fourier.planning.preparation import prepare

    precision = "double" if jax.enable_x64.value else "single"
    given: dict[str, Any] = {"support": support or 1, "period": period, "solint": solint, "accuracy": accuracy}
    problem = prepare(observation, known, Options(method="paper", precision=precision, **given), spill_to_disk)[0]
    if support is None:
        chosen = np.argwhere(np.asarray(problem.known.image)) if pixels is None else pixels
        measurement = measure_directions(problem, flat_pixels(problem, chosen))
    else:
        measurement = measure_fourier(
            problem, support, period, None if pixels is None else flat_pixels(problem, pixels)
        )
    return measurement.replace(weight=measurement.weight / problem.weight_scale)


def make_options(given: dict[str, Any]) -> Options:
    """`Options`, with a clear error for a name that it lacks."""
    names = [spec.name for spec in fields(Options)]
    for name in given.keys() - set(names):
        remedy = "".join(f"did you mean {close}?" for close in get_close_matches(name, names, 1))
        raise InputError(f"there is no option {name!r}; {remedy or 'see jaxcal.Options'}")
    return Options(**given)
