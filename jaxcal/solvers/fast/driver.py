"""The fast solver's cycle: learn the constants, look for new flux, take a joint step."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.cluster import Spread
from jaxcal.imaging import convolve, imager
from jaxcal.priors import L1, Sara
from jaxcal.problem import Problem, Solution
from jaxcal.result import Status
from jaxcal.solvers.fast import kernels, minor
from jaxcal.solvers.fast.evidence import GAUSSIAN, Smoothness, fit_noise
from jaxcal.solvers.fast.gauge import Gauge
from jaxcal.solvers.fast.kernels import Hyper
from jaxcal.solvers.fast.ladder import ladder, saturated
from jaxcal.solvers.fast.modes import Modes
from jaxcal.solvers.fast.newton import joint_step
from jaxcal.solvers.fast.sky_terms import Selection, SkyTerms, scale_weights
from jaxcal.solvers.fast.stage import Evaluator, Point, Stage
from jaxcal.solvers.start import first_gains

log = logging.getLogger(__name__)

CYCLES = 40
CONVERGENCE = 0.01
TOLERANCE = 0.1
MOST_PIXELS = 2048  # beyond this, work on the whole image
_DETECTION = 5.0  # times the image noise
_GAUGE_STIFFNESS = 50.0  # for each determined coefficient; the prior's pull then biases fluxes by 1%
_WORTH_STAYING = 0.25  # a fall of the residual power that keeps the screens as they are for another cycle
_STALE = 0.1
_COOLING = 5.0
_MOST_ABSORBED = 0.75


@dataclass(frozen=True, eq=False)
class State:
    """All that a cycle depends on.

    Attributes:
        sky: Flux, and spectral index if it is fitted, of every component.
        z: The screens' coefficients in the modes of `rung`.
        age: Cycles spent on this rung.
        misfit: The residual's variance after each cycle.
        sky_change: The last cycle's change of the sky, relative to its unknown part.
        eta: The last cycle's η.
    """

    sky: Float[np.ndarray, "row component"]
    z: Spread
    smoothness: Smoothness
    whole: bool
    rung: int = 0
    age: int = 0
    misfit: tuple[float, ...] = ()
    freedom: float = GAUSSIAN
    sky_change: float = 1.0
    eta: float = 0.0
    blocks: Spread | None = None
    sensitivity: float = 1.0
    variance: float = 1.0
    objective: tuple[tuple[float, ...], ...] = ()


def solve_fast(problem: Problem, state: State | None, after_cycle: Callable[[State], None]) -> Solution:
    """Run cycles from `state`, or from the start, until they stop gaining."""
    solver = Solver(problem)
    state = state or solver.start()
    status = Status.MAX_CYCLES
    while len(state.misfit) < (problem.options.cycles or CYCLES):
        if solver.converged(state):
            status = Status.CONVERGED
            break
        try:
            state = solver.cycle(state)
        except FloatingPointError:
            status = Status.DIVERGED
            break
        after_cycle(state)
    return solver.finish(state, status)


class Solver:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.options = problem, problem.options
        self.rungs = ladder(problem.layout, problem.options, len(problem.planner.antennas))
        self.tolerance = TOLERANCE if self.options.tolerance is None else self.options.tolerance
        self.prior = problem.prior
        self.natural, self.sharp = imager(problem, "natural"), imager(problem, "briggs")

    def start(self) -> State:
        problem, modes = self.problem, self.rungs[0]
        gains = first_gains(problem)
        z = np.pad(gains[..., None], ((0, 0), (0, 0), (0, len(modes) - 1)))
        sky = np.zeros((1 + bool(self.options.spectral_index), len(problem.known_flux)))
        sky[0] = problem.known_flux
        whole = not isinstance(self.prior, L1) or np.count_nonzero(sky[0, problem.listed :]) > MOST_PIXELS
        smoothness = Smoothness.guess(modes, float(np.abs(gains).mean()), 0.1, self.options.smooth_time)
        return State(sky, problem.spread_screens(z), smoothness, whole)

    def converged(self, state: State) -> bool:
        limit = CONVERGENCE if self.options.convergence is None else self.options.convergence
        return (
            state.age >= 3
            and self._gain(state) < limit
            and state.sky_change < 2 * limit
            and not self._climbs(state)
        )

    def cycle(self, state: State) -> State:
        problem = self.problem
        if self._climbs(state):
            state = self._climb(state)
        evaluator, point = self._evaluate(state)
        misfit, freedom = fit_noise(np.asarray(point.totals.histogram), self.options.robust)
        hyper = self._hyper(state, misfit, freedom)
        point = evaluator.assess(point.parameters, point.z, point.residual, hyper)
        objective, expected = list(state.objective), point.parameters[0]

        if state.age > 0 or not state.sky[0].any():  # new screens first absorb what they can
            if state.whole:
                point, values = self._sky_step(
                    Stage(evaluator, hyper, self._sky_terms(state, evaluator, point, expected)), point
                )
                objective.append(tuple(values))
                expected = point.parameters[0]
            else:
                proposal = self._propose(state, point, hyper)
                if (
                    state.rung == 0
                    and len(self.rungs) > 1
                    and proposal.explained < _WORTH_STAYING
                    and self._settled(state)
                ):
                    return self.cycle(self._climb(state))
                flux = state.sky[0].copy()
                flux[problem.listed + proposal.pixels] = proposal.flux
                image, unknown = (part[problem.listed :].reshape(problem.grid.shape) for part in (flux, problem.known_flux == 0))
                near = minor.around_resolved_peaks(image, unknown, _DETECTION * float(point.totals.sensitivity) ** -0.5)
                np.maximum.at(flux, problem.listed + near.pixels, near.flux)
                if np.count_nonzero(flux[problem.listed :]) > MOST_PIXELS:
                    return self.cycle(replace(state, whole=True))
                evaluator = Evaluator(self._select(flux, False), self.rungs[state.rung])
                chosen, real = evaluator.selection.components, evaluator.selection.real
                point, expected = point._replace(parameters=state.sky[:, chosen] * real), flux[chosen] * real

        modes, selection = self.rungs[state.rung], evaluator.selection
        sky = self._sky_terms(state, evaluator, point, expected)
        lit = point.parameters if point.parameters[0].any() else np.r_[expected[None], point.parameters[1:]]
        if state.blocks is None or state.age < 2 or state.sky_change > _STALE:
            blocks, _ = problem.cluster.sweep(
                kernels.curvature, problem.data, evaluator.forms, point.residual, point.z,
                shared=(evaluator.model, evaluator.flux(lit)),
            )  # fmt: skip
            state = replace(state, blocks=blocks, sensitivity=sky.curvature)
        shared = hyper, problem.cast(sky.curvature / state.sensitivity)
        factors, posterior = problem.cluster.sweep(kernels.factorise, problem.data, state.blocks, point.z, shared=shared)
        significance = np.abs(expected) * math.sqrt(sky.curvature)
        gauge = Gauge(
            problem, modes, selection.components, significance, sky.stiffness,
            np.asarray(point.totals.moment), posterior.moment, len(state.sky) > 1,
        )  # fmt: skip
        point, values = joint_step(Stage(evaluator, hyper, sky, gauge), point, factors)
        if not np.isfinite([*values, *posterior.spread]).all():
            raise FloatingPointError
        misfit, freedom = fit_noise(np.asarray(point.totals.histogram), self.options.robust)

        new = np.zeros_like(state.sky)
        new[:, selection.components[selection.real]] = point.parameters[:, selection.real]
        new[1:, new[0] == 0] = 0
        unknown = problem.known_flux == 0
        change = np.linalg.norm((new - state.sky)[0, unknown])
        change /= max(np.linalg.norm(new[0, unknown]), np.linalg.norm(state.sky[0, unknown]), 1e-300)
        state = replace(
            state,
            sky=new,
            z=point.z,
            smoothness=state.smoothness.updated(problem, modes, point.totals, posterior),
            age=state.age + 1,
            misfit=(*state.misfit, misfit),
            freedom=freedom,
            variance=float(hyper.variance),
            sky_change=float(change),
            eta=sky.strength * float(hyper.variance) / problem.weight_scale * 2,
            objective=(*objective, tuple(values)),
        )
        log.debug(
            "cycle %d: support %d, misfit %.4g (%g), objective %.6g to %.6g, %d components, change %.3g, absorbed %.2f",
            len(state.misfit), modes.support, misfit, freedom, *values, np.count_nonzero(new[0]), change, self._absorbed(state),
        )  # fmt: skip
        return self._rescaled(state, gauge.power)

    def finish(self, state: State, status: Status) -> Solution:
        problem, modes, options = self.problem, self.rungs[state.rung], self.options
        point = self._evaluate(state)[1]
        z = problem.schedule.join(problem.cluster.gather(state.z))
        variance = float(self._hyper(state, *self._noise(state)).variance)
        chosen: dict[str, Any] = {
            "support": modes.support,
            "period": modes.period,
            "frequency_terms": modes.terms,
            "tolerance": self.tolerance,
            "noise": math.sqrt(variance / problem.weight_scale),
            "degrees_of_freedom": state.freedom,
            "eta": state.eta,
            "cycles": len(state.misfit),
            "convergence": CONVERGENCE if options.convergence is None else options.convergence,
        }
        return Solution(
            flux=state.sky[0],
            index=state.sky[1] if len(state.sky) > 1 else None,
            screens=problem.screens(modes.to_fourier(z), modes.period),
            residual=imager(problem, options.weighting, options.briggs).image(point.residual),
            status=status,
            objective=tuple(map(np.array, state.objective)),
            chosen=chosen,
        )

    def _select(self, flux: np.ndarray, whole: bool) -> Selection:
        problem = self.problem
        if whole:
            return Selection(problem, np.arange(len(flux)), True)
        lit = np.flatnonzero((flux != 0) | (problem.known_flux != 0))
        return Selection(problem, problem.padded(lit[lit >= problem.listed]), False)

    def _evaluate(self, state: State) -> tuple[Evaluator, Point]:
        selection = self._select(state.sky[0], state.whole)
        evaluator = Evaluator(selection, self.rungs[state.rung])
        parameters = state.sky[:, selection.components] * selection.real
        return evaluator, evaluator.evaluate(parameters, state.z, self._hyper(state, *self._noise(state)))

    def _noise(self, state: State) -> tuple[float, float]:
        return state.misfit[-1] if state.misfit else 1.0, state.freedom

    def _absorbed(self, state: State) -> float:
        """The share of the noise that the screens fit."""
        coefficients = (
            state.smoothness.determined.sum() * len(self.problem.solved) * len(self.problem.planner.antennas)
        )
        return min(coefficients / self.problem.samples, _MOST_ABSORBED)

    def _hyper(self, state: State, misfit: float, freedom: float) -> Hyper:
        problem, smoothness = self.problem, state.smoothness
        variance = max(misfit / (1 - self._absorbed(state)), problem.planner.accuracy**2, state.variance / _COOLING)
        if self.options.noise is not None:
            variance = self.options.noise**2 * problem.weight_scale
        mean = np.r_[smoothness.mean, np.zeros(len(smoothness.level) - 1)]
        return Hyper(*problem.cast((variance, freedom, mean, smoothness.level, smoothness.roughness)))

    def _gain(self, state: State) -> float:
        """The last cycle's relative fall of the misfit, down to the operator's accuracy."""
        misfit = np.maximum(state.misfit[-2:], self.problem.planner.accuracy**2)
        return float(1 - misfit[1] / misfit[0]) if len(misfit) == 2 else 1.0

    def _settled(self, state: State) -> bool:
        return self.problem.known_flux.any() or (state.age >= 2 and self._gain(state) < _WORTH_STAYING)

    def _climbs(self, state: State) -> bool:
        if state.rung + 1 == len(self.rungs) or state.age < 2 or self._gain(state) > _WORTH_STAYING:
            return False
        return state.rung == 0 or saturated(self.rungs[state.rung], state.smoothness.determined)

    def _climb(self, state: State) -> State:
        problem, old, new = self.problem, self.rungs[state.rung], self.rungs[state.rung + 1]
        gain = math.hypot(state.smoothness.mean, state.smoothness.level[0] ** -0.5)
        guess = Smoothness.guess(new, gain, min(state.misfit[-1] / 2, 0.3), self.options.smooth_time)
        z, _ = problem.cluster.sweep(kernels.transform, state.z, shared=problem.cast(old.projection(new)))
        return replace(
            state, z=z, smoothness=state.smoothness.promoted(old, new, guess), rung=state.rung + 1, age=0
        )

    def _rescaled(self, state: State, power: float) -> State:
        """Move flux between sky and screens, which changes no visibility, so that the flux scale is right."""
        problem = self.problem
        if not problem.known_flux.any():
            factor = 1 / power
        else:
            factor = float(scale_weights(problem.known_flux) @ state.sky[0]) if self.tolerance else 1.0
        if factor == 1 or not factor > 0:
            return state
        matrix = problem.cast(math.sqrt(factor) * np.eye(len(state.smoothness.level)))
        z, _ = problem.cluster.sweep(kernels.transform, state.z, shared=matrix)
        sky = np.r_[state.sky[:1] / factor, state.sky[1:]]
        return replace(state, sky=sky, z=z, smoothness=state.smoothness.scaled(math.sqrt(factor)))

    def _propose(self, state: State, point: Point, hyper: Hyper) -> minor.Proposal:
        problem = self.problem
        residual, sensitivity = self.sharp.image(point.residual), float(point.totals.sensitivity)
        spread = 1.4826 * np.median(np.abs(residual.ravel()[:: max(residual.size // 30011, 1)]))
        threshold = _DETECTION * max(spread, math.sqrt((1 - self._absorbed(state)) / sensitivity))
        model = state.sky[0, problem.listed :].reshape(residual.shape)
        proposal = minor.propose(
            residual, self.sharp.correlation, model, threshold, max(np.count_nonzero(model), 128)
        )
        return proposal._replace(explained=proposal.explained * sensitivity / (2 * problem.samples))

    def _sky_terms(self, state: State, evaluator: Evaluator, point: Point, expected: np.ndarray) -> SkyTerms:
        """The sky's penalties, reweighted so that they vanish on flux that is far above the noise."""
        problem, selection, prior = self.problem, evaluator.selection, self.prior
        curvature = float(point.totals.sensitivity)
        noise, listed = curvature**-0.5, problem.listed
        strength = math.sqrt(1 - self._absorbed(state)) / noise
        coefficients = max(self._absorbed(state) * problem.samples, len(problem.planner.antennas))
        terms = SkyTerms(
            selection, self.natural, curvature, self.tolerance, _GAUGE_STIFFNESS * coefficients, 0 * expected
        )
        given = None
        if self.options.eta is not None:
            given = (
                self.options.eta
                * problem.weight_scale
                / 2
                / float(self._hyper(state, *self._noise(state)).variance)
            )
        if isinstance(prior, L1):
            strength = (3.0 if selection.whole else _DETECTION) * strength if given is None else given
            brightness = expected[listed:]
            if selection.whole:
                brightness = convolve(terms.image(expected), self.sharp.beam, problem.grid).ravel()
            weights = np.broadcast_to(prior.weights, problem.grid.shape).flat[
                selection.components[listed:] - listed
            ]
            slope = np.r_[np.zeros(listed), strength * weights / (1 + np.abs(brightness) / noise)]
            return replace(terms, slope=slope * (selection.known == 0), strength=strength)
        beam = self.sharp.beam
        area = max(1.133 * beam.major * beam.minor / problem.grid.cell**2, 1.0)
        rounding = noise / math.sqrt(area) / 3
        if isinstance(prior, Sara):
            prior = replace(prior, iterations=1).reweighted(terms.image(expected), 10 * rounding)
        strength = strength * math.sqrt(area) / 3 if given is None else given
        return replace(terms, prior=prior, strength=strength, rounding=rounding)

    def _sky_step(self, stage: Stage, point: Point) -> tuple[Point, list[float]]:
        problem, evaluator, sky = self.problem, stage.evaluator, stage.sky
        _, to_flux = problem.cluster.sweep(
            kernels.sky_gradient, problem.data, evaluator.forms, point.residual, point.z,
            shared=(evaluator.model, evaluator.flux(point.parameters)),
        )  # fmt: skip
        flux = point.parameters[0]
        gradient = (evaluator.selection.tangents(point.parameters)[0] * to_flux).sum(axis=0)
        gradient += sky.slope + sky.precision * (flux - evaluator.selection.known)
        transfer = problem.cast(sky.curvature * self.natural.transfer)
        model = minor.Quadratic(
            sky.image(flux), sky.image(gradient), transfer, *map(sky.image, (sky.precision, *sky.bounds))
        )
        step = np.zeros_like(point.parameters)
        step[0, problem.listed :] = (
            np.ravel(minor.minimise(model, sky.prior, problem.cast(sky.strength))) - flux[problem.listed :]
        )
        return stage.descend(point, step, lambda length: point.z)
