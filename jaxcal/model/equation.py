"""The measurement equation for components seen through Jones matrices, as a pure function of real arrays.

    V[a, b] = Σ_k J_a(k) · B(k) · J_b(k)ᴴ · envelope(k) · exp(2πi (u l_k + v m_k + w (n_k − 1)))

The envelope is that of a Gaussian's size, times that of the smearing.

Matrices have one group with a row for each antenna (Stokes I), two such groups (the parallel hands), or one group
with the rows of the first feed and then those of the second (all four correlations).
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcal.data.smearing import Averaging
from jaxcal.model import skies
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import Block, Chunk, Matrices, hold_each
from jaxcal.model.skies.components import Components
from jaxcal.runtime.arithmetic import Pair, einsum, multiply, path_turns, rotation

# Re and Im of the logarithm of each feed's gain, and then of the two leakages, if any: see `jaxcal.data.chain`.
Fields = tuple[Float[Array, "time channel feed source antenna"], ...]
Values = Float[Array, "parameter source"]


@dataclass(frozen=True)
class Equation:
    """All that selects a compiled forward model.

    Attributes:
        feeds: 1 for Stokes I, 2 for the parallel hands, 4 for all correlations.
        closes: Whether UVW are differences of antenna positions.
    """

    feeds: Literal[1, 2, 4] = 1
    circular: bool = False
    closes: bool = True
    blocks: tuple[Block, ...] = field(default_factory=lambda: skies.BLOCKS)

    @property
    def parameters(self) -> int:
        """The columns of a component's values that are used."""
        return column.ROTATION + 1 if self.feeds == 4 else column.Q

    def members(self, sky: Components, resolution: float) -> list[Int[np.ndarray, " _"]]:
        """The components of each block, in their order."""
        kind = np.max([number * block.takes(sky, resolution) for number, block in enumerate(self.blocks)], axis=0)
        return [np.flatnonzero(kind == number) for number in range(len(self.blocks))]

    def mixing(self) -> Float[np.ndarray, "element element"]:
        """Turns the chain's `ELEMENTS` into those of `Fields`."""
        return np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])[: self.feeds, : self.feeds]

    def pack(
        self, values: np.ndarray, first: np.ndarray, second: np.ndarray, antennas: int
    ) -> Float[np.ndarray, "... group row row"]:
        """(..., baseline, feeds) as real matrices: Re + Im at (a, b), and Re − Im at (b, a)."""
        rows = antennas * (2 if self.feeds == 4 else 1)
        matrices = np.zeros((*values.shape[:-2], 2 if self.feeds == 2 else 1, rows, rows), values.real.dtype)
        for product, (group, row, other) in enumerate(self._places(first, second, antennas)):
            part = values[..., product]
            matrices[..., group, other, row] = part.real - part.imag
            matrices[..., group, row, other] = part.real + part.imag
        return matrices

    def unpack(
        self, matrices: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> Complex[np.ndarray, "... baseline feeds"]:
        """The inverse of `pack`."""
        antennas = matrices.shape[-1] // (2 if self.feeds == 4 else 1)
        values = np.empty((*matrices.shape[:-3], len(first), self.feeds), np.result_type(matrices, np.complex64))
        for product, (group, row, other) in enumerate(self._places(first, second, antennas)):
            upper, lower = matrices[..., group, row, other], matrices[..., group, other, row]
            values.real[..., product] = (upper + lower) / 2
            values.imag[..., product] = (upper - lower) / 2
        return values

    def _places(self, first: np.ndarray, second: np.ndarray, antennas: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
        if self.feeds == 4:
            return [(0, first + p * antennas, second + q * antennas) for p, q in np.ndindex(2, 2)]
        return [(group, first, second) for group in range(self.feeds)]


class Geometry(NamedTuple):
    """Some times, with some channels of each.

    Attributes:
        uvw: Antenna positions in wavelengths, `split`.
        log_frequency: log(ν / ν₀).
        orientation: The two feeds, as rows of vectors along north and east. Circular feeds turn as the first does.
        cell: The pixel size in radians.
        averaging: `Averaging.at` these times and channels, if the data are smeared.
    """

    uvw: Float[Array, "3 part time channel antenna"]
    misclosure: Float[Array, "3 time channel antenna antenna"] | None
    log_frequency: Float[Array, "time channel"]
    orientation: Float[Array, "time antenna 2 2"]
    cell: Float[Array, ""]
    averaging: Averaging | None = None


def as_fields(array: Any, axis: int = 2) -> tuple[Any, ...]:
    """Separate an array that has an axis of elements, and then one of (Re, Im), into the parts of `Fields`."""
    before = (slice(None),) * axis
    return tuple(array[*before, start : start + 2, part] for start in range(0, array.shape[axis], 2) for part in (0, 1))


def correlate(
    equation: Equation,
    block: Block,
    geometry: Geometry,
    lmn: Float[Array, "3 part source"],
    values: Values,
    fields: Fields,
    resolving: bool = False,
    spectra: Float[Array, "channel source"] | None = None,
) -> Matrices:
    """The visibilities of one chunk of sources. The position in `values` is a small offset from the `split` `lmn`.

    `spectra` multiply the flux in `values`, beyond what its index and curvature do.
    """
    return block.correlate(radiate(equation, geometry, lmn, values, fields, spectra), resolving)


def radiate(
    equation: Equation,
    geometry: Geometry,
    lmn: Float[Array, "3 part source"],
    values: Values,
    fields: Fields,
    spectra: Float[Array, "channel source"] | None = None,
) -> Chunk:
    """Each antenna's factors of the sources' visibilities."""
    uvw = geometry.uvw.sum(axis=1)
    direction = lmn.sum(axis=1)
    offset = direction_change(direction, values[column.POSITION] * geometry.cell)
    feeds = fields[0].shape[2]
    each_feed = jnp.repeat(geometry.uvw[..., None, :], feeds, axis=-2)
    turns = path_turns(each_feed[..., None, :], lmn[:, :, None, None, None, :, None])
    # Broadcasting first makes the derivatives one batched product and one sum, which a CPU does faster.
    each_offset = jnp.broadcast_to(offset, (*each_feed.shape[2:5], *offset.shape))
    shifts = einsum("tcgxk,tcgxa->tcgka", each_offset, jnp.moveaxis(each_feed.sum(axis=1), 0, 3))
    amplitude = jnp.exp(fields[0])
    cos, sin = rotation(turns + shifts + fields[1] / (2 * math.pi))
    real, imag = hold_each((amplitude * cos, amplitude * sin))
    right = real, imag

    x = jnp.repeat(geometry.log_frequency[:, :, None, None, None], 2 if equation.feeds == 2 else 1, axis=2)
    each = values[:, None, None, None, :, None]
    spectrum = jnp.exp(x * (each[column.INDEX] + x * each[column.CURVATURE]))
    spectrum = spectrum if spectra is None else spectrum * spectra[None, :, None, :, None]
    misclosure = geometry.misclosure
    if equation.feeds == 4:
        lefts, rights = _polarise(equation, geometry, right, fields, each, spectrum)
        uvw = jnp.tile(uvw, (1, 1, 1, 2))
        misclosure = None if misclosure is None else jnp.tile(misclosure, (1, 1, 1, 2, 2))
    else:
        flux = jnp.broadcast_to(each[column.FLUX] * spectrum, real.shape)
        lefts = [(right[0] * flux, right[1] * flux)]
        rights = [right]
    return Chunk(
        left=tuple(part for real, imag in lefts for part in (real + imag, imag - real)),
        right=tuple(part for pair in rights for part in pair),
        size=values[column.SIZE],
        lmn=direction + offset,
        uvw=uvw,
        misclosure=misclosure,
        cell=geometry.cell,
        averaging=geometry.averaging,
    )


def direction_change(lmn: Float[Array, "3 source"], offset: Float[Array, "2 source"]) -> Float[Array, "3 source"]:
    """What small offsets in l and m add to (l, m, n − 1)."""
    l, m, n = lmn
    east, north = offset
    return jnp.stack([east, north, -(l * east + m * north) / jnp.maximum(1 + n, 1e-3)])


def _polarise(
    equation: Equation, geometry: Geometry, gain: Pair, fields: Fields, each: Array, spectrum: Array
) -> tuple[list[Pair], list[Pair]]:
    """The two columns of J·B and of J, where J = diag(gain) · leakage · rotation."""
    (pq_real, qp_real), (pq_imag, qp_imag) = (jnp.unstack(part, axis=2) for part in fields[2:])
    one = jnp.ones_like(pq_real)
    zero = jnp.zeros_like(pq_real)
    first = multiply(gain, (jnp.stack([one, qp_real], axis=2), jnp.stack([zero, qp_imag], axis=2)))
    second = multiply(gain, (jnp.stack([pq_real, one], axis=2), jnp.stack([pq_imag, zero], axis=2)))
    (p_north, p_east), (q_north, q_east) = jnp.moveaxis(geometry.orientation[:, None, None, None], (-2, -1), (0, 1))
    if equation.circular:
        first = multiply(first, (p_north, -p_east))
        second = multiply(second, (p_north, p_east))
    else:
        first, second = _combine(p_north, first, q_north, second), _combine(p_east, first, q_east, second)
    first, second = jax.tree.map(
        lambda part: jnp.concatenate([part[:, :, :1], part[:, :, 1:]], axis=-1), (first, second)
    )

    faraday = rotation(
        each[column.ROTATION] * jnp.expm1(-2 * geometry.log_frequency[:, :, None, None, None]) / (2 * math.pi)
    )
    q, u = multiply((each[column.Q] * spectrum, each[column.U] * spectrum), faraday)
    i = each[column.FLUX] * spectrum
    v = each[column.V] * spectrum
    excess, (real, imag) = (v, (q, u)) if equation.circular else (q, (u, v))
    lefts = [
        _combine(i + excess, first, 1.0, multiply(second, (real, -imag))),
        _combine(1.0, multiply(first, (real, imag)), i - excess, second),
    ]
    return lefts, [first, second]


def _combine(a: Array | float, first: Pair, b: Array | float, second: Pair) -> Pair:
    return a * first[0] + b * second[0], a * first[1] + b * second[1]
