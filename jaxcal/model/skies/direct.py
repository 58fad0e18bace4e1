"""Points and Gaussians on any UVW, and with every derivative. It is several times slower."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcal.model.skies import smeared
from jaxcal.model.skies.block import Chunk, Columns, Matrices, baselines, by_source, envelope, outer
from jaxcal.runtime.arithmetic import rotation


def sum_directly(chunk: Chunk) -> Matrices:
    """Z. A misclosure gives each source and baseline a phase φ, which makes Z into Z cos φ + Zᵀ sin φ."""
    u, v = baselines(chunk)
    misclosure = chunk.misclosure

    def add(total: Matrices, source: tuple[Columns, Columns, Array, Array, smeared.Swings]) -> tuple[Matrices, None]:
        left, right, size, lmn, swings = source
        fall = envelope(size, u, v)
        if chunk.averaging is not None:
            fall *= smeared.on_baselines(swings) if misclosure is None else smeared.with_misclosure(chunk, lmn)
        if misclosure is None:
            return total + fall[:, :, None] * outer(left, right), None
        turns = misclosure[0] * lmn[0] + misclosure[1] * lmn[1] + misclosure[2] * lmn[2]
        cos, sin = ((fall * part)[:, :, None] for part in rotation(turns))
        return total + cos * outer(left, right) + sin * outer(right, left), None

    sources = by_source(chunk.left), by_source(chunk.right), chunk.size.T, chunk.lmn.T, smeared.swings(chunk)
    zero = jnp.zeros((*chunk.left[0].shape[:3], *u.shape[2:]), u.dtype)
    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, sources)[0]
