"""Point sources: one matrix product for each time and channel. Smeared ones may need more."""

import operator
from dataclasses import dataclass
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, linear_call

from jaxcal.model.skies import smeared
from jaxcal.model.skies.block import Chunk, Columns, Matrices, hold_each, with_size_columns
from jaxcal.model.skies.components import Components
from jaxcal.model.skies.direct import sum_directly
from jaxcal.model.skies.enveloped import under_fixed_envelopes
from jaxcal.runtime.arithmetic import einsum

Sides = tuple[Columns, Columns]  # for the first antenna of a baseline, and for the second


@dataclass(frozen=True)
class Points:
    """The `Block` of the components that no other takes."""

    width: int = 32
    sized: bool = False

    def takes(self, sky: Components, resolution: float) -> np.ndarray:
        return np.ones(len(sky), bool)

    def stored(self, sky: Components) -> list[Components]:
        return [sky]

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """The derivative in size tells whether a point should become a Gaussian."""
        if chunk.misclosure is not None:
            return sum_directly(chunk)
        left, right = _columns(chunk, resolving)
        if chunk.averaging is None:
            return _added_products(left, right)
        factors, needs_three, needs_all = smeared.series(chunk)

        def terms(chosen: Columns) -> Matrices:
            sides = (tuple(part * factor for factor in chosen for part in side) for side in (left, right))
            return _added_products(*map(hold_each, sides))

        first = terms(factors[:1])
        nothing = partial(jnp.zeros_like, first)
        others = jax.lax.cond(needs_three.any(), partial(terms, factors[1:]), nothing)
        exact = jax.lax.cond(
            needs_all.any(), partial(under_fixed_envelopes, chunk, needs_all, False, resolving), nothing
        )
        return first + others + exact


@dataclass(frozen=True)
class ExactPoints(Points):
    """With derivatives of every order, also under `vmap`. Those in a position follow the smearing too."""

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        if chunk.misclosure is not None or chunk.averaging is not None:
            return sum_directly(chunk)
        return _exactly(*_columns(chunk, resolving))


def _columns(chunk: Chunk, resolving: bool) -> Sides:
    left, right = with_size_columns(chunk) if resolving else (chunk.left, chunk.right)
    return hold_each(left), hold_each(right)


def _products(left: Columns, right: Columns) -> Matrices:
    """Σ leftᵀ · right. `left` is transposed first, since XLA's fastest product on a CPU takes only that order."""
    pairs = zip(hold_each(tuple(part.mT for part in left)), right, strict=True)
    return reduce(operator.add, (einsum("tcgak,tcgkb->tcgab", *pair) for pair in pairs))


_added_products = jax.custom_jvp(_products)


@partial(_added_products.defjvp, symbolic_zeros=True)
def _vary(primals: Sides, tangents: Sides) -> tuple[Matrices, Matrices]:
    """The first derivative. Its transpose is written out, since the one that JAX derives is slower on a CPU."""
    return _products(*primals), linear_call(_change, _change_transposed, *_varying(primals, tangents))


def _varying(primals: Sides, tangents: Sides) -> tuple[tuple[Columns, ...], tuple[Columns, ...]]:
    """For each side, the other side's columns that multiply a change, and those changes."""
    changes = []
    partners = []
    for moving, other in zip(tangents, primals[::-1], strict=True):
        places = [place for place, part in enumerate(moving) if not isinstance(part, SymbolicZero)]
        changes.append(tuple(moving[place] for place in places))
        partners.append(tuple(other[place] for place in places))
    return tuple(partners), tuple(changes)


def _change(partners: Sides, changes: Sides) -> Matrices:
    """Σ δleftᵀ · right + leftᵀ · δright. `partners` are the columns that multiply each of the `changes`."""
    right, left = partners
    of_left, of_right = changes
    return _products(of_left + left, right + of_right)


def _change_transposed(partners: Sides, matrices: Matrices) -> tuple[Columns, ...]:
    """From a gradient G in Z to those in the columns: right · Gᵀ, and left · G."""
    pairs = zip(partners, hold_each((matrices.mT, matrices)), strict=True)
    return tuple(tuple(einsum("tcgka,tcgab->tcgkb", part, own) for part in side) for side, own in pairs)


def _plain_products(left: Columns, right: Columns) -> Matrices:
    """As `_products`, without the transpose, which is slower under a user's own `jit`."""
    return reduce(operator.add, (einsum("tcgka,tcgkb->tcgab", *pair) for pair in zip(left, right, strict=True)))


_exactly = jax.custom_jvp(_plain_products)


@partial(_exactly.defjvp, symbolic_zeros=True)
def _vary_exactly(primals: Sides, tangents: Sides) -> tuple[Matrices, Matrices]:
    """Both changes are put on the first antenna, since a CPU transposes that product faster."""
    (right, left), (of_left, of_right) = _varying(primals, tangents)
    parts = [_plain_products(of_left, right)] if of_left else []
    parts += [_plain_products(of_right, left).mT] if of_right else []
    return _exactly(*primals), reduce(operator.add, parts)
