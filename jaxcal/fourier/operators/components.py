"""The component form: V = A1 diag(x) A2ᴴ, with A[a,k] = d_a(k) · phase[a,k].

One matrix product for each time and channel. It needs point sources, and UVW that is a difference of
antenna positions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcal.fourier.operators.interface import Design, Flux, Gains, Targets, Visibilities
from jaxcal.runtime.arithmetic import Pair, contract_pairs, einsum, multiply, phase

Spectra = Float[Array, "channel component"]
_BLOCK_ELEMENTS = 2**17  # of one work array, so that a block of matrices stays in cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AntennaProduct:
    """The `Form` that is one matrix product.

    Attributes:
        uvw: Antenna positions in wavelengths, `split`.
        mix: Interpolates the sky's planes to the channels.
    """

    uvw: Float[Array, "time channel antenna 3 part"]
    mix: Float[Array, "channel plane"]

    def view(self, targets: Targets, flux: Flux) -> Spectra:
        return einsum("cm,mk->ck", self.mix, flux)

    def correlate(self, targets: Targets, view: Spectra, left: Gains, right: Gains) -> Visibilities:
        def slot(phases: Pair, flux: Array, left: Array, right: Array) -> Array:
            return _outer(_radiate(targets, phases, flux, left), multiply(phases, targets.sample(right)))

        return self._over_slots(targets, slot, [view], [left, right])

    def design(self, targets: Targets, view: Spectra, right: Gains) -> Design:
        basis = targets.basis[None]

        def slot(phases: Pair, flux: Array, right: Array) -> Array:
            cos, sin = (part[:, None] * flux[None, None] for part in phases)
            rows = (
                multiply((cos, sin), (basis.real, basis.imag))
                if jnp.iscomplexobj(basis)
                else (cos * basis, sin * basis)
            )
            return _outer(rows, multiply(phases, targets.sample(right))).swapaxes(1, 2)

        return self._over_slots(targets, slot, [view], [right], len(targets.basis))

    def kernel(self, targets: Targets, left: Gains, right: Gains | None) -> tuple[Gains, Gains]:
        return left, left if right is None else right

    def apply(self, targets: Targets, kernel: tuple[Gains, Gains], flux: Flux) -> Visibilities:
        return self.correlate(targets, self.view(targets, flux), *kernel)

    def linearise(self, targets: Targets, flux: Flux, gains: Gains) -> tuple[Spectra, Gains]:
        return self.view(targets, flux), gains

    def design_at(self, targets: Targets, point: tuple[Spectra, Gains]) -> Design:
        return self.design(targets, *point)

    def half_jacobian(
        self, targets: Targets, point: tuple[Spectra, Gains], flux: Flux | None, gains: Gains
    ) -> Visibilities:
        def slot(phases: Pair, flux: Array, flux_step: Array, gains: Array, gains_step: Array) -> Array:
            _, change = jax.jvp(
                lambda flux, gains: _radiate(targets, phases, flux, gains), (flux, gains), (flux_step / 2, gains_step)
            )
            return _outer(change, multiply(phases, targets.sample(gains)))

        step = jnp.zeros_like(point[0]) if flux is None else self.view(targets, flux)
        return self._over_slots(targets, slot, [point[0], step], [point[1], gains])

    def _over_slots(
        self, targets: Targets, slot: Callable[..., Array], spectra: list[Spectra], gains: list[Gains], width: int = 1
    ) -> Array:
        """`slot(phases, *spectra, *gains)` at every time and channel, a block at a time.

        Phases are recomputed, also when differentiating: that is cheaper than holding them.
        """
        times, channels, antennas = self.uvw.shape[:3]
        slots = times * channels
        lmn = targets.lmn
        assert lmn is not None
        fitting = max(_BLOCK_ELEMENTS // (antennas * targets.count * width), 1)
        block = max(size for size in range(1, min(fitting, slots) + 1) if slots % size == 0)

        def one(arguments: tuple[Any, ...]) -> Array:
            uvw, channel, own_gains = arguments
            phases = jax.lax.optimization_barrier(phase(uvw, lmn))  # or XLA repeats the series in every consumer
            return slot(phases, *(flux[channel] for flux in spectra), *own_gains)

        channel = jnp.tile(jnp.arange(channels, dtype=jnp.int32), (times, 1))
        blocks = jax.tree.map(lambda array: array.reshape(-1, block, *array.shape[2:]), (self.uvw, channel, gains))
        result = jax.lax.map(jax.checkpoint(jax.vmap(one), prevent_cse=False), blocks)
        return result.reshape(times, channels, *result.shape[2:])


def _radiate(targets: Targets, phases: Pair, flux: Array, gains: Array) -> Pair:
    """A diag(x)."""
    real, imag = targets.sample(gains)
    return multiply(phases, (real * flux[None], imag * flux[None]))


def _outer(left: Pair, right: Pair) -> Array:
    """left · rightᴴ."""
    return jax.lax.complex(*contract_pairs("...k,bk->...b", left, (right[0], -right[1])))
