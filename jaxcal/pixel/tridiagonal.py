"""Hermitian block-tridiagonal matrices in time, one for each antenna.

Block (t, t) is dense. Block (t, t − 1) is −diag(link[t]), and link[0] is 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex

from jaxcal.runtime.arithmetic import einsum, for_each_matrix, hermitian
from jaxcal.runtime.programs import record

Blocks = Complex[Array, "interval antenna mode mode"]
Vectors = Complex[Array, "interval antenna mode"]


@record
class Factors(NamedTuple):
    """The inverse of each Schur complement met in eliminating forwards in time."""

    inverse: Blocks
    link: Vectors


def factorise(diagonal: Blocks, link: Vectors) -> Factors:
    identity = jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)
    rounding = 20 * float(jnp.finfo(diagonal.dtype).eps) * diagonal.shape[-1]

    def eliminate(previous: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        block, link = step
        schur = block * (1 + rounding * identity[None]) - link[..., None] * previous * link[..., None, :].conj()
        half = for_each_matrix(
            lambda matrix: solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True), schur
        )
        inverse = einsum("aki,akj->aij", half.conj(), half)
        return inverse, inverse

    return Factors(jax.lax.scan(eliminate, jnp.zeros_like(diagonal[0]), (diagonal, link))[1], link)


def solve(factors: Factors, right: Vectors) -> Vectors:
    """The matrix's inverse times `right`."""

    def forward(previous: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, link, right = step
        value = _times(inverse, right + link * previous)
        return value, value

    def backward(pull: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, link, value = step
        value += _times(inverse, pull)
        return link.conj() * value, value

    zero = jnp.zeros_like(right[0])
    partial = jax.lax.scan(forward, zero, (*factors, right))[1]
    return partial if len(right) == 1 else jax.lax.scan(backward, zero, (*factors, partial), reverse=True)[1]


def covariance(factors: Factors) -> tuple[Blocks, Complex[Array, "interval antenna mode"]]:
    """The inverse's blocks (t, t), and the diagonals of its blocks (t, t + 1)."""
    if len(factors.link) == 1:
        return factors.inverse, jnp.zeros_like(factors.link)

    def backward(
        later: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (block, next_link), (inverse, link) = later, step
        gain = inverse * next_link[..., None, :].conj()
        cross = einsum("aij,ajk->aik", gain, block)
        block = inverse + einsum("aij,ajk->aik", cross, hermitian(gain))
        return (block, link), (block, jnp.diagonal(cross, axis1=-2, axis2=-1))

    start = jnp.zeros_like(factors.inverse[0]), jnp.zeros_like(factors.link[0])
    return jax.lax.scan(backward, start, (factors.inverse, factors.link), reverse=True)[1]


def _times(blocks: Complex[Array, "antenna mode mode"], vectors: Array) -> Array:
    return (blocks * vectors[:, None]).sum(axis=-1)
