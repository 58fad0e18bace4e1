"""The directions between which the image's gains are interpolated: as few as leave no error above the noise."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import linalg, ndimage

from jaxcal.data.chain import Chain
from jaxcal.data.diffuse import Diffuse, polynomials
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky import smearing
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State

_PROBES = 24  # along each side of the window
_INTERVALS = 8  # at which the gains are sampled
_EVEN = 0.05  # of the brightest probe's weight, that every other has at least, so that no polynomial runs away


def with_nodes(forward: Forward, state: State, sensitivity: float) -> State:
    """With nodes of at least their present degree. `sensitivity` is the misfit's curvature in the flux of a point."""
    diffuse, grid = state.diffuse, forward.data.grid
    if diffuse is None:
        return state
    parts = patches(diffuse)
    power = np.square(np.abs(parts.flux @ forward.data.sketch.visibilities(parts))).mean()
    power *= sensitivity / (2 * forward.data.samples)
    # A screen can be tested only on an image that could show it: one of the next degree, once there are gains.
    modes, active = forward.modes[0], state.by_time.level[: len(forward.modes[0])] > 0
    least_degree = min(int(active.any()) + int((active & ~modes.constant).any()), forward.instrument.degree)
    steps = np.array(diffuse.grid.shape) / _PROBES
    probes = (np.indices((_PROBES, _PROBES)).reshape(2, -1).T + 0.5) * steps
    flux = ndimage.map_coordinates(ndimage.uniform_filter(diffuse.terms[0, 0], np.ceil(steps)), probes.T, order=1)
    flux = np.maximum(flux, 0) + 1e-300
    gains = _gains(forward, state, diffuse.field_position(probes, grid))
    of_smearing = smearing.interpolation_error(forward, state, probes, flux)

    def error(own: Diffuse) -> float:
        missed = _gains(forward, state, own.field_position(own.nodes, grid)) @ own.shapes(probes) - gains
        return float(np.average(np.square(np.abs(missed)).mean(axis=0), weights=flux)) + of_smearing(own)

    best = diffuse
    for degree in range(max(diffuse.degree, least_degree), SETTINGS.most_node_degree + 1):
        moved = replace(diffuse, nodes=_fekete(diffuse, probes, flux, degree))
        # The gains have been fitted through the present nodes, so those stay unless others are clearly better.
        best = diffuse if degree == diffuse.degree and degree and error(diffuse) <= 4 * error(moved) else moved
        if error(best) * power < SETTINGS.node_error:
            break
    return replace(state, diffuse=best)


def _fekete(
    diffuse: Diffuse, probes: Float[np.ndarray, "probe 2"], flux: Float[np.ndarray, " probe"], degree: int
) -> Float[np.ndarray, "node 2"]:
    """Probes between which polynomials interpolate well where the flux is, by QR with pivoting (Sommariva and
    Vianello 2009). A single node lies at the centre of flux."""
    if not degree:
        return np.average(probes, axis=0, weights=flux)[None]
    weighted = polynomials(probes, diffuse.grid, degree) * np.maximum((flux / flux.max()) ** 0.25, _EVEN)
    order = linalg.qr(np.linalg.qr(weighted.T)[0].T, mode="r", pivoting=True)[1]
    return probes[order[: len(weighted)]]


def _gains(forward: Forward, state: State, position: Float[np.ndarray, "direction 2"]) -> np.ndarray:
    """(sample, direction): g_a · conj(g_b) of some pairs of antennas, from the smooth screens and the beam."""
    frequency, (intervals, antennas) = forward.data.axes.layout.frequency, state.noise.alive.shape
    terms = [term for term in (*forward.terms_of(state), *forward.beam) if term.shapes.kind != "spot"]
    chain = Chain(tuple(term for term in terms if term.shapes.nodes.any()), frequency)
    some = np.arange(intervals)[:: -(-intervals // _INTERVALS)]
    fields = chain.fields(some, antennas, position, frequency[[0, -1]], elements=2).sum(axis=0)
    return np.exp(fields + np.roll(fields, antennas // 2, axis=2).conj()).reshape(-1, len(position))
