"""Keep spectral lines and flares out of the gains.

A change of one object's flux is the same for all antennas, and the gains can follow it: the bandpass takes a bright
object's line, and a screen or a source's own gains take a flare. So where the antennas share more of a change than
chance allows, the object is measured against the rest of the sky. What it alone shows goes into `Variations`, and
the gains give it back.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxcal.data.dishes import half_power_width
from jaxcal.model.gains.modes import AMPLITUDE, BY_CHANNEL, BY_TIME
from jaxcal.model.skies.components import FLUX, POSITION, Components
from jaxcal.model.skies.variations import Variations, within
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.solver.data import thermal
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.noise import Weighting, weighting
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State
from jaxcal.units import MAD_TO_RMS

PerPlace = Float[np.ndarray, " place"]  # a place is a solution interval, or a channel

_REWEIGHTINGS = 30  # of least squares, towards the least absolute deviation
_FAINTEST = 1e-3  # of an object's mean flux: a factor must have a logarithm


class _Gains(NamedTuple):
    """The logarithm of the antennas' power gains in some directions, about each antenna's median.

    Attributes:
        common, scatter: The mean and the standard deviation over the antennas.
    """

    common: Float[np.ndarray, "direction place"]
    scatter: Float[np.ndarray, "direction place"]


class _Fit(NamedTuple):
    """The data as (1 + change[0]) times an object's model, plus (1 + change[1]) times that of the rest of the sky.

    Attributes:
        error: Of the changes. It is NaN where there are no data.
    """

    change: Float[np.ndarray, "2 place"]
    error: Float[np.ndarray, "2 place"]


def revised(forward: Forward, at: Evaluation, cycle: Weighting) -> Evaluation:
    """With the variations that the data now show. It costs no pass over the data unless some object is suspect.

    A variation takes over what the gains or the residual held, so one that makes the fit clearly worse is an artefact.
    """
    # In a mosaic, errors of the primary beam change an object's flux from one pointing to the next.
    for axis in (BY_CHANNEL,) if forward.data.axes.layout.is_mosaic else (BY_TIME, BY_CHANNEL):
        for circle in _suspects(forward, at, axis):
            state = _measured(forward, at, cycle.weights, circle, axis)
            if state is not at.state:
                trial = forward.evaluate(state, cycle.weights, Scope.NONE)
                at = trial if trial.misfit <= SETTINGS.setback * cycle.misfit else at
    return at


def _suspects(forward: Forward, at: Evaluation, axis: int) -> list[Float[np.ndarray, " 3"]]:
    """The circles of the objects that vary already, and of those whose variation the gains or the weights may hide."""
    state = at.state
    data = forward.data
    sky = state.sky
    known = state.variations
    if not len(sky) or _present(forward, state, axis).sum() < _degree(forward, axis) + 3:
        return []
    varying = [circle for circle, own in zip(known.circles, _factors(known, axis), strict=True) if np.ptp(own)]
    circles = _objects(forward, state)
    if not circles:
        return varying
    whole = _whole(state)
    members = np.pad([within(circle, sky) for circle in circles], ((0, 0), (0, len(whole) - len(sky))))
    power = data.sketch.power(whole)
    gains = _gains(forward, state, axis, members * power)
    chance = np.hypot(gains.scatter / np.sqrt(len(data.axes.antennas)), SETTINGS.variation_floors[axis] / 2)
    shared = np.where(
        np.abs(gains.common) > SETTINGS.variation_significance * chance, np.abs(np.expm1(gains.common)), 0
    ).max(axis=1)
    if axis == BY_CHANNEL:  # a bandpass takes as much of a line as the object has of the sky's power
        least_share = SETTINGS.variation_floors[BY_CHANNEL] * SETTINGS.variation_significance
        shared *= members @ power / power.sum() > least_share
    watched = members[:, : len(sky)].sum(axis=0) > 0
    left = members[:, np.flatnonzero(watched)] @ _where_weighted_down(forward, at, watched, axis)
    hidden = shared * (members @ whole.flux) + np.abs(left)
    new = [
        circles[index] for index in np.argsort(-hidden, kind="stable")[: SETTINGS.measured_objects] if hidden[index] > 0
    ]
    return varying + [circle for circle in new if not any(np.array_equal(circle, old) for old in varying)]


def _where_weighted_down(
    forward: Forward, at: Evaluation, watched: Bool[np.ndarray, " component"], axis: int
) -> Float[np.ndarray, " watched"]:
    """The flux that the residual has at some components, in the times or channels that fit far worse than the rest."""
    name = ("by_time", "by_channel")[axis]
    worse = getattr(at.state.noise, name) > 1
    if not worse.any():
        return np.zeros(watched.sum())
    only: dict[str, Any] = {name: np.where(worse, 1.0, np.inf)}
    own = weighting(forward, at, replace(at.state.noise, **only), False)
    return -forward.slope(at.state.only(watched), at.fitted, own.weights)[:, FLUX] / (own.total + TINY)


def _objects(forward: Forward, state: State) -> list[Float[np.ndarray, " 3"]]:
    """Circles that do not overlap, about the brightest compact components in the main lobe of the primary beam.

    Further out, the beam itself changes greatly with time and frequency, and in the same way for all antennas.
    """
    data = forward.data
    sky = state.sky
    radius = SETTINGS.object_radius * data.sketch.resolution
    position = sky.values[:, POSITION]
    width = half_power_width(data.axes.layout, data.frequency) or np.inf
    seen = data.axes.layout.is_mosaic | (np.hypot(*position.T) * data.grid.cell < width / 2)
    flux = sky.flux * (seen & sky.inside(data.grid) & (sky.variance < radius**2))
    circles = list(state.variations.circles)
    for index in np.argsort(-flux, kind="stable")[: SETTINGS.watched_objects]:
        if flux[index] > 0 and all(np.hypot(*(position[index] - other[:2])) > 2 * radius for other in circles):
            circles.append(np.r_[position[index], radius])
    return [circle for circle in circles if sky.flux @ within(circle, sky) > 0]


def _measured(forward: Forward, at: Evaluation, weights: Batched, circle: np.ndarray, axis: int) -> State:
    """The state with this object's variation along one axis as the data show it; the same state if it has none."""
    state = at.state
    members = within(circle, at.state.sky)
    variations, row = _with_object(forward, state.variations, circle)
    old = _factors(variations, axis)[row].copy()
    whole = _whole(state)
    own = np.pad(members, (0, len(whole) - len(members)))
    groups = np.array([own, ~own])
    new = np.ones(len(old))
    fit = None
    if state.sky.flux @ members > 0:
        fit = _fitted(forward, at, weights, members, axis)
        gains = _gains(forward, state, axis, groups * forward.data.sketch.power(whole))
        new, common = _variation(forward, axis, fit, gains, old)
    if not np.ptp(new) and not np.ptp(old):
        return state
    _factors(variations, axis)[row] = new / new.mean()
    kept = np.ptp(variations.by_time, axis=1) + np.ptp(variations.by_channel, axis=1) > 0
    state = replace(
        state,
        sky=state.sky.scaled(np.where(members, new.mean(), 1)),
        variations=Variations(*(part[kept] for part in vars(variations).values())),
    )
    if fit is None:
        return state
    # Where a factor is or was in use, the gains now make up just what the fit found beyond it.
    touched = (new != np.median(new)) | (old != np.median(old))
    of_object = np.log(np.maximum(1 + fit.change[0], _FAINTEST) * old / new)
    of_rest = np.log(common) - gains.common[1]
    return _regained(forward, state, axis, groups, np.array([of_object, of_rest]) * touched)


def _variation(forward: Forward, axis: int, fit: _Fit, gains: _Gains, old: PerPlace) -> tuple[PerPlace, PerPlace]:
    """The object's flux over its component's present one, and the power gain that all antennas really share."""
    present = np.isfinite(fit.error[0])
    factors = np.exp(gains.common) * [old, np.ones(len(old))]
    apparent, of_rest = factors * (1 + fit.change)
    error, rest_error = factors * fit.error
    smooth = _baseline(forward, axis, apparent, present)
    smooth = np.maximum(smooth, _FAINTEST * np.abs(apparent).mean())
    of_rest -= _baseline(forward, axis, of_rest, present)

    # The rest of the sky measures the common gain. Where it is too faint, the instrument is taken to share no more
    # than its antennas differ by; but all antennas do lose signal together at times, and at the edges of a window.
    instrumental = apparent < smooth if axis == BY_TIME else _at_edges(forward, apparent / smooth - 1, present)
    expected = np.where(instrumental, 1.0, np.hypot(gains.scatter[1], SETTINGS.variation_floors[axis]))
    trust = np.where(
        np.abs(of_rest) > SETTINGS.variation_significance * rest_error, 1, expected**2 / (expected**2 + rest_error**2)
    )
    common = np.where(present, np.maximum(1 + trust * of_rest, _FAINTEST), 1)
    own = apparent / common
    usual = np.maximum(_baseline(forward, axis, own, present), _FAINTEST * np.abs(own).mean())

    excess = np.where(present, own / usual - 1, 0)
    scatter = MAD_TO_RMS * np.median(np.abs(excess[present]))
    floor = max(SETTINGS.variation_floors[axis], scatter * (axis == BY_CHANNEL))
    significance = np.abs(excess) / np.sqrt((error / usual / common) ** 2 + trust * rest_error**2 + floor**2)
    # If the rest of the sky has moved further than this object, the variation is that of another object.
    itself = np.abs(np.log(np.maximum(apparent / smooth, _FAINTEST))) > np.abs(np.log(common))
    varies = ndimage.binary_propagation(
        itself & (significance > SETTINGS.variation_significance), mask=significance > SETTINGS.variation_wings
    )
    level = np.median(usual[present])
    return level * np.where(varies, np.maximum(1 + excess, _FAINTEST), 1), common


def _at_edges(forward: Forward, excess: PerPlace, present: Bool[np.ndarray, " place"]) -> Bool[np.ndarray, " place"]:
    """The channels that are low all the way from an edge of their window."""
    tied = forward.data.axes.tied[BY_CHANNEL]
    low = ~present | (excess < -SETTINGS.variation_floors[BY_CHANNEL])
    return ndimage.binary_propagation(low & (~tied | np.r_[~tied[1:], True]), mask=low)


def _baseline(forward: Forward, axis: int, values: PerPlace, present: Bool[np.ndarray, " place"]) -> PerPlace:
    """A constant in time, or a smooth spectrum, of least absolute deviation: a narrow feature does not pull it."""
    if axis == BY_TIME:
        return np.full(len(values), np.median(values[present]))
    design = np.vander(
        forward.data.log_frequency / np.abs(forward.data.log_frequency).max(), _degree(forward, axis) + 1
    )
    root = present.astype(float)
    least = 1e-6 * np.abs(values[present]).max() + TINY
    for _ in range(_REWEIGHTINGS):
        smooth = design @ np.linalg.lstsq(design * root[:, None], np.where(present, values, 0) * root)[0]
        root = np.where(present, np.maximum(np.abs(values - smooth), least) ** -0.5, 0)
    return smooth


def _fitted(forward: Forward, at: Evaluation, weights: Batched, members: Bool[np.ndarray, " _"], axis: int) -> _Fit:
    """By least squares at each place. What that leaves beyond the noise may be coherent over an antenna's samples."""
    data = forward.data
    state = at.state
    alone = forward.evaluate(state.only(members), None)
    sums = np.zeros((len(_present(forward, state, axis)), 8))
    for batch, fitted, other, weight in data.rows(at.fitted, alone.fitted, weights):
        own = batch.vis - other.residual
        rest = other.residual - fitted.residual
        residual = fitted.residual
        used = weight > 0
        pairs = (own, own), (own, rest), (rest, rest), (own, residual), (rest, residual), (residual, residual)
        terms = (*(weight * a * b for a, b in pairs), weight / np.where(used, np.abs(batch.weight), 1), used)
        by_sample = np.stack([term.sum(axis=(2, 3, 4), dtype=float) for term in terms], axis=-1)
        places = batch.interval if axis == BY_TIME else np.arange(len(sums))
        np.add.at(sums, places, by_sample.sum(axis=1 - axis))
    sums = sum_over_processes(sums)
    present = sums[:, 0] > 0
    count = np.maximum(sums[:, 7], 1)

    # A ridge holds each change to about 1 where the data say nothing of it.
    covariance = np.linalg.inv(sums[:, [[0, 1], [1, 2]]] + np.eye(2))
    change = np.einsum("pij,pj->ip", covariance, sums[:, 3:5])
    left = np.maximum(sums[:, 5] - np.einsum("ip,pi->p", change, sums[:, 3:5]), 0) / count
    noise = np.nan_to_num(thermal.measure(data).variance) * sums[:, 6] / count
    if axis == BY_CHANNEL:  # what all channels leave alike cannot pass for a line
        noise = np.maximum(noise, np.median(left[present]) if present.any() else 0)
    beyond = np.maximum(left * (1 - 3 * np.sqrt(2 / count)) - noise, 0)
    variance = np.maximum(left, noise) + beyond * count / len(data.axes.antennas)
    return _Fit(change, np.where(present, np.sqrt(variance * np.diagonal(covariance, 0, 1, 2).T), np.nan))


def _gains(forward: Forward, state: State, axis: int, shares: Float[np.ndarray, "direction component"]) -> _Gains:
    """Each direction is the mean over some components, in these proportions."""
    modes = forward.modes[BY_TIME]
    alive = state.noise.alive
    active, shapes = _amplitude_modes(forward, state)
    shapes = shapes @ (shares / (shares.sum(axis=1, keepdims=True) + TINY)).T
    values = state.by_time.values[..., active]
    profiles = modes.profiles[active]
    if axis == BY_TIME:
        logs = (values * profiles.mean(axis=1)) @ shapes
        used = alive
    else:
        steady = (values * alive[..., None]).sum(axis=0) / np.maximum(alive.sum(axis=0), 1)[:, None]
        bandpass = state.by_channel.values @ (forward.modes[BY_CHANNEL].part == AMPLITUDE)
        if state.nights.values.size:
            bandpass += state.by_night[:, :, :, 0].mean(axis=(0, 2))
        logs = np.einsum("am,mc,mk->cak", steady, profiles, shapes, optimize=True) + bandpass[..., None]
        used = np.outer(_present(forward, state, axis), alive.any(axis=0))
    logs = 2 * (logs - np.median(logs[used.any(axis=1)], axis=0))
    share = used / np.maximum(used.sum(axis=1, keepdims=True), 1)
    common = np.einsum("pa,pak->kp", share, logs)
    return _Gains(common, np.sqrt(np.einsum("pa,pak->kp", share, (logs - common.T[:, None]) ** 2)))


def _regained(
    forward: Forward,
    state: State,
    axis: int,
    groups: Bool[np.ndarray, "2 component"],
    logs: Float[np.ndarray, "2 place"],
) -> State:
    """With `logs` added to all antennas' power gains towards the object and the rest, as far as the modes allow."""
    if axis == BY_CHANNEL:
        values = state.by_channel.values.copy()
        shared = np.average(logs, axis=0, weights=groups @ forward.data.sketch.power(_whole(state)) + TINY)
        amplitude = (forward.modes[BY_CHANNEL].part == AMPLITUDE) & (state.by_channel.level > 0)
        values[..., amplitude] += shared[:, None, None] / 2
        return replace(state, by_channel=replace(state.by_channel, values=values))
    active, shapes = _amplitude_modes(forward, state)
    flat = np.ptp(forward.modes[BY_TIME].profiles[active], axis=1) < 1e-9
    active = active[flat]
    shapes = shapes[flat]
    weight = groups * np.sqrt(forward.data.sketch.power(_whole(state)))
    weight /= weight.sum(axis=1, keepdims=True) + TINY
    # Of the modes that could do it, those with the widest priors have taken the variation.
    level = state.by_time.level[active]
    normal = (shapes * weight.sum(axis=0)) @ shapes.T + np.diag(1e-3 * level / level.min(initial=np.inf))
    values = state.by_time.values.copy()
    values[..., active] += np.linalg.solve(normal, shapes @ weight.T @ logs / 2).T[:, None]
    return replace(state, by_time=replace(state.by_time, values=values))


def _amplitude_modes(forward: Forward, state: State) -> tuple[np.ndarray, Float[np.ndarray, "mode component"]]:
    """The active modes of the amplitude along time, and their shapes towards the components."""
    modes = forward.modes[BY_TIME]
    active = np.flatnonzero((modes.part == AMPLITUDE) & (state.by_time.level[: len(modes)] > 0))
    return active, modes.shapes(state.peeled_shapes, _whole(state).field_position(forward.data.grid))[active]


def _whole(state: State) -> Components:
    """The components, and then the image as a few more, which belong to no object."""
    return state.sky + patches(state.diffuse)


def _with_object(forward: Forward, variations: Variations, circle: np.ndarray) -> tuple[Variations, int]:
    """A copy that has a row for this circle, and that row."""
    sizes = 3, len(forward.data.axes.spans), len(forward.data.log_frequency)
    parts = [part.reshape(-1, size).copy() for part, size in zip(vars(variations).values(), sizes, strict=True)]
    for row in np.flatnonzero((parts[0] == circle).all(axis=1)):
        return Variations(*parts), int(row)
    rows = circle, np.ones(sizes[1]), np.ones(sizes[2])
    return Variations(*map(np.vstack, zip(parts, rows, strict=True))), len(variations)


def _factors(variations: Variations, axis: int) -> Float[np.ndarray, "object place"]:
    return variations.by_time if axis == BY_TIME else variations.by_channel


def _present(forward: Forward, state: State, axis: int) -> Bool[np.ndarray, " place"]:
    return np.asarray(state.noise.alive.any(axis=1) if axis == BY_TIME else forward.data.found.by_channel > 0)


def _degree(forward: Forward, axis: int) -> int:
    """Of the polynomial that is no variation."""
    return 0 if axis == BY_TIME else max(forward.spectral_terms, 1)
