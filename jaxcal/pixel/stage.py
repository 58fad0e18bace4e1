"""One stage: an objective with fixed constants, and the safeguarded steps that lower it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxcal.fourier.planning.modes import FourierModes
from jaxcal.pixel import kernels
from jaxcal.pixel.gauge import Gauge
from jaxcal.pixel.kernels import Hyper, SampledModes, Totals
from jaxcal.pixel.sky_terms import Parameters, SkySubset, SkyTerms
from jaxcal.runtime.cluster import Batched

_SHORTEST_STEP = 2**-6


class Point(NamedTuple):
    """A sky and screens, with their robustly weighted residual and the sums of the objective."""

    parameters: Parameters
    z: Batched
    residual: Batched
    totals: Totals


class Evaluator:
    """The operator for a selection of the sky and a basis of the screens."""

    def __init__(self, selection: SkySubset, modes: FourierModes) -> None:
        problem = self.problem = selection.problem
        pixels = selection.components[problem.listed :] - problem.listed
        recipe = problem.planner.for_pixels(len(pixels), modes.support, modes.period)
        self.selection = selection
        self.forms, targets = problem.operator(recipe, None if selection.whole else pixels, modes.basis)
        tables = (modes.in_frequency(problem.band, problem.layout.frequency), np.eye(len(modes.shapes))[modes.table[1]])
        self.model = SampledModes(targets, *problem.cluster.share(problem.cast(tables)))

    def flux(self, parameters: Parameters) -> np.ndarray:
        return self.problem.cast(self.selection.planes(parameters))

    def evaluate(self, parameters: Parameters, z: Batched, hyper: Hyper, first: Point | None = None) -> Point:
        """`first` is the point at which the stage started, if this is not it."""
        shared = self.model, self.flux(parameters)
        residual, _ = self.problem.cluster.sweep(kernels.move, self.problem.data, self.forms, z, shared=shared)
        return self.assess(parameters, z, residual, hyper, first)

    def assess(
        self, parameters: Parameters, z: Batched, residual: Batched, hyper: Hyper, first: Point | None = None
    ) -> Point:
        """As `evaluate`, when the residual is at hand."""
        anchors = (first.residual, first.z) if first else (residual, z)
        residual, totals = self.problem.cluster.sweep(
            kernels.assess, self.problem.data, residual, z, *anchors, shared=hyper
        )
        return Point(parameters, z, residual, jax.tree.map(lambda total: np.asarray(total, float), totals))


@dataclass(frozen=True, eq=False)
class Stage:
    evaluator: Evaluator
    hyper: Hyper
    sky: SkyTerms
    gauge: Gauge | None = None

    def value(self, point: Point) -> float:
        """The objective. A stage without a gauge moves only the sky, under its exact prior."""
        totals = point.totals
        value = float(totals.misfit) + self.sky.value(point.parameters, rounded=self.gauge is not None)
        value += float(np.dot(self.hyper.level, totals.spread) + np.dot(self.hyper.roughness, totals.change))
        return value + (self.gauge.value(np.asarray(totals.moment)) if self.gauge else 0.0)

    def descend(
        self, start: Point, sky_step: Parameters, screens: Callable[[float], Batched]
    ) -> tuple[Point, tuple[float, float]]:
        """Halve a step until the objective falls. Returns the new point, and the objective before and after."""
        before, length = self.value(start), 1.0
        while length >= _SHORTEST_STEP:
            parameters = start.parameters + length * sky_step
            parameters[0] = np.clip(parameters[0], *self.sky.bounds)
            trial = self.evaluator.evaluate(parameters, screens(length), self.hyper, start)
            if (after := self.value(trial)) <= before:
                return trial, (before, after)
            length /= 2
        return start, (before, before)
