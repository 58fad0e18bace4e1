"""A second-order correction to the step of components that overlap.

The data fix the sum of such components far better than any one of them. So a long step that trades flux for position
or size changes the sum by much more than the linear model said, and fails. So does one in which a bound stops one
component, and not the others that were to offset it. The correction brings the sum back to what was meant, on the
`Sketch`, and so takes no pass over the data.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.model.skies.components import FLUX, POSITION, Components
from jaxcal.solver.data.sketch import PARAMETERS, Sketch
from jaxcal.solver.misfit.forward import PerParameter
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.revision import objects
from jaxcal.solver.steps.sources import SourceStep

Visibilities = Complex[np.ndarray, " sample"]


def taken(step: SourceStep, amounts: Float[np.ndarray, "member step"]) -> Components:
    """The whole sky after a step."""
    moved, change = step.take(amounts), step.widen(amounts)[:, :PARAMETERS]
    label = objects(step.sky, step.forward.data.sketch.resolution)
    for own in np.flatnonzero(np.bincount(label) > 1):
        moved = _of_object(replace(step, members=step.members[label == own]), change, moved)
    return moved


def _of_object(step: SourceStep, change: PerParameter, moved: Components) -> Components:
    sketch, members = step.forward.data.sketch, step.members
    if step.sensitivity * sketch.power(step.sky).sum() < SETTINGS.blended**2:
        return moved
    meant = _meant(sketch, step.sky, change[members])

    def error(sky: Components) -> Visibilities:
        return sky.flux[members] @ sketch.visibilities(sky[members]) - meant

    left = error(moved)
    for _ in range(SETTINGS.blend_iterations):
        if step.sensitivity * np.mean(np.abs(left) ** 2) < 1:
            break
        slope = np.zeros(step.slope.shape)
        derivatives = sketch.derivatives(moved[members])
        slope[members, :PARAMETERS] = step.sensitivity * (derivatives @ left.conj()).real / len(left)
        again = replace(step, whole=moved, slope=slope)
        trial = again.take(again.precondition(-again.narrow(slope)))
        if np.linalg.norm(of_trial := error(trial)) >= np.linalg.norm(left):
            break
        moved, left = trial, of_trial
    return moved


def _meant(sketch: Sketch, old: Components, change: PerParameter) -> Visibilities:
    """The sum that is linear in the change, apart from a shift of the whole, which the gains' phases may undo."""
    weight = old.flux / (old.flux.sum() + TINY)
    offsets = old.values[:, POSITION] - weight @ old.values[:, POSITION]
    shift = weight @ change[:, POSITION] + change[:, FLUX] @ offsets / (old.flux.sum() + TINY)
    shifted = old.changed(POSITION, old.values[:, POSITION] + shift)
    derivatives = sketch.derivatives(shifted)
    of_shift = shift @ derivatives[:, POSITION].sum(axis=0)
    return old.flux @ sketch.visibilities(shifted) + np.tensordot(change, derivatives, 2) - of_shift
