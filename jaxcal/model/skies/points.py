"""Point sources: one matrix product for each time and channel. Smeared ones may need more."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxcal.model.skies import smeared
from jaxcal.model.skies.block import Chunk, Columns, Matrices, hold_each, with_size_columns
from jaxcal.model.skies.components import Components
from jaxcal.model.skies.direct import sum_directly
from jaxcal.model.skies.enveloped import under_fixed_envelopes
from jaxcal.runtime.arithmetic import einsum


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
        left, right = map(hold_each, with_size_columns(chunk) if resolving else (chunk.left, chunk.right))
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
    """With derivatives in a position that follow the smearing too."""

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        return super().correlate(chunk, resolving) if chunk.averaging is None else sum_directly(chunk)


def _products(left: Columns, right: Columns) -> Matrices:
    products = [einsum("tcgka,tcgkb->tcgab", *pair) for pair in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


_added_products = jax.custom_jvp(_products)


@partial(_added_products.defjvp, symbolic_zeros=True)
def _vary(primals: tuple[Columns, Columns], tangents: tuple[Columns, Columns]) -> tuple[Matrices, Matrices]:
    """Both changes are put on the first antenna, since a CPU transposes that product faster."""
    changes = []
    for moving, fixed, turn in zip(tangents, primals[::-1], (False, True), strict=True):
        if pairs := [pair for pair in zip(moving, fixed, strict=True) if not isinstance(pair[0], SymbolicZero)]:
            change = _products(*zip(*pairs, strict=True))
            changes.append(change.mT if turn else change)
    return _products(*primals), sum(changes[1:], changes[0])
