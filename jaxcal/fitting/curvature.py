"""Second derivatives of the cost, their diagonal blocks, and solves with them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jaxcal.fitting.posterior import Parameters, cost, flux_of, gains_of, over_variance, predict, screen_of
from jaxcal.fourier.operators.interface import Visibilities, adjoint_of
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.models import ScreenModel, SkyModel
from jaxcal.runtime.arithmetic import einsum, for_each_matrix, gram, scaled
from jaxcal.runtime.newton import add, conjugate_gradients

Linear = Callable[[Parameters], Parameters]
Free = Bool[Array, " parameter"]  # the sky's parameters that no bound holds
_CG_STEPS = 500


def hessian(measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters) -> Linear:
    """Products with the exact Hessian."""
    return jax.linearize(jax.grad(partial(cost, measurement, screens, sky)), point)[1]


def gauss_newton(measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters) -> Linear:
    """Products with JᴴWJ plus the priors' precision."""

    def model(*parameters: Array) -> Visibilities:
        return predict(measurement, screens, sky, Parameters(*parameters))

    forward = jax.linearize(model, *point)[1]
    backward = adjoint_of(model, *point)
    return lambda vector: add(
        Parameters(*backward(scaled(forward(*vector), measurement.weight))), 1.0, over_variance(screens, sky, vector)
    )


def diagonal_blocks(measurement: Measurement, screens: ScreenModel, sky: SkyModel, point: Parameters) -> Parameters:
    """The Gauss-Newton matrix's block for the sky, and for each antenna in each interval."""
    gains = gains_of(measurement, screens, point.screens)
    flux = partial(flux_of, measurement, sky)
    intervals, antennas, count = point.screens.shape
    channels = len(measurement.frequency)

    by_gain = jax.vmap(jax.vmap(jax.jacfwd(partial(screen_of, measurement, screens))))(point.screens)
    rows = measurement.with_sky(flux(point.sky))(gains)
    design = einsum("itcabk,iackp->itcabp", rows.reshape(intervals, -1, *rows.shape[1:]), by_gain)
    own = 2 * gram(design, measurement.weight.reshape(design.shape[:-1])).real.sum(axis=(1, 2))

    known = measurement.known
    unit = measurement.with_sky(jnp.ones_like(known))(gains) * measurement.per_sample(gains)[:, :, :, None]
    pixels = unit[..., -known.size :].swapaxes(0, 1).reshape(channels, -1, known.size)
    by_channel = gram(pixels, measurement.weight.swapaxes(0, 1).reshape(channels, -1)).real
    slope = jnp.broadcast_to(jax.jacfwd(flux)(point.sky), (channels, known.size, len(point.sky)))

    prior = over_variance(screens, sky, jax.tree.map(jnp.ones_like, point))
    return Parameters(
        einsum("ckp,ckl,clq->pq", slope, by_channel, slope) + jnp.diag(prior.sky),
        own + jnp.broadcast_to(jnp.diag(prior.screens[0, 0]), (intervals, antennas, count, count)),
    )


def apply_blocks(blocks: Parameters, vector: Parameters) -> Parameters:
    """The product with a block-diagonal matrix."""
    return jax.tree.map(lambda block, part: (block * part[..., None, :]).sum(axis=-1), blocks, vector)


def solve(matrix: Linear, blocks: Parameters, free: Free, right: Parameters, tolerance: float = 0.0) -> Parameters:
    """matrix⁻¹ · right on the screens and the free parameters, preconditioned by `blocks`. It is linear in `right`."""

    def within(vector: Parameters) -> Parameters:
        return vector._replace(sky=jnp.where(free, vector.sky, 0))

    def restricted(vector: Parameters) -> Parameters:
        product = matrix(within(vector))
        return product._replace(sky=jnp.where(free, product.sky, vector.sky))

    def invert(block: Array) -> Array:
        diagonal = jnp.diag(block)
        return jnp.linalg.inv(block + jnp.diag(jnp.where(diagonal > 0, 1e-6 * diagonal, 1)))

    antennas = for_each_matrix(invert, blocks.screens.reshape(-1, *blocks.screens.shape[2:]))
    inverse = Parameters(
        invert(jnp.where(free[None] & free[:, None], blocks.sky, 0)), antennas.reshape(blocks.screens.shape)
    )
    forcing = max(tolerance, float(jnp.finfo(right.sky.dtype).eps) ** 0.7) ** 2
    # As one vector, because JAX cannot differentiate a solve in which only some leaves of `right` vary.
    flat, unravel = ravel_pytree(within(right))

    def flattened(function: Linear) -> Callable[[Array], Array]:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    def iterate(multiply: Callable[[Array], Array], vector: Array) -> Array:
        precondition = flattened(partial(apply_blocks, inverse))
        return conjugate_gradients(multiply, precondition, vector, iterations=_CG_STEPS, forcing=forcing)[0]

    return within(unravel(jax.lax.custom_linear_solve(flattened(restricted), flat, iterate, symmetric=True)))
