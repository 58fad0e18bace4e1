"""The joint Gauss-Newton step on screens and sky, by preconditioned conjugate gradients within the sky's bounds."""

import logging

import numpy as np

from jaxcal.pixel import kernels
from jaxcal.pixel.sky_terms import STEP_DAMPING, Parameters, faint
from jaxcal.pixel.stage import Point, Stage
from jaxcal.runtime.cluster import Batched

log = logging.getLogger(__name__)

_ROUNDS = 3
_ITERATIONS, _WHOLE_ITERATIONS = 30, 20
_FORCING = 0.02  # of the fall so far, that as many iterations again must promise
_SKY_FORCING = 0.01  # likewise, of the unknown sky
_NEGLIGIBLE = 0.02  # a fall of the objective, for each sample
_LARGEST_INDEX_STEP = 1.0


def joint_step(
    stage: Stage, start: Point, linearised: Batched, factors: Batched, sky_moves: bool
) -> tuple[Point, tuple[float, float]]:
    """Solve the Gauss-Newton equations, pin the fluxes that cross a bound, solve on, and search along the result."""
    system = _System(stage, start, linearised, factors, sky_moves)
    lower, upper = stage.sky.bounds
    flux = start.parameters[0]
    free = np.stack([(lower < upper) & ((flux > lower) | (system.residual[0] > 0)), flux != 0])[: len(start.parameters)]
    free &= sky_moves
    pinned = np.zeros_like(free[0])
    for round_ in range(_ROUNDS):
        system.iterate(free)
        excess = np.zeros_like(system.step)
        excess[0] = np.maximum(lower - flux - system.step[0], 0) * free[0]
        if not excess.any() or round_ == _ROUNDS - 1:
            break
        free &= excess == 0
        pinned |= excess[0] > 0
        system.shift(excess)
    system.step[0, pinned] = (lower - flux)[pinned]  # exactly, or rounding would leave them lit
    system.step[1:] = np.clip(system.step[1:], -_LARGEST_INDEX_STEP, _LARGEST_INDEX_STEP)
    return stage.descend(start, system.step, system.screens)


class _System:
    """The equations, with the sky's part of each vector here and the screens' part spread over the batches."""

    def __init__(self, stage: Stage, start: Point, linearised: Batched, factors: Batched, sky_moves: bool) -> None:
        assert stage.gauge is not None
        self._stage, self._start, self._factors, self._gauge = stage, start, factors, stage.gauge
        evaluator = stage.evaluator
        self._problem, self._sweep = evaluator.problem, evaluator.problem.cluster.sweep
        self._at = self._problem.data, evaluator.forms, linearised, start.residual, start.z
        self._tangents = evaluator.selection.tangents(start.parameters)
        self._hessian, self._floor = stage.sky.hessian(start.parameters) if sky_moves else (np.zeros_like, 0.0)
        pull = self._problem.cast(self._gauge.gradient(np.asarray(start.totals.moment)))
        shared = evaluator.model, stage.hyper, evaluator.flux(start.parameters), pull
        self._search, to_flux = self._sweep(kernels.begin, *self._at, shared=shared)
        self.residual = -(self._tangents * to_flux).sum(axis=1) - stage.sky.gradient(start.parameters)
        self.step = np.zeros_like(self.residual)
        self._fall = 0.0

    def iterate(self, free: np.ndarray) -> None:
        """Conjugate gradients on the free parameters, until more would change neither objective nor sky much."""
        start = self._start.parameters
        precondition = self._stage.sky.preconditioner(start, free, self._floor) if free.any() else np.zeros_like
        unknown = faint(self._stage.evaluator.selection.known, start[0])
        direction, moment_change = np.zeros_like(self.step), np.zeros_like(self._start.totals.moment)
        length, previous = 0.0, np.inf
        for count in range(1, 1 + (_WHOLE_ITERATIONS if self._stage.evaluator.selection.whole else _ITERATIONS)):
            energy, moment = self._advance(length)
            preconditioned = precondition(self.residual)
            energy += float(np.vdot(self.residual, preconditioned))
            if not energy > 0:
                return
            blend, previous = energy / previous, energy
            direction, moment_change = preconditioned + blend * direction, moment + blend * moment_change
            product, curvature = self._multiply(direction, moment_change, (1.0, blend))
            if not curvature > 0:
                return
            length = energy / curvature
            self.step += length * direction
            self.residual -= length * product
            fall, movement = length * energy / 2, length * np.linalg.norm(direction[0, unknown])
            self._fall += fall
            settled = count * movement <= _SKY_FORCING * np.linalg.norm((start + self.step)[0, unknown])
            if count * fall < max(settled * _FORCING * (abs(self._fall) + _NEGLIGIBLE * self._problem.samples), 1):
                break
        log.debug("   %d iterations, %d free, predicted fall %.4g", count, free[0].sum(), self._fall)
        self._advance(length)

    def shift(self, change: Parameters) -> None:
        """Add to the sky's step."""
        product, _ = self._multiply(change, np.zeros_like(self._start.totals.moment), (0.0, 0.0))
        self.step += change
        self._fall += float(np.vdot(change, self.residual - product / 2))
        self.residual -= product
        self._advance(1.0)

    def screens(self, length: float) -> Batched:
        return self._sweep(kernels.take, self._start.z, self._search, shared=self._problem.cast(length))[0]

    def _multiply(
        self, direction: Parameters, moment_change: np.ndarray, blend: tuple[float, float]
    ) -> tuple[Parameters, float]:
        flux = (self._tangents * direction[:, None]).sum(axis=0)
        varying = self._problem.cast((flux, self._gauge.curvature(moment_change), np.array([*blend, STEP_DAMPING])))
        shared = self._stage.evaluator.model, self._stage.hyper, *varying
        self._search, (to_flux, curvature) = self._sweep(kernels.multiply, *self._at, self._search, shared=shared)
        product = (self._tangents * to_flux).sum(axis=1) + self._hessian(direction)
        return product, float(curvature) + float(np.vdot(direction, product))

    def _advance(self, length: float) -> tuple[float, np.ndarray]:
        spreads = self._problem.data, self._factors, self._start.z, self._search
        self._search, (energy, moment) = self._sweep(kernels.advance, *spreads, shared=self._problem.cast(length))
        return float(energy), moment
