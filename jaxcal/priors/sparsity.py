"""Weighted ℓ1 priors, on the pixels and on the SARA dictionary."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcal.priors import wavelets
from jaxcal.priors.protocol import Image, check_iterations, in_dtype_of

_FRAME_SCALE = (1 + wavelets.BASES) ** -0.5
_WAVELETS = np.arange(wavelets.BASES, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class _WeightedNorm(ABC):
    """Σ weights · |analyse(image)|. `base_weights` holds the weights from before any reweighting."""

    weights: ArrayLike = 1.0
    base_weights: ArrayLike | None = field(default=None, kw_only=True, repr=False)

    @abstractmethod
    def analyse(self, image: Image) -> Array:
        """The coefficients Ψᵀ·image."""

    def value(self, image: Image) -> Float[Array, ""]:
        """Σ weights · |Ψᵀ·image|."""
        (weights,) = in_dtype_of(image, self.weights)
        return jnp.sum(weights * jnp.abs(self.analyse(image)))

    def reweighted(self, image: Image, floor: ArrayLike) -> Self:
        """This prior with its base weights times floor / (floor + |Ψᵀ·image|). Calls do not compound."""
        base = self.weights if self.base_weights is None else self.base_weights
        weights, level = in_dtype_of(image, base, floor)
        total = level + jnp.abs(self.analyse(image))
        factor = jnp.where(total > 0, level / jnp.where(total > 0, total, 1), 1)
        return replace(self, weights=weights * factor, base_weights=weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class L1(_WeightedNorm):
    """r(x) = Σ weights · |x|, for compact sources. The weights are not negative and broadcast to (y, x)."""

    def analyse(self, image: Image) -> Image:
        """The image itself."""
        return jnp.asarray(image)

    def synthesise(self, coefficients: Image) -> Image:
        """The coefficients themselves."""
        return jnp.asarray(coefficients)

    def start(self, image: Image) -> tuple[()]:
        """No state: the prox has a closed form."""
        return ()

    def prox(
        self, image: Image, step: ArrayLike, lower: ArrayLike, upper: ArrayLike, state: tuple[()]
    ) -> tuple[Image, tuple[()]]:
        """Soft-threshold, then clip, which is exact. See `Prior.prox`."""
        size, weights, low, high = in_dtype_of(image, step, self.weights, lower, upper)
        return jnp.clip(image - jnp.clip(image, -size * weights, size * weights), low, high), state


class Dual(NamedTuple):
    """A subgradient of the weighted norm, in its two parts, and its synthesis. None scales with the step."""

    pixels: Image
    planes: Float[Array, "wavelet y x"]
    synthesis: Image


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sara(_WeightedNorm):
    """r(x) = Σ weights · |Ψᵀx|, for extended sources (Carrillo, McEwen and Wiaux 2012).

    Ψ joins the Dirac basis and the periodic Daubechies wavelets 1 to 8 at four levels, with ΨΨᵀ = I.

    Attributes:
        weights: Not negative; they broadcast to the coefficients, (9, y, x).
        iterations: Dual forward-backward steps in each `prox`, at one analysis and one synthesis each.
    """

    iterations: int = field(default=3, metadata={"static": True})

    def __post_init__(self) -> None:
        check_iterations(self.iterations)

    def analyse(self, image: Image) -> Float[Array, "basis y x"]:
        """Ψᵀ·image: the pixels, then one plane for each wavelet, with its coarsest scale at [0, 0]."""
        scaled = _FRAME_SCALE * jnp.asarray(image)
        planes = jax.lax.map(partial(wavelets.decompose, scaled), _WAVELETS)
        return jnp.concatenate([scaled[None], planes])

    def synthesise(self, coefficients: Float[Array, "basis y x"]) -> Image:
        """Ψ·coefficients, the adjoint of `analyse` and its left inverse."""

        def add(total: Image, item: tuple[Array, Any]) -> tuple[Image, None]:
            return total + wavelets.recompose(*item), None

        return _FRAME_SCALE * jax.lax.scan(add, coefficients[0], (coefficients[1:], _WAVELETS))[0]

    def start(self, image: Image) -> Dual:
        """A dual variable of zero."""
        zero = jnp.zeros_like(*in_dtype_of(image, image))
        return Dual(zero, jnp.zeros((wavelets.BASES, *zero.shape), zero.dtype), zero)

    def prox(
        self, image: Image, step: ArrayLike, lower: ArrayLike, upper: ArrayLike, state: Dual
    ) -> tuple[Image, Dual]:
        """Iterate z = clip(image − step·Ψp), p ← clip(p + Ψᵀz / step, ±weights). See `Prior.prox`."""
        size, weights, low, high = in_dtype_of(image, step, self.weights, lower, upper)
        weights = jnp.array(weights, ndmin=3)
        weights = jnp.broadcast_to(weights, (1 + wavelets.BASES, *weights.shape[1:]))
        largest = jnp.max(size)
        rate = jnp.where(largest > 0, _FRAME_SCALE / jnp.where(largest > 0, largest, 1), 0)

        def primal(dual: Dual) -> Image:
            return jnp.clip(image - size * dual.synthesis, low, high)

        def ascend(dual: Dual, _: None) -> tuple[Dual, None]:
            direction = rate * primal(dual)

            # Finishing one basis before the next keeps its plane in the cache.
            def update(total: Image, item: tuple[Array, Any]) -> tuple[Image, Array]:
                plane, basis = item
                bound = weights[basis + 1]
                plane = jnp.clip(plane + wavelets.decompose(direction, basis), -bound, bound)
                return total + wavelets.recompose(plane, basis), plane

            pixels = jnp.clip(dual.pixels + direction, -weights[0], weights[0])
            total, planes = jax.lax.scan(update, pixels, (dual.planes, _WAVELETS))
            return Dual(pixels, planes, _FRAME_SCALE * total), None

        state, _ = jax.lax.scan(ascend, state, length=self.iterations)
        return primal(state), state
