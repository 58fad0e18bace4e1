"""The linear system of one Gauss-Newton step, with its preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcal.data.coupling import host_einsum
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.runtime.cluster import Batched
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.gains.information import Information
from jaxcal.solver.gains.smoothing import Series
from jaxcal.solver.misfit.forward import Evaluation, Forward, Vector
from jaxcal.solver.steps.mimicry import Mimicry
from jaxcal.solver.steps.ripples import Ripples
from jaxcal.solver.steps.sources import SourceStep


class FieldSolver(NamedTuple):
    """The preconditioner of the modes of one real field, along one axis. `places` are among the active modes."""

    axis: int
    places: Int[np.ndarray, " mode"]
    solve: Callable[[np.ndarray], np.ndarray]
    mimicry: Mimicry | None


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations at one evaluation.

    Its unknowns are a `Vector` of the active modes and of the steps of `sources`.

    Without `information` the gains are held, and no mode counts as active.
    """

    forward: Forward
    at: Evaluation
    weights: Batched
    sources: SourceStep
    information: tuple[Information, ...] = ()

    @property
    def series(self) -> tuple[Series, Series]:
        return self.at.state.by_time, self.at.state.by_channel

    @cached_property
    def active(self) -> list[Int[np.ndarray, " _"]]:
        return [series.active[: None if self.information else 0] for series in self.series]

    @cached_property
    def parts(self) -> list[FieldSolver]:
        def factorise(job: tuple[int, np.ndarray]) -> FieldSolver:
            axis, own = job
            known = self.information[axis]
            places = np.searchsorted(self.active[axis], own)
            solve = known.posterior(self.series[axis], own).solver()
            return FieldSolver(
                axis, places, solve, None if axis else Mimicry.of(self.sources, known, own, places, solve)
            )

        jobs = [(axis, own) for axis, known in enumerate(self.information) for own in known.parts(self.series[axis])]
        return list(in_threads(factorise, jobs))

    @cached_property
    def faint(self) -> np.ndarray:
        """`Information.faint`, between the active modes along time."""
        return self.information[BY_TIME].faint[np.ix_(self.active[BY_TIME], self.active[BY_TIME])]

    def of_faint(self, by_time: np.ndarray) -> np.ndarray:
        """What the sources that the step does not move add to `multiply`."""
        return self.information[BY_TIME].sensitivity[..., None] * (by_time @ self.faint)

    @cached_property
    def ripples(self) -> Ripples | None:
        thinned = self.information and self.forward.thins_gains
        return Ripples.of(self.forward, self.information[BY_CHANNEL], self.active[BY_CHANNEL]) if thinned else None

    def multiply(self, step: Vector) -> Vector:
        """The Gauss-Newton matrix of the misfit and the priors, times `step`."""
        by_channel = np.zeros(self.series[BY_CHANNEL].values.shape)
        of_active = self.ripples.smooth(host_einsum, step.by_channel) if self.ripples else step.by_channel
        by_channel[..., self.active[BY_CHANNEL]] = of_active
        change = Vector(step.by_time, by_channel, self.sources.widen(step.sky))
        product = self.forward.multiply(self.at, self.weights, change, bool(self.information))
        of_sky = self.sources.narrow(product.sky) + self.sources.stiffness * step.sky
        if not self.information:
            return step._replace(sky=of_sky)
        by_time = product.by_time + self.of_faint(step.by_time)
        by_channel = product.by_channel[..., self.active[BY_CHANNEL]]
        if self.ripples:
            by_channel = self.ripples.complete(host_einsum, step.by_channel, by_channel)
        of_priors = [self.series[axis].gradient(step[axis], known.tied) for axis, known in enumerate(self.information)]
        return Vector(by_time + of_priors[0], by_channel + of_priors[1], of_sky)

    def precondition(self, right: Vector) -> Vector:
        result = Vector(np.empty_like(right[0]), np.empty_like(right[1]), self.sources.precondition(right.sky))
        for axis, places, solve, mimicry in self.parts:
            result[axis][..., places] = solve(right[axis][..., places])
            if mimicry:
                mimicry.add(right, result)
        return result
