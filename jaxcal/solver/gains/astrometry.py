"""Where the sky lies as a whole.

Moving every source by δ is the same as adding the phase 2π (u, v)·δ to the antenna at (u, v), so no fit can find δ.
Three things tell of it: the model's positions, and the phases' mean and changes in time, which have no reason to
follow the antennas' positions. Each counts by its own scatter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, PHASE
from jaxcal.model.skies.components import POSITION, Components
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.matching import matched
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State

_PRECISE = 1e-3  # pixels: nothing is taken to be better


class Shift(NamedTuple):
    """An estimate of the move that the sky needs, in pixels east and north, and the variance of each."""

    move: Float[np.ndarray, " 2"]
    variance: float


def anchored(forward: Forward, state: State, model: Components, sensitivity: float) -> State:
    """The same visibilities, with the sky where the evidence puts it. Pinned sources hold it as it is."""
    data = forward.data
    modes = forward.modes[BY_TIME]
    alive = state.noise.alive
    own = np.flatnonzero(modes.constant & (modes.part == PHASE) & (state.by_time.level[: len(modes)] > 0))
    whole = state.sky + patches(state.diffuse)
    if not len(own) or not len(whole) or state.sky.pinned.any():
        return state
    tracks, blur, radians = data.tracks
    project = np.linalg.pinv(modes.profiles[own].T)
    pattern = project @ radians

    # What the gains cannot follow, within an interval or across the band, raises the misfit.
    ripple = np.flatnonzero((forward.modes[BY_CHANNEL].part == PHASE) & (state.by_channel.level > 0))[:1]
    steady = tracks.mean(axis=0) * len(ripple)
    strength = 2 * sensitivity * data.sketch.power(whole).sum()
    across = strength * np.mean((radians - pattern @ modes.profiles[own]) ** 2)
    stiffness = strength * np.mean(radians**2) * blur + across * np.mean((tracks - steady) ** 2)

    runs = np.array_split(np.arange(len(alive)), data.batching.count)  # all channels of all at once are too large
    phases = np.concatenate([project @ forward.central_fields(state, run)[:, :, :2].imag.mean(axis=2) for run in runs])
    both = np.concatenate([phases.swapaxes(1, 2), tracks], axis=-1) * alive[..., None]
    linked = alive[1:] & alive[:-1] & data.axes.tied[BY_TIME][1:, None]
    series = (
        np.diff(both, axis=0) * linked[..., None],
        both.sum(axis=0, keepdims=True) / np.maximum(alive.sum(0), 1)[:, None],
    )
    shifts = [shift for each in series if (shift := _of_phases(each[..., :-2], each[..., -2:], pattern))]
    if listed := _of_model(forward, whole, model):
        apart = [np.sum((each.move - listed.move) ** 2) / (each.variance + listed.variance) for each in shifts]
        shifts = [listed, *(each for each, far in zip(shifts, apart, strict=True) if far < SETTINGS.frames_agree**2)]
    if not shifts:
        return state
    weights = np.array([1 / (each.variance + _PRECISE**2) for each in shifts])
    move = weights @ [each.move for each in shifts] / (weights.sum() + stiffness)

    values = state.by_time.values.copy()
    values[..., own] -= (tracks @ move)[..., None] * pattern
    sky = state.sky.changed(POSITION, state.sky.values[:, POSITION] + move)
    if (diffuse := state.diffuse) is not None:
        diffuse = replace(diffuse, grid=replace(diffuse.grid, offset=diffuse.grid.offset + move[::-1] * [-1, 1]))
    moved = replace(state, sky=sky, diffuse=diffuse, by_time=replace(state.by_time, values=values))
    state = _with_screens_moved(forward, moved, whole, move, sensitivity)
    if not len(ripple):
        return state
    changes = [np.zeros((2, *each.values.shape[:2], len(each.active))) for each in (state.by_time, state.by_channel)]
    changes[0][..., np.searchsorted(state.by_time.active, own)] = steady.T[:, None, :, None] * pattern
    changes[1][..., np.searchsorted(state.by_channel.active, ripple)] = (
        -steady.T[:, None, :, None] * radians[:, None, None]
    )
    return _traded(forward, state, changes, across * np.mean(steady**2), move)


def _with_screens_moved(
    forward: Forward, state: State, before: Components, move: Float[np.ndarray, " 2"], sensitivity: float
) -> State:
    """With the gains towards each source as they were `before` it moved, as far as the active modes allow."""
    grid = forward.data.grid
    modes = forward.modes[BY_TIME]
    series = state.by_time
    active = series.active[series.active < len(modes)]
    here = before.field_position(grid)
    there = before.changed(POSITION, before.values[:, POSITION] + move).field_position(grid)
    moved = replace(state, peeled=state.peeled + np.r_[there[0] - here[0], 0])
    old = modes.shapes(state.peeled_shapes, here)[active]
    new = modes.shapes(moved.peeled_shapes, there)[active]
    profiles = modes.profiles[active]
    part = modes.part[active]
    overlap = profiles @ profiles.T / profiles.shape[1] * (part[:, None] == part)
    weighted = new * forward.data.sketch.power(before) * sensitivity / state.noise.alive.size
    normal = weighted @ new.T * overlap + np.diag(series.level[active])
    change = np.linalg.solve(normal, weighted @ (old - new).T * overlap)
    values = series.values.copy()
    values[..., active] += series.values[..., active] @ change.T
    return replace(moved, by_time=replace(series, values=values))


def _traded(forward: Forward, state: State, changes: list[np.ndarray], stiffness: float, exact: np.ndarray) -> State:
    """The gains and the bandpass share a steady shift as their priors prefer.

    `changes` of the active modes hand over one pixel of it, east and north. Any amount but `exact` raises the misfit,
    by its `stiffness`.
    """
    both = (state.by_time, state.by_channel)
    normal = stiffness * np.eye(2)
    pull = stiffness * exact
    for series, change, tied in zip(both, changes, forward.data.axes.tied, strict=True):
        stiff = np.array([series.gradient(each, tied).ravel() for each in change])
        normal += stiff @ change.reshape(2, -1).T
        pull -= stiff @ series.values[..., series.active].ravel()
    moved = [replace(series, values=series.values.copy()) for series in both]
    for series, change in zip(moved, changes, strict=True):
        series.values[..., series.active] += np.tensordot(np.linalg.lstsq(normal, pull)[0], change, 1)
    return replace(state, by_time=moved[0], by_channel=moved[1])


def _of_phases(
    phases: Float[np.ndarray, "time antenna mode"], tracks: Float[np.ndarray, "time antenna 2"], pattern: np.ndarray
) -> Shift | None:
    """Regress on the tracks, under the modes' own covariance: an ionosphere's 1/ν is then told from a shift's ν.

    The variance is the jackknife's, over antennas.
    """
    present = tracks.any(axis=-1, keepdims=True)
    if np.count_nonzero(present.any(axis=0)) < SETTINGS.fewest_antennas or not phases.any():
        return None
    phases, tracks = (
        (part - part.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)) * present
        for part in (phases, tracks)
    )
    normal = np.einsum("tai,taj->aij", tracks, tracks)
    move = np.zeros(2)
    whole = normal.sum(axis=0) + 1e-6 * np.trace(normal.sum(axis=0)) * np.eye(2)  # an array may be a line
    for _ in range(3):
        left = (phases - (tracks @ move)[..., None] * pattern).reshape(-1, len(pattern))
        weight = np.linalg.solve(left.T @ left + 1e-8 * np.vdot(phases, phases) * np.eye(len(pattern)), pattern)
        pull = np.einsum("tai,ta->ai", tracks, phases @ weight / (pattern @ weight))
        move = np.linalg.solve(whole, pull.sum(axis=0))
    without = np.linalg.solve(whole - normal, (pull.sum(axis=0) - pull)[..., None])[..., 0]
    return Shift(move, float(np.sum((without - move) ** 2) / 2))


def _of_model(forward: Forward, sky: Components, model: Components) -> Shift | None:
    """From the centres of flux around the model's brightest sources."""
    if not len(model):
        return None
    match = matched(forward, sky, model)
    seen = match.seen(SETTINGS.seen_position)
    if not seen.any():
        return None
    here, there = (
        part[seen] @ each.values[:, POSITION] / part[seen].sum(axis=1, keepdims=True)
        for part, each in ((match.found, sky), (match.listed, model))
    )
    distance2 = np.sum((there - here - np.median(there - here, axis=0)) ** 2, axis=1)
    offsets = (there - here)[distance2 <= SETTINGS.discordant**2 * np.median(distance2)]
    listed_error = SETTINGS.listed_position * forward.data.sketch.resolution
    squares = np.sum((offsets - offsets.mean(axis=0)) ** 2) + 2 * listed_error**2
    return Shift(offsets.mean(axis=0), float(squares / (2 * len(offsets) ** 2)))
