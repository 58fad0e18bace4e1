"""What the forward model asks of one kind of source.

A Hermitian matrix V over the antennas is held as the real matrix Z = Re V + Im V, which loses nothing, since
Zᵀ = Re V − Im V, and halves both the memory and the arithmetic.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "time channel group row row"]
Columns = Float[Array, "time channel group source column row"]
SPREAD = 2 * math.pi**2  # a Gaussian of covariance Σ has the visibility exp(−SPREAD · uᵀΣu)


class Chunk(NamedTuple):
    """A few sources as the antennas see them. Z = Σ envelope ∘ (leftᵀ · right), over sources and columns.

    Attributes:
        size: The covariance of each source in pixels²: east-east, east-north and north-north.
        lmn: l, m and n − 1.
        uv: Each row's position, in cycles a pixel.
        misclosure: What each baseline's UVW, in wavelengths, has beyond a difference of positions, if anything.
    """

    left: Columns
    right: Columns
    size: Float[Array, "3 source"]
    lmn: Float[Array, "3 source"]
    uv: Float[Array, "2 time channel row"]
    misclosure: Float[Array, "3 time channel row row"] | None
    cell: Float[Array, ""]


class Block(Protocol):
    """One kind of source. It must be hashable, since it selects a compiled program."""

    @property
    def width(self) -> int:
        """The sources in one chunk."""

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """Z. Its derivative in `chunk.size` need be right only if `resolving`."""


def envelope(size: Float[Array, " 3"], u: Array, v: Array) -> Array:
    """A Gaussian's visibility at (u, v), in cycles a pixel."""
    return jnp.exp(-SPREAD * (size[0] * u * u + 2 * size[1] * u * v + size[2] * v * v))


def baselines(chunk: Chunk) -> Float[Array, "2 time channel row row"]:
    """(u, v) of every pair of rows, in cycles a pixel."""
    uv = chunk.uv[..., None] - chunk.uv[..., None, :]
    return uv if chunk.misclosure is None else uv + chunk.cell * chunk.misclosure[:2]


def with_size_columns(chunk: Chunk) -> tuple[Columns, Columns]:
    """`left` and `right`, widened such that Z has the right derivative in size under an envelope that is held fixed.

    A change δ of the covariance multiplies a visibility by 1 − SPREAD · (aᵀδa + bᵀδb − 2 aᵀδb), where a and b are
    the two antennas' positions. Each part is a product of a factor for a and one for b.
    """
    ee, en, nn = (SPREAD * (chunk.size - jax.lax.stop_gradient(chunk.size))).reshape(3, 1, 1, 1, -1, 1, 1)
    u, v = chunk.uv[:, :, :, None, None, None]
    along_u, along_v = ee * u + en * v, en * u + nn * v
    own = 1 - along_u * u - along_v * v
    left, right = jax.lax.stop_gradient((chunk.left, chunk.right))
    return (
        jnp.concatenate([chunk.left * own, 2 * left * along_u, 2 * left * along_v], axis=-2),
        jnp.concatenate([chunk.right * own, right * u, right * v], axis=-2),
    )
