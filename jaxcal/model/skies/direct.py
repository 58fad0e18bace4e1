"""Points and Gaussians on any UVW: a phase for each source and baseline. It is several times slower."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcal.model.skies.block import Chunk, Columns, Matrices, baselines, by_source, envelope, outer
from jaxcal.runtime.arithmetic import rotation


def sum_directly(chunk: Chunk) -> Matrices:
    """Z, for a chunk with a misclosure. Turning V by φ makes Z into Z cos φ + Zᵀ sin φ."""
    (u, v), misclosure = baselines(chunk), chunk.misclosure
    assert misclosure is not None

    def add(total: Matrices, source: tuple[Columns, Columns, Array, Array]) -> tuple[Matrices, None]:
        left, right, size, lmn = source
        turns = misclosure[0] * lmn[0] + misclosure[1] * lmn[1] + misclosure[2] * lmn[2]
        cos, sin = ((envelope(size, u, v) * part)[:, :, None] for part in rotation(turns))
        return total + cos * outer(left, right) + sin * outer(right, left), None

    sources = by_source(chunk.left), by_source(chunk.right), chunk.size.T, chunk.lmn.T
    zero = jnp.zeros((*chunk.left[0].shape[:3], *u.shape[2:]), u.dtype)
    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, sources)[0]
