"""The objective h + ηr + νp of Repetti et al. (2017), as pure functions of real arrays.

U1 and U2 are (Re, Im) stacks of shape (interval, antenna, 2, mode). U1 holds the Fourier coefficients of the
screens d, and U2 those of conj(d), so that U2 = σ(U1) at a solution. Modes run as in `Screens`, flattened.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxcal.fourier.operators.interface import Visibilities
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.priors import L1, Prior
from jaxcal.runtime.arithmetic import power

__all__ = [
    "Box",
    "Measurement",
    "coupling",
    "fidelity",
    "objective",
    "screen_box",
    "sigma",
    "sky_box",
    "stack",
    "unstack",
]

Stack = Float[Array, "*batch 2 mode"]
Scalar = Float[Array, ""]


def stack(coefficients: Complex[ArrayLike, "*batch mode"]) -> Stack:
    """Complex coefficients as (Re, Im)."""
    return jnp.stack([jnp.real(coefficients), jnp.imag(coefficients)], axis=-2)


def unstack(u: Stack) -> Complex[Array, "*batch mode"]:
    """The inverse of `stack`."""
    return jax.lax.complex(u[..., 0, :], u[..., 1, :])


def sigma(u: Stack) -> Stack:
    """σ(u)[s] = conj(u[−s]): the coefficients of the conjugate screen. It is its own inverse."""
    return stack(unstack(u)[..., ::-1].conj())


def misfit(measurement: Measurement, residual: Visibilities) -> Scalar:
    """h as a function of V − Y. Every solver that works on a `Measurement` differentiates this one."""
    return (measurement.weight * power(residual)).sum()


def fidelity(measurement: Measurement, epsilon: Float[Array, "*sky"], u1: Stack, u2: Stack) -> Scalar:
    """h = Σ weight · |V(x_o + ε, U1, U2) − Y|², over times, channels and all ordered antenna pairs."""
    model = measurement.predict(measurement.known + epsilon, unstack(u1), unstack(sigma(u2)))
    return misfit(measurement, model - measurement.vis)


def penalty(known: Float[Array, "*sky"], epsilon: Float[Array, "*sky"], prior: Prior | None) -> Scalar:
    """r = ‖ε‖₁ over known and unknown pixels alike, or prior.value(x_o + ε)."""
    return L1().value(epsilon) if prior is None else prior.value(known + epsilon)


def proximal(
    known: Float[Array, "*sky"], epsilon: Float[Array, "*sky"], step: Scalar, box: "Box", prior: Prior | None, warm: Any
) -> tuple[Float[Array, "*sky"], Any]:
    """The prox of step · `penalty` within a box on ε, and the next warm start. See `Prior.prox`."""
    if prior is None:
        return L1().prox(epsilon, step, *box, warm)
    sky, warm = prior.prox(known + epsilon, step, known + box.lower, known + box.upper, warm)
    return box.project(sky - known), warm


def coupling(u1: Stack, u2: Stack) -> Scalar:
    """p = ½ ‖U2 − σ(U1)‖², within the box D."""
    return jnp.square(u2 - sigma(u1)).sum() / 2


def objective(
    measurement: Measurement,
    epsilon: Float[Array, "*sky"],
    u1: Stack,
    u2: Stack,
    *,
    eta: ArrayLike,
    nu: ArrayLike,
    prior: Prior | None = None,
) -> Scalar:
    """h + η·r + ν·p, within the boxes D and E. r is ‖ε‖₁, or prior.value(x_o + ε)."""
    return (
        fidelity(measurement, epsilon, u1, u2)
        + eta * penalty(measurement.known, epsilon, prior)
        + nu * coupling(u1, u2)
    )


class Box(NamedTuple):
    """The set lower ≤ value ≤ upper."""

    lower: Array
    upper: Array

    def project(self, value: Array) -> Array:
        """The nearest point of the box."""
        lower, upper, value = jnp.broadcast_arrays(*self, value)
        return jnp.clip(value, lower, upper)


def screen_box(modes: int, theta: ArrayLike, central: ArrayLike | None = None) -> Box:
    """D, for a stack: |Re u| and |Im u| at most θ, but for the central coefficient.

    With `central`, that one is bounded by `central` + θ, the paper's wide box. Without, it stays within θ of
    1 + 0i, which suits data that are already calibrated.
    """
    is_central = np.arange(modes) == modes // 2
    radius = jnp.multiply(*jnp.broadcast_arrays(jnp.ones((2, modes), jnp.result_type(theta, float)), theta))
    if central is not None:
        radius = jnp.where(is_central, radius + central, radius)
        return Box(-radius, radius)
    middle = jnp.zeros_like(radius).at[0, modes // 2].set(1)
    return Box(middle - radius, middle + radius)


def sky_box(known: Float[ArrayLike, "*sky"], tolerance: Float[ArrayLike, "*#sky"] = 0.0) -> Box:
    """E, for ε: not negative where nothing is known; elsewhere within `tolerance` Jy of 0, with no change of sign."""
    known, tolerance = jnp.broadcast_arrays(jnp.asarray(known), jnp.asarray(tolerance))
    lower = jnp.where(known > 0, -jnp.minimum(tolerance, known), jnp.where(known < 0, -tolerance, 0))
    upper = jnp.where(known < 0, jnp.minimum(tolerance, -known), jnp.where(known > 0, tolerance, jnp.inf))
    return Box(lower.astype(known.dtype), upper.astype(known.dtype))
