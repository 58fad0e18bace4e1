"""Elliptical Gaussians: an envelope for each source and baseline, on a product of two antennas' factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcal.model.skies.block import (
    Chunk,
    Columns,
    Matrices,
    baselines,
    by_source,
    envelope,
    hold_each,
    outer,
    size_factors,
    with_size_columns,
)
from jaxcal.model.skies.components import Components
from jaxcal.model.skies.direct import sum_directly
from jaxcal.runtime.arithmetic import einsum

_NO_SIZE = 1e-30  # pixels²: single precision may round less to 0, which marks an empty place in a chunk


@dataclass(frozen=True)
class Gaussians:
    """A `Block`."""

    width: int = 16
    sized: bool = True

    def takes(self, sky: Components, resolution: float) -> np.ndarray:
        return sky.variance > _NO_SIZE

    def stored(self, sky: Components) -> list[Components]:
        return [sky]

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        if chunk.misclosure is not None:
            return sum_directly(chunk)
        left, right = map(by_source, with_size_columns(chunk) if resolving else (chunk.left, chunk.right))
        (u, v), size = hold_each(tuple(baselines(chunk))), jax.lax.stop_gradient(chunk.size).T
        if resolving:
            return _as_products(len(chunk.left), _stacked(left), _stacked(right), size, u, v)
        return _add_up(outer, [(left, right)], size, u, v)[0]


@dataclass(frozen=True)
class ExactGaussians(Gaussians):
    """With derivatives of every order in the size. Of those of `Gaussians`, only the first is right."""

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        if chunk.misclosure is not None:
            return sum_directly(chunk)
        size = jnp.where(chunk.size.any(axis=0, keepdims=True), chunk.size, _NO_SIZE)  # or it would count as empty
        return _exactly(chunk._replace(size=size))


def _stacked(columns: Columns) -> Array:
    """As `jnp.stack`, which a CPU does one number at a time."""
    stack = jnp.zeros((*columns[0].shape[:-1], len(columns), columns[0].shape[-1]), columns[0].dtype)
    for place, part in enumerate(columns):
        stack = jax.lax.dynamic_update_index_in_dim(stack, part, np.int32(place), stack.ndim - 2)
    return stack


def _add_up(product: Callable[[Any, Any], Array], pairs: list[Any], size: Array, u: Array, v: Array) -> list[Matrices]:
    """Σ envelope ∘ product(left, right) over the sources, for each pair of columns."""

    def add(totals: list[Matrices], source: tuple[list[Any], Array]) -> tuple[list[Matrices], None]:
        fall = envelope(source[1], u, v)[:, :, None]
        return [total + fall * product(*pair) for total, pair in zip(totals, source[0], strict=True)], None

    def add_unless_padding(totals: list[Matrices], source: tuple[list[Any], Array]) -> tuple[list[Matrices], None]:
        return jax.lax.cond(source[1].any(), add, lambda totals, _: (totals, None), totals, source)

    zero = jnp.zeros((*jax.tree.leaves(pairs)[0].shape[1:4], *u.shape[2:]), u.dtype)
    return jax.lax.scan(jax.checkpoint(add_unless_padding, prevent_cse=False), [zero] * len(pairs), (pairs, size))[0]


_matrix_product = partial(einsum, "tcgja,tcgjb->tcgab")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_products(moving: int, left: Array, right: Array, size: Array, u: Array, v: Array) -> Matrices:
    """The sum, from stacked columns. Only the first `moving` of `right` vary, and only as many of `left` are not 0."""
    return _add_up(_matrix_product, [(left, right)], size, u, v)[0]


@_as_products.defjvp
def _vary(moving: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Matrices, Matrices]:
    """Both changes are put on the first antenna, since a CPU transposes that product three times as fast."""
    left, right, *fixed = primals
    pairs = [(tangents[0], right), (tangents[1][..., :moving, :], left[..., :moving, :])]
    of_left, of_right = _add_up(_matrix_product, pairs, *fixed)
    return _as_products(moving, *primals), of_left + of_right.swapaxes(-1, -2)


@jax.custom_jvp
def _exactly(chunk: Chunk) -> Matrices:
    u, v = hold_each(tuple(baselines(chunk)))
    return _add_up(outer, [(by_source(chunk.left), by_source(chunk.right))], chunk.size.T, u, v)[0]


@_exactly.defjvp
def _vary_exactly(primals: tuple[Chunk], tangents: tuple[Chunk]) -> tuple[Matrices, Matrices]:
    """As `_vary` under `with_size_columns`, but with nothing held, so that it can be differentiated again."""
    (chunk,), (change,) = primals, tangents
    own, alongs, positions = size_factors(chunk, change.size)
    moved_left, moved_right = (
        tuple(step - own * part for step, part in zip(steps, parts, strict=True))
        for steps, parts in ((change.left, chunk.left), (change.right, chunk.right))
    )
    first = (*moved_left, *(2 * part * along for along in alongs for part in chunk.left))
    second = (*chunk.right, *(part * position for position in positions for part in chunk.right))
    pairs = [tuple(_stacked(by_source(side)) for side in pair) for pair in ((first, second), (moved_right, chunk.left))]
    of_left, of_right = _add_up(_matrix_product, pairs, chunk.size.T, *hold_each(tuple(baselines(chunk))))
    return _exactly(chunk), of_left + of_right.swapaxes(-1, -2)
