"""The default solver's work on one batch of times. Each class is a `Cluster.sweep` kernel.

The misfit is ½ Σ weight · (Z − model)² over real matrices Z, which is Σ weight · |V − model|² over baselines. Its
derivatives are JAX's, taken one chunk of sources at a time, so that the number of chunks is not compiled in.

With J for the model's Jacobian and W for the weights, the gradient is −JᵀW · residual, and the Gauss-Newton matrix is
JᵀWJ. So `Evaluate` and `Multiply` are made of three programs: the model, J and JᵀW. An image has three of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxcal.model.diffuse import through_gains, unit_sources
from jaxcal.model.equation import radiate
from jaxcal.model.skies import smeared
from jaxcal.model.skies.block import baselines, by_source, envelope, hold_each
from jaxcal.runtime.arithmetic import einsum
from jaxcal.runtime.cluster import Stages
from jaxcal.runtime.programs import Effort
from jaxcal.solver.data.arrays import Batch, BatchGains, Fitted, Host, Samples, SkyChunks, Tables, Tiles, both_hands
from jaxcal.solver.misfit.tiles import Model, TileGains, View, repeat


class Moving(NamedTuple):
    """The part of the sky that a Jacobian is of.

    Attributes:
        chunks: How many of each block's, from the brightest.
        rest: 1 if the sources beyond each block's first chunk take part as one, through their gains; else 0.
    """

    chunks: Int[Host, " block"]
    rest: Int[Host, ""]


@dataclass(frozen=True)
class Evaluate(Model, Stages):
    """It keeps the `Fitted`, and sums the misfit. Minus the gradient comes in parts, to be added up.

    The last shared value counts each block's chunks that the gradient is for: in its first row for the gains and the
    sources, and in its second for the sources alone, with the sizes that points could have.

    Attributes:
        of_gains: Whether to collect the gains' gradient.
    """

    of_gains: bool
    __name__ = "evaluate"

    def __call__(
        self, run: Any, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples,
        shared: tuple[Tables, SkyChunks, np.ndarray],
    ) -> tuple[tuple[Fitted, list[BatchGains]], tuple[Array, list[SkyChunks]]]:  # fmt: skip
        tables, sky, wanted = shared
        model = (self.equation, self.custom)
        of_sources, of_image = _for_each_layer(tables)
        plain = (batch._replace(shares=None), tiles, gains, weight)
        imaged = (batch, tiles, gains, weight)
        fitted, misfit = run(Predict(*model), *plain, shared=(of_sources, sky))
        to_gains = []
        to_sky = []
        if batch.shares is not None:
            residual, misfit = run(PredictImage(*model), *imaged, fitted.residual, shared=of_image)
            fitted = fitted._replace(residual=residual)
            if self.of_gains:
                to_gains.append(run(PullImage(*model), *imaged, residual, shared=of_image)[0])
        if wanted[0].any():
            moving = Moving(wanted[0], np.int32(0))
            own, of_sky = run(Pull(*model), *plain, fitted.rest, fitted.residual, shared=(of_sources, sky, moving))
            to_gains += [own] * self.of_gains
            to_sky.append(of_sky)
        if wanted[1].any():
            to_sky.append(run(PullSizes(*model), *plain, fitted.residual, shared=(of_sources, sky, wanted[1]))[1])
        return (fitted, to_gains), (misfit, to_sky)


@dataclass(frozen=True)
class Slope(Model, Stages):
    """It sums minus the gradient in some sources, for a residual that is given."""

    __name__ = "slope"

    def __call__(
        self, run: Any, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, fitted: Fitted,
        shared: tuple[Tables, SkyChunks, Moving],
    ) -> tuple[None, SkyChunks]:  # fmt: skip
        pull = Pull(self.equation, self.custom)
        return None, run(pull, batch, tiles, gains, weight, fitted.rest, fitted.residual, shared=shared)[1]


@dataclass(frozen=True)
class Multiply(Model, Stages):
    """The Gauss-Newton matrix times a step. It collects the gains' part of that, in parts, and sums the sources'.

    The step is `change` for the gains, and the third shared value for the sources.
    """

    __name__ = "multiply"

    def __call__(
        self, run: Any, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, fitted: Fitted,
        change: BatchGains, shared: tuple[Tables, SkyChunks, SkyChunks, Moving],
    ) -> tuple[tuple[None, list[BatchGains]], SkyChunks]:  # fmt: skip
        tables, sky, step, moving = shared
        model = (self.equation, self.custom)
        of_sources, of_image = _for_each_layer(tables)
        plain = (batch._replace(shares=None), tiles, gains)
        imaged = (batch, tiles, gains)
        moved = run(Push(*model), *plain, fitted.rest, change, shared=(of_sources, sky, step, moving))[0]
        to_gains = []
        if batch.shares is not None:
            moved = run(PushImage(*model), *imaged, moved, change, shared=of_image)[0]
            to_gains.append(run(PullImage(*model), *imaged, weight, moved, shared=of_image)[0])
        own, to_sky = run(Pull(*model), *plain, weight, fitted.rest, moved, shared=(of_sources, sky, moving))
        return (None, [own, *to_gains]), to_sky


def _for_each_layer(tables: Tables) -> tuple[Tables, Tables]:
    """For the sources' programs and for the image's, so that neither is compiled anew when only the other grows."""
    return tables._replace(nodes=None), tables._replace(anchors=(), averaging=None)


@dataclass(frozen=True)
class Predict(Model):
    """The data less the sources, and the misfit of that."""

    __name__ = "predict"
    effort = Effort.LOW  # with less, its fringes take half of its time

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, shared: tuple[Tables, SkyChunks]
    ) -> tuple[Fitted, Array]:
        tables, sky = shared

        def visit(view: View, total: tuple[Fitted, Array]) -> tuple[Fitted, Array]:
            own = view.gains(gains)
            vis = view.take(batch.vis)
            parts = jnp.zeros((2, *vis.shape), vis.dtype)  # of the first chunks, and of the rest
            for block, count in enumerate(tables.counts):

                def add(index: Array, parts: Array, block: int = block) -> Array:
                    part = jnp.minimum(index, 1)
                    model = view.chunk(block, index, False, False)(own, sky[block][index])
                    return jax.lax.dynamic_update_index_in_dim(parts, parts[part] + model, part, 0)

                parts = repeat(count, add, parts)
            fitted, misfit = total
            residual = vis - parts[0] - parts[1]
            fitted = Fitted(view.write(fitted.residual, residual), view.write(fitted.rest, parts[1]))
            return fitted, misfit + (view.weights(weight) * residual**2).sum() / 2

        zero = jnp.zeros_like(batch.vis)
        return self.over_tiles(batch, tiles, tables, visit, (Fitted(zero, zero), jnp.zeros((), zero.dtype)))


@dataclass(frozen=True)
class Push(Model):
    """J times a step, for the sources: the change of their visibilities, in the order of the tiles."""

    __name__ = "push"
    effort = Effort.LOW  # with less, its sums take over twice as long

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, rest: Samples, change: BatchGains,
        shared: tuple[Tables, SkyChunks, SkyChunks, Moving],
    ) -> tuple[Samples, None]:  # fmt: skip
        tables, sky, step, moving = shared

        def visit(view: View, visited: Samples) -> Samples:
            own = view.gains(gains)
            own_change = view.gains(change)
            moved = moving.rest.astype(rest.dtype) * view.change_of_rest(rest, own_change)
            for block, (kind, count) in enumerate(zip(self.equation.blocks, moving.chunks, strict=True)):

                def add(index: Array, moved: Array, block: int = block, sized: bool = kind.sized) -> Array:
                    chunk = view.chunk(block, index, sized, True)
                    return moved + jax.jvp(chunk, (own, sky[block][index]), (own_change, step[block][index]))[1]

                moved = repeat(count, add, moved)
            return view.write(visited, moved)

        return self.over_tiles(batch, tiles, tables, visit, jnp.zeros_like(rest)), None


@dataclass(frozen=True)
class Pull(Model):
    """JᵀW times `visited`, which is in the order of the tiles, for the sources and their gains."""

    __name__ = "pull"
    effort = Effort.LOW  # it takes the most time of all

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, rest: Samples, visited: Samples,
        shared: tuple[Tables, SkyChunks, Moving],
    ) -> tuple[BatchGains, SkyChunks]:  # fmt: skip
        tables, sky, moving = shared

        def visit(view: View, total: tuple[BatchGains, SkyChunks]) -> tuple[BatchGains, SkyChunks]:
            own = view.gains(gains)
            weighted = view.weights(weight) * view.read(visited)
            to_sky = list(total[1])
            of_rest = jax.linear_transpose(lambda change: view.change_of_rest(rest, change), own)
            (to_gains,) = of_rest(moving.rest.astype(rest.dtype) * weighted)
            for block, (kind, count) in enumerate(zip(self.equation.blocks, moving.chunks, strict=True)):

                def add(
                    index: Array, sums: Any, block: int = block, sized: bool = kind.sized
                ) -> tuple[TileGains, Array]:
                    of_gains, of_values = jax.vjp(view.chunk(block, index, sized, True), own, sky[block][index])[1](
                        weighted
                    )
                    return jax.tree.map(jnp.add, sums[0], of_gains), sums[1].at[index].add(of_values)

                to_gains, to_sky[block] = repeat(count, add, (to_gains, to_sky[block]))
            return view.add_gradient(total[0], to_gains), tuple(to_sky)

        return self.over_tiles(batch, tiles, tables, visit, jax.tree.map(jnp.zeros_like, (gains, sky)))


@dataclass(frozen=True)
class PullSizes(Model):
    """As `Pull`, for the blocks whose sources have no size, with the size that they could have. The gains stay."""

    __name__ = "pull_sizes"

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, visited: Samples,
        shared: tuple[Tables, SkyChunks, Array],
    ) -> tuple[None, SkyChunks]:  # fmt: skip
        tables, sky, chunks = shared

        def visit(view: View, total: SkyChunks) -> SkyChunks:
            own = view.gains(gains)
            weighted = view.weights(weight) * view.read(visited)
            to_sky = list(total)
            for block in (block for block, kind in enumerate(self.equation.blocks) if not kind.sized):

                def add(index: Array, sums: Array, block: int = block) -> Array:
                    chunk = view.chunk(block, index, True, False)
                    return sums.at[index].add(
                        *jax.vjp(lambda values: chunk(own, values), sky[block][index])[1](weighted)
                    )

                to_sky[block] = repeat(chunks[block], add, to_sky[block])
            return tuple(to_sky)

        return None, self.over_tiles(batch, tiles, tables, visit, jax.tree.map(jnp.zeros_like, sky))


@dataclass(frozen=True)
class PredictImage(Model):
    """What the sources leave, less the image, and the misfit of that."""

    __name__ = "predict_image"

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, left: Samples, tables: Tables
    ) -> tuple[Samples, Array]:
        def visit(view: View, total: tuple[Samples, Array]) -> tuple[Samples, Array]:
            residual = view.read(left) - view.image(batch.shares)(view.gains(gains))
            return view.write(total[0], residual), total[1] + (view.weights(weight) * residual**2).sum() / 2

        return self.over_tiles(batch, tiles, tables, visit, (jnp.zeros_like(left), jnp.zeros((), left.dtype)))


@dataclass(frozen=True)
class PushImage(Model):
    """What `Push` gave, plus the change of the image's visibilities."""

    __name__ = "push_image"

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, of_sources: Samples, change: BatchGains, tables: Tables
    ) -> tuple[Samples, None]:
        def visit(view: View, visited: Samples) -> Samples:
            moved = jax.jvp(view.image(batch.shares), (view.gains(gains),), (view.gains(change),))[1]
            return view.write(visited, view.read(of_sources) + moved)

        return self.over_tiles(batch, tiles, tables, visit, jnp.zeros_like(of_sources)), None


@dataclass(frozen=True)
class PullImage(Model):
    """As `Pull`, for the image's gains."""

    __name__ = "pull_image"

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, visited: Samples, tables: Tables
    ) -> tuple[BatchGains, None]:
        def visit(view: View, total: BatchGains) -> BatchGains:
            of_image = jax.vjp(view.image(batch.shares), view.gains(gains))[1]
            return view.add_gradient(total, *of_image(view.weights(weight) * view.read(visited)))

        return self.over_tiles(batch, tiles, tables, visit, jax.tree.map(jnp.zeros_like, gains)), None


@dataclass(frozen=True)
class Curvature(Model):
    """Each antenna's own block of the Gauss-Newton matrix, for its log gain.

    It collects the block of each time, over the directions of the first chunks' sources, the image's nodes and the
    rest; and the model's weighted power, for each slot and ordered pair of antennas.
    """

    __name__ = "curvature"

    def __call__(
        self, batch: Batch, tiles: Tiles, batch_gains: BatchGains, weight: Samples, fitted: Fitted,
        shared: tuple[Tables, SkyChunks],
    ) -> tuple[tuple[None, tuple[Array, Array]], None]:  # fmt: skip
        tables, sky = shared
        times, antennas = batch.orientation.shape[:2]

        def visit(view: View, blocks: Array) -> Array:
            gains = view.gains(batch_gains)
            root = jnp.sqrt(both_hands(view.weights(weight), antennas))[:, :, :, None]
            rest = view.take(fitted.rest)[:, :, :1]
            if batch.shares is not None:
                nodes = unit_sources(self.equation, view.geometry, view.towards_nodes(gains))
                items = by_source(nodes.left), by_source(nodes.right), jax.vmap(view.take)(batch.shares)
                of_stokes_i = jax.tree.map(lambda part: part[:: 4 if self.equation.feeds == 4 else 1], items)
                of_nodes = jax.lax.map(lambda item: through_gains(*item)[:, :, 0], of_stokes_i)
                rest = jnp.concatenate([jnp.moveaxis(of_nodes, 0, 2), rest], axis=2)
            rest = rest[..., :antennas, :antennas]
            anchors = jax.tree.map(lambda *parts: jnp.concatenate([own[0] for own in parts], axis=-1), *tables.anchors)
            values = jnp.concatenate([own[0] for own in sky], axis=-1)
            chunk = radiate(self.equation, view.geometry, anchors.lmn, values, view.towards(gains, anchors))
            # From here on the axes are (time, channel, antenna, direction, other antenna).
            left, right = ([part[:, :, 0, :, :antennas] for part in side] for side in chunk[:2])
            u, v = baselines(chunk)[..., :antennas, None, :antennas]
            scale = root * envelope(chunk.size[:, None, None, None, :, None], u, v)
            if chunk.averaging is not None:
                scale *= jnp.moveaxis(smeared.on_rows(chunk)[..., :antennas, :antennas], 0, 3)
            products = []
            for own, other, last in ((left, right, rest), (right, left, rest.swapaxes(-1, -2))):
                turned = hold_each(tuple(part.swapaxes(2, 3) for part in own))
                held = hold_each(tuple(other))
                each = scale * sum(a[..., None] * b[:, :, None] for a, b in zip(turned, held, strict=True))
                (others,) = hold_each((root * last.swapaxes(2, 3),))
                pairs = (each, each), (each, others), (others, others)
                products.append([einsum("tcakb,tcalb->tcakl", *pair) for pair in pairs])
            among, cross, alone = ((first + second)[:, 0] for first, second in zip(*products, strict=True))
            return view.add_at_times(blocks, jnp.block([[among, cross], [cross.mT, alone]]))

        nodes = 0 if tables.nodes is None else tables.nodes.shapes.shape[1]
        directions = sum(block.width for block in self.equation.blocks) + nodes + 1
        zero = jnp.zeros((times, antennas, directions, directions), weight.dtype)
        power = both_hands(weight * (batch.vis - fitted.residual) ** 2, antennas)
        return (None, (self.over_tiles(batch, tiles, tables, visit, zero), power)), None
