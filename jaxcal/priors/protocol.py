"""What a solver asks of a prior."""

from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcal.errors import InputError

Image: TypeAlias = Float[Array, "*pixels"]  # (y, x), or a list of pixels


@runtime_checkable
class Prior(Protocol):
    """A convex penalty r on the whole image x = x_o + ε. It must be a pytree, so that `jit` can take it."""

    def value(self, image: Image) -> Float[Array, ""]:
        """r(image), without the indicator of the box."""
        ...

    def start(self, image: Image) -> Any:
        """A pytree of arrays to pass to the first `prox`; `()` if it needs none."""
        ...

    def prox(self, image: Image, step: ArrayLike, lower: ArrayLike, upper: ArrayLike, state: Any) -> tuple[Image, Any]:
        """argmin ½‖z − image‖² + step·r(z) over lower ≤ z ≤ upper, and the state for the next call.

        The bounds may be infinite or equal. The result lies within them even where it is approximate.
        """
        ...


def in_dtype_of(image: Image, *values: ArrayLike) -> list[Array]:
    """`values` as arrays of the image's precision."""
    dtype = jnp.result_type(image, float)
    return [jnp.asarray(value, dtype) for value in values]


def check_iterations(iterations: int) -> None:
    """Refuse a count of inner iterations that is not a positive integer."""
    if not hasattr(iterations, "__index__") or iterations < 1:
        raise InputError(f"iterations is {iterations!r}; give a whole number of 1 or more")
