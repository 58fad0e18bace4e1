"""A `System` solved by one compiled program, for data that lie in an accelerator's memory.

The host factorises the preconditioner in double precision, and sends it once. Its halves are sent, P = HᵀH, since
rounding would make P itself indefinite. Sizes are padded to powers of two, so that a solve compiles few programs.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import solve_triangular

from jaxcal.data.coupling import Coupling
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.runtime.arithmetic import einsum
from jaxcal.runtime.cluster import sum_rounds
from jaxcal.runtime.newton import conjugate_gradients
from jaxcal.solver.data.arrays import Batch, BatchGains, Host, SkyChunks, Tables
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.misfit.kernels import Moving, Multiply
from jaxcal.solver.steps.ripples import Ripples
from jaxcal.solver.steps.system import System


class _Axis(NamedTuple):
    """The active modes along time or frequency.

    Attributes:
        effects: What each adds to the rows of the kernels' `BatchGains`.
        roughness: The prior's, between each place and the one before.
        firmness: The diagonal of the `coupling`.
        halves: `Posterior.halves`.
    """

    effects: Float[Host, "active unknown"]
    level: Float[Host, " active"]
    roughness: Float[Host, "place 1 active"]
    coupling: Coupling
    firmness: Float[Host, "antenna active"]
    halves: Float[Host, "place antenna active active"]


class _Sources(NamedTuple):
    """The sources that the step moves.

    Attributes:
        places: Of each member, in the chunks of all blocks; beyond them for padding.
        steps: Those of each group, as flat indices; beyond them for padding.
        alone: The preconditioner of the steps that are in no group.
    """

    places: Int[Host, " member"]
    frames: Float[Host, "member parameter step"]
    stiffness: Float[Host, "member step"]
    steps: Int[Host, "group row"]
    halves: Float[Host, "group row row"]
    alone: Float[Host, "member step"]


class _Operands(NamedTuple):
    """`pairs` holds, along a last axis, the columns whose outer products are the `Mimicry`'s preconditioner."""

    axes: tuple[_Axis, _Axis]
    moving: Moving
    sources: _Sources
    faint: Float[Host, "active active"]
    sensitivity: Float[Host, "interval antenna"]
    ripples: Ripples | None
    pairs: Vector
    right: Vector


def solve(system: System, right: Vector, rounds: list[Any], **limits: float) -> tuple[Vector, float, int]:
    """As `conjugate_gradients`, with the `limits` that it takes. `rounds` holds the kernel's arrays for each batch."""
    data = system.forward.data
    placement = system.at.placement
    kernel = Multiply(data.equation, system.forward.custom)
    operands = jax.tree.map(
        lambda part: np.asarray(part, data.dtype if np.result_type(part).kind == "f" else np.int32),
        (_operands(system, right), limits),
    )
    shared = placement.tables, placement.sky, *data.cluster.share(operands)
    step, fall, count = data.cluster.fetch(run(kernel, data.cluster.mesh, rounds, *shared))
    step = jax.tree.map(lambda part, like: part[tuple(map(slice, like.shape))].astype(float), step, right)
    return step, float(fall), int(count)


@partial(jax.jit, static_argnums=(0, 1))
def run(
    kernel: Multiply, mesh: Any, rounds: list[Any], tables: Tables, point: SkyChunks, given: _Operands, limits: Any
) -> tuple[Vector, Array, Array]:
    """Every iteration, over every batch."""
    sources = given.sources
    widths = [chunks.shape[-1] for chunks in point]

    def widen(step: Vector) -> SkyChunks:
        table = jnp.zeros((len(widths) * point[0][:, 0].size, point[0].shape[1]), step.sky.dtype)
        table = table.at[sources.places].set(einsum("kps,ks->kp", sources.frames, step.sky), mode="drop")
        blocks = zip(jnp.split(table, len(widths)), widths, strict=True)
        return tuple(own.reshape(-1, width, own.shape[1]).swapaxes(1, 2) for own, width in blocks)

    def of_round(step: Vector, call: Any, batch: Batch, *others: Any) -> Vector:
        """As `Forward.multiply`, for one batch on each device."""
        like = others[1].bandpass

        def for_kernels(step: Vector) -> tuple[BatchGains, SkyChunks]:
            channel = np.arange(like.shape[1], dtype=np.int32) % len(step.by_channel)
            by_time = einsum("dtam,mr->dtra", step.by_time[batch.interval], given.axes[0].effects)
            bandpass = einsum("sam,mr->sra", step.by_channel[channel], given.axes[1].effects)
            return BatchGains(by_time, jnp.broadcast_to(bandpass.reshape(like.shape[1:]), like.shape)), widen(step)

        (change, of_sky), narrow = jax.vjp(for_kernels, step)
        (_, parts), to_sky = call(kernel, batch, *others, change, shared=(tables, point, of_sky, given.moving))
        return narrow((jax.tree.map(lambda *own: sum(own), *parts), to_sky))[0]

    def multiply(step: Any) -> Vector:
        smooth = given.ripples.smooth(einsum, step.by_channel) if given.ripples else step.by_channel
        product = sum_rounds(partial(of_round, step._replace(by_channel=smooth)), mesh, rounds)
        if given.ripples:
            product = product._replace(by_channel=given.ripples.complete(einsum, step.by_channel, product.by_channel))
        by_time, by_channel = (product[k] + _prior(axis, step[k]) for k, axis in enumerate(given.axes))
        by_time += given.sensitivity[..., None] * einsum("pam,mn->pan", step.by_time, given.faint)
        return Vector(by_time, by_channel, product.sky + sources.stiffness * step.sky)

    def precondition(right: Any) -> Vector:
        grouped = _twice(sources.halves, right.sky.ravel().at[sources.steps].get(mode="fill", fill_value=0))
        sky = (right.sky * sources.alone).ravel().at[sources.steps].set(grouped, mode="drop")
        result = Vector._make((*map(_eliminate, given.axes, right), sky.reshape(right.sky.shape)))
        amounts = sum(
            einsum("k,kp->p", part.ravel(), pairs.reshape(part.size, -1))
            for part, pairs in zip(right, given.pairs, strict=True)
        )
        return jax.tree.map(lambda part, pairs: part + einsum("...p,p->...", pairs, amounts), result, given.pairs)

    iterations = limits["iterations"].astype(given.right.sky.dtype)
    confirming = limits["confirming"].astype(bool)
    limits = limits | {"iterations": iterations, "confirming": confirming}
    return conjugate_gradients(multiply, precondition, given.right, **limits)


def _prior(axis: _Axis, values: Array) -> Array:
    values = axis.coupling.times(values, einsum)
    change = axis.roughness * (values - jnp.roll(values, 1, axis=0))
    return axis.level[None, None] * values + change - jnp.roll(change, -1, axis=0)


def _twice(halves: Array, vectors: Array) -> Array:
    return einsum("aji,aj->ai", halves, einsum("aij,aj->ai", halves, vectors))


def _eliminate(axis: _Axis, right: Array) -> Array:
    """Solve each antenna's block-tridiagonal system, forwards and then backwards."""

    def forwards(before: Array, place: tuple[Array, ...]) -> tuple[Array, Array]:
        halves, link, own = place
        return (_twice(halves, own + link * before),) * 2

    def backwards(pull: Array, place: tuple[Array, ...]) -> tuple[Array, Array]:
        halves, link, own = place
        own += _twice(halves, pull)
        return link * own, own

    links = axis.roughness * axis.firmness[None]
    partial_ = jax.lax.scan(forwards, 0 * right[0], (axis.halves, links, right))[1]
    return jax.lax.scan(backwards, 0 * right[0], (axis.halves, links, partial_), reverse=True)[1]


def _operands(system: System, right: Vector) -> _Operands:
    mimicries = [part.mimicry for part in system.parts if part.mimicry]
    axes = (_axis(system, 0), _axis(system, 1))
    sources = _sources(system)
    shapes = *(axis.halves.shape[:3] for axis in axes), sources.stiffness.shape
    count = _room(sum(mimicry.root.shape[1] for mimicry in mimicries), 1)
    first = 0
    pairs = Vector(*(np.zeros((*shape, count), system.forward.data.dtype) for shape in shapes))
    for places, changes, undoing, root in ((m.places, m.changes, m.undoing, m.root) for m in mimicries):
        own = slice(first, first + root.shape[1])
        first += root.shape[1]
        pairs.by_time[:, :, places, own] = -undoing @ root
        pairs.sky[: len(changes), :, own] = changes @ root
    faint = np.zeros((0, 0))
    sensitivity = np.zeros(shapes[0][:2])
    if system.information:
        faint = system.faint
        sensitivity = system.information[BY_TIME].sensitivity
    faint = _padded(faint, (shapes[0][2],) * 2)
    if ripples := system.ripples:
        wide = 1, 1, shapes[1][2]
        ripples = ripples._replace(own=_padded(ripples.own, wide), other=_padded(ripples.other, wide))
    moving = system.forward.operands(system.at, system.weights, bool(system.information))[2]
    return _Operands(axes, moving, sources, faint, sensitivity, ripples, pairs, Vector(*map(_padded, right, shapes)))


def _axis(system: System, axis: int) -> _Axis:
    forward = system.forward
    series = system.series[axis]
    active = system.active[axis]
    size = _room(len(active), 16 if system.information else 1)
    halves = np.zeros((*series.values.shape[:2], size, size), forward.data.dtype)
    for known in system.information[axis : axis + 1]:
        for own in known.parts(series):
            places = np.searchsorted(active, own)
            halves[..., places[:, None], places] = known.posterior(series, own).halves()
    effects = np.equal.outer(forward.gain_layout.rows, np.arange(forward.gain_layout.size)).astype(float)
    if axis:
        effects = forward.effects(forward.modes[BY_CHANNEL]).reshape(2 * forward.data.equation.feeds, -1).T
    roughness = forward.data.axes.tied[axis][:, None, None] * _padded(series.roughness[active], (size,))
    coupling = series.coupling.select(active)
    level = _padded(series.level[active], (size,))
    firmness = coupling.diagonal(series.values.shape[1], size)
    if len(coupling.modes):
        shape = _room(len(coupling.modes), 16), *coupling.excess.shape[1:]
        coupling = Coupling(_padded(coupling.modes, shape[:1]), _padded(coupling.excess, shape))
    return _Axis(_padded(effects[active], (size, effects.shape[1])), level, roughness, coupling, firmness, halves)


def _sources(system: System) -> _Sources:
    sources = system.sources
    placement = system.at.placement
    room = placement.sky[0].size // sources.free.shape[1]
    count, parameters = sources.free.shape
    size = len(placement.chunks.bright) if system.information else room
    place = np.zeros(len(placement.power), int)
    for block, members in enumerate(placement.chunks.members):
        place[members] = block * room + np.arange(len(members))
    places = np.r_[place[sources.members], np.full(size - count, len(placement.chunks.members) * room)]
    rows = _room(max((len(factor) for *_, factor in sources.factors), default=0), 256)
    steps = np.full((_room(len(sources.factors), 4), rows), size * parameters)
    halves = np.zeros((*steps.shape, rows), system.forward.data.dtype)
    for group, (members, step, factor) in enumerate(sources.factors):
        own = slice(len(members))
        steps[group, own] = members * parameters + step
        halves[group, own, own] = solve_triangular(factor, np.eye(len(members)), lower=True, check_finite=False)
    signed = placement.signs[sources.members, :, None] * sources.frames
    frames = _padded(signed * sources.free[:, None], (size, parameters, parameters))
    stiffness, alone = (_padded(part, (size, parameters)) for part in (sources.stiffness, sources.alone))
    return _Sources(places, frames, stiffness, steps, halves, alone)


def _room(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length()) if count else least


def _padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(array, [(0, wanted - size) for size, wanted in zip(array.shape, shape, strict=True)])
