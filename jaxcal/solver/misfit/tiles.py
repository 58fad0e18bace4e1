"""A batch cut into tiles, each a few times and channels that suit the `Machine`, and the model on one tile."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcal.model.diffuse import Shares, correlate_image
from jaxcal.model.equation import Equation, Fields, Geometry, as_fields, correlate
from jaxcal.model.skies.block import Matrices
from jaxcal.model.skies.components import POSITION
from jaxcal.runtime.arithmetic import einsum
from jaxcal.solver.data.arrays import Anchors, Batch, Tables
from jaxcal.solver.misfit.beams import When
from jaxcal.solver.misfit.slopes import change_with_position, moved
from jaxcal.units import SPEED_OF_LIGHT

_ORDERS = 32  # runs of times, and of channels, after which the order repeats


class LocalGains(NamedTuple):
    """The gains' coefficients at some times and channels."""

    screens: Float[Array, "time profile shape antenna"]
    bandpass: tuple[Float[Array, "time channel feed antenna"], ...]
    custom: Float[Array, "time antenna parameter"]


class BatchTile(NamedTuple):
    """Some of a batch's times, with some channels of each. `share` is 0 for padding, and above 1 when thinned."""

    time: Int[Array, " time"]
    channel: Int[Array, "time channel"]
    share: Float[Array, "time channel"]

    def take(self, values: Array) -> Array:
        return values.at[self.time[:, None], self.channel].get(mode="promise_in_bounds")

    def weights(self, weight: Float[Array, "_ _ group row row"]) -> Matrices:
        return self.take(weight) * self.share[:, :, None, None, None]


@dataclass(frozen=True)
class Model:
    """Attributes:
    strides: Only every so many times, and channels, are used; the choice of channels moves on with time.
    custom: A user's screen function, and the number of its parameters, which are the last modes.
    """

    equation: Equation
    tile_elements: int
    strides: tuple[int, int] = (1, 1)
    custom: tuple[Callable[..., Array], int] | None = None

    @property
    def signature(self) -> str | None:
        return None if self.custom else repr(self)

    def tiles(self, batch: Batch) -> BatchTile:
        """Every tile, along a leading axis."""
        (times, channels), (every_time, every_channel) = batch.vis.shape[:2], self.strides
        used_times, used_channels = -(-times // every_time), -(-channels // every_channel)
        slots = max(self.tile_elements // math.prod(batch.vis.shape[2:]), 1)
        width = _even_parts(used_channels, max(slots, 8))
        length = _even_parts(used_times, max(slots // width, 1))
        time, slot = (
            np.arange(-(-count // size) * size, dtype=np.int32).reshape(-1, size)
            for count, size in ((used_times, length), (used_channels, width))
        )
        time, slot = np.repeat(time, len(slot), 0) * every_time, np.tile(slot, (len(time), 1))[:, None]
        edges, kept = _bins(channels, used_channels), np.minimum(slot, used_channels - 1)
        first, size = edges[kept], np.diff(edges)[kept]
        # Each run of times sees every channel of a bin once. The order is random, so that no fringe can follow it.
        run, turn = jnp.divmod(batch.time[np.minimum(time, times - 1)][..., None] // every_time, size)
        starts = jnp.asarray(np.random.default_rng(0).integers(channels, size=(_ORDERS, _ORDERS), dtype=np.int32))
        channel = first + (turn + starts[run % _ORDERS, kept % _ORDERS]) % size
        share = jnp.asarray(((time < times)[..., None] & (slot < used_channels)) * every_time * size, batch.vis.dtype)
        return BatchTile(jnp.minimum(time, times - 1), channel, share)

    def gains(self, batch: Batch, tile: BatchTile, tables: Tables, by_time: Array, by_channel: Array) -> LocalGains:
        own, modes = by_time[batch.interval[tile.time]], len(tables.placing)
        return LocalGains(
            einsum("stam,mfh->stfha", own[..., :modes], tables.placing),
            as_fields(by_channel[tile.channel], 3),
            own[..., modes:],
        )


class View:
    """The forward model on one tile."""

    def __init__(self, model: Model, batch: Batch, tile: BatchTile, tables: Tables) -> None:
        self.model, self.tile, self.tables, self.interval = model, tile, tables, batch.interval[tile.time]
        self.time = batch.time[tile.time]
        self.profiles, self.waves, misclosure = (
            as_fields(tables.profiles[tile.channel]),
            tables.waves[tile.channel],
            None,
        )
        if batch.misclosure is not None:
            misclosure = batch.misclosure[tile.time].swapaxes(0, 1)[:, :, None] * self.waves[None, :, :, None, None]
        uvw = jnp.moveaxis(tile.take(batch.uvw), (2, 3), (0, 1))
        self.geometry = Geometry(
            uvw, misclosure, tables.log_frequency[tile.channel], batch.orientation[tile.time], tables.cell
        )

    def fields(self, gains: LocalGains, shapes: Array) -> Fields:
        # Broadcasting first makes the derivative in the shapes one batched product and one sum.
        shapes = jnp.broadcast_to(shapes, (*gains.screens.shape[:2], *shapes.shape))
        screens = einsum("tfha,tfhk->tfka", gains.screens, shapes)
        return tuple(
            einsum("tcgf,tfka->tcgka", profiles, screens) + bandpass[..., None, :]
            for profiles, bandpass in zip(self.profiles, gains.bandpass, strict=True)
        )

    def towards(self, gains: LocalGains, anchors: Anchors) -> Fields:
        fields = self.fields(gains, anchors.shapes)
        if self.tables.beam is not None:
            fields = self.tables.beam.added(
                fields, anchors, When(self.time, self.interval, self.tile.channel, self.waves)
            )
        if anchors.variations is not None:
            by_time, by_channel = anchors.variations
            logs = by_time[self.interval][:, None] + by_channel[self.tile.channel]
            fields = fields[0] + logs[:, :, None, :, None], *fields[1:]
        if self.tables.nights is not None:
            night_of, table = self.tables.nights
            real, imag = as_fields(table[night_of[self.interval][:, None], self.tile.channel][..., None, :])
            fields = fields[0] + real, fields[1] + imag, *fields[2:]
        if self.model.custom is not None:
            real, imag = self._custom(gains, anchors.position.T)
            fields = fields[0] + real[:, :, None], fields[1] + imag[:, :, None], *fields[2:]
        return fields

    def _custom(self, gains: LocalGains, position: Array) -> Float[Array, "2 time channel source antenna"]:
        assert self.model.custom is not None
        function = self.model.custom[0]

        def one(parameters: Array, waves: Array, position: Array) -> Array:
            gain = jnp.broadcast_to(function(parameters, position, waves * SPEED_OF_LIGHT), (len(waves), len(position)))
            return jnp.stack([jnp.log(jnp.abs(gain)), jnp.angle(gain)]).astype(waves.dtype)

        logs = partial(jax.vmap(jax.vmap(one, (0, None, None), -1), (0, 0, None), 1), gains.custom, self.waves)
        return logs(jax.lax.stop_gradient(position)) + change_with_position(logs, position)

    def chunk(
        self, block: int, index: Array | int, resolving: bool, regained: bool = False
    ) -> Callable[[LocalGains, Array], Matrices]:
        """One chunk's visibilities, as a function of the gains and of its sources' values.

        If `regained`, the derivative in a position includes the change of the gains towards the source. That is about
        a thousandth of it, and nearly free only where the gains are differentiated too.
        """
        anchors, equation = jax.tree.map(lambda part: part[index], self.tables.anchors[block]), self.model.equation
        return lambda gains, values: correlate(
            equation,
            equation.blocks[block],
            self.geometry,
            anchors.lmn,
            values,
            self.towards(gains, moved(anchors, values[POSITION]) if regained else anchors),
            resolving,
        )

    def image(self, shares: Shares) -> Callable[[LocalGains], Matrices]:
        """The image's visibilities, as a function of the gains. `shares` are the whole batch's."""
        own, equation = jax.vmap(self.tile.take)(shares), self.model.equation
        return lambda gains: correlate_image(equation, self.geometry, own, self.towards_nodes(gains))

    def towards_nodes(self, gains: LocalGains) -> Fields:
        assert self.tables.nodes is not None
        return self.towards(gains, self.tables.nodes)

    def pull_back(
        self,
        gains: LocalGains,
        sky: Any,
        total: Any,
        residual: Matrices,
        counts: Any,
        resolving: tuple[bool, ...],
        moves: bool,
    ) -> Any:
        """Add the adjoint of the Jacobian, applied to `residual`, to `total`: the gains' part and the sky's.

        A block whose count is None is left out of the program.
        """
        for block, count in enumerate(counts):

            def add(index: Array, total: Any, block: int = block) -> Any:
                chunk = self.chunk(block, index, resolving[block], moves)
                to_gains, to_values = jax.vjp(chunk, gains, sky[block][index])[1](residual)
                to_sky = (*total[1][:block], total[1][block].at[index].add(to_values), *total[1][block + 1 :])
                return jax.tree.map(jnp.add, total[0], to_gains) if moves else total[0], to_sky

            total = total if count is None else over_chunks(count, add, total)
        return total


def over_chunks(count: Array, body: Callable[[Array, Any], Any], start: Any) -> Any:
    return jax.lax.fori_loop(jnp.int32(0), count, body, start)


def _bins(channels: int, count: int) -> Int[np.ndarray, " edge"]:
    """Narrower towards the band's edges, as Chebyshev's nodes are, since smooth profiles change fastest there."""
    place = np.arange(count + 1)
    return (place + np.rint((channels - count) * (1 - np.cos(np.pi * place / count)) / 2)).astype(np.int32)


def _even_parts(count: int, most: int) -> int:
    """The length of the fewest equal parts, of at most `most`, that cover `count`."""
    return -(-count // -(-count // most))


def in_order(visited: Array, shape: tuple[int, ...]) -> Array:
    """All the tiles of a batch as (time, channel, ...)."""
    length, width = visited.shape[1:3]
    grid = visited.reshape(-(-shape[0] // length), -(-shape[1] // width), length, width, *shape[2:]).swapaxes(1, 2)
    return grid.reshape(len(grid) * length, -1, *shape[2:])[: shape[0], : shape[1]]
