"""Elliptical Gaussians: an envelope for each source and baseline, on a product of two antennas' factors."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcal.operators.arithmetic import einsum
from jaxcal.skies.block import Chunk, Matrices, baselines, envelope, with_size_columns


@dataclass(frozen=True)
class Gaussians:
    """Needs UVW that are differences of antenna positions."""

    width: int = 8

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """See `Block`."""
        left, right = with_size_columns(chunk) if resolving else (chunk.left, chunk.right)
        u, v = baselines(chunk)

        def add(total: Matrices, source: tuple[Array, Array, Array]) -> tuple[Matrices, None]:
            left, right, size = source
            if resolving:  # as a matrix product, so that its transpose is one too
                outer = einsum("tcgja,tcgjb->tcgab", left, right)
            else:
                outer = sum(left[..., j, :, None] * right[..., j, None, :] for j in range(left.shape[-2]))
            return total + envelope(size, u, v)[:, :, None] * outer, None

        sources = jnp.moveaxis(left, 3, 0), jnp.moveaxis(right, 3, 0), jax.lax.stop_gradient(chunk.size).T
        zero = jnp.zeros((*left.shape[:3], *u.shape[2:]), left.dtype)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, sources)[0]
