"""Keep the sky's polarisation out of the gains.

A leakage, or a difference between the feeds' amplitudes, that all antennas share turns Stokes I into Q, U or V. Only
a turning of the feeds against the sky, or a source of known polarisation, tells it from a polarised sky. Without
those, the antennas' own errors are taken to average to nothing.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.chain import jones_matrices
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, FEED_RATIO, LEAKAGE, LINEAR, NONE_PEELED
from jaxcal.model.skies import components as column
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State

_PARTS = np.array([FEED_RATIO, *range(LEAKAGE, LINEAR)])  # those that can pass for a polarisation
_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def centred(forward: Forward, state: State) -> State:
    """With the terms that all antennas share, at all times and in all channels, moved into the sources.

    Where the move would change the visibilities, as the feeds turn or the sources' angles do, it is shortened to what
    the antennas' scatter is worth against the data.
    """
    data = forward.data
    diffuse = state.diffuse
    alive = state.noise.alive
    if data.equation.feeds < 4 or forward.calibrators or not state.has_sky or not alive.any():
        return state
    terms, turning = _on_the_sky(forward)
    sky = state.sky + patches(diffuse)
    power = data.sketch.power(sky)
    position = sky.field_position(data.grid)
    nodes = np.zeros((0, 2)) if diffuse is None else diffuse.field_position(diffuse.nodes, data.grid)
    faraday = np.exp(1j * np.outer(sky.values[:, column.ROTATION], np.expm1(-2 * data.log_frequency)))
    rotating = 1 - np.abs(faraday.mean(axis=1)) ** 2
    moved = np.zeros((len(state.sky) + len(nodes), len(_PARTS)))
    both = []
    for axis, series in enumerate((state.by_time, state.by_channel)):
        modes = forward.modes[axis]
        values = series.values.copy()
        used = np.outer(data.found.by_channel > 0, alive.any(axis=0)) if axis else alive
        by_antenna = np.einsum("pa,pam->am", used / np.maximum(used.sum(axis=0), 1), values)[used.any(axis=0)]
        movable = np.isin(modes.part, _PARTS) & (series.level[: len(modes)] > 0)
        movable &= True if axis else np.ptp(modes.profiles, axis=1) < 1e-9
        shapes = modes.shapes(state.peeled_shapes, position)
        shape_of = modes.shape_index.of_mode
        receiving = np.c_[shapes[:, : len(state.sky)], modes.shapes(NONE_PEELED, nodes)]
        for shape in np.unique(shape_of[movable]):
            own = np.flatnonzero(movable & (shape_of == shape))
            parts = np.searchsorted(_PARTS, modes.part[own])
            towards = shapes[own[0]]
            strength = 4 * data.samples / state.noise.variance * power * towards**2
            stiffness = strength.sum() * turning[np.ix_(parts, parts)] + strength @ rotating * np.eye(len(own))
            precision = len(by_antenna) / (by_antenna[:, own].var(axis=0) + SETTINGS.shared_term**4)
            move = np.linalg.solve(stiffness + np.diag(precision), precision * by_antenna[:, own].mean(axis=0))
            values[..., own] -= move
            moved[:, parts] += np.outer(receiving[own[0]], move)
        both.append(replace(series, values=values))

    mueller = _mueller(np.eye(2) + np.tensordot(moved, terms, 1), data.equation.circular)
    of_sources, of_nodes = np.split(mueller, [len(state.sky)])
    stokes = [column.FLUX, column.Q, column.U, column.V]
    sources = state.sky.changed(stokes, np.einsum("kij,kj->ki", of_sources, state.sky.values[:, stokes]))
    if diffuse is not None:
        pixels = np.einsum("nij,nyx,jtyx->ityx", of_nodes, diffuse.shapes(), diffuse.terms, optimize=True)
        diffuse = replace(diffuse, terms=pixels * (pixels[0, 0] > 0))
    return replace(state, sky=sources, diffuse=diffuse, by_time=both[BY_TIME], by_channel=both[BY_CHANNEL])


def _mueller(jones: Complex[np.ndarray, "direction 2 2"], circular: bool) -> Float[np.ndarray, "direction 4 4"]:
    """What J·B·Jᴴ does to the Stokes parameters."""
    pauli = _PAULI[[0, 2, 3, 1]] if circular else _PAULI
    return np.einsum("ida,kab,jbc,kdc->kij", pauli, jones, pauli, jones.conj(), optimize=True).real / 2


def released(forward: Forward, state: State) -> tuple[State, float]:
    """Without the shared terms that are larger than the antennas differ by, and that no source has taken.

    They are then in the residual: Stokes Q in a solve for I alone, or an angle that turns across the band. Also
    returns the rms polarised fraction that they stand for.
    """
    data = forward.data
    alive = state.noise.alive
    equation = data.equation
    if equation.feeds == 1 or forward.calibrators or not alive.any():
        return state, 0.0
    if equation.feeds == 2 and data.axes.layout.products[0] == "RR":
        return state, 0.0  # the beams of circular feeds point apart, and few sources have as much Stokes V
    fixed = _PARTS[np.diag(_on_the_sky(forward)[1]) < SETTINGS.feeds_fixed]
    share = alive.any(axis=0) / alive.any(axis=0).sum()
    power = 0.0
    both = []
    for modes, series in zip(forward.modes, (state.by_time, state.by_channel), strict=True):
        values = series.values.copy()
        own = np.flatnonzero(np.isin(modes.part, fixed) & modes.constant)
        common = (share @ values[..., own])[:, None]
        scatter = (share @ (values[..., own] - common) ** 2).mean(axis=0)
        common *= np.mean(common**2, axis=(0, 1)) > np.maximum(scatter, SETTINGS.shared_term**2)
        values[..., own] -= common
        power += np.mean(common**2, axis=(0, 1)) @ np.where(modes.part[own] == FEED_RATIO, 4, 2)
        both.append(replace(series, values=values))
    return replace(state, by_time=both[BY_TIME], by_channel=both[BY_CHANNEL]), float(np.sqrt(power))


def revised(forward: Forward, at: Evaluation) -> Evaluation:
    """With what `released` finds in the residual, from which the sources can take it as a rotation measure."""
    if forward.data.equation.feeds < 4 or not forward.spectral_terms:
        return at
    state, fraction = released(forward, centred(forward, at.state))
    return forward.evaluate(state, None) if fraction else at


def _on_the_sky(forward: Forward) -> tuple[Complex[np.ndarray, "part 2 2"], Float[np.ndarray, "part part"]]:
    """A unit of each part as a matrix on the sky: its mean over times and antennas, and its covariance."""
    units = np.zeros((4, len(_PARTS)), complex)
    units[_PARTS // 2, np.arange(len(_PARTS))] = 1e-6 * 1j ** (_PARTS % 2)
    terms = (jones_matrices(units) - np.eye(2)) / 1e-6
    feeds = forward.data.orientations + 0j
    if forward.data.equation.circular:
        turn = feeds[:, 0, 0] + 1j * feeds[:, 0, 1]
        feeds = np.stack([turn.conj(), turn], axis=1)[..., None] * np.eye(2)
    seen = np.linalg.pinv(feeds)[:, None] @ terms @ feeds[:, None]
    swing = seen - seen.mean(axis=0)
    return seen.mean(axis=0), np.einsum("npij,nqij->pq", swing.conj(), swing).real / (2 * len(seen))
