"""Points and Gaussians on any UVW: a phase for each source and baseline. It is several times slower."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcal.operators.arithmetic import einsum, rotation
from jaxcal.skies.block import Chunk, Matrices, baselines, envelope


@dataclass(frozen=True)
class Direct:
    """For UVW that are not differences of antenna positions."""

    width: int

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """See `Block`. Turning V by φ makes Z into Z cos φ + Zᵀ sin φ."""
        (u, v), misclosure = baselines(chunk), chunk.misclosure
        assert misclosure is not None

        def add(total: Matrices, source: tuple[Array, Array, Array, Array]) -> tuple[Matrices, None]:
            left, right, size, lmn = source
            outer = einsum("tcgja,tcgjb->tcgab", left, right)
            turns = misclosure[0] * lmn[0] + misclosure[1] * lmn[1] + misclosure[2] * lmn[2]
            cos, sin = ((envelope(size, u, v) * part)[:, :, None] for part in rotation(turns))
            return total + cos * outer + sin * outer.swapaxes(-1, -2), None

        sources = jnp.moveaxis(chunk.left, 3, 0), jnp.moveaxis(chunk.right, 3, 0), chunk.size.T, chunk.lmn.T
        zero = jnp.zeros((*chunk.left.shape[:3], *u.shape[2:]), u.dtype)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, sources)[0]
