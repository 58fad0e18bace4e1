"""The fast solver's schedule. Each cycle learns the noise, revises the model, and takes two Gauss-Newton steps."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import jax
import numpy as np

from jaxcal.data.result import Status
from jaxcal.data.screens import Screens
from jaxcal.imaging.gridding import ROUGH
from jaxcal.model.skies.components import INDEX, Components
from jaxcal.options import Options
from jaxcal.runtime import progress
from jaxcal.runtime.threads import meanwhile
from jaxcal.solver.data import thermal
from jaxcal.solver.gains import astrometry, beam_width, evidence, gauge, nights, polarisation, variability
from jaxcal.solver.gains.rescue import rescued
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Evaluation, Forward, Reach
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky import faraday
from jaxcal.solver.sky.detection import Finder
from jaxcal.solver.sky.images import Imager, corrected
from jaxcal.solver.sky.revision import Reviser, extended_share
from jaxcal.solver.start import first_state
from jaxcal.solver.state import Record, State
from jaxcal.solver.steps.objective import Objective, Outcome
from jaxcal.solver.steps.sources import SkyPrior

log = logging.getLogger(__name__)
_PATIENCE = 4  # cycles
_STEADY = 0.8  # the least ratio of two cycles' variances, for a fit that is no longer moving quickly


@dataclass(frozen=True, eq=False)
class Solver:
    """Attributes:
    model: The sky that was known.
    forced: The terms that stay on whatever the data say.
    before: Waits for the dirty image of the data as they came.
    empty: The state with no sky, whose weights give `sensitivity`.
    """

    forward: Forward
    options: Options
    model: Components
    forced: frozenset[str]
    finder: Finder
    empty: State
    sensitivity: float
    before: Callable[[], np.ndarray]

    @staticmethod
    def prepare(forward: Forward, options: Options, model: Components, forced: frozenset[str]) -> "Solver":
        first = forward.evaluate(first_state.blank(forward), None)
        weighting = noise.weighting(forward, first, first.state.noise, options.robust)
        data = corrected(forward, first, weighting.weights)
        imager = Imager(forward.data, data)
        finder = Finder(imager)

        def image() -> np.ndarray:
            finder.prepare()
            return imager.image(data)

        # The start keeps one core busy. But processes must sum their images in step, and memory may be short.
        alone = jax.process_count() == 1 and forward.data.cluster.ceiling == np.inf
        before = meanwhile(image) if alone else cache(image)
        if not alone:
            before()
        return Solver(forward, options, model, forced, finder, first.state, weighting.total, before)

    def start(self, earlier: Screens | None) -> State:
        forward, known, smooth = self.forward, self.model, self.options.smooth_time
        if len(known):
            state = first_state.from_model(forward, self.empty, known, smooth)
        else:
            state = first_state.from_image(forward, self.empty, self.finder, self.before(), self.sensitivity, smooth)
        return state if earlier is None else first_state.from_earlier(forward, state, known, earlier, smooth)

    def run(self, state: State, save: Callable[[State], None]) -> tuple[Evaluation, Status]:
        """Cycles until they stop gaining. The result is the best state that was met; `save` gets each state."""
        at = self.forward.evaluate(state, None)
        at, best = self.measured(at) if not len(state.record.variance) else at, None
        while (status := self.status(state := at.state)) is None:
            try:
                with np.errstate(over="raise", invalid="raise"):
                    objective, revised, rival = self.revised(at)
                    del at  # its residual is as large as the data
                    at = self.stepped(objective, revised, rival)
                    del objective  # and so are its weights
            except (FloatingPointError, np.linalg.LinAlgError):
                at, status = self.forward.evaluate(state, None), Status.DIVERGED
                break
            record = at.state.record
            best = at.state if record.variance[-1] <= record.variance.min() else best
            progress.advance(record.variance[-1])
            save(at.state)
        if best is not None and at.state.record.is_spoilt:
            at = self.forward.evaluate(replace(best, record=at.state.record), None)
        return at, status

    def status(self, state: State) -> Status | None:
        """Why to stop, if it is time."""
        record = state.record
        if not len(state.sky) or record.finished:
            return Status.CONVERGED
        if record.failures >= 3:
            return Status.STALLED
        return Status.MAX_CYCLES if len(record.variance) >= (self.options.cycles or SETTINGS.cycles) else None

    def revised(self, at: Evaluation) -> tuple[Objective, State, float]:
        """A cycle's first half: new weights, sources and gauge. Also what screens must promise to be preferred."""
        at, weighting = rescued(self.forward, at, self.options.robust)
        at = beam_width.revised(self.forward, at, weighting.weights)
        at = variability.revised(self.forward, at, weighting.weights)
        at = nights.revised(self.forward, polarisation.revised(self.forward, at), weighting.weights)
        forward, state = self.forward, at.state
        objective = Objective(forward, weighting, SkyPrior.of(forward, state.sky, weighting.total))

        sky, rival = self.revised_sky(objective, at)
        state = evidence.without_idle(forward, replace(state, sky=sky), self.forced)
        if len(state.record.variance) >= 2:  # the screens and the delays are on by now
            state = astrometry.anchored(forward, state, self.model, weighting.total)
        state = evidence.with_spots(forward, gauge.centred(forward, state), weighting.sensitivity.mean())
        return objective, state, rival

    def stepped(self, objective: Objective, state: State, rival: float) -> Evaluation:
        """Its second half: move the sources; then revise the gain terms, and move those with the brightest sources."""
        forward, weighting, damping = self.forward, objective.weighting, state.record.damping
        at = objective.tempered(objective.evaluate(state))
        if not len(state.sky):
            return at
        steps = []
        if np.count_nonzero(at.placement.bright >= 0) < len(state.sky):
            steps.append(objective.sky_step(at, damping[1], Reach.STRONG))
            at = steps[0].at

        information = evidence.measure(forward, at, weighting)
        state, promised = evidence.update(forward, at, information, self.options.smooth_time, self.forced, rival)
        joint = objective.joint_step(replace(at, state=state), information, damping[0], Reach.SIZES)
        at = joint.at if joint.fall else objective.evaluate(joint.at.state, Reach.SIZES)
        state = replace(at.state, slope=at.gradient.sky * state.noise.variance)
        return self.recorded(replace(at, state=state), [*steps, joint], promised)

    def revised_sky(self, objective: Objective, at: Evaluation) -> tuple[Components, float]:
        """The sources reshaped, merged and pruned, with the new ones; and what screens must promise to be preferred."""
        data, state, weighting, cycles = self.forward.data, at.state, objective.weighting, len(at.state.record.variance)
        if not cycles:  # the gains are still too poor to judge by
            return state.sky, np.inf
        self.before()  # the finder is ready with it
        chi2 = 2.0 * data.samples
        least = thermal.measure(data, at.fitted, state.noise.alive, noise.absorbed(self.forward, state), 1).variance
        unexplained = chi2 * float(np.fmin(np.maximum(1 - least / state.noise.variance, SETTINGS.least_excess), 1))
        reviser = Reviser(data.sketch, state.sky, weighting.total, unexplained)
        slope, settled = state.slope / state.noise.variance, not self.unsettled(state)
        old, promise = reviser.reshaped(slope, settled, evidence.unmimicked(self.forward, state))
        residual = corrected(self.forward, at, weighting.weights)
        if data.equation.feeds == 4 and self.forward.spectral_terms > 1 and cycles in (2, 4):
            old = faraday.with_rotation(data, old, residual, self.forward.calibrators)

        image, large = self.finder.imager.image(residual, accuracy=ROUGH), extended_share(data.sketch, old)
        found = self.finder.find(image, weighting.total, chi2, old, promise, SETTINGS.asymmetry[self.unsettled(state)])
        # Peaks between hollows are the sky's own where they explain too much of the misfit to be artefacts.
        real = found.doubtful > SETTINGS.artefacts * max(unexplained / 4, state.record.promised * (1 - large))
        new = found.every if real else found.sure
        if unexplained > 5 * SETTINGS.least_excess * chi2 and cycles % 3 == 1:
            new += self.finder.find_beyond(residual, image, old)
        # An image's edges spoil the fluxes that its widest filters give, so those are left to the next step.
        new = new.scaled(np.where(new.variance > (3 * data.sketch.resolution) ** 2, 0.2, 1))
        new = new.changed(INDEX, objective.prior.mean[INDEX] * bool(self.forward.spectral_terms))
        kept = replace(reviser, sky=replace(reviser, sky=old).merged()).pruned(found.roughness)
        # Over a large object, screens can mimic whatever of its structure is still missing.
        large = max(large, extended_share(data.sketch, kept + new))
        rival = max(found.doubtful, large * unexplained) / SETTINGS.artefacts
        return kept + new, rival if len(kept + new) > 1 else np.inf

    def unsettled(self, state: State) -> bool:
        """Whether the gains are still gaining modes, or the fit is still improving quickly."""
        variance = state.record.variance
        return bool(
            state.record.promised > 0.04 * self.forward.data.samples
            or len(variance) < 2
            or variance[-1] < _STEADY * variance[-2]
        )

    def measured(self, at: Evaluation) -> Evaluation:
        """With the noise that its residual shows."""
        learnt, _ = noise.learn(self.forward, at, self.options.robust)
        return replace(at, state=replace(at.state, noise=learnt))

    def recorded(self, at: Evaluation, steps: list[Outcome], promised: float) -> Evaluation:
        """The last step's result, with its noise and the cycle's record."""
        data, old = self.forward.data, at.state.record
        learnt, held = noise.learn(self.forward, at, self.options.robust)
        variance, count = np.r_[old.variance, learnt.variance], np.r_[old.count, len(at.state.sky)]
        if self.options.noise is not None:  # it is approached by degrees, or the first steps would trust it too much
            given = self.options.noise**2 / data.weight_unit / data.unit**2
            learnt = replace(learnt, variance=max(given, at.state.noise.variance / 10))
        convergence = SETTINGS.convergence if self.options.convergence is None else self.options.convergence

        def gained(cycles: int) -> float:
            return 1 - variance[-cycles:].min() / variance[:-cycles].min() if len(variance) > cycles else 1.0

        fall, expected = (
            sum(values) / data.samples for values in zip(*((s.fall, s.expected) for s in steps), strict=True)
        )
        failed = not any(step.after <= step.before for step in steps) and expected > convergence
        # A setback gains nothing on the best cycle, and nor does the way back from one, but neither is rest.
        steady = len(variance) < 2 or variance[-2:].min() > _STEADY * variance[-2:].max()
        slow = gained(1) < 5 * convergence and (
            promised < 5 * convergence * data.samples or gained(2) < 5 * convergence
        )
        growing = count[-1] > (1 + convergence) * old.count.max(initial=0)
        quiet = gained(_PATIENCE) < convergence / 2 or (max(gained(1), fall) < convergence / 2 and not growing)
        record = Record(
            variance=variance,
            count=count,
            objective=np.r_[old.objective, [(step.before, step.after) for step in steps]],
            damping=np.array([steps[-1].damping, steps[0].damping if len(steps) > 1 else old.damping[1]]),
            promised=promised,
            finished=bool(quiet and steady and not failed and len(old.held)),
            failures=(old.failures + 1) * failed,
            held=held if slow and steady and not len(old.held) else old.held,
        )
        state = replace(at.state, noise=learnt, record=record)
        log.debug(
            "cycle %d: variance %.4g, %d sources (%d resolved), %d + %d modes, fall %.3g",
            len(variance), variance[-1] * data.unit**2 * data.weight_unit, count[-1],
            np.count_nonzero(state.sky.variance), len(state.by_time.active), len(state.by_channel.active), fall,
        )  # fmt: skip
        return replace(at, state=state)
