"""A second-order correction to the step of components that overlap.

The data fix the sum of such components far better than any one of them. So a long step that trades flux for position
or size changes the sum by much more than the linear model said, and fails. So does one in which a bound stops one
component, and not the others that were to offset it. The correction brings the sum back to what was meant, on the
`Sketch`, and so takes no pass over the data. Where it cannot, that object alone takes a shorter step.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.model.skies.components import FLUX, POSITION, Components
from jaxcal.solver.data.sketch import PARAMETERS, Sketch
from jaxcal.solver.misfit.forward import PerParameter
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.steps.sources import SourceStep

Amounts = Float[np.ndarray, "member step"]
Visibilities = Complex[np.ndarray, " sample"]


def taken(step: SourceStep, amounts: Amounts) -> Components:
    """The whole sky after a step."""
    values = step.take(amounts).values
    for own in step.blends:
        values[step.members[own]] = _BlendStep.of(step, own).corrected(amounts[own]).values
    return replace(step.whole, values=values)


@dataclass(frozen=True, eq=False, kw_only=True)
class _BlendStep(SourceStep):
    """The step of one object alone: its components are the whole sky.

    Attributes:
        sketch: Gives both its visibilities and its curvature, however its components move.
    """

    sketch: Sketch

    @staticmethod
    def of(step: SourceStep, own: Int[np.ndarray, " member"]) -> "_BlendStep":
        rows = step.members[own]
        alone = replace(step, whole=step.whole[rows], members=np.arange(len(rows)), slope=step.slope[rows])
        return _BlendStep(**vars(alone), sketch=step.sketch_for(own))

    def sketch_for(self, members: Int[np.ndarray, " member"]) -> Sketch:
        return self.sketch

    def corrected(self, amounts: Amounts) -> Components:
        """After the step of the length that brings its sum nearest to what the whole step meant."""

        def meant(length: float) -> Visibilities:
            return _meant(self.sketch, self.whole, self.widen(length * amounts)[:, :PARAMETERS])

        wanted = meant(1)
        best, least = self._nearer(self.take(amounts), wanted)
        of_no_step = self._chi2(self._sum(self.whole) - wanted)
        for length in SETTINGS.lengths[1:]:
            left_out = (1 - length) ** 2 * of_no_step
            if left_out > least:
                break
            moved, left = self._nearer(self.take(length * amounts), meant(length))
            if left_out + left < least:
                best, least = moved, left_out + left
        return best

    def _nearer(self, moved: Components, meant: Visibilities) -> tuple[Components, float]:
        """With a sum that is nearer to the one `meant`; and the χ² of their difference."""
        left = self._sum(moved) - meant
        for _ in range(SETTINGS.blend_iterations):
            if self._chi2(left) < 1:
                break
            slope = np.zeros(self.slope.shape)
            derivatives = self.sketch.derivatives(moved)
            slope[:, :PARAMETERS] = self.sensitivity * (derivatives @ left.conj()).real / len(left)
            again = replace(self, whole=moved, slope=slope)
            trial = again.take(again.precondition(-again.narrow(slope)))
            if self._chi2(of_trial := self._sum(trial) - meant) >= self._chi2(left):
                break
            moved, left = trial, of_trial
        return moved, self._chi2(left)

    def _sum(self, sky: Components) -> Visibilities:
        return sky.flux @ self.sketch.visibilities(sky)

    def _chi2(self, error: Visibilities) -> float:
        return self.sensitivity * float(np.mean(np.abs(error) ** 2))


def _meant(sketch: Sketch, old: Components, change: PerParameter) -> Visibilities:
    """The sum that is linear in the change, apart from a shift of the whole, which the gains' phases may undo."""
    weight = old.flux / (old.flux.sum() + TINY)
    offsets = old.values[:, POSITION] - weight @ old.values[:, POSITION]
    shift = weight @ change[:, POSITION] + change[:, FLUX] @ offsets / (old.flux.sum() + TINY)
    shifted = old.changed(POSITION, old.values[:, POSITION] + shift)
    derivatives = sketch.derivatives(shifted)
    of_shift = shift @ derivatives[:, POSITION].sum(axis=0)
    return old.flux @ sketch.visibilities(shifted) + np.tensordot(change, derivatives, 2) - of_shift
