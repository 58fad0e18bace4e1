"""Orthonormal periodic Daubechies transforms of an image.

Each level replaces a corner of the plane by its low-pass and high-pass halves along both axes. Where a side
of the corner is odd, its last sample joins the low-pass half as it is, so that the transform stays
square and orthonormal at any size. Where 16 divides the sides it is PyWavelets' "periodization" mode.
"""

from functools import cache, partial
from math import comb
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

BASES = 8
LEVELS = 4

Basis: TypeAlias = Int[Array, ""]  # traced, so that a loop over the bases is compiled once

_TAPS = 2 * BASES
_BLOCK = 16  # outputs of one banded product
_HALO = _TAPS // 2
_DENSE_UP_TO = 64  # shorter axes take one full matrix, which runs as fast and compiles faster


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


@cache
def _band(inverse: bool) -> Float[np.ndarray, "basis block window"]:
    """The repeating block of `_matrix` or its transpose, when low and high pass are interleaved."""
    # A level of three blocks holds the band of its middle block without wrapping it.
    matrix = _matrix(3 * _BLOCK)[:, _interleaving(np.arange(3 * _BLOCK), 3 * _BLOCK)]
    matrix = matrix.swapaxes(1, 2) if inverse else matrix
    return matrix[:, _BLOCK : 2 * _BLOCK, _BLOCK - _HALO : 2 * _BLOCK + _HALO]


def _interleaving(position: np.ndarray, length: int) -> np.ndarray:
    """Where a level of this length stores its outputs, counted as low, high, low, high…"""
    return position // 2 + position % 2 * ((length + 1) // 2)


def _choose(matrices: np.ndarray, basis: Basis, like: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(jnp.asarray(matrices, like.dtype), basis, keepdims=False)


_product = partial(jnp.matmul, precision="highest")


def _along_y(plane: Array, basis: Basis, inverse: bool) -> Array:
    """One level, at linear cost: each block of rows is the band times a window of rows."""
    length, width = plane.shape
    if length <= _DENSE_UP_TO:
        matrix = _matrix(length)
        return _product(_choose(matrix.swapaxes(1, 2) if inverse else matrix, basis, plane), plane)
    half, odd = divmod(length, 2)
    rows = (np.arange(0, 2 * half, _BLOCK)[:, None] + np.arange(-_HALO, _BLOCK + _HALO)) % (2 * half)
    rows = _interleaving(rows, length) if inverse else rows
    windows = plane.at[rows.astype(np.int32)].get(mode="promise_in_bounds")
    band = jnp.broadcast_to(_choose(_band(inverse), basis, plane), (len(rows), _BLOCK, 2 * _BLOCK))
    out = _product(band, windows).reshape(-1, width)[: 2 * half]
    if inverse:
        return jnp.concatenate([out, plane[half : half + odd]])
    return _split(out.reshape(half, 2, width).swapaxes(0, 1), plane[2 * half :], axis=0)


def _along_x(plane: Array, basis: Basis, inverse: bool) -> Array:
    """As `_along_y`, without transposing the plane: each block of a row feeds two blocks of outputs."""
    height, length = plane.shape
    if length <= _DENSE_UP_TO:
        matrix = _matrix(length)
        return _product(plane, _choose(matrix if inverse else matrix.swapaxes(1, 2), basis, plane))
    half, odd = divmod(length, 2)
    even = plane[:, : 2 * half]
    if inverse:
        even = jnp.stack([plane[:, :half], plane[:, half + odd :]], axis=-1).reshape(height, -1)
    padded = jnp.concatenate([even[:, -_HALO:], even, even[:, : _HALO + -2 * half % _BLOCK]], axis=1)
    halves = _band(inverse).reshape(BASES, _BLOCK, 2, _BLOCK).swapaxes(1, 3).reshape(BASES, _BLOCK, -1)
    parts = _product(padded.reshape(-1, _BLOCK), _choose(halves, basis, plane)).reshape(height, -1, 2, _BLOCK)
    out = (parts[:, :-1, 0] + parts[:, 1:, 1]).reshape(height, -1)[:, : 2 * half]
    if inverse:
        return jnp.concatenate([out, plane[:, half : half + odd]], axis=1)
    return _split(out.reshape(height, half, 2).swapaxes(1, 2), plane[:, 2 * half :], axis=1)


def _split(passes: Array, odd_sample: Array, axis: int) -> Array:
    """Join the low and high pass, which are stacked along `axis`, in the order of `_matrix`."""
    if odd_sample.size:
        low, high = jnp.unstack(passes, axis=axis)
        return jnp.concatenate([low, odd_sample, high], axis=axis)
    return jax.lax.collapse(passes, axis, axis + 2)


def _corner(plane: Array) -> Array:
    return plane[: (plane.shape[0] + 1) // 2, : (plane.shape[1] + 1) // 2]


def _with_corner(plane: Array, corner: Array) -> Array:
    return jax.lax.dynamic_update_slice(plane, corner, (np.int32(0), np.int32(0)))


def decompose(image: Float[Array, "y x"], basis: Basis, levels: int = LEVELS) -> Float[Array, "y x"]:
    """The coefficients in Daubechies `basis + 1`, with the coarsest scale in the corner at [0, 0]."""
    plane = _along_x(_along_y(image, basis, inverse=False), basis, inverse=False)
    return plane if levels == 1 else _with_corner(plane, decompose(_corner(plane), basis, levels - 1))


def recompose(plane: Float[Array, "y x"], basis: Basis, levels: int = LEVELS) -> Float[Array, "y x"]:
    """The adjoint and inverse of `decompose`."""
    if levels > 1:
        plane = _with_corner(plane, recompose(_corner(plane), basis, levels - 1))
    return _along_y(_along_x(plane, basis, inverse=True), basis, inverse=True)
