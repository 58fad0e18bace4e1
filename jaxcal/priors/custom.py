"""A prior made of a user's own functions."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcal.errors import InputError
from jaxcal.priors.protocol import Image, check_iterations, in_dtype_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Custom:
    """A convex penalty r, given by two functions that JAX can trace.

    Attributes:
        value_fn: `value_fn(image)` is r(image).
        prox_fn: `prox_fn(image, step)` is argmin ½‖z − image‖² + step·r(z), without bounds.
        iterations: Dykstra steps that reconcile `prox_fn` with the box. One step clips its result, which is
            exact when r is a sum over pixels or no bound is reached. More steps converge for any r.
    """

    value_fn: Callable[[Image], Float[Array, ""]] = field(metadata={"static": True})
    prox_fn: Callable[[Image, Array], Image] = field(metadata={"static": True})
    iterations: int = field(default=1, metadata={"static": True})

    def __post_init__(self) -> None:
        check_iterations(self.iterations)
        if not (callable(self.value_fn) and callable(self.prox_fn)):
            raise InputError("a prior needs two functions; give value_fn(image) and prox_fn(image, step)")

    def value(self, image: Image) -> Float[Array, ""]:
        """r(image)."""
        return in_dtype_of(image, self.value_fn(image))[0]

    def start(self, image: Image) -> tuple[()]:
        """No state: a warm start would spoil the exactness of a single step."""
        return ()

    def prox(
        self, image: Image, step: ArrayLike, lower: ArrayLike, upper: ArrayLike, state: tuple[()]
    ) -> tuple[Image, tuple[()]]:
        """See `Prior.prox`."""
        image, size, low, high = in_dtype_of(image, image, step, lower, upper)

        def unclipped(excess: Image) -> Image:
            (shrunk,) = in_dtype_of(image, self.prox_fn(image - excess, size))
            if shrunk.shape != image.shape:
                raise InputError(f"prox_fn returned the shape {shrunk.shape}; make it return {image.shape}")
            return shrunk + excess

        point = unclipped(jnp.zeros_like(image))
        if self.iterations > 1:
            point, _ = jax.lax.scan(
                lambda z, _: (unclipped(z - jnp.clip(z, low, high)), None), point, length=self.iterations - 1
            )
        return jnp.clip(point, low, high), state
