"""The solver's schedule. Each cycle learns the noise, revises the model, and takes two Gauss-Newton steps."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import jax
import numpy as np

from jaxcal.data.result import Status
from jaxcal.data.screens import Screens
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.skies.components import Components
from jaxcal.options import Options
from jaxcal.runtime import progress
from jaxcal.runtime.threads import meanwhile
from jaxcal.solver import convergence
from jaxcal.solver.gains import astrometry, beam_width, evidence, gauge, nights, peeling, polarisation, variability
from jaxcal.solver.gains.information import Information
from jaxcal.solver.gains.rescue import rescued
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky import deblending, faintness, layers, nodes, smearing, update
from jaxcal.solver.sky.detection import Finder
from jaxcal.solver.sky.images import Imager, corrected
from jaxcal.solver.sky.update import Revision
from jaxcal.solver.start import first_state, outer_phases
from jaxcal.solver.state import Noise, State
from jaxcal.solver.steps.objective import Descent, Objective

log = logging.getLogger(__name__)
_JOINT, _SKY = range(2)  # the places of `Record.damping`
_BREAKDOWNS = FloatingPointError, np.linalg.LinAlgError


@dataclass(frozen=True, eq=False)
class Solver:
    """The start and the cycles of one solve.

    Attributes:
        model: The sky that was known.
        forced: The terms that stay on whatever the data say.
        before: Waits for the dirty image of the data as they came.
        empty: The state with no sky, whose weights give `sensitivity`.
        is_preview: Whether to stop as soon as the gains have settled.
        make_room: Is given the state before each step of the gains, whose new modes may need much more memory.
    """

    forward: Forward
    options: Options
    model: Components
    forced: frozenset[str]
    finder: Finder
    empty: State
    sensitivity: float
    before: Callable[[], np.ndarray]
    is_preview: bool = False
    make_room: Callable[[State], None] = lambda _: None

    finds_points_only: ClassVar[bool] = False

    @classmethod
    def prepare(cls, forward: Forward, options: Options, model: Components, forced: frozenset[str]) -> "Solver":
        first = forward.evaluate(first_state.blank(forward), None)
        weighting = noise.weighting(forward, first, first.state.noise, options.robust)
        forward.compile_ahead(first, weighting.weights)
        data = corrected(forward, first, weighting.weights)
        imager = Imager(forward.data, data)
        finder = Finder(imager, cls.finds_points_only)

        def image() -> np.ndarray:
            finder.prepare()
            return imager.image(data)

        # The start keeps one core busy. But processes must sum their images in step, and memory may be short.
        alone = jax.process_count() == 1 and forward.data.cluster.ceiling == np.inf
        before = meanwhile(image) if alone else cache(image)
        if not alone:
            before()
        return cls(forward, options, model, forced, finder, first.state, weighting.total, before)

    def convergence(self, state: State) -> float:
        """The share of the misfit that a cycle must gain.

        A bright image and the gains converge together, and only linearly, so then half as much still counts.
        """
        share = SETTINGS.convergence if self.options.convergence is None else self.options.convergence
        return share / (1 + layers.image_weight(self.forward, state.sky, state.diffuse))

    def start(self, earlier: Screens | None) -> State:
        """From the model, unless there is none or it is only a part of what the data show as they are."""
        forward = self.forward
        known = self.model
        smooth = self.options.smooth_time
        state = None
        if not len(known) or first_state.lacks_brightest(forward, known, self.before()):
            first = first_state.brightest_peaks(
                forward, self.empty, known, self.finder, self.before(), self.sensitivity
            )
            first = self.imaged(first) if first.has_sky else first
            if not len(known) or first_state.holds(forward, first, known):
                state = first_state.from_image(forward, self.empty, first, smooth)
        state = state or first_state.from_model(forward, self.empty, known, smooth)
        state = state if earlier is None else first_state.from_earlier(forward, state, known, earlier, smooth)
        return replace(state, smearing=smearing.first_factors(forward, self.options.smearing, earlier))

    def suited(self, state: State) -> "Solver":
        """With the state's smearing in the rough curvatures too."""
        return replace(self, forward=smearing.with_sketch(self.forward, state))

    def imaged(self, first: State) -> State:
        """The sky of the data as they came, or with a few antennas' large phases taken out if that fits better."""
        state = self.deconvolved(first)
        if not state.has_sky or (other := outer_phases.corrected(self.forward, self.empty, state)) is None:
            return state
        return min(state, self.deconvolved(other), key=partial(first_state.misfit, self.forward))

    def deconvolved(self, state: State) -> State:
        """Image the data with the gains held as they are, for as long as that gains quickly.

        The gains' artefacts would fill a wider window, and it never shrinks. So a cycle that widens the window is
        undone, unless the held rows gain quickly too.
        """
        at = self.measured(self.forward.evaluate(state, None))
        with contextlib.suppress(*_BREAKDOWNS), np.errstate(over="raise", invalid="raise"):
            while len(misfit := at.state.record.misfit) < 2 or misfit[-1] < SETTINGS.quick * misfit[-2]:
                weighting = noise.weighting(self.forward, at, at.state.noise, self.options.robust)
                state = at.state
                objective, revision = self.revised_sky(at, weighting)
                at, steps = self.fitted_sky(objective, revision, Scope.SIZES)
                if not at.state.has_sky:
                    break
                at = self.recorded(_with_slope(at), steps, 0.0)
                held = at.state.record.plain
                is_slow = len(held) > 1 and held[-1] > SETTINGS.quick * held[-2]
                if is_slow and layers.is_wider(at.state.diffuse, state.diffuse):
                    return state
        return at.state

    def run(self, state: State, best: State | None, save: Callable[[State, State], None]) -> tuple[Evaluation, Status]:
        """Cycles until they stop gaining. `save` gets each state, and the best so far, which is the one returned."""
        at = self.forward.evaluate(state, None)
        at = at if len(state.record.variance) else self.measured(at)
        solver = self
        while (status := self.status(state := at.state)) is None:
            solver = solver.suited(state)
            try:
                with np.errstate(over="raise", invalid="raise"):
                    objective, revision = solver.revised(at)
                    if solver.is_needless(revision):
                        status = Status.CONVERGED
                        break
                    del at  # its residual is as large as the data
                    at = solver.stepped(objective, revision)
                    del objective  # and so are its weights
            except _BREAKDOWNS:
                at = self.forward.evaluate(state, None)
                status = Status.DIVERGED
                break
            if not at.state.has_sky:
                return at, Status.CONVERGED
            record = at.state.record
            progress.advance(record.variance[-1])
            if best is None or record.misfit[-1] <= record.misfit.min():
                best = at.state
            elif convergence.is_stuck(record) and (undone := evidence.undone(self.forward, at.state, best)):
                at = self.forward.evaluate(undone, None)
            save(at.state, best)
        if best is not None and at.state.record.is_spoilt:
            at = self.forward.evaluate(replace(best, record=at.state.record), None)
        return at, status

    def status(self, state: State) -> Status | None:
        """Why to stop, if it is time."""
        record = state.record
        if not state.has_sky or record.finished or (self.is_preview and record.is_settled(self.forward.data.samples)):
            return Status.CONVERGED
        if record.failures >= SETTINGS.failures:
            return Status.STALLED
        return Status.MAX_CYCLES if len(record.variance) >= (self.options.cycles or SETTINGS.cycles) else None

    def is_needless(self, revision: Revision) -> bool:
        """Whether large data can skip a cycle's steps: the last ones gained little, and little has been found since."""
        state = revision.state
        found_little = convergence.finds_little(state.record, len(state.sky), self.convergence(state))
        return self.forward.data.is_large and state.record.quiet and found_little

    def revised(self, at: Evaluation) -> tuple[Objective, Revision]:
        """A cycle's first half changes what the model holds: its weights, its sources, and its gauge."""
        at, weighting = rescued(self.forward, at, self.options.robust)
        at = beam_width.revised(self.forward, at, weighting.weights)
        at = self.with_variations(at, weighting)
        at = nights.revised(self.forward, polarisation.revised(self.forward, at), weighting.weights)
        objective, revision = self.revised_sky(at, weighting)

        state = evidence.without_idle(self.forward, revision.state, self.forced)
        if self.options.smearing is None:
            state = smearing.revised(self.forward, at.state, state, weighting.total)
        # An image that changes must be degridded anew, so its gauge waits for its next step.
        state = self.gauged(state, weighting) if state.diffuse is None else state
        state = peeling.with_peeled(self.forward, state, weighting.sensitivity.mean())
        state = faintness.with_faint(self.forward, state, weighting.total)
        return objective, replace(revision, state=state)

    def with_variations(self, at: Evaluation, weighting: noise.Weighting) -> Evaluation:
        """With the lines and flares that its sources show."""
        return variability.revised(self.forward, at, weighting)

    def gauged(self, state: State, weighting: noise.Weighting) -> State:
        """The same visibilities, with what the data cannot tell settled, and with nodes that suit the gains."""
        forward = self.forward
        if len(state.record.variance) >= 2:  # the screens and the delays are on by now
            state = astrometry.anchored(forward, state, self.model, weighting.total)
        sky, diffuse = layers.confined(forward, state.sky, state.diffuse)
        state = gauge.centred(forward, replace(state, sky=sky, diffuse=diffuse))
        return nodes.with_nodes(forward, state, weighting.total)

    def revised_sky(self, at: Evaluation, weighting: noise.Weighting) -> tuple[Objective, Revision]:
        """The cycle's objective, and the sources that its residual calls for."""
        forward = self.forward
        state = at.state
        objective = Objective.of(forward, weighting, state.sky, self.convergence(state))
        if not len(state.record.variance):  # the first sources must be fitted before they can be judged
            sky, diffuse = layers.handed_over(forward, state.sky, state.diffuse, weighting.total**-0.5)
            return objective, Revision(replace(state, sky=sky, diffuse=diffuse), np.inf)
        self.before()  # the finder is ready with it
        settled = state.record.is_settled(forward.data.samples)
        return objective, update.revise(objective, at, self.finder, settled)

    def stepped(self, objective: Objective, revision: Revision) -> Evaluation:
        """Its second half fits the model: first the sky, and then the gains with the brightest components."""
        at, steps = self.fitted_sky(objective, revision, Scope.STRONG)
        if not at.state.has_sky:
            return at
        at, information, pending = self.revised_gains(objective, at, self.competition(objective, revision, steps, at))
        return self.fitted_gains(objective, at, information, steps, pending)

    def recalibrated(self, state: State) -> State:
        """After a cycle of the gains alone, for a sky that is already good."""
        at = self.measured(self.forward.evaluate(state, None))
        weighting = noise.weighting(self.forward, at, at.state.noise, self.options.robust)
        objective = Objective.of(self.forward, weighting, state.sky, self.convergence(state))
        # Another choice of faint components would have to be gridded anew.
        state = at.state if state.faint else faintness.with_faint(self.forward, at.state, weighting.total)
        del at  # its residual is as large as the data
        with contextlib.suppress(*_BREAKDOWNS), np.errstate(over="raise", invalid="raise"):
            at = objective.evaluate(state, Scope.STRONG)
            at, information, pending = self.revised_gains(objective, at, evidence.LeastFalls())
            state = self.fitted_gains(objective, at, information, [], pending).state
            progress.advance(state.record.variance[-1])
        return state

    def revised_gains(
        self, objective: Objective, at: Evaluation, least: evidence.LeastFalls
    ) -> tuple[Evaluation, tuple[Information, Information], float]:
        """With the gains' priors learnt, groups switched on, and reversed phases set right.

        Also returns the gains' curvature, and the fall of χ² that is expected of the new groups.
        """
        information = objective.information(at)
        state, pending = evidence.update(self.forward, at, information, self.options.smooth_time, self.forced, least)
        self.make_room(state)
        at = replace(at, state=state)
        if turned := peeling.turned(self.forward, at, information[BY_TIME]):
            at = min(at, objective.evaluate(turned, Scope.STRONG), key=objective.value)
        return at, information, pending

    def fitted_gains(
        self, objective: Objective, at: Evaluation, information: tuple[Information, Information],
        steps: list[Descent], pending: float,
    ) -> Evaluation:  # fmt: skip
        """After the gains' step, with the brightest components. `steps` are those that the sky just took."""
        damping = at.state.record.damping[_JOINT]
        of_sky = sum(abs(step.before - step.after) for step in steps)
        joint = objective.joint_step(at, information, damping, Scope.SIZES, of_sky)
        at = joint.at if joint.descent.fall else objective.evaluate(joint.at.state, Scope.SIZES)
        at = _with_slope(_damped(at, _JOINT, joint.damping))
        return self.recorded(at, [*steps, joint.descent], pending)

    def fitted_sky(self, objective: Objective, revision: Revision, gradient: Scope) -> tuple[Evaluation, list[Descent]]:
        """Under the gains as they are: a step of the components, and then steps of the image."""
        state = revision.state
        steps = []
        at = deblending.deblended(objective, objective.tempered(objective.evaluate(state)), revision.suspect)
        # The joint step moves the bright components too, but it stops once the gains have gained what they can.
        all_bright = np.count_nonzero(at.placement.chunks.bright >= 0) == len(state.sky)
        unfitted = state.record.structure > SETTINGS.structure or not len(state.by_time.active)
        if len(state.sky) and (unfitted or state.diffuse is not None or not all_bright):
            at, descent, damping, _ = objective.sky_step(at, state.record.damping[_SKY], gradient)
            at = _damped(at, _SKY, damping)
            steps.append(descent)
        for _step in range(SETTINGS.image_steps if state.diffuse is not None else 0):
            at, descent, *_ = objective.image_step(at, partial(self.gauged, weighting=objective.weighting), gradient)
            steps.append(descent)
            if descent.after > SETTINGS.quick * descent.before:
                break
        return at, steps

    def competition(
        self, objective: Objective, revision: Revision, steps: list[Descent], at: Evaluation
    ) -> evidence.LeastFalls:
        """The fall of χ² that must be expected of new groups of modes.

        It is what the sky is still gaining, and more for those that mimic it best.
        """
        state = at.state
        if at.misfit > SETTINGS.setback * objective.weighting.misfit:  # flux has moved to the image, and not settled
            return evidence.LeastFalls()
        in_image = layers.image_weight(self.forward, state.sky, state.diffuse)
        of_image = 2 * steps[-1].fall * in_image if in_image else 0.0
        of_sky = 2 * steps[-1].fall if steps and not len(self.model) else of_image
        if len(state.sky) == 1 and state.diffuse is None:  # a screen towards one source is a gain
            return evidence.LeastFalls(of_sky)
        missing = revision.missing / SETTINGS.artefacts
        # Where some lengths of baseline fit worse than the rest, the image lacks structure on those scales.
        by_length = 2 * at.misfit * (1 - 1 / state.noise.excess.mean()) * in_image
        # An image and the gains converge together, so its own step shows only a part of what it still lacks.
        of_cycle = 2 * at.misfit * state.record.last_gain * in_image
        fine = max(missing, max(of_image, of_cycle) / SETTINGS.artefacts, by_length)
        return evidence.LeastFalls(of_sky, max(missing, of_image), fine)

    def measured(self, at: Evaluation) -> Evaluation:
        """With the noise that its residual shows."""
        learnt, _ = noise.learn(self.forward, at, self.options.robust)
        return replace(at, state=replace(at.state, noise=self.for_weights(learnt, 0.0)))

    def for_weights(self, learnt: Noise, earlier: float) -> Noise:
        """The noise that the next weights assume, after weights that assumed the `earlier` variance."""
        return learnt

    def recorded(self, at: Evaluation, steps: list[Descent], pending: float) -> Evaluation:
        """The last step's result, with its noise and the cycle's record."""
        data = self.forward.data
        state = at.state
        options = self.options
        learnt, scores = noise.learn(self.forward, at, options.robust)
        if options.noise is not None:  # it is approached by degrees
            given = options.noise**2 / data.weight_unit / data.unit**2
            learnt = replace(learnt, variance=max(given, state.noise.variance / SETTINGS.given_cooling))
        else:
            learnt = self.for_weights(learnt, state.noise.variance)
        record = convergence.extended(
            state.record, scores, len(state.sky), steps, pending, data.samples, self.convergence(state)
        )
        log.debug(
            "cycle %d: variance %.4g, held %.4g, %d sources (%d resolved), image %s, %d + %d modes",
            len(record.variance), *np.array([scores.variance, scores.held_plain]) * data.unit**2 * data.weight_unit,
            len(state.sky), np.count_nonzero(state.sky.variance),
            state.diffuse and (*state.diffuse.grid.shape, len(state.diffuse.nodes)),
            len(state.by_time.active), len(state.by_channel.active),
        )  # fmt: skip
        return replace(at, state=replace(state, noise=learnt, record=record))


def _with_slope(at: Evaluation) -> Evaluation:
    """With the sources' gradient in its state, for the next cycle to revise them by."""
    return replace(at, state=replace(at.state, slope=at.gradient.sky * at.state.noise.variance))


def _damped(at: Evaluation, step: int, damping: float) -> Evaluation:
    """With the damping for the next step of one kind."""
    return at.with_record(damping=np.where(np.arange(2) == step, damping, at.state.record.damping))
