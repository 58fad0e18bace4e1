"""The work on one batch for pixels under Fourier screens. Each public function is a `Cluster.sweep` kernel.

    V[a, b] = g_a · conj(g_b) · M[a, b]

g is the product of the terms that are the same in all directions, for one hand. M is the sky through the Fourier
screens, which the paper's `Operator` gives exactly. A batch has no padding, so its slots are whole times.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxcal.fourier.operators.interface import Flux, Form, Operator, Targets, Visibilities
from jaxcal.runtime.arithmetic import einsum, gram, power
from jaxcal.runtime.programs import kept, record
from jaxcal.solver.data.arrays import Batch, Host, Samples

Forms = tuple[Form, ...]
ByTime = Float[Array, "time antenna mode"]
ByChannel = Float[Array, "channel hand 2 antenna"]


class FourierGains(NamedTuple):
    """The gains at a batch's times: g, and the coefficients of all the modes along time."""

    central: Complex[Host, "time channel hand antenna"]
    by_time: Float[Host, "time antenna mode"]


class FourierTables(NamedTuple):
    """What all batches share.

    Attributes:
        to_hands, to_shapes: What each mode adds to Re and Im of log g, and of the screens' coefficients.
    """

    targets: tuple[Targets, ...]
    profiles: Float[Host, "channel mode"]
    to_hands: Float[Host, "hand 2 mode"]
    to_shapes: Float[Host, "shape 2 mode"]

    def summed(self, by_time: ByTime, placing: Array) -> Complex[Array, "time channel antenna place"]:
        """The sum of the modes in each channel, for `to_hands` or `to_shapes`."""
        by_channel = by_time[:, None] * self.profiles[None, :, None]
        return jax.lax.complex(*einsum("tcam,spm->ptcas", by_channel, placing))

    def screens(self, by_time: ByTime) -> Complex[Array, "time channel antenna shape"]:
        """The screens' coefficients, of which the first is 1."""
        return self.summed(by_time, self.to_shapes).at[..., 0].add(1)


@record
class Linearised(NamedTuple):
    """M, and what `Operator.jacobian` needs."""

    model: Visibilities
    point: Any


@kept
def subtract(
    batch: Batch, weight: Samples, forms: Forms, gains: FourierGains, shared: tuple[FourierTables, Flux]
) -> tuple[tuple[Samples, Visibilities], Array]:
    """The residual and M, and the misfit."""
    tables, flux = shared
    model = Operator(forms, tables.targets).predict(flux, tables.screens(gains.by_time))
    residual = batch.vis - _through(gains, model[:, :, None])
    return (residual, model), (weight * residual**2).sum() / 2


@kept
def linearise(
    forms: Forms, gains: FourierGains, model: Visibilities, shared: tuple[FourierTables, Flux]
) -> tuple[Linearised, None]:
    """What stays the same for all the products of one step."""
    tables, flux = shared
    return Linearised(model, Operator(forms, tables.targets).linearise(flux, tables.screens(gains.by_time))), None


@dataclass(frozen=True)
class Normal:
    """Jᵀ · weight · (J · step − share · residual), for the Jacobian J.

    That is the Gauss-Newton matrix times a step if the share is 0, and the gradient if the step is 0 and the share 1.

    Attributes:
        sky_moves: If not, the sky's part is left out, which saves the transforms of the image.
    """

    sky_moves: bool
    __name__ = "normal"

    @property
    def signature(self) -> str:
        return repr(self)

    def __call__(
        self, weight: Samples, residual: Samples, forms: Forms, gains: FourierGains, at: Linearised, step: ByTime,
        shared: tuple[FourierTables, ByChannel, Flux, Array],
    ) -> tuple[tuple[None, ByTime], tuple[ByChannel, Flux]]:  # fmt: skip
        tables, of_channels, of_flux, share = shared
        operator = Operator(forms, tables.targets)

        def change(by_time: ByTime, by_channel: ByChannel, flux: Flux) -> Samples:
            screens = tables.summed(by_time, tables.to_shapes)
            of_model = operator.jacobian(at.point, flux if self.sky_moves else None, screens)
            logs = tables.summed(by_time, tables.to_hands).swapaxes(2, 3)
            logs += jax.lax.complex(by_channel[:, :, 0], by_channel[:, :, 1])[None]
            of_logs = (logs[..., None] + logs[..., None, :].conj()) * at.model[:, :, None]
            return _through(gains, of_model[:, :, None] + of_logs)

        moved, transpose = jax.vjp(change, step, of_channels, of_flux)
        to_times, to_channels, to_flux = transpose(weight * (moved - share * residual))
        return (None, to_times), (to_channels, to_flux)


@kept
def own_curvature(
    weight: Samples, forms: Forms, gains: FourierGains, at: Linearised, tables: FourierTables
) -> tuple[tuple[None, Float[Array, "time antenna place place"]], Float[Array, "channel antenna antenna"]]:
    """Each antenna's own block of the Gauss-Newton matrix, and the model's weighted power on each baseline.

    The places are the real parts of the screens' coefficients, and then the imaginary. Log g stands for the first.
    """
    design = Operator(forms, tables.targets).design_at(at.point).at[..., 0].set(at.model)
    strength = power(gains.central)
    weight = weight.reshape(*strength.shape, -1)
    weight = 2 * (weight * strength[..., None] * strength[..., None, :]).sum(axis=2)
    times, _, antennas = weight.shape[:3]
    rows = design.swapaxes(1, 2).reshape(times, antennas, -1, design.shape[-1])
    blocks = gram(rows, weight.swapaxes(1, 2).reshape(times, antennas, -1))
    real = jnp.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])
    return (None, real), (weight * power(at.model)).sum(axis=0)


def _through(gains: FourierGains, model: Complex[Array, "time channel #hand antenna antenna"]) -> Samples:
    vis = gains.central[..., None] * gains.central[..., None, :].conj() * model
    return (vis.real + vis.imag).reshape(-1, *vis.shape[2:])
