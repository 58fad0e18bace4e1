"""Orthonormal periodic Daubechies transforms of an image, all eight at once.

Each level replaces a corner of the plane by its low-pass and high-pass halves along both axes. Where a side
of the corner is odd, its last sample joins the low-pass half as it is, so that the transform stays
square and orthonormal at any size. Where 16 divides the sides it is PyWavelets' "periodization" mode.
"""

from functools import cache
from math import comb

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

BASES = 8
LEVELS = 4

_TAPS = 2 * BASES
_BLOCK = 16  # outputs of one banded product
_DENSE_UP_TO = 128  # shorter axes take one full matrix, which runs as fast and compiles faster


def daubechies(order: int) -> Float[np.ndarray, " tap"]:
    """The minimum-phase low-pass filter with `order` vanishing moments, by spectral factorisation.

    |H|² = 2 cos²ⁿ(ω/2) · P(sin²(ω/2)) with P(y) = Σ C(n − 1 + k, k) yᵏ. Each root y of P gives a pair z, 1/z
    with z + 1/z = 2 − 4y, of which H takes the one inside the unit circle.
    """
    middle = 1 - 2 * np.roots([comb(order - 1 + k, k) for k in reversed(range(order))]).astype(complex)
    zeros = middle + np.sqrt(middle**2 - 1)
    taps = np.poly([*np.where(abs(zeros) < 1, zeros, 1 / zeros), *[-1] * order]).real
    return taps * np.sqrt(2) / taps.sum()


@cache
def _filters() -> Float[np.ndarray, "basis 2 tap"]:
    """Low and high pass, centred on equal lengths: out[k] = Σ filter[m] · in[2k + m − 7]."""
    low = np.stack([np.pad(daubechies(order), BASES - order) for order in range(1, BASES + 1)])
    signs = (-1) ** (np.arange(_TAPS) + np.arange(BASES)[:, None] + BASES - 1)
    return np.stack([low, signs * low[:, ::-1]], axis=1)


@cache
def _matrix(length: int) -> Float[np.ndarray, "basis out in"]:
    """One level along an axis. Rows: low pass, the odd sample if there is one, high pass."""
    half, odd = divmod(length, 2)
    matrix = np.zeros((BASES, length, length))
    shifts = np.arange(half)
    for tap in range(_TAPS if half else 0):
        columns = (2 * shifts + tap + 1 - BASES) % (2 * half)
        matrix[:, shifts, columns] += _filters()[:, :1, tap]
        matrix[:, half + odd + shifts, columns] += _filters()[:, 1:, tap]
    if odd:
        matrix[:, half, -1] = 1
    return matrix


def _product(left: Array | np.ndarray, right: Array | np.ndarray, dtype: np.dtype) -> Array:
    return jnp.matmul(jnp.asarray(left, dtype), jnp.asarray(right, dtype), precision="highest")


def _banded(planes: Array, inverse: bool) -> Array:
    """`_matrix`, or its transpose, along y at a cost that is linear in the length.

    Every block of outputs is the same small matrix times a window of inputs twice as long.
    """
    length, width = planes.shape[1:]
    half, odd = divmod(length, 2)
    starts = np.arange(0, 2 * half, _BLOCK)[:, None]
    # A level of three blocks holds the band of its middle block without wrapping it.
    sample, span = np.arange(3 * _BLOCK), np.arange(-BASES, _BLOCK + BASES)
    interleaved = _matrix(3 * _BLOCK)[:, sample // 2 + sample % 2 * (3 * _BLOCK // 2)]
    band = (interleaved.swapaxes(1, 2) if inverse else interleaved)[:, _BLOCK : 2 * _BLOCK, _BLOCK + span]
    rows = (starts + span) % (2 * half)
    if inverse:
        rows = rows // 2 + rows % 2 * (half + odd)
    windows = planes.at[:, rows.astype(np.int32)].get(mode="promise_in_bounds")
    out = _product(band[:, None], windows, planes.dtype).reshape(BASES, -1, width)[:, : 2 * half]
    if inverse:
        return jnp.concatenate([out, planes[:, half : half + odd]], axis=1)
    low, high = jnp.moveaxis(out.reshape(BASES, half, 2, width), 2, 0)
    return jnp.concatenate([low, planes[:, 2 * half :], high], axis=1)


def _level(planes: Array, inverse: bool) -> Array:
    """One level along both axes of (basis, y, x)."""
    height, width = planes.shape[1:]
    if height <= _DENSE_UP_TO:
        planes = _product(
            _matrix(height).swapaxes(1, 2) if inverse else _matrix(height), planes, planes.dtype
        )
    else:
        planes = _banded(planes, inverse)
    if width <= _DENSE_UP_TO:
        return _product(planes, _matrix(width) if inverse else _matrix(width).swapaxes(1, 2), planes.dtype)
    return _banded(planes.swapaxes(1, 2), inverse).swapaxes(1, 2)


def _corner(planes: Array) -> Array:
    return planes[:, : (planes.shape[1] + 1) // 2, : (planes.shape[2] + 1) // 2]


def _with_corner(planes: Array, corner: Array) -> Array:
    return planes.at[:, : corner.shape[1], : corner.shape[2]].set(corner)


def decompose(image: Float[Array, "y x"]) -> Float[Array, "basis y x"]:
    """The coefficients in each basis, with the coarsest scale in the corner at [0, 0]."""

    def descend(planes: Array, levels: int) -> Array:
        planes = _level(planes, inverse=False)
        return planes if levels == 1 else _with_corner(planes, descend(_corner(planes), levels - 1))

    return descend(jnp.broadcast_to(image, (BASES, *image.shape)), LEVELS)


def recompose(coefficients: Float[Array, "basis y x"]) -> Float[Array, "y x"]:
    """The adjoint of `decompose`: the sum of the eight inverse transforms."""

    def ascend(planes: Array, levels: int) -> Array:
        if levels > 1:
            planes = _with_corner(planes, ascend(_corner(planes), levels - 1))
        return _level(planes, inverse=True)

    return ascend(coefficients, LEVELS).sum(axis=0)
