"""A whole solve by one of the paper's three methods."""

from dataclasses import replace

import numpy as np

from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.fourier.dirty import imager
from jaxcal.fourier.planning.preparation import prepare
from jaxcal.imaging.restoring import convolve, render
from jaxcal.options import Options
from jaxcal.paper import driver
from jaxcal.runtime import progress
from jaxcal.runtime.job import Job
from jaxcal.solver.solve import solve_fast

_BRIGHT = 0.05  # of the first image's peak


def solve_by_paper(observation: VisibilitySource, known: Sky | None, options: Options, job: Job) -> Result:
    """The paper needs a known sky. If there is none, the bright part of a first image stands for it."""
    if known is None or (not known.sources and not np.any(known.image)):
        known = _bright_part(observation, known, options, job)
        options = replace(options, tolerance=driver.TOLERANCE if options.tolerance is None else options.tolerance)
    with job.timing("prepare"):
        problem, memory = prepare(observation, known, options, job.spill)
    job.announce(problem.samples, len(problem.planner.antennas), len(problem.solved), problem.grid, 1, memory)
    with job.timing("solve"), progress.showing(job.progress, options.cycles or 2 * driver.CYCLES):
        solution = driver.solve_paper(problem)
    with job.timing("restore"):
        sky = replace(problem.known, image=solution.image)
        model = render(sky)
        beam = imager(problem, options.weighting, options.briggs).beam
        image = convolve(model, beam, problem.grid) + solution.residual
    residual = np.asarray(solution.residual, float)
    settings = problem.options.plain() | solution.chosen
    return Result(
        sky, solution.screens, model, residual, image, beam, solution.status, solution.objective, settings, {}
    )


def _bright_part(observation: VisibilitySource, known: Sky | None, options: Options, job: Job) -> Sky:
    """Self-calibrate with one gain for each antenna, and keep the image's bright pixels."""
    kept = {name: getattr(options, name) for name in ("prior", "size", "scale", "precision", "memory", "accuracy")}
    own = Options(method="pixel", support=1, spectral_index=False, **kept)
    first = solve_fast(observation, known, own, job, None, None)
    if not first.model.any():
        raise InputError("the first image shows no source to calibrate on; give a model, or check the image size")
    bright = np.where(first.model > _BRIGHT * first.model.max(), first.model, 0)
    return Sky(bright, first.sky.grid, frequency=first.sky.frequency)
