"""Which groups of modes the data call for, and how smooth each is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.coupling import Coupling
from jaxcal.model.gains.modes import Modes
from jaxcal.model.gains.term import MOST_PEELED, Group
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.gains.ionosphere import Neighbours
from jaxcal.solver.gains.smoothing import Coefficients, Posterior, Series
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.noise import Weighting
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.layers import is_compact
from jaxcal.solver.sky.revision import crowding
from jaxcal.solver.state import State

Index = Int[np.ndarray, " _"]
_TESTED = 1024  # antennas and places at which a group is tried; they measure its variance to 4%
_AT_ONCE = 1024  # antennas and places that are worked on together: few enough for the cache
_COLUMNS = 8  # that are solved for together, in double precision
_NOWHERE = np.array([1e9, 1e9, 1e-9])  # a peeled direction that is far from every source


@dataclass(frozen=True, eq=False)
class Information:
    """The curvature of the misfit in each antenna's own coefficients, along one axis.

    Amplitudes, phases and the elements of the Jones matrix are taken as independent, and a mode's variation with
    frequency as independent of its direction.

    Attributes:
        blocks: For the log gains in a few directions.
        shapes: Each mode's, in those directions.
        overlap: The mean product of two modes' profiles.
        faint: What the sources beyond those directions add, as a multiple of `sensitivity`.
        group, part: Each mode's. A user's parameters have the group and part −1.
        band: Each channel's share of the curvature.
        pairs: Each baseline's part of it.
    """

    blocks: Float[np.ndarray, "place antenna direction direction"]
    shapes: Float[np.ndarray, "mode direction"]
    overlap: Float[np.ndarray, "mode mode"]
    faint: Float[np.ndarray, "mode mode"]
    sensitivity: Float[np.ndarray, "place antenna"]
    group: Index
    part: Index
    tied: np.ndarray
    band: Float[np.ndarray, " channel"]
    pairs: Float[np.ndarray, "channel antenna antenna"]

    def runs(self, every: int = 1) -> Iterator[slice]:
        """Every so many places, a few at a time. All at once would copy the blocks in double precision."""
        places, antennas = self.sensitivity.shape
        length = every * max(_AT_ONCE // antennas, 1)
        return (slice(start, start + length, every) for start in range(0, places, length))

    def projected(self, modes: Index, places: slice) -> Float[np.ndarray, "place antenna mode direction"]:
        """The curvature between these modes' shapes and the log gain in each direction."""
        blocks = self.blocks[places]  # they are symmetric, so all make one matrix product
        return (blocks.reshape(-1, blocks.shape[-1]) @ self.shapes[modes].T).reshape(*blocks.shape[:3], -1).mT

    def between(self, rows: Index, columns: Index, every: int = 1) -> Float[np.ndarray, "place antenna row column"]:
        """The curvature between two sets of modes, at every so many places."""
        overlap = self.overlap[np.ix_(rows, columns)]
        faint = self.faint[np.ix_(rows, columns)]
        result = np.empty((*self.sensitivity[::every].shape, *overlap.shape))
        for run in self.runs(every):
            of_bright = self.shapes[rows] @ self.projected(columns, run).mT * overlap
            result[run.start // every : run.stop // every] = of_bright + self.sensitivity[run, :, None, None] * faint
        return result

    def taken_up(
        self, cross_of: Callable[[slice], np.ndarray], solve: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[Float[np.ndarray, "place antenna mode change"], Float[np.ndarray, "change change"]]:
        """The step of some modes that best mimics each of some changes of the sky, and the curvature that it takes up.

        They are P⁻¹C and CᵀP⁻¹C. `cross_of` gives C, the curvature between the modes and the changes, at some places.
        `solve` multiplies by P⁻¹, the inverse of the modes' posterior precision.
        """
        cross = np.concatenate([cross_of(run).astype(self.blocks.dtype) for run in self.runs()])
        steps, changes = np.empty_like(cross), cross.shape[-1]
        for first in range(0, changes, _COLUMNS):
            steps[..., first : first + _COLUMNS] = solve(cross[..., first : first + _COLUMNS])
        parts = (
            cross[run].reshape(-1, changes).T @ steps[run].reshape(-1, changes).astype(float) for run in self.runs()
        )
        return steps, sum(parts, np.zeros((changes, changes)))

    def parts(self, series: Series) -> list[Index]:
        """The active modes of each part."""
        return [series.active[self.part[series.active] == part] for part in np.unique(self.part[series.active])]

    def posterior(self, series: Series, own: Index) -> Posterior:
        """Of one of the `parts`."""
        prior = series.prior(self.tied).select(own)
        return Posterior(self.between(own, own), prior.level, prior.roughness, self.tied, prior.coupling)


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


def measure(forward: Forward, at: Evaluation, weighting: Weighting) -> tuple[Information, Information]:
    """Along time, and along frequency."""
    along_time, placement, tied = forward.modes[0], at.placement, forward.data.axes.tied
    nodes = 0 if at.state.diffuse is None else len(at.state.diffuse.nodes)
    used = np.flatnonzero(np.r_[placement.chunks.bright >= 0, np.arange(placement.node_shapes.shape[1]) < nodes, True])
    blocks, pairs = forward.curvature(at, weighting.weights, used)
    in_frequency = along_frequency(forward, pairs)
    bright, share = placement.chunks.bright, in_frequency.band
    shapes, profiles, rest = placement.shapes, along_time.profiles, placement.rest
    group, part, of_nodes = along_time.group, along_time.part, placement.node_shapes
    if forward.screen is not None:
        own_profiles, own_shapes = _linearised(forward, at.state)
        own_shapes, at_nodes = np.split(own_shapes, [shapes.shape[1]], axis=1)
        at_nodes = np.pad(at_nodes, ((0, 0), (0, of_nodes.shape[1] - at_nodes.shape[1])))
        shapes, profiles, of_nodes = np.r_[shapes, own_shapes], np.r_[profiles, own_profiles], np.r_[of_nodes, at_nodes]
        group, part, rest = (
            np.r_[old, np.full(len(own_shapes), new)] for old, new in ((group, -1), (part, -1), (rest, 0))
        )
    halved = np.where(part >= 4, 0.5, 1.0)  # a leakage shows in one cross-hand, where a gain shows in two hands
    overlap = ((profiles * share) @ profiles.conj().T).real * (part[:, None] == part) * halved
    departures = (shapes - rest[:, None]) * np.sqrt(2 * placement.power * ~np.isin(np.arange(shapes.shape[1]), bright))
    directions = np.c_[np.c_[shapes, 0 * rest][:, bright], of_nodes, rest]
    in_time = Information(
        blocks,
        directions[:, used],
        overlap,
        departures @ departures.T * overlap,
        weighting.sensitivity,
        group,
        part,
        tied[0],
        share,
        pairs,
    )
    return in_time, in_frequency


def along_frequency(forward: Forward, pairs: Float[np.ndarray, "channel antenna antenna"]) -> Information:
    """From the model's weighted power on each baseline."""
    group, part, by_channel = forward.modes[1].group, forward.modes[1].part, pairs.sum(axis=2)
    overlap = (part[:, None] == part) * np.where(part >= 4, 0.5, 1.0)
    return Information(
        by_channel[..., None, None],
        np.ones((len(part), 1)),
        overlap,
        0 * overlap,
        0 * by_channel,
        group,
        part,
        forward.data.axes.tied[1],
        by_channel.sum(axis=1) / max(by_channel.sum(), 1e-300),
        pairs,
    )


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
    state, barred = at.state, _barred(forward, at.state)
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


def with_peeled(forward: Forward, state: State, sensitivity: float) -> State:
    """Let the brightest sources have gains of their own. `sensitivity` is that of one antenna and interval."""
    grid, sky, peeled = forward.data.grid, state.sky, list(state.peeled)
    power, position = forward.data.sketch.power(sky), sky.field_position(grid)
    width = np.hypot(
        SETTINGS.peeling_width, 3 * np.sqrt(sky.variance + forward.data.sketch.resolution**2) / max(grid.shape)
    )
    # Gains of their own would let a wide source drift, and the parts of one object mimic its structure.
    compact = is_compact(sky, forward.data.sketch.resolution)
    lead = (state.peeled_shapes.at(position) ** 2 * power).argmax(axis=1) if len(sky) else np.zeros(0, int)
    for direction in np.flatnonzero(~compact[lead]):  # its source has turned out wide
        modes, peeled[direction] = forward.modes[0], _NOWHERE
        own = modes.each([isinstance(group.shapes, int) and group.shapes == direction for group in modes.groups]) > 0
        state = replace(
            state, by_time=state.by_time.switched_off(np.pad(own, (0, len(state.by_time.level) - len(own))))
        )
    power = power * (compact & (crowding(forward.data.sketch, sky) < 0.25))
    for source in np.argsort(-power, kind="stable")[: 2 * MOST_PEELED]:
        taken = any(
            np.hypot(*(position[source] - direction[:2])) < direction[2] + width[source] for direction in peeled
        )
        if len(peeled) < MOST_PEELED and not taken and power[source] * sensitivity > SETTINGS.peeling_snr**2:
            peeled.append(np.r_[position[source], width[source]])
    return replace(state, peeled=np.array(peeled).reshape(-1, 3))


def unmimicked(forward: Forward, state: State) -> Float[np.ndarray, " component"]:
    """See `Reviser.reshaped`. Amplitudes of n shapes can follow the n brightest sources, and the rest hold them."""
    modes, power = forward.modes[0], forward.data.sketch.power(state.sky)
    shapes = np.unique(modes.shape_index[1][(modes.part == 0) & (state.by_time.level[: len(modes)] > 0)])
    held = np.sort(power)[::-1][max(len(shapes), 1) :].sum()
    return 1 - (1 - forward.data.closure_share) * power / (power + held + 1e-300)


def _reviewed(
    series: Series, known: Information, gradient: Coefficients, modes: Modes, neighbours: Neighbours
) -> tuple[Series, list[_ScoreTest]]:
    """The series with its priors refitted, and the `_trials` of every part."""
    level, roughness, determined = series.level.copy(), series.roughness.copy(), series.determined.copy()
    couplings: list[tuple[Coupling, Index]] = []
    every = max(known.sensitivity.size // _TESTED, 1)
    slope = np.array(gradient[::every], float)
    slope[..., series.active] += series.gradient(series.values[..., series.active], known.tied)[::every]

    def review(part: int) -> list[_ScoreTest]:
        own, posterior = series.active[known.part[series.active] == part], None
        if len(own):
            posterior = known.posterior(series, own)
            values = series.values[..., own]
            learnt = posterior.learn(values, known.group[own] + 1)
            determined[own] = learnt[2]
            if part >= 0:  # a user's prior stays as it was given
                atmospheric = [group for group in np.unique(known.group[own]) if modes.groups[group].is_atmospheric]
                sets = [np.flatnonzero(known.group[own] == group) for group in atmospheric]
                coupling, firmer = neighbours.learn(posterior, values, sets)
                couplings.append((coupling, own))
                # The variance of a random walk that is held to 0 is 1 / √(level² + 4 · level · roughness).
                variance = 1 / np.sqrt(learnt[0] * (learnt[0] + 4 * learnt[1]))
                lift = np.maximum(variance / modes.limits[known.group[own]] ** 2, firmer)
                level[own], roughness[own] = learnt[0] * lift, learnt[1] * lift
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
    # A bandpass can stand in for sources that are found later.
    free = forward.modes[1].each([name not in forced for name in forward.modes[1].names]) > 0
    by_channel = both[1].switched_off(free & both[1].is_only_noise(forward.data.axes.tied[1]))
    return replace(state, by_time=both[0], by_channel=by_channel)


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
    blocks, shapes = known.blocks[some], known.shapes[off]
    pairs = (shapes[:, :, None] * shapes[:, None]).reshape(len(off), -1)
    curvature = (blocks.reshape(-1, pairs.shape[1]) @ pairs.T).reshape(len(blocks), antennas, -1)
    curvature = curvature * known.overlap[off, off] + known.sensitivity[some, :, None] * known.faint[off, off]
    pull, least = slope[..., off], 1e-5 * curvature + 1e-300
    if posterior is not None:
        cross = known.between(off, own, every)
        taken = cross @ posterior.covariance[0][some]
        curvature = curvature - np.einsum("...j,...j", taken, cross)
        pull = pull - (taken @ slope[..., own, None])[..., 0]
    seen = curvature > least
    scores = np.where(seen, pull**2 / np.maximum(curvature, least) - 1, 0).sum(axis=(0, 1))
    counts, totals = seen.sum(axis=(0, 1)), (curvature * seen).sum(axis=(0, 1))
    for group in np.unique(known.group[off]):
        excess, count, total = (values[known.group[off] == group].sum() for values in (scores, counts, totals))
        if count and excess > SETTINGS.switching * np.sqrt(2 * count) + SETTINGS.switching**2 / 2:
            yield _ScoreTest(int(group), float(excess * places / len(blocks)), float(excess / total))


def _linearised(forward: Forward, state: State) -> tuple[np.ndarray, np.ndarray]:
    """A profile and a shape for each of a user's parameters, whose product is nearest to its effect at 0."""
    assert forward.screen is not None
    data, function = forward.data, forward.screen.function
    position = state.sky.field_position(data.grid)
    if state.diffuse is not None:
        position = np.r_[position, state.diffuse.field_position(state.diffuse.nodes, data.grid)]
    position, frequency = data.cast((position, data.axes.layout.frequency))

    def log_gain(parameters: jax.Array) -> jax.Array:
        gain = jax.numpy.broadcast_to(function(parameters, position, frequency), (len(frequency), len(position)))
        return jax.numpy.log(gain + 0j)

    effect = np.moveaxis(np.asarray(jax.jacfwd(log_gain)(np.zeros(np.size(forward.screen.rms), data.dtype))), -1, 0)
    shapes = np.linalg.svd(np.concatenate([effect.real, effect.imag], axis=1), full_matrices=False)[2][:, 0]
    return np.einsum("mck,mk->mc", effect, shapes), shapes
