"""How well the data fix each antenna's own gains: the blocks of the misfit's curvature."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, share_of_hands
from jaxcal.solver.gains.smoothing import Posterior, Series
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.noise import Weighting
from jaxcal.solver.settings import TINY
from jaxcal.solver.state import State

Index = Int[np.ndarray, " _"]
_AT_ONCE = 1024  # antennas and places that are worked on together: few enough for the cache
_COLUMNS = 8  # that are solved for together, in double precision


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
        steps = np.empty_like(cross)
        changes = cross.shape[-1]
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


def measure(forward: Forward, at: Evaluation, weighting: Weighting) -> tuple[Information, Information]:
    """Along time, and along frequency."""
    along_time = forward.modes[BY_TIME]
    placement = at.placement
    tied = forward.data.axes.tied
    nodes = 0 if at.state.diffuse is None else len(at.state.diffuse.nodes)
    used = np.flatnonzero(np.r_[placement.chunks.bright >= 0, np.arange(placement.node_shapes.shape[1]) < nodes, True])
    blocks, pairs = forward.curvature(at, weighting.weights, used)
    in_frequency = along_frequency(forward, pairs)
    bright = placement.chunks.bright
    share = in_frequency.band
    shapes = placement.shapes
    profiles = along_time.profiles
    rest = placement.rest
    group = along_time.group
    part = along_time.part
    of_nodes = placement.node_shapes
    if forward.screen is not None:
        own_profiles, own_shapes = _linearised(forward, at.state)
        own_shapes, at_nodes = np.split(own_shapes, [shapes.shape[1]], axis=1)
        at_nodes = np.pad(at_nodes, ((0, 0), (0, of_nodes.shape[1] - at_nodes.shape[1])))
        shapes = np.r_[shapes, own_shapes]
        profiles = np.r_[profiles, own_profiles]
        of_nodes = np.r_[of_nodes, at_nodes]
        group, part, rest = (
            np.r_[old, np.full(len(own_shapes), new)] for old, new in ((group, -1), (part, -1), (rest, 0))
        )
    overlap = ((profiles * share) @ profiles.conj().T).real * (part[:, None] == part) * share_of_hands(part)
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
        tied[BY_TIME],
        share,
        pairs,
    )
    return in_time, in_frequency


def along_frequency(forward: Forward, pairs: Float[np.ndarray, "channel antenna antenna"]) -> Information:
    """From the model's weighted power on each baseline."""
    group = forward.modes[BY_CHANNEL].group
    part = forward.modes[BY_CHANNEL].part
    by_channel = pairs.sum(axis=2)
    overlap = (part[:, None] == part) * share_of_hands(part)
    return Information(
        by_channel[..., None, None],
        np.ones((len(part), 1)),
        overlap,
        0 * overlap,
        0 * by_channel,
        group,
        part,
        forward.data.axes.tied[BY_CHANNEL],
        by_channel.sum(axis=1) / max(by_channel.sum(), TINY),
        pairs,
    )


def _linearised(forward: Forward, state: State) -> tuple[np.ndarray, np.ndarray]:
    """A profile and a shape for each of a user's parameters, whose product is nearest to its effect at 0."""
    assert forward.screen is not None
    data = forward.data
    function = forward.screen.function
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
