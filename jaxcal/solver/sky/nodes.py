"""The directions between which the image's gains are interpolated: as few as leave no error above the noise."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg, ndimage

from jaxcal.data.chain import Chain
from jaxcal.data.diffuse import Diffuse, polynomials
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky import smearing
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State

_PROBES = 24  # along each side of the window
_INTERVALS = 8  # at which the gains are sampled
_THINNING = 4  # of the sketch's samples, since the errors are needed only roughly


def with_nodes(forward: Forward, state: State, sensitivity: float) -> State:
    """With nodes of at least their present degree, and the accuracy that their shares need.

    `sensitivity` is the misfit's curvature in the flux of a point.
    """
    diffuse = state.diffuse
    grid = forward.data.grid
    if diffuse is None or not diffuse.terms.any():
        return state
    parts = patches(diffuse)
    noise = np.sqrt(2 * forward.data.samples / sensitivity)  # of one sample
    visibilities = parts.flux[:, None] * forward.data.sketch.visibilities(parts)[:, ::_THINNING] / noise
    chain = _smooth_chain(forward, state)

    def gains(own: Diffuse, pixels: np.ndarray) -> np.ndarray:
        return _of_pairs(chain, state, own.field_position(pixels, grid), visibilities.shape[1])

    centres = parts.pixels(diffuse.grid)
    exact = gains(diffuse, centres)
    snr = _rms(visibilities.sum(axis=0))
    of_smearing = smearing.interpolation_error(forward, state, centres, parts.flux)

    def error(own: Diffuse) -> float:
        """What interpolation adds to the χ² of a sample."""
        missed = gains(own, own.nodes) @ own.shapes(centres) - exact
        return float(np.mean(np.abs(np.einsum("sp,ps->s", missed, visibilities)) ** 2) + snr**2 * of_smearing(own))

    best = diffuse
    left = error(diffuse)
    for degree in range(max(diffuse.degree, _least_degree(forward, state)), SETTINGS.most_node_degree + 1):
        moved = replace(diffuse, nodes=_fekete(diffuse, degree))
        # The gains have been fitted through the present nodes, so those stay unless others are clearly better.
        if (of_moved := error(moved)) < left / 4 or degree != diffuse.degree or not degree:
            best, left = moved, of_moved
        if left < SETTINGS.node_error:
            break

    # Every share but the first counts only as far as its gains differ from the first node's.
    at_nodes = gains(best, best.nodes)
    weight = np.maximum(_rms(at_nodes - at_nodes[:, :1]), SETTINGS.node_difference)
    weight[0] = 1
    tolerance = np.sqrt(SETTINGS.gridding_error) / snr
    return replace(state, diffuse=best, accuracy=tolerance / weight)


def _least_degree(forward: Forward, state: State) -> int:
    """A screen can be tested only on an image that could show it: one of the next degree, once there are gains."""
    modes = forward.modes[BY_TIME]
    active = state.by_time.level[: len(modes)] > 0
    return min(int(active.any()) + int((active & ~modes.constant).any()), forward.instrument.degree)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=0)) + TINY


def _fekete(diffuse: Diffuse, degree: int) -> Float[np.ndarray, "node 2"]:
    """Pixels between which polynomials interpolate well where the flux is.

    They are chosen by QR with pivoting (Sommariva and Vianello 2009). A single node lies at the centre of flux.
    """
    steps = np.array(diffuse.grid.shape) / _PROBES
    probes = (np.indices((_PROBES, _PROBES)).reshape(2, -1).T + 0.5) * steps
    flux = ndimage.map_coordinates(ndimage.uniform_filter(diffuse.terms[0, 0], np.ceil(steps)), probes.T, order=1)
    flux = np.maximum(flux, 0) + TINY
    if not degree:
        return np.average(probes, axis=0, weights=flux)[None]
    weighted = polynomials(probes, diffuse.grid, degree) * np.maximum((flux / flux.max()) ** 0.25, SETTINGS.node_floor)
    order = linalg.qr(np.linalg.qr(weighted.T)[0].T, mode="r", pivoting=True)[1]
    return probes[order[: len(weighted)]]


def _smooth_chain(forward: Forward, state: State) -> Chain:
    """The terms that vary across the image: the smooth screens and the beam."""
    terms = [term for term in (*forward.terms_of(state), *forward.beam) if not term.shapes.is_peeled]
    return Chain(tuple(term for term in terms if term.shapes.nodes.any()), forward.data.axes.layout.frequency)


def _of_pairs(
    chain: Chain, state: State, position: Float[np.ndarray, "direction 2"], count: int
) -> Complex[np.ndarray, "sample direction"]:
    """g_a · conj(g_b) of `count` pairs of antennas, at several times and at both ends of the band."""
    intervals, antennas = state.noise.alive.shape
    some = np.arange(intervals)[:: -(-intervals // _INTERVALS)]
    fields = chain.fields(some, antennas, position, chain.frequency[[0, -1]], elements=2).sum(axis=0)
    logs = (fields + np.roll(fields, antennas // 2, axis=2).conj()).reshape(-1, len(position))
    return np.exp(logs[np.linspace(0, len(logs) - 1, count).astype(int)])
