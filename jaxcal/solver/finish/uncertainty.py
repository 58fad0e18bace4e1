"""The sources' errors: the Laplace approximation, with the gains marginalised."""

import numpy as np
from jaxtyping import Float

from jaxcal.model.gains.modes import AMPLITUDE, BY_TIME, PHASE
from jaxcal.model.skies import components as column
from jaxcal.runtime.newton import Linear
from jaxcal.solver.data.sketch import PARAMETERS, neighbourhoods
from jaxcal.solver.gains.information import Information
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import TINY
from jaxcal.solver.steps.sources import SkyPrior, SourceStep


def errors(
    forward: Forward, at: Evaluation, known: Information, sensitivity: float, absorbed: float
) -> Float[np.ndarray, "component parameter"]:
    """One standard deviation of each value, with sizes along a source's own axes; 0 for a value that is held."""
    sky = at.state.sky
    prior = SkyPrior.of(forward, at.state.sky, sensitivity)
    lifting = -np.ones((len(sky), forward.data.equation.parameters))
    step = SourceStep(forward, sky, np.arange(len(sky)), lifting, prior, sensitivity * (1 - absorbed), 1e-6)
    variance = np.zeros((len(sky), PARAMETERS))
    for members in neighbourhoods(sky):
        frames = step.frames[members, :PARAMETERS, :PARAMETERS]
        free = step.free[members, :PARAMETERS]
        source, own = np.nonzero(free)
        matrix = step.sensitivity * forward.data.sketch.curvature(sky[members], frames, free)
        variance[members[source], own] = np.diag(np.linalg.inv(matrix + np.diag(step.stiffness[members[source], own])))
    of_mean, of_frame = _of_gains(forward, at, known)
    variance[:, column.FLUX] += sky.flux**2 * of_mean[:, 0]
    variance[:, column.INDEX : column.INDEX + forward.spectral_terms] += of_mean[:, 1:]
    variance[:, column.POSITION] += of_frame * ~sky.pinned[:, None]
    return np.sqrt(np.abs(variance))


def _of_gains(forward: Forward, at: Evaluation, known: Information) -> tuple[np.ndarray, np.ndarray]:
    """The variances that the mean amplitude adds to log flux and spectrum, and that the phases add to position."""
    state = at.state
    spectra = np.linalg.pinv(np.vander(forward.data.log_frequency, 1 + forward.spectral_terms, increasing=True))
    of_mean = np.zeros((len(state.sky), len(spectra)))
    of_frame = np.zeros((len(state.sky), 2))
    for own in known.parts(state.by_time):
        if known.part[own[0]] == AMPLITUDE:
            solve = known.posterior(state.by_time, own).solver()
            mean = state.noise.alive[..., None] / state.noise.alive.sum()
            covariance = np.array([(mean * solve(mean * unit)).sum(axis=(0, 1)) for unit in np.eye(len(own))])
            effect = 2 * at.placement.shapes[own].T[:, None] * (spectra @ forward.modes[BY_TIME].profiles[own].T)
            of_mean = np.einsum("kpm,mn,kpn->kp", effect, covariance, effect)
        if known.part[own[0]] == PHASE:
            of_frame = _of_frame(forward, at, known, own, known.posterior(state.by_time, own).solver())
    return of_mean, of_frame


def _of_frame(forward: Forward, at: Evaluation, known: Information, own: np.ndarray, solve: Linear) -> np.ndarray:
    """A source's shift is a phase ∝ ν · u_a on each antenna, which the gains mimic as far as their prior allows."""
    bright = at.placement.chunks.bright[at.placement.chunks.bright >= 0]
    uv, _, shift = forward.data.tracks
    weight = known.sensitivity[..., None]
    uv = uv - (weight * uv).sum(axis=1, keepdims=True) / (weight.sum(axis=1, keepdims=True) + TINY)
    overlap = (forward.modes[BY_TIME].profiles[own] @ (known.band * shift))[:, None]
    of_frame = np.zeros((len(at.state.sky), 2))
    for axis in range(2):
        alone = np.einsum("ta,taij->ij", uv[..., axis] ** 2, known.blocks) * (known.band @ shift**2)
        along = uv[..., axis, None, None] * overlap
        taken = known.taken_up(lambda run, along=along: known.projected(own, run) * along[run], solve)[1]  # type: ignore[misc]
        ridge = np.diag(1e-7 * np.diag(alone) + 1e-12)
        excess = np.abs(np.diag(np.linalg.inv(alone - taken + ridge) - np.linalg.inv(alone + ridge)))[: len(bright)]
        of_frame[:, axis] = np.median(excess)
        of_frame[bright, axis] = excess
    return of_frame
