"""The solvers whose sky is pixels and whose screens are Fourier series: `pixel`, and the paper's three."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.fourier.dirty import imager
from jaxcal.fourier.planning.preparation import prepare
from jaxcal.fourier.planning.problem import Problem, Solution
from jaxcal.imaging.restoring import convolve, render
from jaxcal.options import Options
from jaxcal.paper import driver as paper
from jaxcal.pixel import driver as pixel
from jaxcal.pixel.state import PixelState
from jaxcal.runtime import fingerprints, progress
from jaxcal.runtime.job import Job, digest

log = logging.getLogger(__name__)
CHECKPOINT_VERSION = 1
_BRIGHT = 0.05  # of the first image's peak


def solve_gridded(observation: VisibilitySource, known: Sky | None, options: Options, job: Job) -> Result:
    """The method "fast" stands here for `pixel`."""
    if options.method != "fast" and (known is None or (not known.sources and not np.any(known.image))):
        known = _bright_part(observation, known, options, job)
        options = replace(options, tolerance=paper.TOLERANCE if options.tolerance is None else options.tolerance)
    with job.timing("prepare"):
        problem, memory = prepare(observation, known, options, job.spill)
    job.announce(
        problem.samples,
        len(problem.planner.antennas),
        len(problem.solved),
        problem.grid,
        problem.cluster.mesh.size,
        memory,
    )
    most = options.cycles or (pixel.CYCLES if options.method == "fast" else 2 * paper.CYCLES)
    with job.timing("solve"), progress.showing(job.progress, most):
        solution = _solve_pixel(problem, job) if options.method == "fast" else paper.solve_paper(problem)
    with job.timing("restore"):
        sky = problem.sky(solution.flux, solution.index)
        model, beam = render(sky), imager(problem, options.weighting, options.briggs).beam
        image = convolve(model, beam, problem.grid) + solution.residual
    residual, settings = np.asarray(solution.residual, float), _plain(problem) | solution.chosen
    return Result(
        sky, solution.screens, model, residual, image, beam, solution.status, solution.objective, settings, {}
    )


def _bright_part(observation: VisibilitySource, known: Sky | None, options: Options, job: Job) -> Sky:
    """Self-calibrate with one gain for each antenna, and keep the image's bright pixels."""
    kept = {name: getattr(options, name) for name in ("prior", "size", "scale", "precision", "memory", "accuracy")}
    first = solve_gridded(observation, known, Options(support=1, spectral_index=False, **kept), job)
    if not first.model.any():
        raise InputError("the first image shows no source to calibrate on; give a model, or check the image size")
    return replace(first.sky, image=np.where(first.model > _BRIGHT * first.model.max(), first.model, 0))


def _solve_pixel(problem: Problem, job: Job) -> Solution:
    identity = _identity(problem) if job.checkpoints else {}
    arrays = job.stored(identity)
    state = None if arrays is None else PixelState.from_arrays(problem, arrays)
    if state:
        log.info("Resuming after cycle %d.", len(state.misfit))
    return pixel.solve_pixel(
        problem, state, lambda own: job.store(identity, lambda: own.to_arrays(problem), CHECKPOINT_VERSION)
    )


def _identity(problem: Problem) -> dict[str, Any]:
    """All that a checkpoint's state depends on."""
    layout, known = problem.layout, problem.known
    return {name: value for name, value in _plain(problem).items() if name not in Job.FREE_OPTIONS} | {
        "data": digest(
            (problem.planner.survey.checksum, layout.time, layout.frequency, layout.antenna1, layout.antenna2)
        ),
        "model": digest((known, tuple(vars(problem.grid).values()), known.frequency)),
        "prior weights": digest(problem.prior),
        "prior function": fingerprints.of_penalty(problem.prior.value, problem.grid.shape),
        "time windows (set by the memory limit)": digest((problem.schedule.intervals, problem.schedule.windows)),
    }


def _plain(problem: Problem) -> dict[str, Any]:
    return problem.options.plain() | {"prior": type(problem.prior).__name__.lower()}
