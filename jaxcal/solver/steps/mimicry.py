"""The joint step's preconditioner for the changes of bright sources that the gains can mimic.

A source's flux, spectrum and position act as a gain in its direction. So the gains can nearly undo them, and along
such a pair of changes the curvature is a millionth of that of either. Conjugate gradients would need an iteration for
each pair. The Schur complement of the gains' blocks finds them all at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxcal.model.gains.modes import AMPLITUDE, BY_TIME
from jaxcal.model.skies import components as column
from jaxcal.solver.gains.information import Information
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.steps.sources import SourceStep

_STEPS = (column.FLUX, column.INDEX, column.CURVATURE), (column.EAST, column.NORTH)  # like amplitudes, like phases


@dataclass(frozen=True, eq=False)
class Mimicry:
    """Pairs of a change of one source and the change of the gains that undoes it, with the curvature along them.

    Attributes:
        places: Of the modes, among the active ones.
        changes: Each pair's step of the sources.
        undoing: The modes' step that has the same effect.
        root: Times its transpose, the inverse of the curvature along the pairs.
    """

    places: Int[np.ndarray, " mode"]
    changes: Float[np.ndarray, "member step pair"]
    undoing: Float[np.ndarray, "interval antenna mode pair"]
    root: Float[np.ndarray, "pair pair"]

    @staticmethod
    def of(
        sources: SourceStep, known: Information, modes: np.ndarray, places: np.ndarray, solve: Callable
    ) -> "Mimicry | None":
        """For the active `modes` of amplitude or of phase; `solve` inverts their posterior."""
        data = sources.forward.data
        sky = sources.sky
        part = known.part[modes[0]]
        if part not in (0, 1):
            return None
        strongest = np.argsort(-data.sketch.power(sky), kind="stable")[: SETTINGS.mimicked]
        source, kind = np.nonzero(sources.free[strongest][:, _STEPS[part]] & (sky.flux[strongest, None] > 0))
        if not len(source):
            return None
        source = strongest[source]
        step = np.array(_STEPS[part])[kind]
        pairs = np.arange(len(source))
        changes = np.zeros((*sources.free.shape, len(pairs)))
        changes[source, step, pairs] = np.where(step == column.FLUX, sky.flux[source], 1)
        polarised = (sky.values[:, : changes.shape[1]] * sources.free)[source, column.STOKES]
        changes[source, column.STOKES, pairs] = polarised * (step == column.FLUX)[:, None]

        # A step's effect is a profile over the band, times a factor for each interval and antenna: 1, or u or v.
        if part == AMPLITUDE:
            profiles = data.log_frequency ** kind[:, None] / 2
            factors = np.ones((*known.sensitivity.shape, 1))
            which = 0 * kind
            blurred = 0.0
        else:
            profiles = np.tile(data.tracks.radians, (len(kind), 1))
            factors = data.tracks.mean
            which = kind
            blurred = data.tracks.blur / np.mean(data.tracks.mean**2)
        weighted = profiles * known.band
        overlap = sources.forward.modes[BY_TIME].profiles[modes] @ weighted.T
        own = np.zeros((len(pairs), len(pairs)))
        directions, direction = np.unique(source, return_inverse=True)
        for run in known.runs():
            blocks = known.blocks[run][..., directions[:, None], directions]
            sums = np.tensordot(factors[run][..., :, None] * factors[run][..., None, :], blocks, ((0, 1), (0, 1)))
            own += sums[which[:, None], which, direction[:, None], direction]
        own *= profiles @ weighted.T
        undoing, taken = known.taken_up(
            lambda run: known.projected(modes, run)[..., source] * factors[run][..., None, which] * overlap, solve
        )
        curvature = own - taken
        curvature += np.diag(blurred * np.diag(own) + np.tensordot(sources.stiffness, changes**2))
        scale = np.sqrt(np.diag(own)) + 1e-150
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        vectors /= scale[:, None]
        return Mimicry(places, changes, undoing, vectors / np.sqrt(np.maximum(values, sources.damping)))

    def add(self, right: Vector, result: Vector) -> None:
        """Add the step along the pairs for `right` to `result`."""
        undoing = self.undoing.reshape(-1, self.undoing.shape[-1])
        own = right.by_time[..., self.places]
        pull = np.tensordot(right.sky, self.changes) - own.astype(undoing.dtype).ravel() @ undoing
        amounts = self.root @ (pull @ self.root)
        result.by_time[..., self.places] -= (undoing @ amounts.astype(undoing.dtype)).reshape(own.shape)
        result.sky[:] += self.changes @ amounts
