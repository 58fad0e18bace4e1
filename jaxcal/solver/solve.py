"""A whole solve, from the data to a `Result`."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcal.beams import PrimaryBeam, choose_beam, usual_beam
from jaxcal.data.grid import Grid
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.parallactic import feed_orientations
from jaxcal.data.result import Result, Status
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky
from jaxcal.imaging.checks import check_sky, choose_grid
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.skies.components import Components
from jaxcal.models import ScreenModel
from jaxcal.options import Options
from jaxcal.runtime import fingerprints, messages, progress
from jaxcal.runtime.job import Job, digest
from jaxcal.runtime.resources import release_memory
from jaxcal.solver.data import averaging
from jaxcal.solver.data.memory import ModelSize
from jaxcal.solver.finish.result import check_flux_scale, finish
from jaxcal.solver.finish.true_sky import evened, with_true_fluxes
from jaxcal.solver.fourier_schedule import FourierSolver
from jaxcal.solver.fourier_setup import for_pixels
from jaxcal.solver.gains import beam_width
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.fourier import FourierForward
from jaxcal.solver.misfit.shares import node_places
from jaxcal.solver.schedule import Solver
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.setup import set_up, term_names
from jaxcal.solver.sky import pixel_update
from jaxcal.solver.sky.images import Imager, corrected
from jaxcal.solver.start.first_state import is_unturned
from jaxcal.solver.start.known import components_of
from jaxcal.solver.start.old_checkpoint import migrated
from jaxcal.solver.start.preview import Preview
from jaxcal.solver.state import State, from_arrays, to_arrays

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
        given = source, known, options
        if options.why_pixels:
            known, options = for_pixels(source, known, options)
        grid = choose_grid(source, known, options)
        check_sky(source.layout, grid, known)
        channels = None if options.why_pixels else averaging.binned(source, grid, options.average)
        source = channels or source
        mask = _mask(options, grid)
        name = usual_beam(source.layout) if options.beam is None and source.layout.is_mosaic else options.beam
        beam = None if name is None else choose_beam(name, source.layout)
        forward, memory = set_up(source, grid, known, options, beam, screen, job)
        forward = replace(forward, mask=mask)
        if start is not None and known is start.sky:  # its polarisation was fitted, not known
            forward = replace(forward, calibrators=())
        true_model = components_of(known, forward.data)
        model = evened(true_model, forward.data.sensitivity)
        check_flux_scale(options.flux_scale, model)
    with job.timing("solve"), progress.showing(job.progress, options.cycles or SETTINGS.cycles):
        identity = _identity(forward, known, options, start, beam) if job.checkpoints else {}
        arrays = job.stored(identity)
        best = None
        if arrays is None:
            started = partial(_started, options=options, model=model, is_averaged=channels is not None)
            previewed = None if start or options.why_pixels else _previewed(source, forward, started, job)
            solver, state = previewed or started(forward, earlier=start.screens if start else None)
        elif "identity" in arrays:
            solver, state = _migrated(forward, options, model, *migrated(arrays, *given))
            log.info("Resuming after cycle %d of an earlier release, from its sky and screens.", len(arrays["misfit"]))
        else:
            turning = arrays["turning"] or not forward.data.turning
            solver = _prepared(forward if turning else _unturned(forward), options, model)
            state = from_arrays(arrays)
            best = from_arrays(arrays, prefix="best.") if "best.offsets" in arrays else state
            log.info("Resuming after cycle %d.", len(state.record.variance))
            progress.resume(len(state.record.variance))
            messages.repeat(arrays.get("warnings"))

        def make_room(state: State) -> None:
            memory.review(forward.data.cluster, _size_of(forward, state))

        def after_cycle(state: State, best: State) -> None:
            make_room(state)
            others = {"turning": np.asarray(solver.forward.data.turning), "warnings": messages.stored()}
            earlier = None if best is state else best
            job.store(identity, lambda: to_arrays(state) | to_arrays(earlier, "best.") | others, CHECKPOINT_VERSION)

        at, status = replace(solver, make_room=make_room).run(state, best, after_cycle)
        solver = solver.suited(at.state)
    with job.timing("restore"):
        release_memory()  # the images are too large for the gaps that the cycles' arrays have left
        if sensitivity := solver.forward.sensitivity(at.state):
            weights = noise.weighting(solver.forward, at, at.state.noise, options.robust).weights
            beam_width.report(solver.forward, at.state, weights)
            del weights
            result = finish(replace(solver, model=evened(true_model, sensitivity)), at, status, known, None)
            result = with_true_fluxes(result, sensitivity)
            result.settings.update(beam=name, beam_width=at.state.beam_width)
        else:
            result = finish(solver, at, status, known, beam)
        if channels is not None:
            result = averaging.checked(averaging.at_every_channel(result, channels), channels)
        if isinstance(forward, FourierForward):
            result = _of_pixels(forward, solver, at, result)
    return replace(result, settings=options.plain() | result.settings)


def _size_of(forward: Forward, state: State) -> ModelSize:
    modes = forward.modes[BY_TIME]
    equation = forward.data.equation
    image = state.diffuse
    if isinstance(forward, FourierForward):  # all its modes share one block, and its image has no nodes
        return ModelSize(len(state.by_time.active), 2 * len(forward.places))
    largest = np.bincount(modes.part[state.by_time.level[: len(modes)] > 0]).max(initial=0)
    members = equation.members(state.sky, forward.data.sketch.resolution)
    bright = sum(min(len(own), block.width) for own, block in zip(members, equation.blocks, strict=True))
    if image is None:
        return ModelSize(largest, bright + 1, components=len(state.sky))
    shares = node_places(image) * len(image.terms)
    return ModelSize(largest, bright + len(image.nodes) + 1, image.grid.size, shares, len(state.sky))


def _mask(options: Options, grid: Grid) -> np.ndarray | None:
    if options.mask is None:
        return None
    from jaxcal.io.skies.mask import read_mask  # astropy is slow to import

    mask = read_mask(options.mask, grid)
    log.info("The mask allows extended emission in %s pixels, %.3g%% of the image.", mask.sum(), 100 * mask.mean())
    return mask


def _prepared(forward: Forward, options: Options, model: Components) -> Solver:
    kind = FourierSolver if isinstance(forward, FourierForward) else Solver
    return kind.prepare(forward, options, model, term_names(options.terms, "terms"))


def _unturned(forward: Forward) -> Forward:
    return replace(forward, data=forward.data.unturned())


def _started(
    forward: Forward, options: Options, model: Components, is_averaged: bool, earlier: Screens | None = None
) -> tuple[Solver, State]:
    """Where it is open whether the feeds turn, start both ways. Averaged channels are known to be smeared."""
    solver = _prepared(forward, options, model)
    state = solver.start(earlier)
    if options.feed_rotation is None and forward.data.turning:
        other = _prepared(_unturned(forward), options, model)
        other_state = other.start(earlier)
        if is_unturned((forward, state), (other.forward, other_state)):
            log.info("These data seem to have the feeds' rotation removed; --feed-rotation overrides that.")
            solver, state = other, other_state
    if is_averaged and options.smearing is None:
        state = replace(state, smearing=np.r_[1, state.smearing[1]])
    return solver, state


def _previewed(
    source: VisibilitySource, forward: Forward, started: Callable[[Forward], tuple[Solver, State]], job: Job
) -> tuple[Solver, State] | None:
    """The start from a `Preview`, unless the data need none or it finds no sky. It may have a preview of its own."""
    if (preview := Preview.of(source, forward, job.spill)) is None:
        return None
    own, state = _previewed(preview.source, preview.forward, started, job) or started(preview.forward)
    options = own.options
    model = own.model
    log.info("Starting with %d of the %d solution intervals.", len(preview.intervals), len(forward.data.axes.spans))
    with progress.showing(job.progress, options.cycles or SETTINGS.cycles):
        at, status = replace(own, is_preview=True).run(state, None, lambda *_: None)
    if status is Status.DIVERGED or not at.state.has_sky:
        return None
    stays = forward.data.turning and not own.forward.data.turning
    state = at.state
    del own, at  # their images are as large as those of all the data
    log.info("Going on with all the data.")
    solver = _prepared(_unturned(forward) if stays else forward, options, model)
    state = preview.carried(state, solver.forward, solver.empty, options.smooth_time)
    solver = solver.suited(state)
    return solver, solver.recalibrated(state)


def _migrated(
    forward: Forward, options: Options, model: Components, sky: Sky, screens: Screens
) -> tuple[Solver, State]:
    """Start from an earlier sky and screens. `model` still sets the frame and the flux scale."""
    solver = _prepared(forward, options, model)
    if isinstance(forward, FourierForward):
        return solver, pixel_update.from_screens(forward, solver.empty, sky, screens, options.smooth_time)
    return solver, replace(solver, model=components_of(sky, forward.data)).start(screens)


def _of_pixels(forward: FourierForward, solver: Solver, at: Evaluation, result: Result) -> Result:
    """Pixels have no catalogue, but they have settings of their own."""
    eta = 0.0
    if at.state.has_sky:
        weighting = noise.weighting(forward, at, at.state.noise, solver.options.robust)
        imager = Imager(forward.data, corrected(forward, at, weighting.weights))
        eta = pixel_update.objective_of(forward, at.state, weighting, imager).pixels.eta
    chosen = {"tolerance": forward.pixels.tolerance, "eta": eta if solver.options.eta is None else solver.options.eta}
    return replace(result, catalogue=None, settings=result.settings | chosen)


def _identity(
    forward: Forward, known: Sky, options: Options, start: Result | None, beam: PrimaryBeam | None
) -> dict[str, Any]:
    """All that a checkpoint's state depends on."""
    data = forward.data
    layout = data.axes.layout
    screen = forward.screen
    prior = None if isinstance(options.prior, str) else options.prior
    return {name: value for name, value in options.plain().items() if name not in Job.FREE_OPTIONS} | {
        "data": digest((data.found.checksum, layout.time, layout.frequency, layout.antenna1, layout.antenna2)),
        "model": digest(
            (known, tuple(vars(data.grid).values()), known.frequency, start and start.screens.coefficients)
        ),
        "mask": None if forward.mask is None else digest(forward.mask),
        "gain terms": digest(([modes.group for modes in forward.modes], forward.screen)),
        "screen degree": forward.instrument.degree,
        "terms in frequency": forward.instrument.frequency_terms,
        "screen model": screen and fingerprints.of_screen(screen.function, screen.rms, layout.frequency),
        "prior weights": prior and digest(prior),
        "prior function": prior and fingerprints.of_penalty(prior.value, data.grid.shape),
        "primary beam": beam and fingerprints.of_beam(beam.voltage, beam.width, layout.frequency),
        "feed orientations": fingerprints.of_values(feed_orientations(layout, data.turning)),
    }
