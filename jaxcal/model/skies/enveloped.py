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
from jax.custom_derivatives import linear_call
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

Stacks = tuple[Float[Array, "... time channel group column row"], ...]  # each is some `stacked` columns


class Tapers(NamedTuple):
    """What each source's envelope depends on: for all of a chunk's sources, or for one in a loop over them.

    Attributes:
        used: The other sources are skipped.
        size: None for points.
    """

    used: Bool[Array, "*source"]
    size: Float[Array, "*source 3"] | None
    swings: smeared.Swings


class Envelopes(NamedTuple):
    """What the envelopes of a chunk's sources are made from.

    Attributes:
        uv: Of the baselines, in cycles a pixel; none for points.
    """

    sources: Tapers
    uv: tuple[Float[Array, "time channel row row"], ...]

    @staticmethod
    def of(chunk: Chunk, used: Bool[Array, " source"], sized: bool) -> "Envelopes":
        swings = hold_each(smeared.swings(chunk))
        if not sized:
            return Envelopes(Tapers(used, None, swings), ())
        return Envelopes(Tapers(used, chunk.size.T, swings), hold_each(tuple(baselines(chunk))))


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

    def add(totals: list[Matrices], own: list[Any], fall: Array) -> list[Matrices]:
        return [total + fall * product(*pair) for total, pair in zip(totals, own, strict=True)]

    first = jax.tree.leaves(pairs)[0]
    zero = jnp.zeros((*first.shape[1:4], first.shape[-1], first.shape[-1]), first.dtype)

    def add_if_used(totals: list[Matrices], source: tuple[list[Any], Tapers]) -> tuple[list[Matrices], None]:
        own, one = source
        return jax.lax.cond(one.used, lambda: add(totals, own, _fall(one, envelopes.uv)), lambda: totals), None

    sources = pairs, envelopes.sources
    return jax.lax.scan(jax.checkpoint(add_if_used, prevent_cse=False), [zero] * len(pairs), sources)[0]


def _fall(one: Tapers, uv: tuple[Array, ...]) -> Float[Array, "time channel 1 row row"]:
    """The envelope of one source."""
    factors = [] if one.size is None else [envelope(one.size, *uv)]
    factors += [smeared.on_baselines(one.swings)] if one.swings else []
    return math.prod(factors[1:], start=factors[0])[:, :, None]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_products(moving: int, left: Columns, right: Columns, envelopes: Envelopes) -> Matrices:
    """The sum. Only the first `moving` columns of `right` vary, and only as many of `left` are not 0."""
    return add_up(outer, [(left[:moving], right[:moving])], envelopes)[0]


@_as_products.defjvp
def _vary(moving: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Matrices, Matrices]:
    """The first derivative and its transpose are each written out, since a CPU needs them in different forms."""
    left, right, envelopes = primals
    partners = stacked(right), stacked(left[:moving])
    changes = stacked(tangents[0]), stacked(tangents[1][:moving])
    return _as_products(moving, *primals), linear_call(_change, _change_transposed, (partners, envelopes), changes)


def _change(fixed: tuple[Stacks, Envelopes], changes: Stacks) -> Matrices:
    """Σ envelope ∘ (δleftᵀ · right + leftᵀ · δright), as one loop over each source's baselines."""
    (right, left), envelopes = fixed
    of_left, of_right = changes

    def product(firsts: Stacks, seconds: Stacks) -> Array:
        return outer(_unstacked(firsts), _unstacked(seconds))

    return add_up(product, [((of_left, left), (right, of_right))], envelopes)[0]


def _change_transposed(fixed: tuple[Stacks, Envelopes], matrices: Matrices) -> Stacks:
    """From a gradient G in Z to those in the columns: right · (envelope ∘ Gᵀ), and left · (envelope ∘ G)."""
    partners, envelopes = fixed
    gradients = hold_each((matrices.mT, matrices))

    def products(own: Stacks, one: Tapers) -> Stacks:
        fall = _fall(one, envelopes.uv)
        pairs = zip(own, gradients, strict=True)
        return tuple(einsum("tcgja,tcgab->tcgjb", columns, fall * gradient) for columns, gradient in pairs)

    def if_used(source: tuple[Stacks, Tapers]) -> Stacks:
        own, one = source
        return jax.lax.cond(one.used, lambda: products(own, one), lambda: tuple(map(jnp.zeros_like, own)))

    return jax.lax.map(if_used, (partners, envelopes.sources))


def _unstacked(stacks: Stacks) -> Columns:
    return tuple(part for stack in stacks for part in jnp.unstack(stack, axis=-2))
