"""Weighted ℓ1 priors, on the pixels and on the SARA dictionary."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcal.priors import wavelets
from jaxcal.priors.protocol import Image, check_iterations, in_dtype_of

_FRAME_SCALE = (1 + wavelets.BASES) ** -0.5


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
    """A subgradient of the weighted norm and its synthesis. Neither scales with the step."""

    coefficients: Float[Array, "basis y x"]
    image: Image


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
        return jnp.concatenate([scaled[None], wavelets.decompose(scaled)])

    def synthesise(self, coefficients: Float[Array, "basis y x"]) -> Image:
        """Ψ·coefficients, the adjoint of `analyse` and its left inverse."""
        return _FRAME_SCALE * (coefficients[0] + wavelets.recompose(jnp.asarray(coefficients[1:])))

    def start(self, image: Image) -> Dual:
        """A dual variable of zero."""
        zero = jnp.zeros_like(*in_dtype_of(image, image))
        return Dual(jnp.zeros((1 + wavelets.BASES, *zero.shape), zero.dtype), zero)

    def prox(
        self, image: Image, step: ArrayLike, lower: ArrayLike, upper: ArrayLike, state: Dual
    ) -> tuple[Image, Dual]:
        """Iterate z = clip(image − step·Ψp), p ← clip(p + Ψᵀz / step, ±weights). See `Prior.prox`."""
        size, weights, low, high = in_dtype_of(image, step, self.weights, lower, upper)
        largest = jnp.max(size)
        rate = jnp.where(largest > 0, 1 / jnp.where(largest > 0, largest, 1), 0)

        def primal(dual: Dual) -> Image:
            return jnp.clip(image - size * dual.image, low, high)

        def ascend(dual: Dual, _: None) -> tuple[Dual, None]:
            moved = jnp.clip(dual.coefficients + self.analyse(rate * primal(dual)), -weights, weights)
            return Dual(moved, self.synthesise(moved)), None

        state, _ = jax.lax.scan(ascend, state, length=self.iterations)
        return primal(state), state
