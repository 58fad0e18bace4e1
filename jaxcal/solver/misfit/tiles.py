"""The forward model on one tile, which is a few slots of a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcal.model.diffuse import correlate_image
from jaxcal.model.equation import Equation, Fields, Geometry, as_fields, correlate
from jaxcal.model.skies.block import Matrices, hold_each
from jaxcal.model.skies.components import POSITION
from jaxcal.runtime.arithmetic import einsum
from jaxcal.runtime.programs import Effort
from jaxcal.solver.data.arrays import Anchors, Batch, BatchGains, Samples, Tables, Tiles
from jaxcal.solver.misfit.beams import When
from jaxcal.solver.misfit.slopes import change_with_position, moved
from jaxcal.units import SPEED_OF_LIGHT


class TileGains(NamedTuple):
    """The gains of one tile: the coefficient of each shape in each of the `Fields`, and a user's parameters."""

    screens: tuple[Float[Array, "shape sample feed antenna"], ...]
    custom: Float[Array, "sample antenna parameter"]


@dataclass(frozen=True)
class Model:
    """All that selects a compiled kernel, besides the shapes of its arrays.

    Attributes:
        custom: A user's screen function, and the number of its parameters.
    """

    equation: Equation
    custom: tuple[Callable[..., Array], int] | None
    effort = Effort.LEAST

    @property
    def signature(self) -> str | None:
        return None if self.custom else repr(self)

    def over_tiles(
        self, batch: Batch, tiles: Tiles, tables: Tables, visit: Callable[["View", Any], Any], total: Any
    ) -> Any:
        """`total = visit(view, total)` for each tile in turn."""
        return repeat(tiles.count, lambda index, total: visit(View(self, batch, tiles, index, tables), total), total)


class View:
    """The forward model on one tile. It is given each sample as a time of its own, with one channel."""

    def __init__(self, model: Model, batch: Batch, tiles: Tiles, index: Array, tables: Tables) -> None:
        self.model = model
        self.tables = tables
        self._slot, self._time, channel, self._repeats = (part[index] for part in tiles[:4])
        self._start = index * len(channel)
        self._profiles = _rows(tables.profiles, channel)
        waves = _rows(tables.waves, channel)[:, None]
        self.when = When(self.at_times(batch.time), self.at_times(batch.interval), channel[:, None], waves)
        misclosure = None
        if batch.misclosure is not None:
            misclosure = self.at_times(batch.misclosure).swapaxes(0, 1)[:, :, None] * waves[None, :, :, None, None]
        uvw = jnp.moveaxis(self.take(batch.uvw), (2, 3), (0, 1))
        log_frequency = _rows(tables.log_frequency, channel)[:, None]
        averaging = tables.averaging and tables.averaging.at(self.when.time[:, None], self.when.channel)
        orientation = self.at_times(batch.orientation)
        self.geometry = Geometry(uvw, misclosure, log_frequency, orientation, tables.cell, averaging)

    def take(self, by_slot: Array) -> Array:
        """The tile's part of one of a batch's arrays."""
        return _rows(by_slot, self._slot)[:, None]

    def at_times(self, by_time: Array) -> Array:
        """Each sample's row of an array that has one for each of the batch's times."""
        return _rows(by_time, self._time)

    def add_at_times(self, by_time: Array, values: Array) -> Array:
        """The transpose of `at_times`, added to `by_time`."""
        return by_time.at[self._time].add(values, mode="promise_in_bounds")

    def read(self, visited: Samples) -> Matrices:
        """From an array that is in the order of the tiles. That is the order of the slots, unless they are thinned."""
        return jax.lax.dynamic_slice_in_dim(visited, self._start, len(self._slot))[:, None]

    def write(self, visited: Samples, values: Matrices) -> Samples:
        """The inverse of `read`."""
        return jax.lax.dynamic_update_slice_in_dim(visited, values[:, 0], self._start, 0)

    def weights(self, weight: Samples) -> Matrices:
        return self.take(weight) * self._repeats.astype(weight.dtype)[:, None, None, None, None]

    def gains(self, batch_gains: BatchGains) -> TileGains:
        return self._combined(self._own(batch_gains))

    def add_gradient(self, total: BatchGains, gradient: TileGains) -> BatchGains:
        """The transpose of `gains`, added to `total`."""
        (own,) = jax.linear_transpose(self._combined, jax.eval_shape(self._own, total))(gradient)
        bandpass = total.bandpass.at[self._slot].add(own.bandpass, mode="promise_in_bounds")
        return BatchGains(self.add_at_times(total.by_time, own.by_time), bandpass)

    def _own(self, gains: BatchGains) -> BatchGains:
        return BatchGains(self.at_times(gains.by_time), _rows(gains.bandpass, self._slot))

    def _combined(self, own: BatchGains) -> TileGains:
        """Each sample's channel is known, so the profiles and the bandpass add up to one screen for each field."""
        samples, _, antennas = own.by_time.shape
        constant = self.tables.constant
        rows = self._profiles.shape[-1] * len(constant)
        screens = own.by_time[:, :rows].reshape(samples, -1, len(constant), antennas)
        profiles = self._profiles.reshape(samples, -1, self._profiles.shape[-1])
        screens = jnp.matmul(profiles, screens.reshape(samples, profiles.shape[2], -1), precision="highest")
        screens = jnp.moveaxis(screens.reshape(*own.bandpass.shape[:3], len(constant), antennas), 3, 0)
        screens += constant[:, None, None, None, None] * own.bandpass[None]
        return TileGains(as_fields(screens), own.by_time[:, rows:].mT)

    def fields(self, gains: TileGains, shapes: Array) -> Fields:
        """Of the built-in terms, towards the sources that have these `shapes`."""
        shape = -1, *gains.screens[0].shape[1:]  # XLA transposes a product of plain matrices without copying them
        products = tuple(einsum("hk,hn->kn", shapes, part.reshape(len(part), -1)) for part in gains.screens)
        return hold_each(tuple(jnp.moveaxis(own.reshape(shape), 0, 2)[:, None] for own in hold_each(products)))

    def towards(self, gains: TileGains, anchors: Anchors) -> Fields:
        fields = self.fields(gains, anchors.shapes)
        if self.tables.beam is not None:
            fields = self.tables.beam.added(fields, anchors, self.when)
        if anchors.variations is not None:
            by_time, by_channel = anchors.variations
            logs = by_time[self.when.interval][:, None] + by_channel[self.when.channel]
            fields = fields[0] + logs[:, :, None, :, None], *fields[1:]
        if self.model.custom is not None:
            real, imag = self._custom(gains, anchors.position.T)
            fields = fields[0] + real[:, :, None], fields[1] + imag[:, :, None], *fields[2:]
        return fields

    def _custom(self, gains: TileGains, position: Array) -> Float[Array, "2 time channel source antenna"]:
        assert self.model.custom is not None
        function = self.model.custom[0]

        def one(parameters: Array, waves: Array, position: Array) -> Array:
            gain = jnp.broadcast_to(function(parameters, position, waves * SPEED_OF_LIGHT), (len(waves), len(position)))
            return jnp.stack([jnp.log(jnp.abs(gain)), jnp.angle(gain)]).astype(waves.dtype)

        logs = partial(jax.vmap(jax.vmap(one, (0, None, None), -1), (0, 0, None), 1), gains.custom, self.when.waves)
        return logs(jax.lax.stop_gradient(position)) + change_with_position(logs, position)

    def chunk(
        self, block: int, index: Array, resolving: bool, regained: bool
    ) -> Callable[[TileGains, Array], Matrices]:
        """One chunk's visibilities, as a function of the gains and of its sources' values.

        If `regained`, the derivative in a position includes the change of the gains towards the source. That is about
        a thousandth of it, and nearly free only where the gains are differentiated too.
        """
        anchors = jax.tree.map(lambda part: part[index], self.tables.anchors[block])
        equation = self.model.equation
        return lambda gains, values: correlate(
            equation,
            equation.blocks[block],
            self.geometry,
            anchors.lmn,
            values,
            self.towards(gains, moved(anchors, values[POSITION]) if regained else anchors),
            resolving,
        )

    def image(self, shares: Float[Array, "share slot antenna antenna"] | None) -> Callable[[TileGains], Matrices]:
        """The image's visibilities, as a function of the gains. `shares` are the whole batch's."""
        assert shares is not None
        own = jax.vmap(self.take)(shares)
        equation = self.model.equation
        return lambda gains: correlate_image(equation, self.geometry, own, self.towards_nodes(gains))

    def towards_nodes(self, gains: TileGains) -> Fields:
        assert self.tables.nodes is not None
        return self.towards(gains, self.tables.nodes)

    def change_of_rest(self, rest: Samples, change: TileGains) -> Matrices:
        """The first-order change of `Fitted.rest`, which is taken to have the gains of its sources' mean direction."""
        model = self.take(rest)
        real, imag = (part.reshape(model.shape[:-1]) for part in self.fields(change, self.tables.rest[:, None])[:2])
        turned = (imag[..., None] - imag[..., None, :]) * model.swapaxes(-1, -2)
        return (real[..., None] + real[..., None, :]) * model + turned


def repeat(count: Array, body: Callable[[Array, Any], Any], start: Any) -> Any:
    """A loop whose length is not compiled in."""
    return jax.lax.fori_loop(jnp.int32(0), count, body, start)


def _rows(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
