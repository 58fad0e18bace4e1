"""The parts of the schedule that differ for a sky of pixels under Fourier screens. The cycle is the same."""

from dataclasses import dataclass, replace
from typing import ClassVar

from jaxcal.data.screens import Screens
from jaxcal.solver.misfit.forward import Evaluation
from jaxcal.solver.misfit.fourier import FourierForward
from jaxcal.solver.misfit.noise import Weighting
from jaxcal.solver.schedule import Solver
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky import pixel_update
from jaxcal.solver.sky.update import Revision
from jaxcal.solver.state import Noise, State
from jaxcal.solver.steps.objective import Objective


@dataclass(frozen=True, eq=False)
class FourierSolver(Solver):
    """The solver of the paper's model."""

    forward: FourierForward
    finds_points_only: ClassVar[bool] = True

    def start(self, earlier: Screens | None) -> State:
        smooth = self.options.smooth_time
        return pixel_update.start(self.forward, self.empty, self.finder, self.before(), self.sensitivity, smooth)

    def with_variations(self, at: Evaluation, weighting: Weighting) -> Evaluation:
        """A pixel has no line or flare."""
        return at

    def revised_sky(self, at: Evaluation, weighting: Weighting) -> tuple[Objective, Revision]:
        self.before()  # the finder is ready with it
        return pixel_update.revise(self.forward, at, weighting, self.finder)

    def for_weights(self, learnt: Noise, earlier: float) -> Noise:
        """With a variance that falls slowly from the `earlier` one, and counts the lengths of baseline that fit worst.

        What only the priors fix must settle while they still count. And errors of the screens are largest on the short
        baselines, where they would pass for wide emission.
        """
        variance = learnt.variance * max(learnt.excess.mean() / SETTINGS.setback, 1)
        return replace(learnt, variance=max(variance, earlier / SETTINGS.cooling))
