"""Gauss-Newton steps on one objective: the misfit under fixed weights, plus the priors of the gains and the sky."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcal.model.gains.modes import AMPLITUDE, BY_CHANNEL, BY_TIME
from jaxcal.model.skies.components import FLUX, Components, PerComponent
from jaxcal.runtime.newton import conjugate_gradients, dot, host_loop
from jaxcal.solver.gains.information import Information, measure
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.forward import Evaluation, Forward, Vector
from jaxcal.solver.misfit.noise import Weighting
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky import image_step, masking
from jaxcal.solver.state import ImageMemory, State
from jaxcal.solver.steps import blends, resident
from jaxcal.solver.steps.sources import SkyPrior, SourceStep
from jaxcal.solver.steps.system import System

log = logging.getLogger(__name__)


class Descent(NamedTuple):
    """How one step changed the objective.

    Attributes:
        before, after: At the start, and at the last trial, which is higher if every trial failed.
        expected: The fall that the linearisation predicted.
    """

    before: float
    after: float
    expected: float

    @property
    def fall(self) -> float:
        return max(self.before - self.after, 0.0)


class Outcome(NamedTuple):
    """Where a step ended, how it went, and the damping for the next step of its kind.

    Attributes:
        shortfall: The expected fall, less that of the step at its whole length.
    """

    at: Evaluation
    descent: Descent
    damping: float
    shortfall: float = 0.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The negative log posterior, for the weights and priors of one cycle.

    Attributes:
        convergence: The share of the misfit that a cycle must gain. A step need be no more exact.
    """

    forward: Forward
    weighting: Weighting
    prior: SkyPrior
    convergence: float = field(default=SETTINGS.convergence, kw_only=True)

    @staticmethod
    def of(
        forward: Forward, weighting: Weighting, sky: Components, convergence: float = SETTINGS.convergence
    ) -> "Objective":
        """With the prior that these components call for."""
        return Objective(forward, weighting, SkyPrior.of(forward, sky, weighting.total), convergence=convergence)

    def evaluate(self, state: State, gradient: Scope = Scope.ALL) -> Evaluation:
        return self.forward.evaluate(state, self.weighting.weights, gradient)

    def value(self, at: Evaluation) -> float:
        state = at.state
        tied = self.forward.data.axes.tied
        return (
            at.misfit
            + state.by_time.penalty(tied[BY_TIME])
            + state.by_channel.penalty(tied[BY_CHANNEL])
            + self.prior.penalty(state.sky)
        )

    def gradient(self, at: Evaluation) -> Vector:
        """In the active modes, and in every component's values."""
        state = at.state
        tied = self.forward.data.axes.tied
        by_time, by_channel = (
            at.gradient[axis][..., series.active] + series.gradient(series.values[..., series.active], tied[axis])
            for axis, series in enumerate((state.by_time, state.by_channel))
        )
        return Vector(by_time, by_channel, at.gradient.sky + self.prior.gradient(state.sky))

    def information(self, at: Evaluation) -> tuple[Information, Information]:
        """The curvature in each antenna's own gains, along time and along frequency."""
        return measure(self.forward, at, self.weighting)

    def tempered(self, at: Evaluation) -> Evaluation:
        """With the sources dimmed that are so much too bright that they would spoil the linearisation."""
        sky = at.state.sky
        data = self.forward.data
        power = self.weighting.total * at.placement.power
        excess = at.gradient.sky[:, FLUX] * sky.flux / (power + TINY)
        wrong = (excess > SETTINGS.too_bright) & (excess**2 * power > SETTINGS.too_bright_chi2 * data.samples)
        if not wrong.any():
            return at
        factors = np.where(wrong, np.maximum(1 - excess, SETTINGS.least_dimmed), 1)
        return self.evaluate(replace(at.state, sky=sky.scaled(factors)))

    def joint_step(
        self, at: Evaluation, information: tuple[Information, Information], damping: float,
        gradient: Scope = Scope.ALL, of_sky: float = 0.0,
    ) -> Outcome:  # fmt: skip
        """Move the gains and the brightest sources together, since each can mimic the other.

        `of_sky` is the fall that the sky's own steps have just brought.
        """
        state = at.state
        slope = self.gradient(at)
        bright = at.placement.chunks.bright
        sources = SourceStep(
            self.forward, state.sky, bright[bright >= 0], slope.sky, self.prior, self.weighting.total, damping
        )

        def take(step: Vector, length: float) -> State:
            moved = [replace(series, values=series.values.copy()) for series in (state.by_time, state.by_channel)]
            for axis, series in enumerate(moved):
                series.values[..., series.active] += length * step[axis]
            sky = blends.taken(sources, length * step.sky)
            sky = _straightened(state.sky, sky, length * self._brightening(at, step))
            return replace(state, by_time=moved[0], by_channel=moved[1], sky=sky)

        right = Vector(-slope.by_time, -slope.by_channel, -sources.narrow(slope.sky))
        crosstalk = state.record.crosstalk
        in_time = replace(information[BY_TIME], faint=crosstalk * information[BY_TIME].faint)
        system = System(self.forward, at, self.weighting.weights, sources, (in_time, information[BY_CHANNEL]))
        # The step need be no more exact than the fall at which the cycles stop, or than an image's last step.
        enough = max(of_sky * (state.diffuse is not None), self.convergence / 2 * self.forward.data.samples)
        step, expected = _solve(system, right, SETTINGS.iterations, enough)
        step = self._trusted(state, step)
        outcome = self.search(at, lambda length: take(step, length), expected, damping, gradient)
        crosstalk = _crosstalk(crosstalk, outcome.shortfall, np.vdot(step.by_time, system.of_faint(step.by_time)))
        return outcome._replace(at=outcome.at.with_record(crosstalk=crosstalk))

    def sky_step(
        self, at: Evaluation, damping: float, gradient: Scope = Scope.ALL, fluxes_only: bool = False
    ) -> Outcome:
        """Move every source, under the gains as they are."""
        state = at.state
        slope = self.gradient(at).sky
        sources = SourceStep(
            self.forward,
            state.sky,
            np.arange(len(slope)),
            slope,
            self.prior,
            self.weighting.total,
            damping,
            fluxes_only,
            gains_held=True,
        )
        right = Vector(state.by_time.values[..., :0], state.by_channel.values[..., :0], -sources.narrow(slope))
        system = System(self.forward, at, self.weighting.weights, sources)
        if at.placement.gridded is None:
            step, expected = _solve(system, right, SETTINGS.sky_iterations)
        else:  # a product would cost the square of their number, for little more than the preconditioner knows
            step = system.precondition(right)
            expected = float(dot(step, right)) / 2

        def take(length: float) -> State:
            return replace(state, sky=blends.taken(sources, length * step.sky))

        return self.search(at, take, expected, damping, gradient)

    def image_step(self, at: Evaluation, gauged: Callable[[State], State], gradient: Scope = Scope.ALL) -> Outcome:
        """Move the image, under the gains and components as they are; `gauged` then changes no visibility.

        Its prior changes with every step, so the step is judged by the misfit, which the prior may raise a little.
        One that raises it by more is halved, and then given up.
        """
        allowed = masking.allowed(self.forward, at.state.diffuse)
        state = image_step.stepped(self.forward, at, self.weighting.weights, allowed)
        trial = self.evaluate(gauged(state), gradient)
        log.debug("    the image gives a fall of %.4g", at.misfit - trial.misfit)
        old, new = at.state.diffuse, state.diffuse
        assert old is not None and new is not None
        for length in (0.5, 0.0):
            if trial.misfit <= SETTINGS.setback * at.misfit:
                break
            del trial
            memory = replace(state.memory, velocity=0 * state.memory.velocity) if length else ImageMemory()
            shorter = replace(old, terms=old.terms + length * (new.terms - old.terms))
            trial = self.evaluate(gauged(replace(state, diffuse=shorter, memory=memory)), gradient)
        return Outcome(trial, Descent(at.misfit, trial.misfit, 0.0), 0.0)

    def _trusted(self, state: State, step: Vector) -> Vector:
        """Shortened for each antenna and interval whose screen would change by more than is nearly linear.

        A gain that has faded towards one source has almost no curvature there, and would jump by many turns.
        """
        modes = self.forward.modes[BY_TIME]
        active = state.by_time.active
        varies = np.isin(active, np.flatnonzero(~modes.constant))
        largest = np.abs(step.by_time[..., varies]).max(axis=-1, initial=0, keepdims=True)
        return step._replace(by_time=step.by_time / np.maximum(largest / SETTINGS.screen_step, 1))

    def _brightening(self, at: Evaluation, step: Vector) -> PerComponent:
        """What the gains' step adds to the log amplitude of each source in the joint step, on average."""
        modes = self.forward.modes[BY_TIME]
        active = at.state.by_time.active
        alive = at.state.noise.alive
        mean = np.tensordot(alive, step.by_time, 2) / max(alive.sum(), 1)
        own = active[active < len(modes)]
        central = modes.profiles[own, np.abs(self.forward.data.log_frequency).argmin()] * (modes.part[own] == AMPLITUDE)
        moving = np.isin(np.arange(len(at.state.sky)), at.placement.chunks.bright)
        return 2 * (mean[: len(own)] * central) @ at.placement.shapes[own] * moving

    def search(
        self, at: Evaluation, take: Callable[[float], State], expected: float, damping: float, gradient: Scope
    ) -> Outcome:
        """Shorten the step until the objective falls."""
        before = after = self.value(at)
        shortfall = 0.0
        for length in SETTINGS.lengths if expected > 1 else ():
            trial = self.evaluate(take(length), gradient)
            after = self.value(trial)
            log.debug("    length %.2f gives a fall of %.4g", length, before - after)
            shortfall = expected - (before - after) if length == 1 else shortfall
            if after <= before:
                damping *= _damping_factor((before - after) / expected, length)
                damping = float(np.clip(damping, SETTINGS.least_damping, SETTINGS.most_damping))
                return Outcome(trial, Descent(before, after, expected), damping, shortfall)
            del trial
        if expected > 1:
            damping = min(max(SETTINGS.failed_change * damping, SETTINGS.failed_damping), SETTINGS.most_damping)
        return Outcome(at, Descent(before, after, expected), damping, shortfall)


def _damping_factor(share: float, length: float) -> float:
    """Levenberg and Marquardt's rule, after a step of this length brought this share of the expected fall."""
    if share > SETTINGS.good_step:
        return 1 / SETTINGS.damping_change
    return 1.0 if share > SETTINGS.fair_step and length == 1 else SETTINGS.damping_change / length**0.5


def _crosstalk(old: float, shortfall: float, of_faint: float) -> float:
    """The next `Record.crosstalk`, after a step to whose curvature the faint sources gave `of_faint`.

    A step falls short by half the curvature that its matrix lacked. If that is far more than theirs, it was not theirs.
    """
    wanted = old * (1 + 2 * shortfall / (of_faint + TINY))
    return float(max(wanted, old / 2, 1)) if wanted < SETTINGS.most_crosstalk else old


def _straightened(old: Components, new: Components, brightening: PerComponent) -> Components:
    """With the fluxes that, under gains of exp(`brightening`), appear as the linear step meant them to.

    Flux is linear and the gains are logarithms, so a long step along which one undoes the other would leave the valley.
    """
    wanted = np.maximum(new.flux + brightening * old.flux, 0) * np.exp(-np.clip(brightening, -1, 1))
    return new.scaled(np.where((new.flux > 0) & (np.abs(brightening) < 1), wanted / (new.flux + TINY), 1))


def _solve(system: System, right: Vector, iterations: int, other_fall: float = 0.0) -> tuple[Vector, float]:
    """The step, and its expected fall. On a CPU the loop is the host's, which shares batches among cores."""
    data = system.forward.data
    negligible = SETTINGS.keeping**2 / 2  # a smaller fall decides nothing, even about the faintest source
    negligible += SETTINGS.forcing * other_fall
    limits: dict[str, Any] = {"iterations": iterations, "forcing": SETTINGS.forcing, "negligible": negligible}
    limits["confirming"] = not data.is_large  # an iteration passes over the data
    batched = system.forward.operands(system.at, system.weights, bool(system.information))[0]
    if rounds := data.cluster.on_accelerator(*batched):
        step, fall, count = resident.solve(system, right, rounds, **limits)
    else:
        step, fall, count = conjugate_gradients(system.multiply, system.precondition, right, loop=host_loop, **limits)
    if not np.isfinite(fall):
        raise FloatingPointError
    log.debug("    %d iterations expect a fall of %.4g", count, fall)
    return step, float(fall)
