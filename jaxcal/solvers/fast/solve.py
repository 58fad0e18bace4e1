"""A whole solve by the fast method."""

import logging
from dataclasses import replace
from typing import Any

from jaxcal.beams import choose_beam
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.sky import Sky
from jaxcal.models import ScreenModel
from jaxcal.options import Options
from jaxcal.planning.checks import check_sky, choose_grid
from jaxcal.runtime import progress
from jaxcal.runtime.job import Job, digest
from jaxcal.solvers.fast.driver import Solver
from jaxcal.solvers.fast.finish import check_flux_scale, finish
from jaxcal.solvers.fast.forward import Forward
from jaxcal.solvers.fast.known import components_of
from jaxcal.solvers.fast.settings import SETTINGS
from jaxcal.solvers.fast.setup import set_up, term_names
from jaxcal.solvers.fast.state import from_arrays, to_arrays

log = logging.getLogger(__name__)
CHECKPOINT_VERSION = 2


def solve_fast(
    source: VisibilitySource,
    known: Sky | None,
    options: Options,
    job: Job,
    screen: ScreenModel | None,
    start: Result | None,
) -> Result:
    """`start` gives the first gains, and the model too if there is no other."""
    known = known or (start.sky if start else Sky())
    with job.timing("prepare"):
        grid = choose_grid(source, known, options)
        check_sky(source.layout, grid, known)
        beam = None if options.beam is None else choose_beam(options.beam, source.layout)
        forward = set_up(source, grid, known, options, beam, screen, job)
        model = components_of(known, forward.data)
        check_flux_scale(options.flux_scale, model)
    with job.timing("solve"), progress.showing(job.progress, options.cycles or SETTINGS.cycles):
        identity = _identity(forward, known, options, start) if job.checkpoints else {}
        arrays = job.stored(identity)
        solver = Solver.prepare(forward, options, term_names(options.terms, "terms"))
        state = solver.start(model, start and start.screens) if arrays is None else from_arrays(arrays)
        if arrays is not None:
            log.info("Resuming after cycle %d.", len(state.record.variance))
        at, status = solver.run(state, lambda own: job.store(identity, lambda: to_arrays(own), CHECKPOINT_VERSION))
    with job.timing("restore"):
        result = finish(solver, at, status, known, model, beam)
    return replace(result, settings=options.plain() | result.settings)


def _identity(forward: Forward, known: Sky, options: Options, start: Result | None) -> dict[str, Any]:
    """All that a checkpoint's state depends on."""
    data, layout = forward.data, forward.data.axes.layout
    return {name: value for name, value in options.plain().items() if name not in Job.FREE_OPTIONS} | {
        "data": digest((data.found.checksum, layout.time, layout.frequency, layout.antenna1, layout.antenna2)),
        "model": digest(
            (known, tuple(vars(data.grid).values()), known.frequency, start and start.screens.coefficients)
        ),
        "gain terms": digest(([modes.group for modes in forward.modes], forward.screen)),
    }
