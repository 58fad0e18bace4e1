"""Updates of the screens with the sky fixed. Every antenna and interval is updated at once, under `vmap`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxcal.fourier.operators.interface import Design
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.objective import Box, Scalar, Stack, coupling, misfit, sigma, stack, unstack
from jaxcal.runtime.arithmetic import for_each_matrix, gram

_POWER_ITERATIONS = 12
_STEP = 1.8  # over the Lipschitz constant: short of 2, as power iteration finds a norm from below

Designer = Callable[[Array], Design]  # from `Measurement.with_sky`


class Expansion(NamedTuple):
    """h + νp about one antenna's coefficients: a move d adds slope·d + dᴴ·matrix·d + ν‖d‖²/2, exactly."""

    slope: Stack
    matrix: Complex[Array, "*batch mode mode"]


def expand(measurement: Measurement, design: Designer, own: Stack, other: Stack, nu: Scalar | float) -> Expansion:
    """The gradient and HᴴWH for each interval and antenna, given the coefficients of the screen at the far end."""
    rows = design(unstack(other))

    def smooth_part(u: Stack) -> Scalar:
        model = (rows * measurement.per_sample(unstack(u))[..., None, :]).sum(axis=-1)
        return misfit(measurement, model - measurement.vis) + nu * coupling(u, sigma(other))

    matrix = gram(rows, measurement.weight)
    return Expansion(jax.grad(smooth_part)(own), matrix.reshape(len(own), -1, *matrix.shape[2:]).sum(axis=1))


def forward_backward(start: Stack, local: Expansion, nu: Scalar, box: Box, steps: int) -> Stack:
    """Projected gradient steps for one antenna, of length just under 2 / (ν + 2‖H‖²)."""

    def product(u: Stack) -> Stack:
        return stack((local.matrix * unstack(u)[None]).sum(axis=-1))

    def sharpen(vector: Stack, _: None) -> tuple[Stack, Scalar]:
        image = product(vector)
        norm = jnp.linalg.norm(image)
        return image / jnp.where(norm > 0, norm, 1), norm

    modes = len(local.matrix)
    first = stack(local.matrix[:, modes // 2])
    norm = jax.lax.scan(sharpen, first, length=_POWER_ITERATIONS)[1][-1] if modes > 1 else first[0, 0]
    length = _STEP / jnp.maximum(nu + 2 * norm, jnp.finfo(start.dtype).tiny)

    def gradient(u: Stack) -> Stack:
        return local.slope + 2 * product(u - start) + nu * (u - start)

    new = jax.lax.scan(lambda u, _: (box.project(u - length * gradient(u)), None), start, length=steps)[0]
    return jnp.where((gradient((new + start) / 2) * (new - start)).sum() <= 0, new, start)


def alternate(
    measurement: Measurement, design: Designer, u1: Stack, u2: Stack, nu: Scalar, box: Box, steps: int
) -> tuple[Stack, Stack]:
    """One iteration of Algorithm 1 on U1, then on U2. In σ(U2) the second problem has the form of the first."""
    update = jax.vmap(jax.vmap(lambda u, local: forward_backward(u, local, nu, box, steps)))

    def block(pair: tuple[Stack, Stack], _: None) -> tuple[tuple[Stack, Stack], None]:
        own, other = pair
        return (other, update(own, expand(measurement, design, own, other, nu))), None

    u1, flipped = jax.lax.scan(block, (u1, sigma(u2)), length=2)[0]
    return u1, sigma(flipped)


def stefcal(measurement: Measurement, design: Designer, u1: Stack, nu: Scalar, average: Array) -> tuple[Stack, Stack]:
    """One StEFCal iteration: argmin ‖Hu − Y‖² + ν‖u − u1‖², on every second pass averaged with u1."""
    slope, matrix = expand(measurement, design, u1, u1, 0.0)
    modes = u1.shape[-1]
    ridge = ((nu + jnp.finfo(u1.dtype).eps * abs(matrix).max()) * jnp.eye(modes, dtype=u1.dtype)).astype(matrix.dtype)
    augmented = jnp.concatenate([matrix, unstack(slope / 2)[..., None]], axis=-1).reshape(-1, modes, modes + 1)
    move = stack(for_each_matrix(lambda m: jnp.linalg.solve(m[:, :-1] + ridge, m[:, -1]), augmented)).reshape(u1.shape)
    new = u1 - jnp.where(average, move / 2, move)
    return new, sigma(new)
