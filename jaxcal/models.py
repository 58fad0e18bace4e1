"""Screens and skies as differentiable functions of parameters, for `jaxcal.fitting`.

A position is (y, x) in fields of view from the middle pixel, and a frequency is in Hz.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxcal.runtime.arithmetic import phasor, scaled

__all__ = ["ScreenModel", "SkyModel", "fluxes", "ionosphere", "pointing", "polynomial"]

Vector = Float[Array, " parameter"]
Position = Float[Array, "direction 2"]
Frequency = Float[Array, " channel"]
Screen = Complex[Array, "#channel direction"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ScreenModel:
    """One antenna's screen in one solution interval.

    Attributes:
        function: `function(parameters, position, frequency)` gives the gains, which broadcast to
            (channel, direction).
        rms: The width of each parameter's Gaussian prior about 0. Its length is their number.
    """

    function: Callable[[Vector, Position, Frequency], Screen] = field(metadata={"static": True})
    rms: Float[ArrayLike, " parameter"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SkyModel:
    """The fluxes of a measurement's pixels.

    Attributes:
        function: `function(parameters, known, frequency)` gives Jy, as (pixel,) or (channel, pixel).
        rms: The width of each parameter's Gaussian prior about 0, which may be infinite.
        slope: Adds slope · parameters to the cost. With a lower bound of 0, that is an ℓ1 penalty.
        lower: Bounds on the parameters.
    """

    function: Callable[[Vector, Array, Frequency], Array] = field(metadata={"static": True})
    rms: Float[ArrayLike, " parameter"]
    slope: Float[ArrayLike, " #parameter"] = 0.0
    lower: Float[ArrayLike, " #parameter"] = -np.inf


def fluxes(known: Float[ArrayLike, " pixel"], *, eta: ArrayLike = 0.0, tolerance: ArrayLike = 0.1) -> SkyModel:
    """x_o + ε. Known fluxes may be off by the fraction `tolerance` > 0; the others are not negative and pay η·ε."""
    known = jnp.asarray(known)
    unknown = known == 0
    rms = jnp.where(unknown, jnp.inf, tolerance * jnp.abs(known))
    return SkyModel(_sum, rms, jnp.where(unknown, eta, 0) / 2, jnp.where(unknown, 0, -jnp.inf).astype(known.dtype))


def pointing(width: float, rms: ArrayLike) -> ScreenModel:
    """A Gaussian voltage beam of standard deviation `width`, moved by the parameters (y, x), over the unmoved one.

    All are in fields of view. The sky is then the apparent one. The width does not change with frequency.
    """
    return ScreenModel(_Pointing(width), jnp.ones(2) * rms)


def ionosphere(degree: int, rms: ArrayLike, reference_frequency: float) -> ScreenModel:
    """A phase that falls as 1/ν: a polynomial in position, in radians at the field's edge and that frequency.

    The terms are 1, y, x, y², yx, x², … up to `degree`, with y and x from −1 to 1 across the field.
    """
    return ScreenModel(_Ionosphere(degree, reference_frequency), jnp.ones(_terms(degree)) * rms)


def polynomial(degree: int, amplitude_rms: ArrayLike, phase_rms: ArrayLike) -> ScreenModel:
    """exp(A + iφ), the same in every channel. The parameters are the terms of A, then of φ, as in `ionosphere`."""
    ones = jnp.ones(_terms(degree))
    return ScreenModel(_Polynomial(degree), jnp.concatenate([ones * amplitude_rms, ones * phase_rms]))


def _sum(epsilon: Vector, known: Array, frequency: Frequency) -> Array:
    return known + epsilon


# The functions are frozen dataclasses, so that equal models share one compiled program.
@dataclass(frozen=True)
class _Pointing:
    """The screen of `pointing`."""

    width: float

    def __call__(self, offset: Vector, position: Position, frequency: Frequency) -> Screen:
        return jnp.exp(((position - offset[None] / 2) * offset[None]).sum(axis=-1) / self.width**2)


@dataclass(frozen=True)
class _Ionosphere:
    """The screen of `ionosphere`."""

    degree: int
    reference_frequency: float

    def __call__(self, terms: Vector, position: Position, frequency: Frequency) -> Screen:
        return phasor(_evaluate(terms, position, self.degree)[None] * (self.reference_frequency / frequency[:, None]))


@dataclass(frozen=True)
class _Polynomial:
    """The screen of `polynomial`."""

    degree: int

    def __call__(self, terms: Vector, position: Position, frequency: Frequency) -> Screen:
        return jnp.exp(_evaluate(jax.lax.complex(*terms.reshape(2, -1)), position, self.degree))


def _terms(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def _evaluate(terms: Array, position: Position, degree: int) -> Array:
    y, x = 2 * position.T
    monomials = [y ** (total - power) * x**power for total in range(degree + 1) for power in range(total + 1)]
    return scaled(jnp.asarray(terms)[:, None], jnp.stack(monomials)).sum(axis=0)
