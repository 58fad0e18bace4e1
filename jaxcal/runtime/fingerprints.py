"""A few numbers that tell a user's function from another, by what it returns.

A function's name says nothing of its closure or of an edit in a notebook. A checksum of its results would change with
the machine's rounding, so the numbers themselves are kept, and compared with a tolerance.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

_NUMBERS = 8
_DIRECTIONS = 16
_TOLERANCE = 1e-4  # of the largest number; well above the rounding of single precision


def of_screen(function: Callable[..., Any], rms: Any, frequency: Float[np.ndarray, " channel"]) -> list[float]:
    """Of a `ScreenModel`: its gains' departure from 1, for a draw from its prior, across the field and the band."""
    rng = np.random.default_rng(0)
    parameters = np.nan_to_num(np.asarray(rms, float), posinf=1) * rng.normal(size=np.shape(rms))
    position = rng.uniform(-0.5, 0.5, (_DIRECTIONS, 2))
    gains = jax.jit(lambda *given: function(*given))(*map(jnp.asarray, (parameters, position, frequency)))
    departure = np.broadcast_to(np.asarray(gains, complex) - 1, (len(frequency), _DIRECTIONS))
    return of_values([departure.real, departure.imag])


def of_beam(voltage: Callable[..., Any], width: float, frequency: Float[np.ndarray, " channel"]) -> list[float]:
    """Of a `PrimaryBeam`, whose file may have changed under the same name."""
    l, m = np.random.default_rng(0).uniform(-1, 1, (2, _DIRECTIONS, 1)) * min(width / frequency[0], 0.7)
    return of_values(voltage(l, m, frequency[[0, -1]]))


def of_penalty(value: Callable[..., Any], shape: tuple[int, int]) -> list[float]:
    """Of a prior: its values for random images, from faint to bright, each on a scale that does not hide the others."""
    image = np.random.default_rng(0).exponential(size=shape)
    values = [float(value(jnp.asarray(scale * image))) for scale in (1e-3, 1.0, 1e3)]
    return np.arcsinh(np.nan_to_num(values, posinf=0) * 1e9).tolist()


def of_values(values: Any) -> list[float]:
    """Random sums of an array's finite values."""
    flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    rng = np.random.default_rng(0)
    return [float(rng.normal(size=flat.size) @ flat) for _ in range(_NUMBERS)]


def agree(first: Any, second: Any) -> bool:
    """Whether two entries of a checkpoint's identity are the same. A fingerprint is a list of floats."""
    if not all(isinstance(own, list) and own and isinstance(own[0], float) for own in (first, second)):
        return bool(first == second)
    return len(first) == len(second) and np.allclose(first, second, 0, _TOLERANCE * np.abs(first).max())
