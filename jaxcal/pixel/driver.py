"""The pixel solver's cycle: learn the constants, look for new flux, take a joint step."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcal.data.result import Status
from jaxcal.fourier.dirty import imager
from jaxcal.fourier.planning.ladder import MOST_PIXELS, has_room, ladder, make_room, saturated
from jaxcal.fourier.planning.problem import Problem, Solution
from jaxcal.fourier.start import first_guess
from jaxcal.pixel import kernels, sky_update
from jaxcal.pixel.evidence import Smoothness
from jaxcal.pixel.gauge import Gauge
from jaxcal.pixel.kernels import Hyper
from jaxcal.pixel.newton import joint_step
from jaxcal.pixel.rescaling import rescaled
from jaxcal.pixel.sky_terms import PerComponent, SkySubset
from jaxcal.pixel.stage import Evaluator, Point, Stage
from jaxcal.pixel.state import Carried, PixelState
from jaxcal.priors import L1
from jaxcal.runtime import progress

log = logging.getLogger(__name__)

CYCLES = 40
CONVERGENCE = 0.02
_COOLING = 5.0  # the most that σ² falls in a cycle: what only the priors fix must settle while they still count
_WORTH_STAYING = 0.25  # a fall of the residual power that keeps the screens' basis for another cycle
_FREEDOM = 8.0  # of the Student-t: 96% efficient on Gaussian noise, and safe up to 16% of outliers
_PATIENCE = 4  # cycles
_MOST_ABSORBED = 0.75
_STALE = 0.1  # a change of the sky after which the preconditioner is built anew
_CLEAN = 0.1  # noise above this power leaves screens and a whole image too little trade-off to need joint steps
_STRONG = 2000.0  # signal over residual power in one antenna's interval, beyond which the coarsest screens are skipped


def solve_pixel(problem: Problem, state: PixelState | None, save: Callable[[PixelState], None]) -> Solution:
    """Run cycles from `state`, or from the start, until they stop gaining. `save` gets each storable state."""
    solver = PixelSolver(problem)
    state = state or solver.start()
    while not solver.converged(state):
        if len(state.misfit) >= (problem.options.cycles or CYCLES):
            return solver.finish(state, Status.MAX_CYCLES)
        try:
            state = solver.cycle(state)
        except (FloatingPointError, np.linalg.LinAlgError):
            return solver.finish(state, Status.DIVERGED)
        progress.advance(state.misfit[-1])
        if state.carried is None:
            save(state)
    if not state.sky[0].any():
        log.warning("No source stands out of the noise, so there is nothing to calibrate on; the gains stay 1.")
    return solver.finish(state, Status.CONVERGED)


class PixelSolver:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.options = problem, problem.options
        self.rungs = ladder(problem.layout, problem.options, len(problem.planner.antennas))
        self.convergence = CONVERGENCE if self.options.convergence is None else self.options.convergence
        self.floor = problem.planner.accuracy**2  # of σ²: the operator is no better

    def start(self) -> PixelState:
        problem, modes, (flux, gains, _) = self.problem, self.rungs[0], first_guess(self.problem)
        z = np.pad(gains[..., None], ((0, 0), (0, 0), (0, len(modes) - 1)))
        sky = np.zeros((1 + bool(self.options.spectral_index), len(problem.known_flux)))
        sky[0] = flux
        whole = not isinstance(problem.prior, L1) or np.count_nonzero(sky[0, problem.listed :]) > MOST_PIXELS
        smoothness = Smoothness.guess(modes, float(np.abs(gains).mean()), 0.1, self.options.smooth_time)
        return PixelState(sky, problem.spread_screens(z), smoothness, bool(whole))

    def converged(self, state: PixelState) -> bool:
        """σ² has come down to the residual's, and neither fit nor sky still improves much."""
        if state.misfit and not state.sky[0].any():
            return True
        if state.age >= 2 and self._absorbed(state) == _MOST_ABSORBED and state.sky_change < self.convergence / 4:
            return True  # the screens would take up any further fall of the misfit
        if (
            state.age < 2
            or self._variance(state) < 0.7 * state.variance
            or self._next_rung(state)
            or (state.rung == 0 and self._finer(state))
        ):
            return False
        if self._is_noisy_image(state):  # its pixels go on trading flux that the data cannot place
            fall = sum(values[0] - values[-1] for values in state.objective[-2:])
            if max(fall / self.problem.samples, self._gain(state)) < self.convergence:
                return True
        stalled = state.age > _PATIENCE and self._gain(state, _PATIENCE) < self.convergence
        return stalled or (state.sky_change < self.convergence / 2 and self._gain(state) < 10 * self.convergence)

    def cycle(self, state: PixelState) -> PixelState:
        if rung := self._next_rung(state):
            state = self._climb(state, rung)
        evaluator, point = self._evaluate(state)
        state = replace(state, variance=self._variance(state, float(point.totals.power) / self.problem.samples))
        hyper, absorbed = self._hyper(state), self._absorbed(state)
        point = evaluator.assess(point.parameters, point.z, point.residual, hyper)
        if state.age == 0 and state.sky[0].any():  # new screens first absorb what they can
            return self._step(state, evaluator, point, point.parameters[0])
        if state.whole:
            sky = sky_update.penalties(evaluator.selection, point, point.parameters[0], state.variance, absorbed)
            point, values = sky_update.whole_image_step(Stage(evaluator, hyper, sky), point)
            return self._step(
                replace(state, objective=(*state.objective, values)), evaluator, point, point.parameters[0]
            )

        problem = self.problem
        finer = self._finer(state) if state.rung == 0 and state.misfit else 0
        provisional = state.rung == 0 and (bool(finer) or not state.misfit)
        flux, explained = sky_update.likely_flux(problem, state.sky[0], point, absorbed, provisional)
        exhausted = explained < _WORTH_STAYING or not flux[state.sky[0] == 0].any()
        if finer and exhausted and (state.age >= 2 or problem.known_flux.any()):
            return self.cycle(self._climb(replace(state, sky=state.sky * (flux != 0)), finer))
        if not flux[state.sky[0] != 0].all():
            return self.cycle(replace(state, sky=state.sky * (flux != 0), carried=None))
        pixels = int(np.count_nonzero(flux[problem.listed :]))
        if pixels > MOST_PIXELS and make_room(problem, self.rungs[state.rung], problem.grid.size):
            return self.cycle(replace(state, whole=True, carried=None))
        if pixels > MOST_PIXELS or not make_room(problem, self.rungs[state.rung], pixels):
            log.info("The memory limit keeps the model at %d components.", np.count_nonzero(state.sky[0]))
            flux = state.sky[0]
        selection = self._select(flux, False)
        point = point._replace(parameters=selection.take(state.sky))
        return self._step(state, Evaluator(selection, self.rungs[state.rung]), point, selection.take(flux))

    def finish(self, state: PixelState, status: Status) -> Solution:
        problem, modes, options = self.problem, self.rungs[state.rung], self.options
        z = problem.schedule.join(problem.cluster.gather(state.z))
        chosen = {
            "support": modes.support,
            "period": modes.period,
            "frequency_terms": modes.terms,
            "tolerance": sky_update.tolerance(problem),
            "noise": math.sqrt(state.variance / problem.weight_scale),
            "eta": state.eta,
            "cycles": len(state.misfit),
            "convergence": self.convergence,
            **state.smoothness.describe(modes),
        }
        return Solution(
            flux=state.sky[0],
            index=state.sky[1] if len(state.sky) > 1 else None,
            screens=problem.screens(modes.to_fourier(z), modes.period),
            residual=imager(problem, options.weighting, options.briggs).image(self._evaluate(state)[1].residual),
            status=status,
            objective=tuple(map(np.array, state.objective)),
            chosen=chosen,
        )

    def _step(self, state: PixelState, evaluator: Evaluator, point: Point, expected: PerComponent) -> PixelState:
        """The joint step, and what it teaches about the constants."""
        problem, modes, selection, hyper = (
            self.problem,
            self.rungs[state.rung],
            evaluator.selection,
            self._hyper(state),
        )
        if not expected.any():
            return replace(state, sky=0 * state.sky, misfit=(*state.misfit, state.variance), carried=None)
        sky = sky_update.penalties(selection, point, expected, state.variance, self._absorbed(state))
        sky_moves = not self._is_noisy_image(state) or problem.listed > 0 or len(state.sky) > 1
        shared = evaluator.model, evaluator.flux(point.parameters), sky_moves or None
        linearised, _ = problem.cluster.sweep(kernels.linearise, problem.data, evaluator.forms, point.z, shared=shared)
        carried = state.carried
        if carried is None:
            spreads = problem.data, evaluator.forms, linearised, point.residual
            carried = Carried(
                [], problem.cluster.sweep(kernels.curvature, *spreads, shared=evaluator.model)[0], sky.curvature
            )
        scaled = hyper, problem.cast(sky.curvature / carried.sensitivity)
        factors, posterior = problem.cluster.sweep(
            kernels.factorise, problem.data, carried.blocks, point.z, shared=scaled
        )
        _require_finite(posterior.moment, point.totals.moment, expected)
        significance = np.abs(expected) * math.sqrt(sky.curvature)
        moments = np.asarray(point.totals.moment), posterior.moment
        gauge = Gauge(
            problem,
            modes,
            selection.components,
            significance,
            sky.stiffness,
            *moments,
            len(state.sky) > 1 and not problem.known.has_spectra,
        )
        point, values = joint_step(Stage(evaluator, hyper, sky, gauge), point, linearised, factors, sky_moves)
        _require_finite(values)

        new = selection.put(point.parameters)
        change = sky_update.change(problem, state.sky[0], new[0], state.whole)
        reusable = state.age > 0 and change < _STALE and len(state.misfit) % 4 != 3
        state = replace(
            state,
            sky=new,
            z=point.z,
            smoothness=state.smoothness.updated(problem, modes, point.totals, posterior),
            age=state.age + 1,
            misfit=(*state.misfit, float(point.totals.power) / problem.samples),
            sky_change=change,
            eta=2 * sky.strength * state.variance / problem.weight_scale,
            objective=(*state.objective, values),
            carried=carried._replace(residual=point.residual) if reusable else None,
        )
        log.debug(
            "cycle %d: support %d, misfit %.4g, objective %.6g to %.6g, %d components, change %.3g, absorbed %.2f",
            len(state.misfit), modes.support, state.misfit[-1], *values, np.count_nonzero(new[0]), change,
            self._absorbed(state),
        )  # fmt: skip
        return rescaled(problem, modes, state, gauge, np.asarray(point.totals.moment))

    def _select(self, flux: PerComponent, whole: bool) -> SkySubset:
        problem = self.problem
        if whole:
            return SkySubset(problem, np.arange(len(flux)), True)
        lit = np.flatnonzero((flux != 0) | (problem.known_flux != 0))
        return SkySubset(problem, problem.padded(lit[lit >= problem.listed]), False)

    def _evaluate(self, state: PixelState) -> tuple[Evaluator, Point]:
        selection = self._select(state.sky[0], state.whole)
        evaluator = Evaluator(selection, self.rungs[state.rung])
        parameters, hyper = selection.take(state.sky), self._hyper(state)
        if state.carried:
            return evaluator, evaluator.assess(parameters, state.z, state.carried.residual, hyper)
        return evaluator, evaluator.evaluate(parameters, state.z, hyper)

    def _is_noisy_image(self, state: PixelState) -> bool:
        """Whether the whole image is fitted, near a noise that is a large part of the data."""
        thermal = self.problem.planner.survey.noise_variance * self.problem.weight_scale
        return bool(state.whole and _CLEAN < state.variance < 2 * thermal)

    def _absorbed(self, state: PixelState) -> float:
        """The share of the noise that the screens fit."""
        screens = len(self.problem.solved) * len(self.problem.planner.antennas)
        return min(float(state.smoothness.determined.sum()) * screens / self.problem.samples, _MOST_ABSORBED)

    def _variance(self, state: PixelState, misfit: float | None = None) -> float:
        """The next cycle's σ²."""
        given = self.options.noise
        unbiased = (state.misfit[-1] if misfit is None else misfit) / (1 - self._absorbed(state))
        wanted = max(unbiased, self.floor) if given is None else given**2 * self.problem.weight_scale
        return max(wanted, state.variance / _COOLING)

    def _hyper(self, state: PixelState) -> Hyper:
        prior = state.smoothness
        mean = np.r_[prior.mean, np.zeros(len(prior.level) - 1)]
        return Hyper(
            *self.problem.cast(
                (state.variance, _FREEDOM if self.options.robust else 1e9, mean, prior.level, prior.roughness)
            )
        )

    def _gain(self, state: PixelState, cycles: int = 1) -> float:
        """The relative fall of the misfit over the last cycles."""
        return 1 - max(state.misfit[-1], self.floor) / max(state.misfit[-1 - cycles], self.floor)

    def _next_rung(self, state: PixelState) -> int:
        """The rung to climb to before the next cycle, or 0."""
        if state.age < 2 or self._gain(state) > _WORTH_STAYING:
            return 0
        if state.rung == 0:
            return self._finer(state) if state.whole or state.age >= _PATIENCE else 0
        return self._finer(state) if saturated(self.rungs[state.rung], state.smoothness.determined) else 0

    def _finer(self, state: PixelState) -> int:
        """The finest rung within reach that the memory allows, or 0."""
        problem = self.problem
        strong = state.rung == 0 and 2 * problem.samples / problem.solved.sum() / state.misfit[-1] > _STRONG
        pixels = self._pixels(state)
        candidates = range(min(state.rung + 1 + strong, len(self.rungs) - 1), state.rung, -1)
        return next((rung for rung in candidates if has_room(problem, self.rungs[rung], pixels)), 0)

    def _pixels(self, state: PixelState) -> int:
        return self.problem.grid.size if state.whole else len(self._select(state.sky[0], False).components)

    def _climb(self, state: PixelState, rung: int) -> PixelState:
        problem, old, new = self.problem, self.rungs[state.rung], self.rungs[rung]
        make_room(problem, new, self._pixels(state))
        gain = math.hypot(state.smoothness.mean, state.smoothness.level[0] ** -0.5)
        excess = max(
            state.misfit[-1] - problem.planner.survey.noise_variance * problem.weight_scale, state.misfit[-1] / 100
        )
        guess = Smoothness.guess(new, gain, min(excess / 2, 0.3), self.options.smooth_time)
        z, _ = problem.cluster.sweep(kernels.transform, state.z, shared=problem.cast(old.projection(new)))
        return replace(
            state, z=z, smoothness=state.smoothness.promoted(old, new, guess), rung=rung, age=0, carried=None
        )


def _require_finite(*arrays: np.typing.ArrayLike) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise FloatingPointError
