"""Sources that each have a real envelope on every baseline, from their size or from smearing.

Each is a product of two antennas' factors under its envelope, and they are added up one by one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcal.model.skies import smeared
from jaxcal.model.skies.block import (
    Chunk,
    Columns,
    Matrices,
    baselines,
    by_source,
    envelope,
    hold_each,
    outer,
    with_size_columns,
)
from jaxcal.runtime.arithmetic import einsum

matrix_product = partial(einsum, "tcgja,tcgjb->tcgab")


class Envelopes(NamedTuple):
    """What the envelopes of a chunk's sources are made from.

    Attributes:
        used: The other sources are skipped.
        size: None for points.
        uv: Of the baselines, in cycles a pixel; none for points.
    """

    used: Bool[Array, " source"]
    size: Float[Array, "source 3"] | None
    swings: smeared.Swings
    uv: tuple[Float[Array, "time channel row row"], ...]

    @staticmethod
    def of(chunk: Chunk, used: Bool[Array, " source"], sized: bool) -> "Envelopes":
        swings = hold_each(smeared.swings(chunk))
        if not sized:
            return Envelopes(used, None, swings, ())
        return Envelopes(used, chunk.size.T, swings, hold_each(tuple(baselines(chunk))))


def under_fixed_envelopes(chunk: Chunk, used: Bool[Array, " source"], sized: bool, resolving: bool) -> Matrices:
    """Z of the `used` sources.

    No envelope is differentiated. If `resolving`, `with_size_columns` give the derivative in size instead. That in a
    position lacks the change of the smearing, which is less than Δν / ν or ω·Δt of it.
    """
    left, right = map(by_source, with_size_columns(chunk) if resolving else (chunk.left, chunk.right))
    envelopes = Envelopes.of(jax.lax.stop_gradient(chunk), used, sized)
    return _as_products(len(chunk.left), left, right, envelopes)


def stacked(columns: Columns) -> Array:
    """As `jnp.stack`, which a CPU does one number at a time."""
    stack = jnp.zeros((*columns[0].shape[:-1], len(columns), columns[0].shape[-1]), columns[0].dtype)
    for place, part in enumerate(columns):
        stack = jax.lax.dynamic_update_index_in_dim(stack, part, np.int32(place), stack.ndim - 2)
    return stack


def add_up(product: Callable[[Any, Any], Array], pairs: list[Any], envelopes: Envelopes) -> list[Matrices]:
    """Σ envelope ∘ product(left, right) over the sources, for each pair of columns."""

    def add(totals: list[Matrices], source: tuple[Any, ...]) -> tuple[list[Matrices], None]:
        own, _, size, swings = source
        factors = [] if size is None else [envelope(size, *envelopes.uv)]
        factors += [smeared.on_baselines(swings)] if swings else []
        fall = math.prod(factors[1:], start=factors[0])[:, :, None]
        return [total + fall * product(*pair) for total, pair in zip(totals, own, strict=True)], None

    def add_if_used(totals: list[Matrices], source: tuple[Any, ...]) -> tuple[list[Matrices], None]:
        return jax.lax.cond(source[1], add, lambda totals, _: (totals, None), totals, source)

    first = jax.tree.leaves(pairs)[0]
    zero = jnp.zeros((*first.shape[1:4], first.shape[-1], first.shape[-1]), first.dtype)
    sources = pairs, envelopes.used, envelopes.size, envelopes.swings
    return jax.lax.scan(jax.checkpoint(add_if_used, prevent_cse=False), [zero] * len(pairs), sources)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_products(moving: int, left: Columns, right: Columns, envelopes: Envelopes) -> Matrices:
    """The sum. Only the first `moving` columns of `right` vary, and only as many of `left` are not 0."""
    return add_up(outer, [(left[:moving], right[:moving])], envelopes)[0]


@_as_products.defjvp
def _vary(moving: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Matrices, Matrices]:
    """Both changes are put on the first antenna, since a CPU transposes that product three times as fast."""
    left, right, envelopes = primals
    pairs = [(tangents[0], right), (tangents[1][:moving], left[:moving])]
    of_left, of_right = add_up(matrix_product, [tuple(map(stacked, pair)) for pair in pairs], envelopes)
    return _as_products(moving, *primals), of_left + of_right.swapaxes(-1, -2)
