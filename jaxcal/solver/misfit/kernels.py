"""The fast solver's work on one batch of times. Each class is a `Cluster.sweep` kernel.

The misfit is ½ Σ weight · (Z − model)² over real matrices Z, which is Σ weight · |V − model|² over baselines. Its
derivatives are JAX's, taken one chunk of sources at a time, so that the number of chunks is not compiled in.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcal.model.diffuse import through_gains, unit_sources
from jaxcal.model.equation import Fields, radiate
from jaxcal.model.skies.block import Matrices, baselines, by_source, envelope, hold_each
from jaxcal.runtime.arithmetic import einsum
from jaxcal.solver.data.arrays import Batch, Fitted, Tables, Unknowns, both_hands
from jaxcal.solver.misfit.tiles import BatchTile, LocalGains, Model, View, in_order, over_chunks


@dataclass(frozen=True)
class Evaluate(Model):
    """The residual, the misfit and its gradient.

    The last shared value counts each block's chunks that the gradient is for: in its first row for the gains and the
    sources, and in its second for the sources alone, with the sizes that points could have.
    """

    __name__ = "evaluate"

    def __call__(self, batch: Batch, weight: Matrices, shared: tuple[Tables, Unknowns, Array]) -> tuple[Fitted, Any]:
        tables, point, wanted = shared
        tiles = self.tiles(batch)
        gains, to_unknowns = jax.vjp(lambda *own: self.gains(batch, tiles, tables, *own), *point[:2])

        def visit(to_sky: Any, place: tuple[BatchTile, LocalGains]) -> tuple[Any, Any]:
            (tile, gains), view = place, View(self, batch, place[0], tables)
            vis = tile.take(batch.vis)
            parts = jnp.zeros((2, *vis.shape), vis.dtype)
            for block, count in enumerate(tables.counts):

                def add(index: Array, parts: Array, block: int = block) -> Array:
                    part = jnp.minimum(index, 1)
                    model = view.chunk(block, index, False)(gains, point.sky[block][index])
                    return jax.lax.dynamic_update_index_in_dim(parts, parts[part] + model, part, 0)

                parts = over_chunks(count, add, parts)
            residual, to_gains = vis - parts[0] - parts[1], jax.tree.map(jnp.zeros_like, gains)
            if batch.shares is not None:
                image, of_image = jax.vjp(view.image(batch.shares), gains)
                residual -= image
            weighted = tile.weights(weight) * residual
            start = to_gains if batch.shares is None else of_image(-weighted)[0], to_sky
            sized = tuple(block.sized for block in self.equation.blocks)
            to_gains, to_sky = view.pull_back(gains, point.sky, start, -weighted, wanted[0], sized, True)
            unsized = [None if own else count for own, count in zip(sized, wanted[1], strict=True)]
            _, to_sky = view.pull_back(gains, point.sky, ((), to_sky), -weighted, unsized, (True,) * len(sized), False)
            return to_sky, (Fitted(residual, parts[1]), (weighted * residual).sum() / 2, to_gains)

        to_sky, (fitted, misfit, to_gains) = jax.lax.scan(
            visit, jax.tree.map(jnp.zeros_like, point.sky), (tiles, gains)
        )
        fitted = jax.tree.map(lambda part: in_order(part, batch.vis.shape), fitted)
        return fitted, (misfit.sum(), Unknowns._make((*to_unknowns(to_gains), to_sky)))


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
        tiles = self.tiles(batch)
        gains = self.gains(batch, tiles, tables, *point[:2])
        change, to_unknowns = jax.vjp(lambda *own: self.gains(batch, tiles, tables, *own), *step[:2])
        counts = jnp.minimum(tables.counts, 1) if self.joint else tables.counts
        resolving = tuple(block.sized for block in self.equation.blocks)

        def visit(to_sky: Any, place: tuple[BatchTile, LocalGains, LocalGains]) -> tuple[Any, LocalGains]:
            (tile, gains, change), view = place, View(self, batch, place[0], tables)
            weights = tile.weights(weight)
            moved, to_gains = jnp.zeros_like(weights), jax.tree.map(jnp.zeros_like, gains)
            if self.joint:
                rest = tile.take(fitted.rest)
                moved, of_rest = jax.vjp(lambda own: _regained(rest, view.fields(own, tables.rest[:, None])), change)
            if batch.shares is not None:
                of_change = jax.linearize(view.image(batch.shares), gains)[1]
                moved += of_change(change)
            for block, count in enumerate(counts):

                def add(index: Array, moved: Array, block: int = block) -> Array:
                    chunk, values = view.chunk(block, index, resolving[block], self.joint), point.sky[block][index]
                    if self.joint:
                        return moved + jax.jvp(chunk, (gains, values), (change, step.sky[block][index]))[1]
                    return moved + jax.jvp(lambda own: chunk(gains, own), (values,), (step.sky[block][index],))[1]

                moved = over_chunks(count, add, moved)
            if self.joint:
                (to_gains,) = of_rest(weights * moved)
            if batch.shares is not None:
                to_gains = jax.tree.map(jnp.add, to_gains, *jax.linear_transpose(of_change, change)(weights * moved))
            start = to_gains, to_sky
            return view.pull_back(gains, point.sky, start, weights * moved, counts, resolving, self.joint)[::-1]

        to_sky, to_gains = jax.lax.scan(visit, jax.tree.map(jnp.zeros_like, step.sky), (tiles, gains, change))
        return None, Unknowns._make((*to_unknowns(to_gains), to_sky))


@dataclass(frozen=True)
class Curvature(Model):
    """Each antenna's own block of the Gauss-Newton matrix, for its log gain.

    It keeps the block of each time, over the directions of the first chunks' sources, the image's nodes and the
    rest. It sums the model's weighted power, for each channel and ordered pair of antennas.
    """

    __name__ = "curvature"

    def __call__(
        self, batch: Batch, weight: Matrices, fitted: Fitted, shared: tuple[Tables, Unknowns]
    ) -> tuple[Float[Array, "time antenna direction direction"], Float[Array, "channel antenna antenna"]]:
        tables, point = shared
        tiles, antennas = self.tiles(batch), batch.orientation.shape[1]

        def visit(place: tuple[BatchTile, LocalGains]) -> Array:
            (tile, gains), view = place, View(self, batch, place[0], tables)
            root = jnp.sqrt(both_hands(tile.weights(weight), antennas))[:, :, :, None]
            rest = tile.take(fitted.rest)[:, :, :1]
            if batch.shares is not None:
                nodes = unit_sources(self.equation, view.geometry, view.towards_nodes(gains))
                items = by_source(nodes.left), by_source(nodes.right), jax.vmap(tile.take)(batch.shares)
                of_stokes_i = jax.tree.map(lambda part: part[:: 4 if self.equation.feeds == 4 else 1], items)
                of_nodes = jax.lax.map(lambda item: through_gains(*item)[:, :, 0], of_stokes_i)
                rest = jnp.concatenate([jnp.moveaxis(of_nodes, 0, 2), rest], axis=2)
            rest = rest[..., :antennas, :antennas]
            anchors = jax.tree.map(lambda *parts: jnp.concatenate([own[0] for own in parts], axis=-1), *tables.anchors)
            values = jnp.concatenate([own[0] for own in point.sky], axis=-1)
            chunk = radiate(self.equation, view.geometry, anchors.lmn, values, view.towards(gains, anchors))
            # From here on the axes are (time, channel, antenna, direction, other antenna).
            left, right = ([part[:, :, 0, :, :antennas] for part in side] for side in chunk[:2])
            u, v = baselines(chunk)[..., :antennas, None, :antennas]
            scale = root * envelope(chunk.size[:, None, None, None, :, None], u, v)
            products = []
            for own, other, last in ((left, right, rest), (right, left, rest.swapaxes(-1, -2))):
                turned, held = hold_each(tuple(part.swapaxes(2, 3) for part in own)), hold_each(tuple(other))
                each = scale * sum(a[..., None] * b[:, :, None] for a, b in zip(turned, held, strict=True))
                (others,) = hold_each((root * last.swapaxes(2, 3),))
                pairs = (each, each), (each, others), (others, others)
                products.append([einsum("tcakb,tcalb->tcakl", *pair) for pair in pairs])
            among, cross, alone = (
                reduce(jnp.add, jnp.unstack(first + second, axis=1)) for first, second in zip(*products, strict=True)
            )
            return jnp.block([[among, cross], [cross.swapaxes(-1, -2), alone]])

        blocks = jax.lax.map(visit, (tiles, self.gains(batch, tiles, tables, *point[:2])))
        length = tiles.time.shape[1]
        blocks = blocks.reshape(-(-len(batch.vis) // length), -1, *blocks.shape[1:]).sum(axis=1)
        power = both_hands(weight * (batch.vis - fitted.residual) ** 2, antennas)
        return blocks.reshape(-1, *blocks.shape[2:])[: len(batch.vis)], power.sum(axis=0)


def _regained(model: Matrices, fields: Fields) -> Matrices:
    """The first-order change of `model` under a small change of the feeds' gains in one direction."""
    real, imag = (part.reshape(model.shape[:-1]) for part in fields[:2])
    turned = (imag[..., None] - imag[..., None, :]) * model.swapaxes(-1, -2)
    return (real[..., None] + real[..., None, :]) * model + turned
