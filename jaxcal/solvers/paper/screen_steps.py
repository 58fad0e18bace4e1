"""Updates of the screens with the sky fixed. Every antenna and interval is updated at once, under `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxcal.objective import Box, Scalar, Stack, sigma, stack, unstack
from jaxcal.operators.arithmetic import for_each_matrix, gram
from jaxcal.solvers.measurement import Measurement

_POWER_ITERATIONS = 12
_STEP = 1.8  # over the Lipschitz constant: short of 2, as power iteration finds a norm from below


class NormalEquations(NamedTuple):
    """One antenna's ‖Hu − Y‖², up to a constant: uᴴ·matrix·u − 2 Re(uᴴ·vector)."""

    matrix: Complex[Array, "*batch mode mode"]
    vector: Complex[Array, "*batch mode"]


def normal_equations(measurement: Measurement, view: Any, other: Stack) -> NormalEquations:
    """HᴴWH and HᴴWY for each interval and antenna, given the coefficients of the screen at the far end."""
    design = measurement._operator.design(view, measurement._gains(unstack(other)))
    both = gram(jnp.concatenate([design, measurement.vis[..., None]], axis=-1), measurement.weight)
    both = both.reshape(len(other), -1, *both.shape[2:]).sum(axis=1)
    return NormalEquations(both[..., :-1, :-1], both[..., :-1, -1])


def antenna_cost(u: Stack, equations: NormalEquations, other: Stack, nu: Scalar) -> Scalar:
    """What h + νp owes to one antenna's coefficients."""
    z = unstack(u)
    fit = (z.conj() * ((equations.matrix * z).sum(axis=-1) - 2 * equations.vector)).real.sum()
    return fit + nu / 2 * jnp.square(u - other).sum()


def forward_backward(u: Stack, equations: NormalEquations, other: Stack, nu: Scalar, box: Box, steps: int) -> Stack:
    """Projected gradient steps for one antenna, of length just under 2 / (ν + 2‖H‖²)."""

    def sharpen(vector: Array, _: None) -> tuple[Array, Scalar]:
        image = (equations.matrix * vector).sum(axis=-1)
        norm = jnp.linalg.norm(image)
        return image / jnp.where(norm > 0, norm, 1), norm

    first = equations.matrix[:, len(equations.vector) // 2]
    norm = jax.lax.scan(sharpen, first, length=_POWER_ITERATIONS)[1][-1] if len(first) > 1 else first[0].real
    length = _STEP / jnp.maximum(nu + 2 * norm, jnp.finfo(u.dtype).tiny)

    def step(u: Stack, _: None) -> tuple[Stack, None]:
        return box.project(u - length * jax.grad(antenna_cost)(u, equations, other, nu)), None

    new = jax.lax.scan(step, u, length=steps)[0]
    return jnp.where(antenna_cost(new, equations, other, nu) <= antenna_cost(u, equations, other, nu), new, u)


def alternate(
    measurement: Measurement, view: Any, u1: Stack, u2: Stack, nu: Scalar, box: Box, steps: int
) -> tuple[Stack, Stack]:
    """One iteration of Algorithm 1 on U1, then on U2. In σ(U2) the second problem has the form of the first."""
    update = jax.vmap(jax.vmap(lambda u, equations, other: forward_backward(u, equations, other, nu, box, steps)))

    def block(pair: tuple[Stack, Stack], _: None) -> tuple[tuple[Stack, Stack], None]:
        own, other = pair
        return (other, update(own, normal_equations(measurement, view, other), other)), None

    u1, flipped = jax.lax.scan(block, (u1, sigma(u2)), length=2)[0]
    return u1, sigma(flipped)


def stefcal(measurement: Measurement, view: Any, u1: Stack, nu: Scalar, average: Array) -> tuple[Stack, Stack]:
    """One StEFCal iteration: argmin ‖Hu − Y‖² + ν‖u − u1‖², on every second pass averaged with u1."""
    matrix, vector = normal_equations(measurement, view, u1)
    modes, z = vector.shape[-1], unstack(u1)
    nu = nu + jnp.finfo(u1.dtype).eps * abs(matrix).max()
    augmented = jnp.concatenate([matrix + nu * jnp.eye(modes, dtype=u1.dtype), (vector + nu * z)[..., None]], axis=-1)
    solved = for_each_matrix(lambda m: jnp.linalg.solve(m[:, :-1], m[:, -1]), augmented.reshape(-1, modes, modes + 1))
    new = stack(solved.reshape(z.shape))
    new = jnp.where(average, (new + u1) / 2, new)
    return new, sigma(new)
