"""Forms that work sample by sample: V = Σ_p d1_a(p) · conj(d2_b(p)) · M[p].

M[p] is a model visibility for each direction p in which the screens are sampled.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxcal.fourier.operators.interface import Design, Flux, Gains, Targets, Visibilities
from jaxcal.runtime.arithmetic import contract, einsum, phase, scaled

PerDirection = Complex[Array, "sample direction"]
Point = tuple[Design, tuple[Array, ...]]  # H, and the kernel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """The entries with a ≤ b of the visibility matrices that a form computes; the others are 0 or mirror them.

    Attributes:
        shape: (times, channels, antennas).
        slot: time · channels + channel. Padding has the slot times · channels.
        mix: Interpolates the sky's planes to the channels.
    """

    shape: tuple[int, int, int] = field(metadata={"static": True})
    slot: Int[Array, " sample"]
    antenna1: Int[Array, " sample"]
    antenna2: Int[Array, " sample"]
    mix: Float[Array, "channel plane"]

    @property
    def plane_weights(self) -> Float[Array, "sample plane"]:
        return self.mix[self.slot % self.shape[1]]

    def ends(self, targets: Targets, gains: Gains) -> tuple[PerDirection, PerDirection]:
        """The screens of each sample's first and second antenna."""
        screens = jax.lax.complex(*targets.sample(gains.reshape(-1, *gains.shape[2:])))
        return screens.at[self.slot, self.antenna1].get(mode="clip"), screens.at[self.slot, self.antenna2].get(
            mode="clip"
        )

    def pick(self, matrices: Array) -> Array:
        """The value at (a, b) of each sample; 0 for padding."""
        flat = matrices.reshape(-1, *matrices.shape[2:])
        return flat.at[self.slot, self.antenna1, self.antenna2].get(mode="fill", fill_value=0)

    def matrices(self, upper: Complex[Array, "sample ..."], lower: Complex[Array, "sample ..."]) -> Array:
        """Put values at (a, b) and at (b, a)."""
        times, channels, antennas = self.shape
        share = jnp.where(self.antenna1 == self.antenna2, 0.5, 1.0).astype(upper.dtype)
        share = share.reshape(-1, *(1,) * (upper.ndim - 1))
        result = jnp.zeros((times * channels, antennas, antennas, *upper.shape[1:]), upper.dtype)
        result = result.at[self.slot, self.antenna1, self.antenna2].add(share * upper, mode="drop")
        result = result.at[self.slot, self.antenna2, self.antenna1].add(share * lower, mode="drop")
        return result.reshape(times, channels, *result.shape[1:])


@dataclass(frozen=True)
class Facets(ABC):
    """What the direct and the lag form share."""

    samples: Entries

    @abstractmethod
    def view(self, targets: Targets, flux: Flux) -> PerDirection:
        """M."""

    @abstractmethod
    def _fold(self, targets: Targets, product: PerDirection) -> Array:
        """The weights by which `_weigh` makes Σ_p product[p] · M[p]."""

    @abstractmethod
    def _weigh(self, targets: Targets, kernels: tuple[Array, ...], flux: Flux) -> list[Complex[Array, " sample"]]: ...

    def correlate(self, targets: Targets, view: PerDirection, left: Gains, right: Gains) -> Visibilities:
        upper, lower = ((product * view).sum(axis=-1) for product in self._products(targets, left, right))
        return self.samples.matrices(upper, lower.conj())

    def design(self, targets: Targets, view: PerDirection, right: Gains) -> Design:
        first, second = self.samples.ends(targets, right)
        rows = second.conj() * view, (first * view).conj()
        return self.samples.matrices(*(jax.lax.complex(*contract("vp,sp->vs", row, targets.basis)) for row in rows))

    def kernel(self, targets: Targets, left: Gains, right: Gains | None) -> tuple[Array, ...]:
        products = self._products(targets, left, left)[:1] if right is None else self._products(targets, left, right)
        return tuple(self._fold(targets, product) for product in products)

    def apply(self, targets: Targets, kernel: tuple[Array, ...], flux: Flux) -> Visibilities:
        values = self._weigh(targets, kernel, flux)
        return self.samples.matrices(values[0], values[-1].conj())

    def linearise(self, targets: Targets, flux: Flux, gains: Gains) -> Point:
        return self.design(targets, self.view(targets, flux), gains), self.kernel(targets, gains, None)

    def design_at(self, targets: Targets, point: Point) -> Design:
        return point[0]

    def half_jacobian(self, targets: Targets, point: Point, flux: Flux | None, gains: Gains) -> Visibilities:
        design, kernel = point
        by_screens = einsum("tcabs,tcas->tcab", design, gains)
        return by_screens if flux is None else by_screens + self.apply(targets, kernel, flux / 2)

    def _products(self, targets: Targets, left: Gains, right: Gains) -> tuple[PerDirection, PerDirection]:
        """The gains of V[a, b] and of conj(V[b, a])."""
        left1, left2 = self.samples.ends(targets, left)
        right1, right2 = self.samples.ends(targets, right)
        return left1 * right2.conj(), right1 * left2.conj()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DirectSum(Facets):
    """Direct summation with a phase for each sample and component: for Gaussians, and UVW that does not close.

    Attributes:
        uvw: Baselines in wavelengths, `split`.
    """

    uvw: Float[Array, "sample 3 part"]

    def view(self, targets: Targets, flux: Flux) -> PerDirection:
        return scaled(self._response(targets), einsum("vm,mk->vk", self.samples.plane_weights, flux))

    def _fold(self, targets: Targets, product: PerDirection) -> Array:
        return product * self._response(targets)

    def _weigh(self, targets: Targets, kernels: tuple[Array, ...], flux: Flux) -> list[Array]:
        planes = (einsum("vk,mk->vm", kernel, flux.astype(kernel.dtype)) for kernel in kernels)
        return [scaled(plane, self.samples.plane_weights).sum(axis=-1) for plane in planes]

    def _response(self, targets: Targets) -> PerDirection:
        assert targets.lmn is not None
        response = jax.lax.complex(*phase(self.uvw, targets.lmn))
        if targets.extent is None:
            return response
        along_axes = einsum("vi,jik->vjk", self.uvw[:, :2].sum(axis=-1), targets.extent)
        return scaled(response, jnp.exp(-(along_axes**2).sum(axis=1)))
