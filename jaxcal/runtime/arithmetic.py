"""Complex arithmetic on (Re, Im) pairs, and phases that stay accurate in single precision.

XLA vectorises real arithmetic and has tuned real matrix products; on CPU its complex ones, and its sine and
cosine, are several times slower.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

Pair = tuple[Array, Array]
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def complex_type(real: np.dtype) -> np.dtype:
    """The complex type whose parts have the type `real`."""
    return np.result_type(real, np.complex64)


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return matrices.swapaxes(-1, -2).conj()


def power(z: Array) -> Array:
    """|z|², differentiable at 0."""
    return z.real**2 + z.imag**2


def scaled(z: Array, factor: ArrayLike) -> Array:
    """A complex array times a real one, which JAX's strict promotion does not do unasked."""
    return z * jnp.asarray(factor, z.dtype)


def phasor(angle: Array) -> Array:
    """exp(i · angle)."""
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def for_each_matrix(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply LAPACK-backed work along the leading axis.

    On CPU, jaxlib splits a batched call over its thread pool and waits, which deadlocks when every thread of
    the pool does so at once. One matrix at a time is as fast there.
    """
    return jax.lax.platform_dependent(matrices, cpu=partial(jax.lax.map, function), default=jax.vmap(function))


def multiply(a: Pair, b: Pair) -> Pair:
    """The elementwise complex product."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def contract_pairs(subscripts: str, a: Pair, b: Pair) -> Pair:
    """A complex `einsum` as four real ones."""
    product = partial(einsum, subscripts)
    return product(a[0], b[0]) - product(a[1], b[1]), product(a[0], b[1]) + product(a[1], b[0])


def contract(subscripts: str, a: Array, b: Array) -> Pair:
    """`einsum` of a complex array with a real or complex one."""
    if jnp.iscomplexobj(b):
        return contract_pairs(subscripts, (a.real, a.imag), (b.real, b.imag))
    return einsum(subscripts, a.real, b), einsum(subscripts, a.imag, b)


def gram(matrix: Complex[Array, "... row mode"], weight: Float[Array, "... row"]) -> Complex[Array, "... mode mode"]:
    """matrixᴴ · diag(weight) · matrix, as one real product."""
    stacked = jnp.concatenate([matrix.real, matrix.imag], axis=-1) * jnp.sqrt(weight)[..., None]
    halves = jnp.split(einsum("...bs,...br->...sr", stacked, stacked), 2, axis=-2)
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=-1) for half in halves)
    return jax.lax.complex(rr + ii, ri - ir)


@jax.custom_jvp
def rotation(turns: Array) -> Pair:
    """cos and sin of 2π·turns: a Taylor series at a quarter of the reduced angle, doubled twice."""
    angle = (turns - jnp.round(turns)) * (math.pi / 2)
    square = angle * angle
    cos = sin = jnp.zeros_like(angle)
    for order in reversed(range(9 if turns.dtype.itemsize == 8 else 5)):
        cos = cos * square + (-1) ** order / math.factorial(2 * order)
        sin = sin * square + (-1) ** order / math.factorial(2 * order + 1)
    pair = cos, sin * angle
    for _ in range(2):
        pair = multiply(pair, pair)
    return pair


@rotation.defjvp
def _turn(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    cos, sin = rotation(*primals)
    angle = 2 * math.pi * tangents[0]
    return (cos, sin), (-sin * angle, cos * angle)


def split(values: np.ndarray, dtype: np.dtype) -> Float[np.ndarray, "... part"]:
    """Values as parts that add up to them: one in double precision, and a head and a tail in single.

    A head has 12 significant bits, so the product of two heads is exact in single precision.
    """
    if dtype.itemsize == 8:
        return values[..., None].astype(dtype)
    mantissa, exponent = np.frexp(values)
    head = np.ldexp(np.round(mantissa * 2**12), exponent - 12)
    return np.stack([head, values - head], axis=-1).astype(dtype)


def phase(uvw: Float[Array, "... 3 part"], lmn: Float[Array, "3 part direction"]) -> Pair:
    """exp(2πi (u l + v m + w (n − 1))) on the axes (..., direction), from `split` coordinates."""
    return rotation(
        path_turns(
            jnp.moveaxis(uvw, (-2, -1), (0, 1))[..., None], lmn.reshape(3, -1, *(1,) * (uvw.ndim - 2), lmn.shape[-1])
        )
    )


def path_turns(uvw: Float[Array, "3 part ..."], lmn: Float[Array, "3 part ..."]) -> Array:
    """u l + v m + w (n − 1), up to whole turns, from `split` coordinates that broadcast."""
    turns = jnp.zeros((), uvw.dtype)
    for along, cosine in zip(uvw, lmn, strict=True):
        heads = along[0] * cosine[0]
        if len(along) == 2:
            heads = heads - jnp.round(heads) + along[0] * cosine[1] + along[1] * (cosine[0] + cosine[1])
        turns = turns + heads
    return turns
