"""An image seen through gains that vary with direction. `Diffuse` gives the equation.

Each node and Stokes parameter counts as a point of unit flux at the phase centre, with the gains towards that node.
Its visibilities, J_a · B · J_bᴴ, multiply those of the node's share of the image.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcal.model.equation import Equation, Fields, Geometry, radiate
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import Chunk, Columns, Matrices, by_source, hold_each, outer
from jaxcal.runtime.arithmetic import einsum

# Real matrices over the antennas, as in `Block`. The Stokes parameters of each node follow one another.
Shares = Float[Array, "share time channel antenna antenna"]


def unit_sources(equation: Equation, geometry: Geometry, fields: Fields) -> Chunk:
    """A unit source for each node and Stokes parameter. `fields` are the gains towards the nodes."""
    stokes = 4 if equation.feeds == 4 else 1
    nodes = fields[0].shape[3]
    dtype = fields[0].dtype
    values = np.eye(equation.parameters, dtype=dtype)[:, np.tile(column.FLUXES[:stokes], nodes)]
    centre = jnp.zeros((3, geometry.uvw.shape[1], nodes * stokes), dtype)
    fields = tuple(jnp.repeat(part, stokes, axis=3) for part in fields)
    return radiate(equation, geometry, centre, jnp.asarray(values), fields)


def through_gains(left: Columns, right: Columns, share: Float[Array, "time channel antenna antenna"]) -> Matrices:
    """One share's visibilities M through its unit source's G: Z = Re M ∘ Z_G + Im M ∘ Z_Gᵀ."""
    repeats = left[0].shape[-1] // share.shape[-1]
    share = jnp.tile(share[:, :, None], (1, 1, 1, repeats, repeats))
    real, imag = hold_each(((share + share.mT) / 2, (share - share.mT) / 2))
    return real * outer(left, right) + imag * outer(right, left)


def correlate_image(
    equation: Equation, geometry: Geometry, shares: Shares, fields: Fields, padded: bool = True
) -> Matrices:
    """The image's visibilities, from those of its shares without gains. If `padded`, a share of zeros is skipped.

    It is the sum of `through_gains` over the shares S, taken as Σ S ∘ Re G − (Σ S ∘ Im G)ᵀ. G is then one small matrix
    product, and so are its derivatives, which a CPU takes seven times as fast as it takes sums of products.
    """
    chunk = unit_sources(equation, geometry, fields)
    left, right = by_source(chunk.left), by_source(chunk.right)
    both = []  # the columns that give the rows of Re G, and then those of Im G
    for plus, minus in zip(left[::2], left[1::2], strict=True):
        real, imag = (plus - minus) / 2, (plus + minus) / 2
        both += [jnp.concatenate([real, imag], axis=-1), jnp.concatenate([imag, -real], axis=-1)]
    *leading, _, rows = chunk.left[0].shape
    repeats = rows // shares.shape[-1]

    def added(total: Array, first: Array, second: Array, share: Array) -> Array:
        gains = einsum("tcgja,tcgjb->tcgab", first, second).reshape(total.shape)
        return total + jnp.tile(share[:, :, None, None], (1, 1, 1, 1, repeats, repeats)) * gains

    def add(total: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return jax.lax.cond(item[2].any() | (not padded), added, lambda total, *_: total, total, *item), None

    zero = jnp.zeros((*leading, 2, rows, rows), shares.dtype)
    items = jnp.stack(both, axis=-2), jnp.stack(right, axis=-2), shares
    total = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, items)[0]
    return total[:, :, :, 0] - total[:, :, :, 1].mT
