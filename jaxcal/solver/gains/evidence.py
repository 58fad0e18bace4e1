"""Which groups of modes the data call for, and how smooth each is."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.data.coupling import Coupling
from jaxcal.model.gains.modes import AMPLITUDE, BY_CHANNEL, BY_TIME, Modes
from jaxcal.model.gains.term import Group
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.gains.information import Index, Information
from jaxcal.solver.gains.ionosphere import Neighbours
from jaxcal.solver.gains.smoothing import Coefficients, Posterior, Series
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.state import State

_TESTED = 1024  # antennas and places at which a group is tried; they measure its variance to 4%


class LeastFalls(NamedTuple):
    """The fall of χ² that must be expected of the groups of each kind together, for any to be switched on.

    Attributes:
        gains: Of those that are the same in all directions.
        smooth_screens, fine_screens: Of the screens, for those of the first rank and for the others.
    """

    gains: float = np.inf
    smooth_screens: float = np.inf
    fine_screens: float = np.inf


class _ScoreTest(NamedTuple):
    """Of a group that is off: the fall of χ² that it is expected to bring, and the variance of its coefficients."""

    group: int
    fall: float
    variance: float


class _Candidate(NamedTuple):
    """A group that has passed its test, along time (0) or frequency (1). Earlier stages are switched on first."""

    axis: int
    stage: float
    test: _ScoreTest


def update(
    forward: Forward,
    at: Evaluation,
    information: tuple[Information, Information],
    smooth: bool,
    forced: frozenset[str],
    least: LeastFalls,
) -> tuple[State, float]:
    """Refit the priors, and switch groups on. Also returns the fall of χ² that is expected of them.

    A group waits while the sky gains more than is expected of it, since it could mimic what the sky still lacks.
    """
    state = at.state
    barred = _barred(forward, at.state)
    candidates: list[_Candidate] = []
    refitted = []
    for axis, (series, known) in enumerate(zip((state.by_time, state.by_channel), information, strict=True)):
        modes = forward.modes[axis]
        series, tests = _reviewed(series, known, at.gradient[axis], modes, forward.neighbours)
        for test in tests:
            if not barred[axis][test.group] and test.variance < (2 * modes.limits[test.group]) ** 2:
                candidates.append(_Candidate(axis, _stage(modes.groups[test.group], state), test))
        kept = np.r_[modes.each([name in forced for name in modes.names]) > 0, known.group[len(modes) :] < 0]
        unstarted = np.flatnonzero(kept & (series.level == 0))
        refitted.append(series.switched_on(unstarted, SETTINGS.forced_variance, smooth or axis > 0))

    best = max((each.test.fall for each in candidates), default=0.0)
    expected = 0.0
    taken: list[_Candidate] = []
    is_slow = state.record.last_gain < SETTINGS.slow * SETTINGS.convergence
    for candidate in sorted(candidates, key=lambda each: each.stage):
        axis, stage, test = candidate
        # A group must beat the simpler ones together, since it can stand in for a part of them. But once the fit is
        # slow, those that wait for the sky could hold it back for ever, so they count one by one.
        of_each = [other.test.fall for other in candidates if other.stage < stage]
        together = sum(other.test.fall for other in (taken if is_slow else candidates) if other.stage < stage)
        if test.fall <= max(*of_each, together, SETTINGS.following * best):
            continue
        expected += test.fall
        is_screen = stage >= 1
        # A screen of phase can warp an image, which then follows it, so it is held to the same bar as fine ones.
        # Under Fourier screens the image joins the gains' step, and is not left to follow.
        group = forward.modes[axis].groups[test.group]
        warps = is_screen and state.diffuse is not None and group.phase and not group.is_linear
        needed = least.fine_screens if warps or stage >= 2 else least.smooth_screens if is_screen else least.gains
        if sum(other.test.fall for other in candidates if (other.stage >= 1) == is_screen) > needed:
            chosen = np.flatnonzero(information[axis].group == test.group)
            refitted[axis] = refitted[axis].switched_on(chosen, test.variance, smooth or axis > 0)
            taken.append(candidate)
    return replace(state, by_time=refitted[0], by_channel=refitted[1]), expected


def _stage(group: Group, state: State) -> float:
    """Phases are 0, amplitudes and the bandpass 0.5, and screens have their rank.

    The gains of a source beyond the image come as early as those that are the same in all directions.
    """
    is_beyond = isinstance(group.shapes, int) and np.abs(state.peeled[group.shapes, :2]).max() > 0.5
    if group.rank and not is_beyond:
        return group.rank
    return 0.0 if group.phase and group.profile is not None else 0.5


def unmimicked(forward: Forward, state: State) -> Float[np.ndarray, " component"]:
    """See `Reviser.reshaped`. Amplitudes of n shapes can follow the n brightest sources, and the rest hold them."""
    modes = forward.modes[BY_TIME]
    power = forward.data.sketch.power(state.sky)
    shapes = np.unique(modes.shape_index.of_mode[(modes.part == AMPLITUDE) & (state.by_time.level[: len(modes)] > 0)])
    held = np.sort(power)[::-1][max(len(shapes), 1) :].sum()
    return 1 - (1 - forward.data.closure_share) * power / (power + held + TINY)


def _reviewed(
    series: Series, known: Information, gradient: Coefficients, modes: Modes, neighbours: Neighbours
) -> tuple[Series, list[_ScoreTest]]:
    """The series with its priors refitted, and the `_trials` of every part."""
    level = series.level.copy()
    roughness = series.roughness.copy()
    determined = series.determined.copy()
    couplings: list[tuple[Coupling, Index]] = []
    every = max(known.sensitivity.size // _TESTED, 1)
    slope = np.array(gradient[::every], float)
    slope[..., series.active] += series.gradient(series.values[..., series.active], known.tied)[::every]

    def review(part: int) -> list[_ScoreTest]:
        own = series.active[known.part[series.active] == part]
        posterior = None
        if len(own):
            posterior = known.posterior(series, own)
            values = series.values[..., own]
            new_level, new_roughness, determined[own] = posterior.learn(values, known.group[own] + 1)
            if part >= 0:  # a user's prior stays as it was given
                atmospheric = [group for group in np.unique(known.group[own]) if modes.groups[group].is_atmospheric]
                sets = [np.flatnonzero(known.group[own] == group) for group in atmospheric]
                coupling, firmer = neighbours.learn(posterior, values, sets)
                couplings.append((coupling, own))
                # The variance of a random walk that is held to 0 is 1 / √(level² + 4 · level · roughness).
                variance = 1 / np.sqrt(new_level * (new_level + 4 * new_roughness))
                lift = np.maximum(variance / modes.limits[known.group[own]] ** 2, firmer)
                level[own] = new_level * lift
                roughness[own] = new_roughness * lift
        off = np.flatnonzero((known.part == part) & (series.level == 0) & known.shapes.any(axis=1))
        return list(_trials(known, slope, every, off, own, posterior)) if part >= 0 and len(off) else []

    trials = [trial for found in in_threads(review, np.unique(known.part)) for trial in found]
    return Series(series.values, level, roughness, determined, Coupling.joined(couplings)), trials


def without_idle(forward: Forward, state: State, forced: frozenset[str]) -> State:
    """With the groups switched off that the data do not determine."""
    both = []
    for modes, series in zip(forward.modes, (state.by_time, state.by_channel), strict=True):
        share = (
            np.bincount(modes.group, series.determined[: len(modes)]) / np.bincount(modes.group)
            if len(modes)
            else np.zeros(0)
        )
        idle = modes.each(
            [own < SETTINGS.idle and name not in forced for own, name in zip(share, modes.names, strict=True)]
        )
        both.append(series.switched_off(np.pad(idle > 0, (0, len(series.level) - len(modes)))))
    by_time, by_channel = both
    # A bandpass can stand in for sources that are found later.
    free = forward.modes[BY_CHANNEL].each([name not in forced for name in forward.modes[BY_CHANNEL].names]) > 0
    by_channel = by_channel.switched_off(free & by_channel.is_only_noise(forward.data.axes.tied[BY_CHANNEL]))
    return replace(state, by_time=by_time, by_channel=by_channel)


def undone(forward: Forward, state: State, best: State) -> State | None:
    """The `best` state again, with the groups barred that have been switched on since; None if there are none."""
    since = []
    for modes, now, then in zip(
        forward.modes, (state.by_time, state.by_channel), (best.by_time, best.by_channel), strict=True
    ):
        new = (now.level > 0) & (then.level == 0)
        since.append(np.bincount(modes.group, new[: len(modes)], len(modes.groups)) > 0)
    barred = np.concatenate(since)
    if not barred.any():
        return None
    barred[: len(state.record.barred)] |= state.record.barred
    return replace(best, record=replace(state.record, barred=barred, finished=False))


def _barred(forward: Forward, state: State) -> list[np.ndarray]:
    """Whether each group must stay off, along time and along frequency."""
    counts = [len(modes.groups) for modes in forward.modes]
    return np.split(np.pad(state.record.barred, (0, sum(counts) - len(state.record.barred))), counts[:1])


def _trials(
    known: Information, slope: Coefficients, every: int, off: Index, own: Index, posterior: Posterior | None
) -> Iterator[_ScoreTest]:
    """The score test: each group that is `off` and should not be, its expected fall of χ², and its variance.

    What the active modes, `own`, can take up is removed from both the gradient and the curvature. The test is made
    at `every` so many places, at which `slope` is given.
    """
    places, antennas = known.sensitivity.shape
    some = slice(None, None, every)
    blocks = known.blocks[some]
    shapes = known.shapes[off]
    pairs = (shapes[:, :, None] * shapes[:, None]).reshape(len(off), -1)
    curvature = (blocks.reshape(-1, pairs.shape[1]) @ pairs.T).reshape(len(blocks), antennas, -1)
    curvature = curvature * known.overlap[off, off] + known.sensitivity[some, :, None] * known.faint[off, off]
    pull = slope[..., off]
    least = 1e-5 * curvature + TINY
    if posterior is not None:
        cross = known.between(off, own, every)
        taken = cross @ posterior.covariance[0][some]
        curvature = curvature - np.einsum("...j,...j", taken, cross)
        pull = pull - (taken @ slope[..., own, None])[..., 0]
    seen = curvature > least
    scores = np.where(seen, pull**2 / np.maximum(curvature, least) - 1, 0).sum(axis=(0, 1))
    counts = seen.sum(axis=(0, 1))
    totals = (curvature * seen).sum(axis=(0, 1))
    for group in np.unique(known.group[off]):
        excess, count, total = (values[known.group[off] == group].sum() for values in (scores, counts, totals))
        if count and excess > SETTINGS.switching * np.sqrt(2 * count) + SETTINGS.switching**2 / 2:
            yield _ScoreTest(int(group), float(excess * places / len(blocks)), float(excess / total))
