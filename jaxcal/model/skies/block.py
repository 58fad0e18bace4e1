"""What the forward model asks of one kind of source.

A Hermitian matrix V over the antennas is held as the real matrix Z = Re V + Im V, which loses nothing, since
Zᵀ = Re V − Im V, and halves both the memory and the arithmetic.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcal.data.smearing import Averaging
from jaxcal.model.skies.components import Components

Matrices = Float[Array, "time channel group row row"]
Columns = tuple[Float[Array, "time channel group source row"], ...]
TAPER = 2 * math.pi**2  # a Gaussian of covariance Σ has the visibility exp(−TAPER · uᵀΣu)


class Chunk(NamedTuple):
    """A few sources as the antennas see them. Z = Σ envelope ∘ (leftᵀ · right), over sources and columns.

    Attributes:
        size: The covariance of each source in pixels²: east-east, east-north and north-north.
        lmn: l, m and n − 1.
        uvw: Each row's position, in wavelengths.
        misclosure: What each baseline's UVW, in wavelengths, has beyond a difference of positions, if anything.
        averaging: At each time and channel, if the data are smeared.
    """

    left: Columns
    right: Columns
    size: Float[Array, "3 source"]
    lmn: Float[Array, "3 source"]
    uvw: Float[Array, "3 time channel row"]
    misclosure: Float[Array, "3 time channel row row"] | None
    cell: Float[Array, ""]
    averaging: Averaging | None

    @property
    def uv(self) -> Float[Array, "2 time channel row"]:
        """Each row's position, in cycles a pixel."""
        return self.uvw[:2] * self.cell


class Block(Protocol):
    """One kind of source. It must be hashable, since it selects a compiled program."""

    @property
    def width(self) -> int:
        """The sources in one chunk: a power of two."""

    @property
    def sized(self) -> bool:
        """Whether a step may change its sources' sizes."""

    def takes(self, sky: Components, resolution: float) -> Bool[np.ndarray, " component"]:
        """The components that are of this kind. `resolution` is the beam's σ in pixels."""

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """Z. Its derivative in `chunk.size` need be right only if `resolving`."""

    def stored(self, sky: Components) -> list[Components]:
        """Its sources as the sum of plain points or Gaussians, which is all that files and other programs know."""


def envelope(size: Float[Array, "3 ..."], u: Array, v: Array) -> Array:
    """A Gaussian's visibility at (u, v), in cycles a pixel."""
    return jnp.exp(-TAPER * (size[0] * u * u + 2 * size[1] * u * v + size[2] * v * v))


def baselines(chunk: Chunk) -> Float[Array, "2 time channel row row"]:
    """(u, v) of every pair of rows, in cycles a pixel."""
    uv = chunk.uv[..., None] - chunk.uv[..., None, :]
    return uv if chunk.misclosure is None else uv + chunk.cell * chunk.misclosure[:2]


def with_size_columns(chunk: Chunk) -> tuple[Columns, Columns]:
    """More columns of `left` and `right`, which add 0 to Z, and give its derivative in size under a fixed envelope.

    A change δ of the covariance multiplies a visibility by 1 − TAPER · (a − b)ᵀδ(a − b), where a and b are the two
    antennas' positions. That is a sum of products of a factor for a and one for b.
    """
    change, (along_u, along_v), (u, v) = size_factors(chunk, chunk.size - jax.lax.stop_gradient(chunk.size))
    own = 1 - change
    left, right = jax.lax.stop_gradient((chunk.left, chunk.right))
    return (
        (*(part * own for part in chunk.left), *(2 * part * along for along in (along_u, along_v) for part in left)),
        (*(part * own for part in chunk.right), *(part * along for along in (u, v) for part in right)),
    )


def size_factors(chunk: Chunk, change: Float[Array, "3 source"]) -> tuple[Array, Columns, Columns]:
    """TAPER · aᵀδa, TAPER · δa and a, for each row's position a and a change δ of the covariance."""
    ee, en, nn = (TAPER * change).reshape(3, 1, 1, 1, -1, 1)
    u, v = jnp.repeat(chunk.uv[:, :, :, None, None], chunk.left[0].shape[2], axis=3)  # a sum over groups alone is slow
    along_u, along_v = ee * u + en * v, en * u + nn * v
    return along_u * u + along_v * v, (along_u, along_v), (u, v)


def hold_each(arrays: Columns) -> Columns:
    """Compute each once, as it is laid out. XLA would repeat its work in each consumer, and unvectorised."""
    return tuple(map(jax.lax.optimization_barrier, arrays))


def by_source(columns: Columns) -> Columns:
    """With the sources along the first axis, to loop over."""
    return hold_each(tuple(jnp.moveaxis(part, 3, 0) for part in hold_each(columns)))


def outer(left: Columns, right: Columns) -> Array:
    """Σ leftᵀ · right over the columns, source by source."""
    products = [first[..., :, None] * second[..., None, :] for first, second in zip(left, right, strict=True)]
    return sum(products[1:], products[0])
