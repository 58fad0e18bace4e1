"""The fast solver's work on one batch of times. Each class is a `Cluster.sweep` kernel.

The misfit is ½ Σ weight · (Z − model)² over real matrices Z, which is Σ weight · |V − model|² over baselines. Its
derivatives are JAX's, taken one chunk of sources at a time, so that the number of chunks is not compiled in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcal.operators.arithmetic import einsum
from jaxcal.operators.jones import Equation, Fields, Geometry, as_fields, correlate, radiate
from jaxcal.runtime.programs import record
from jaxcal.skies.block import Matrices, baselines, envelope, hold_each
from jaxcal.units import SPEED_OF_LIGHT

Counts = Int[Array, " block"]
_BLOCK_ELEMENTS = 2**16  # of the matrices that are worked on at once, so that they stay in a CPU's cache


class Batch(NamedTuple):
    """Attributes:
    weight: Negative on the rows that are held out.
    uvw: The antennas' positions in wavelengths, `split`.
    misclosure: In metres; None if it is negligible.
    baselines: UVW in metres, for imaging.
    time, interval: Indices in the whole observation.
    """

    vis: Matrices
    weight: Matrices
    uvw: Float[Array, "time channel 3 part antenna"]
    misclosure: Float[Array, "time 3 antenna antenna"] | None
    baselines: Float[Array, "time baseline 3"]
    angle: Float[Array, "time antenna"]
    time: Int[Array, " time"]
    interval: Int[Array, " time"]


class Anchors(NamedTuple):
    """What is fixed of one block's sources. Chunks run from the brightest.

    Attributes:
        shapes: The screens' shapes towards each source.
        position: In fields of view.
        beam: The primary beam's part of `Fields`, if there is one.
    """

    lmn: Float[Array, "chunk 3 part source"]
    shapes: Float[Array, "chunk shape source"]
    position: Float[Array, "chunk 2 source"]
    beam: Float[Array, "chunk interval channel element 2 source"] | None


class Tables(NamedTuple):
    """Attributes:
    placing: 1 at each mode's profile and shape.
    profiles: What each profile adds to the fields.
    rest: The mean of the shapes over the sources beyond each block's first chunk.
    counts: The chunks of each block that hold sources.
    """

    lever: Float[Array, " channel"]
    waves: Float[Array, " channel"]
    cell: Float[Array, ""]
    placing: Float[Array, "mode profile shape"]
    profiles: Float[Array, "channel element 2 profile"]
    anchors: tuple[Anchors, ...]
    rest: Float[Array, " shape"]
    counts: Counts


@record
class Unknowns(NamedTuple):
    """A point, a step or a gradient."""

    by_time: Float[Array, "interval antenna mode"]
    by_channel: Float[Array, "channel element 2 antenna"]
    sky: tuple[Float[Array, "chunk parameter source"], ...]


@record
class Fitted(NamedTuple):
    """Data minus model, and the part of the model that is beyond each block's first chunk."""

    residual: Matrices
    rest: Matrices


class _Gains(NamedTuple):
    """The gains' coefficients at some times and channels."""

    screens: Float[Array, "time profile shape antenna"]
    bandpass: tuple[Float[Array, "time channel feed antenna"], ...]
    custom: Float[Array, "time antenna parameter"]


class _Stop(NamedTuple):
    """Some of a batch's times, with some channels of each. `share` is 0 for padding, and above 1 when thinned."""

    time: Int[Array, " time"]
    channel: Int[Array, "time channel"]
    share: Float[Array, "time channel"]

    def take(self, values: Array) -> Array:
        return values.at[self.time[:, None], self.channel].get(mode="promise_in_bounds")

    def weights(self, weight: Matrices) -> Matrices:
        return self.take(weight) * self.share[:, :, None, None, None]


@dataclass(frozen=True)
class Model:
    """Attributes:
    strides: Only every so many times, and channels, are used; the choice of channels moves on with time.
    custom: A user's screen function, and the number of its parameters, which are the last modes.
    """

    equation: Equation
    strides: tuple[int, int] = (1, 1)
    custom: tuple[Callable[..., Array], int] | None = None

    @property
    def signature(self) -> str | None:
        return None if self.custom else repr(self)

    def tour(self, batch: Batch) -> _Stop:
        """Every stop, along a leading axis."""
        (times, channels), (every_time, every_channel) = batch.vis.shape[:2], self.strides
        used_times, used_channels = -(-times // every_time), -(-channels // every_channel)
        slots = max(_BLOCK_ELEMENTS // math.prod(batch.vis.shape[2:]), 1)
        width = _even_parts(used_channels, max(slots, 8))
        length = _even_parts(used_times, max(slots // width, 1))
        time, channel = (
            np.arange(-(-count // size) * size, dtype=np.int32).reshape(-1, size)
            for count, size in ((used_times, length), (used_channels, width))
        )
        time, channel = np.repeat(time, len(channel), 0) * every_time, np.tile(channel, (len(time), 1)) * every_channel
        turn = batch.time[np.minimum(time, times - 1)] // every_time % every_channel
        channel = channel[:, None] + turn[..., None]
        share = jnp.where((time < times)[..., None] & (channel < channels), every_time * every_channel, 0)
        return _Stop(jnp.minimum(time, times - 1), jnp.minimum(channel, channels - 1), share.astype(batch.vis.dtype))

    def gains(self, batch: Batch, stop: _Stop, tables: Tables, by_time: Array, by_channel: Array) -> _Gains:
        own, modes = by_time[batch.interval[stop.time]], len(tables.placing)
        return _Gains(
            einsum("stam,mfh->stfha", own[..., :modes], tables.placing),
            as_fields(by_channel[stop.channel], 3),
            own[..., modes:],
        )


class _View:
    """The forward model at one stop."""

    def __init__(self, model: Model, batch: Batch, stop: _Stop, tables: Tables) -> None:
        self.model, self.stop, self.tables, self.interval = model, stop, tables, batch.interval[stop.time]
        self.profiles, self.waves, misclosure = (
            as_fields(tables.profiles[stop.channel]),
            tables.waves[stop.channel],
            None,
        )
        if batch.misclosure is not None:
            misclosure = batch.misclosure[stop.time].swapaxes(0, 1)[:, :, None] * self.waves[None, :, :, None, None]
        uvw = jnp.moveaxis(stop.take(batch.uvw), (2, 3), (0, 1))
        self.geometry = Geometry(uvw, misclosure, tables.lever[stop.channel], batch.angle[stop.time], tables.cell)

    def fields(self, gains: _Gains, shapes: Array) -> Fields:
        screens = einsum("tfha,hk->tfka", gains.screens, shapes)
        return tuple(
            einsum("tcgf,tfka->tcgka", profiles, screens) + bandpass[..., None, :]
            for profiles, bandpass in zip(self.profiles, gains.bandpass, strict=True)
        )

    def towards(self, gains: _Gains, anchors: Anchors) -> Fields:
        fields = self.fields(gains, anchors.shapes)
        if anchors.beam is not None:
            beam = as_fields(anchors.beam[self.interval[:, None], self.stop.channel][..., None])
            fields = jax.tree.map(jnp.add, fields, beam)
        if self.model.custom is not None:
            real, imag = self._custom(gains, anchors.position.T)
            fields = fields[0] + real[:, :, None], fields[1] + imag[:, :, None], *fields[2:]
        return fields

    def _custom(self, gains: _Gains, position: Array) -> tuple[Array, Array]:
        assert self.model.custom is not None
        function = self.model.custom[0]

        def one(parameters: Array, waves: Array) -> tuple[Array, Array]:
            gain = jnp.broadcast_to(function(parameters, position, waves * SPEED_OF_LIGHT), (len(waves), len(position)))
            return jnp.log(jnp.abs(gain)).astype(waves.dtype), jnp.angle(gain).astype(waves.dtype)

        return jax.vmap(jax.vmap(one, (0, None), -1))(gains.custom, self.waves)

    def chunk(self, block: int, index: Array | int, resolving: bool) -> Callable[[_Gains, Array], Matrices]:
        """One chunk's visibilities, as a function of the gains and of its sources' values."""
        anchors, equation = jax.tree.map(lambda part: part[index], self.tables.anchors[block]), self.model.equation
        return lambda gains, values: correlate(
            equation,
            equation.blocks[block],
            self.geometry,
            anchors.lmn,
            values,
            self.towards(gains, anchors),
            resolving,
        )

    def pull_back(
        self,
        gains: _Gains,
        sky: Any,
        total: Any,
        residual: Matrices,
        counts: Any,
        resolving: tuple[bool, ...],
        moves: bool,
    ) -> Any:
        """Add the adjoint of the Jacobian, applied to `residual`, to `total`: the gains' part and the sky's."""
        for block, count in enumerate(counts):

            def add(index: Array, total: Any, block: int = block) -> Any:
                to_gains, to_values = jax.vjp(self.chunk(block, index, resolving[block]), gains, sky[block][index])[1](
                    residual
                )
                to_sky = (*total[1][:block], total[1][block].at[index].add(to_values), *total[1][block + 1 :])
                return jax.tree.map(jnp.add, total[0], to_gains) if moves else total[0], to_sky

            total = _loop(count, add, total)
        return total


@dataclass(frozen=True)
class Evaluate(Model):
    """The residual, the misfit and its gradient. The last shared value is 0 if the gradient is not wanted."""

    __name__ = "evaluate"

    def __call__(self, batch: Batch, weight: Matrices, shared: tuple[Tables, Unknowns, Array]) -> tuple[Fitted, Any]:
        tables, point, wanted = shared
        stops = self.tour(batch)
        gains, to_unknowns = jax.vjp(lambda *own: self.gains(batch, stops, tables, *own), *point[:2])

        def visit(to_sky: Any, place: tuple[_Stop, _Gains]) -> tuple[Any, Any]:
            (stop, gains), view = place, _View(self, batch, place[0], tables)
            vis = stop.take(batch.vis)
            parts = jnp.zeros((2, *vis.shape), vis.dtype)
            for block, count in enumerate(tables.counts):

                def add(index: Array, parts: Array, block: int = block) -> Array:
                    part = jnp.minimum(index, 1)
                    model = view.chunk(block, index, False)(gains, point.sky[block][index])
                    return jax.lax.dynamic_update_index_in_dim(parts, parts[part] + model, part, 0)

                parts = _loop(count, add, parts)
            residual = vis - parts[0] - parts[1]
            weighted, start = stop.weights(weight) * residual, (jax.tree.map(jnp.zeros_like, gains), to_sky)
            to_gains, to_sky = view.pull_back(
                gains, point.sky, start, -weighted, tables.counts * wanted, (True, True), True
            )
            return to_sky, (Fitted(residual, parts[1]), (weighted * residual).sum() / 2, to_gains)

        to_sky, (fitted, misfit, to_gains) = jax.lax.scan(
            visit, jax.tree.map(jnp.zeros_like, point.sky), (stops, gains)
        )
        fitted = jax.tree.map(lambda part: _in_order(part, batch.vis.shape), fitted)
        return fitted, (misfit.sum(), Unknowns(*to_unknowns(to_gains), to_sky))


@dataclass(frozen=True)
class Multiply(Model):
    """The Gauss-Newton matrix times a step.

    Attributes:
        joint: The step is of the gains and of each block's first chunk. The other sources then count as one, which
            has the gains of their mean direction. Otherwise the step is of all the sources, and the gains stay.
    """

    joint: bool = True
    __name__ = "multiply"

    def __call__(
        self, batch: Batch, weight: Matrices, fitted: Fitted, shared: tuple[Tables, Unknowns, Unknowns]
    ) -> tuple[None, Unknowns]:
        tables, point, step = shared
        stops = self.tour(batch)
        gains = self.gains(batch, stops, tables, *point[:2])
        change, to_unknowns = jax.vjp(lambda *own: self.gains(batch, stops, tables, *own), *step[:2])
        counts, resolving = jnp.minimum(tables.counts, 1) if self.joint else tables.counts, (False, True)

        def visit(to_sky: Any, place: tuple[_Stop, _Gains, _Gains]) -> tuple[Any, _Gains]:
            (stop, gains, change), view = place, _View(self, batch, place[0], tables)
            weights = stop.weights(weight)
            moved, to_gains = jnp.zeros_like(weights), jax.tree.map(jnp.zeros_like, gains)
            if self.joint:
                rest = stop.take(fitted.rest)
                moved, of_rest = jax.vjp(lambda own: _regained(rest, view.fields(own, tables.rest[:, None])), change)
            for block, count in enumerate(counts):

                def add(index: Array, moved: Array, block: int = block) -> Array:
                    chunk, values = view.chunk(block, index, resolving[block]), point.sky[block][index]
                    if self.joint:
                        return moved + jax.jvp(chunk, (gains, values), (change, step.sky[block][index]))[1]
                    return moved + jax.jvp(lambda own: chunk(gains, own), (values,), (step.sky[block][index],))[1]

                moved = _loop(count, add, moved)
            start = of_rest(weights * moved)[0] if self.joint else to_gains, to_sky
            return view.pull_back(gains, point.sky, start, weights * moved, counts, resolving, self.joint)[::-1]

        to_sky, to_gains = jax.lax.scan(visit, jax.tree.map(jnp.zeros_like, step.sky), (stops, gains, change))
        return None, Unknowns(*to_unknowns(to_gains), to_sky)


@dataclass(frozen=True)
class Curvature(Model):
    """Each antenna's own block of the Gauss-Newton matrix, for its log gain.

    It keeps the block of each time, over the directions of the first chunks' sources and the rest. It sums the
    diagonal for each channel, and the model's power by antenna.
    """

    __name__ = "curvature"

    def __call__(
        self, batch: Batch, weight: Matrices, fitted: Fitted, shared: tuple[Tables, Unknowns]
    ) -> tuple[Float[Array, "time antenna direction direction"], Float[Array, "channel antenna"]]:
        tables, point = shared
        stops, antennas = self.tour(batch), batch.angle.shape[1]

        def visit(place: tuple[_Stop, _Gains]) -> Array:
            (stop, gains), view = place, _View(self, batch, place[0], tables)
            root = jnp.sqrt(both_hands(stop.weights(weight), antennas))[:, :, :, None]
            rest = stop.take(fitted.rest)[:, :, 0, :antennas, :antennas]
            anchors = jax.tree.map(lambda *parts: jnp.concatenate([own[0] for own in parts], axis=-1), *tables.anchors)
            values = jnp.concatenate([own[0] for own in point.sky], axis=-1)
            chunk = radiate(self.equation, view.geometry, anchors.lmn, values, view.towards(gains, anchors))
            # From here on the axes are (time, channel, antenna, direction, other antenna).
            left, right = ([part[:, :, 0, :, :antennas] for part in side] for side in chunk[:2])
            u, v = baselines(chunk)[..., :antennas, None, :antennas]
            scale = root * envelope(chunk.size[:, None, None, None, :, None], u, v)
            products = []
            for own, other, last in ((left, right, rest), (right, left, rest.swapaxes(-1, -2))):
                own = hold_each(tuple(part.swapaxes(2, 3) for part in own))
                each = scale * sum(a[..., None] * b[:, :, None] for a, b in zip(own, other, strict=True))
                pairs = (each, each), (each, root * last[:, :, :, None]), (root * last[:, :, :, None],) * 2
                products.append([einsum("tcakb,tcalb->tcakl", *pair) for pair in pairs])
            among, cross, alone = (
                sum(jnp.unstack(first + second, axis=1)) for first, second in zip(*products, strict=True)
            )
            return jnp.block([[among, cross], [cross.swapaxes(-1, -2), alone]])

        blocks = jax.lax.map(visit, (stops, self.gains(batch, stops, tables, *point[:2])))
        length = stops.time.shape[1]
        blocks = blocks.reshape(-(-len(batch.vis) // length), -1, *blocks.shape[1:]).sum(axis=1)
        power = both_hands(weight * (batch.vis - fitted.residual) ** 2, antennas)
        return blocks.reshape(-1, *blocks.shape[2:])[: len(batch.vis)], (power.sum((0, 2)) + power.sum((0, 3)))


def hand_matrices(matrices: Matrices, antennas: int) -> Float[Array, "time channel hand antenna antenna"]:
    """Stokes I, or the parallel hands."""
    if matrices.shape[-1] == antennas:
        return matrices
    return jnp.concatenate([matrices[..., :antennas, :antennas], matrices[..., antennas:, antennas:]], axis=2)


def both_hands(matrices: Matrices, antennas: int) -> Float[Array, "time channel antenna antenna"]:
    """The sum of `hand_matrices`."""
    return sum(jnp.unstack(hand_matrices(matrices, antennas), axis=2))  # type: ignore[return-value]


def as_complex(matrices: Array) -> Complex[Array, "..."]:
    """V from Z."""
    mirror = matrices.swapaxes(-1, -2)
    return jax.lax.complex(matrices + mirror, matrices - mirror) / 2


def _regained(model: Matrices, fields: Fields) -> Matrices:
    """The first-order change of `model` under a small change of the feeds' gains in one direction."""
    real, imag = (part.reshape(model.shape[:-1]) for part in fields[:2])
    turned = (imag[..., None] - imag[..., None, :]) * model.swapaxes(-1, -2)
    return (real[..., None] + real[..., None, :]) * model + turned


def _loop(count: Array, body: Callable[[Array, Any], Any], start: Any) -> Any:
    return jax.lax.fori_loop(jnp.int32(0), count, body, start)


def _even_parts(count: int, most: int) -> int:
    """The length of the fewest equal parts, of at most `most`, that cover `count`."""
    return -(-count // -(-count // most))


def _in_order(visited: Array, shape: tuple[int, ...]) -> Array:
    """The stops of a whole tour as (time, channel, ...)."""
    length, width = visited.shape[1:3]
    grid = visited.reshape(-(-shape[0] // length), -(-shape[1] // width), length, width, *shape[2:]).swapaxes(1, 2)
    return grid.reshape(len(grid) * length, -1, *shape[2:])[: shape[0], : shape[1]]
