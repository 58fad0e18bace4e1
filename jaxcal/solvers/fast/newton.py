"""The joint Gauss-Newton step on screens and sky, by preconditioned conjugate gradients within the sky's bounds."""

import logging

import numpy as np

from jaxcal.cluster import Spread
from jaxcal.solvers.fast import kernels
from jaxcal.solvers.fast.sky_terms import Parameters
from jaxcal.solvers.fast.stage import Point, Stage

_ROUNDS = 3
_ITERATIONS = 30
_DAMPING = 1e-3
_FORCING = 1e-3
_LARGEST_INDEX_STEP = 1.0


def joint_step(stage: Stage, start: Point, factors: Spread) -> tuple[Point, list[float]]:
    """Solve the Gauss-Newton equations, pin the fluxes that cross a bound, solve on, and search along the result."""
    system = _System(stage, start, factors)
    lower, upper = stage.sky.bounds
    flux = start.parameters[0]
    free = np.stack([(lower < upper) & ((flux > lower) | (system.residual[0] > 0)), flux != 0])[
        : len(start.parameters)
    ]
    for round_ in range(_ROUNDS):
        system.iterate(free)
        excess = np.zeros_like(system.step)
        excess[0] = np.maximum(lower - flux - system.step[0], 0)
        if not excess.any() or round_ == _ROUNDS - 1:
            break
        free &= excess == 0
        system.shift(excess)
    system.step[1:] = np.clip(system.step[1:], -_LARGEST_INDEX_STEP, _LARGEST_INDEX_STEP)
    return stage.descend(start, system.step, system.screens)


class _System:
    """The equations, with the sky's part of each vector here and the screens' part spread over the batches."""

    def __init__(self, stage: Stage, start: Point, factors: Spread) -> None:
        assert stage.gauge is not None
        self._stage, self._start, self._factors, self._gauge = stage, start, factors, stage.gauge
        evaluator = stage.evaluator
        self._problem, self._sweep = evaluator.problem, evaluator.problem.cluster.sweep
        self._tangents = evaluator.selection.tangents(start.parameters)
        self._hessian, self._floor = stage.sky.hessian(start.parameters)
        pull = self._problem.cast(self._gauge.gradient(np.asarray(start.totals.moment)))
        shared = evaluator.model, evaluator.flux(start.parameters), stage.hyper, pull
        self._linearised, to_flux = self._sweep(
            kernels.linearise, self._problem.data, evaluator.forms, start.residual, start.z, shared=shared
        )
        self._search, _ = self._sweep(kernels.begin, self._linearised, shared=None)
        self.residual = -(self._tangents * to_flux).sum(axis=1) - stage.sky.gradient(start.parameters)
        self.step = np.zeros_like(self.residual)
        self._gained = 0.0

    def iterate(self, free: np.ndarray) -> None:
        """Conjugate gradients on the free parameters, until an iteration adds little to the predicted fall."""
        precondition = self._stage.sky.preconditioner(self._start.parameters, free, self._floor)
        direction, moment_change = np.zeros_like(self.step), 0.0
        length, previous = 0.0, np.inf
        for iteration in range(1, _ITERATIONS + 1):
            energy, moment = self._advance(length)
            preconditioned = precondition(self.residual)
            energy += np.vdot(self.residual, preconditioned)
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
            self._gained += length * energy / 2
            if iteration * length * energy / 2 < _FORCING * abs(self._gained) + 1:
                break
        logging.getLogger(__name__).debug(
            "   %d iterations, %d free, predicted fall %.4g", iteration, free[0].sum(), self._gained
        )
        self._advance(length)

    def shift(self, change: Parameters) -> None:
        """Add to the sky's step."""
        product, _ = self._multiply(change, np.zeros_like(self._start.totals.moment), (0.0, 0.0))
        self.step += change
        self._gained += float(np.vdot(change, self.residual - product / 2))
        self.residual -= product
        self._advance(1.0)

    def screens(self, length: float) -> Spread:
        return self._sweep(kernels.take, self._start.z, self._search, shared=self._problem.cast(length))[0]

    def _multiply(
        self, direction: Parameters, moment_change: np.ndarray, blend: tuple[float, float]
    ) -> tuple[Parameters, float]:
        evaluator, start = self._stage.evaluator, self._start
        flux = (self._tangents * direction[:, None]).sum(axis=0)
        varying = self._problem.cast((flux, self._gauge.curvature(moment_change), np.array([*blend, _DAMPING])))
        spreads = self._problem.data, evaluator.forms, self._linearised, start.residual, start.z, self._search
        self._search, (to_flux, curvature) = self._sweep(
            kernels.multiply, *spreads, shared=(evaluator.model, self._stage.hyper, *varying)
        )
        product = (self._tangents * to_flux).sum(axis=1) + self._hessian(direction)
        return product, float(curvature) + float(np.vdot(direction, product))

    def _advance(self, length: float) -> tuple[float, np.ndarray]:
        spreads = self._problem.data, self._factors, self._start.z, self._search
        self._search, (energy, moment) = self._sweep(
            kernels.advance, *spreads, shared=self._problem.cast(length)
        )
        return float(energy), moment
