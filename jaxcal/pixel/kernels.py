"""The pixel solver's work on one batch. Each public function is a `Cluster.sweep` kernel.

With z the screens' coefficients and q = weight · |residual|² / σ², a batch adds

    Σ_{a<b} (ν/2 + 1) log(1 + 2q/ν)  +  Σ level · |z − mean|²  +  Σ roughness · |z_t − twist · z_{t−1}|²

to the objective. The Student-t's degrees of freedom ν grow with the power of a sample's model, since errors of
the model grow with it and are no outliers. The twist turns a screen's shape along with its overall phase.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.fourier.dirty import Residual
from jaxcal.fourier.operators.interface import Flux, Form, Operator, Targets, adjoint_of
from jaxcal.fourier.planning.batches import MatrixBatch
from jaxcal.pixel import tridiagonal
from jaxcal.pixel.tridiagonal import Blocks, Factors, Vectors
from jaxcal.runtime.arithmetic import contract, einsum, gram, power, scaled
from jaxcal.runtime.programs import kept, record

Scalar = Float[Array, ""]
PerMode = Float[Array, " mode"]
Moment = Float[Array, "mode mode"]


class SampledModes(NamedTuple):
    """Attributes:
    in_frequency: Each mode's polynomial.
    shape_of: 1 at each mode's spatial shape.
    """

    targets: tuple[Targets, ...]
    in_frequency: Float[Array, "channel mode"]
    shape_of: Float[Array, "mode shape"]

    def gains(self, batch: MatrixBatch, z: Vectors) -> Complex[Array, "time channel antenna shape"]:
        by_channel = scaled(z[:, None], self.in_frequency[None, :, None])
        gains = jax.lax.complex(*contract("icaj,js->icas", by_channel, self.shape_of))
        return jnp.repeat(gains, len(batch.vis) // len(z), axis=0)


class Hyper(NamedTuple):
    """The constants of the objective above."""

    variance: Scalar
    freedom: Scalar
    mean: PerMode
    level: PerMode
    roughness: PerMode


@record
class Totals(NamedTuple):
    """Attributes:
    spread, change: Σ |z − mean|² and Σ |z_t − twist · z_{t−1}|².
    gain: Σ Re z₀.
    moment: Σ Re z zᴴ over the solved screens.
    sensitivity: Σ robust weight · |g_a g_b|² over ordered pairs, with g the direction-independent gain.
        power: Σ weight · |residual|², without the outliers.
    """

    misfit: Scalar
    spread: PerMode
    change: PerMode
    gain: Scalar
    moment: Moment
    sensitivity: Scalar
    power: Scalar


@record
class Uncertainty(NamedTuple):
    """The posterior variances that correspond to `Totals.spread`, `change` and `moment`."""

    spread: PerMode
    change: PerMode
    moment: Moment


@record
class Search(NamedTuple):
    """The screens' part of the conjugate-gradient vectors."""

    step: Vectors
    residual: Vectors
    preconditioned: Vectors
    direction: Vectors
    product: Vectors
    metric: Vectors  # the preconditioner's inverse times the direction


@kept
def move(
    batch: MatrixBatch, forms: tuple[Form, ...], z: Vectors, shared: tuple[SampledModes, Flux]
) -> tuple[Residual, None]:
    """The residual, with the data's own weights."""
    model, flux = shared
    gains = model.gains(batch, z)
    return Residual(batch.vis - Operator(forms, model.targets).predict(flux, gains), batch.weight, gains[..., 0]), None


@kept
def assess(
    batch: MatrixBatch, residual: Residual, z: Vectors, first: Residual, anchor: Vectors, hyper: Hyper
) -> tuple[Residual, Totals]:
    """The residual with robust weights, over σ², and the sums of the objective.

    `first` and `anchor` are the residual and z at the start of the stage, which set ν and the twist.
    """
    q = batch.weight * power(residual.vis) / hyper.variance
    freedom = hyper.freedom * jnp.maximum(batch.weight * power(batch.vis - first.vis), 1)
    weight = batch.weight / hyper.variance * (freedom + 2) / (freedom + 2 * q)
    gain = power(residual.gain)
    totals = Totals(
        misfit=((freedom / 4 + 0.5) * jnp.log1p(2 * q / freedom)).sum(),
        spread=_total(batch, power(z - hyper.mean[None, None].astype(z.dtype))),
        change=_total(batch, power(_change(z, _twist(batch, anchor), batch.tied))),
        gain=_total(batch, z.real)[0],
        moment=_moment(batch, z, z),
        sensitivity=(weight * gain[..., None] * gain[..., None, :]).sum(),
        power=hyper.variance * (q * (freedom + 4) / (freedom + 2 * q)).sum() / 2,
    )
    return residual._replace(weight=weight), totals


@kept
def sky_gradient(
    batch: MatrixBatch, forms: tuple[Form, ...], residual: Residual, z: Vectors, shared: tuple[SampledModes, Flux]
) -> tuple[None, Flux]:
    """The misfit's gradient with respect to the sky."""
    model, flux = shared
    operator = Operator(forms, model.targets)
    kernel = operator.kernel(model.gains(batch, z))
    return None, -operator.adjoint(kernel, scaled(residual.vis, residual.weight), len(flux))


@kept
def linearise(
    batch: MatrixBatch, forms: tuple[Form, ...], z: Vectors, shared: tuple[SampledModes, Flux, bool | None]
) -> tuple[Any, None]:
    """The operator's linearisation. The last shared value is None if the sky stays as it is."""
    model, flux, sky_moves = shared
    return Operator(forms, model.targets).linearise(flux, model.gains(batch, z), sky_moves is not None), None


@kept
def curvature(
    batch: MatrixBatch, forms: tuple[Form, ...], linearised: Any, residual: Residual, model: SampledModes
) -> tuple[Blocks, None]:
    """Hᴴ W H: each antenna's own block of half the misfit's Hessian."""
    design = Operator(forms, model.targets).design_at(linearised)
    products = batch.by_interval(gram(design, residual.weight)).sum(axis=1)
    shape = model.shape_of.argmax(axis=1).astype(jnp.int32)
    polynomials = model.in_frequency[:, None, :, None] * model.in_frequency[:, None, None]
    return scaled(products[..., shape, :][..., shape], polynomials[None]).sum(axis=1), None


@kept
def factorise(
    batch: MatrixBatch, blocks: Blocks, z: Vectors, shared: tuple[Hyper, Scalar]
) -> tuple[Factors, Uncertainty]:
    """Each antenna's posterior precision: a multiple of `curvature`, plus the prior's."""
    hyper, scale = shared
    ties = (batch.tied + jnp.roll(batch.tied, -1))[:, None, None]
    twist = _twist(batch, z)
    level, roughness = hyper.level[None, None], hyper.roughness[None, None]
    prior = scaled(jnp.eye(z.shape[-1], dtype=z.dtype)[None, None], (level + roughness * ties)[..., None])
    factors = tridiagonal.factorise(scaled(blocks, scale) + prior, scaled(twist, roughness))

    covariance, cross = tridiagonal.covariance(factors)
    variance = jnp.diagonal(covariance, axis1=-2, axis2=-1).real
    change = _total(batch, ties * variance - 2 * (jnp.roll(twist, -1, axis=0) * cross).real)
    moment = (covariance.real * _solved(batch)[..., None]).sum(axis=(0, 1))
    return factors, Uncertainty(_total(batch, variance), change, moment)


@kept
def begin(
    batch: MatrixBatch,
    forms: tuple[Form, ...],
    linearised: Any,
    residual: Residual,
    z: Vectors,
    shared: tuple[SampledModes, Hyper, Flux, Moment],
) -> tuple[Search, Flux]:
    """Conjugate gradients at a step of zero, and the sky's gradient. `pull` is the gauge's gradient in the moment."""
    model, hyper, flux, pull = shared
    to_flux, to_z = adjoint_of(_jacobian(batch, forms, linearised, model), flux, z)(
        scaled(residual.vis, -residual.weight)
    )
    gradient, zero = (
        to_z + _prior_gradient(batch, z, z, hyper.mean, hyper) + _pulled(batch, z, pull),
        jnp.zeros_like(z),
    )
    return Search(zero, -gradient, zero, zero, zero, zero), to_flux


@kept
def multiply(
    batch: MatrixBatch,
    forms: tuple[Form, ...],
    linearised: Any,
    residual: Residual,
    z: Vectors,
    search: Search,
    shared: tuple[SampledModes, Hyper, Flux, Moment, Float[Array, " 3"]],
) -> tuple[Search, tuple[Flux, Scalar]]:
    """The next direction times the damped Gauss-Newton matrix.

    `blend` holds the shares of the preconditioned residual and of the last direction, then the damping.
    """
    model, hyper, flux, pull, blend = shared
    direction = scaled(search.preconditioned, blend[0]) + scaled(search.direction, blend[1])
    jacobian = _jacobian(batch, forms, linearised, model)
    to_flux, product = adjoint_of(jacobian, flux, direction)(scaled(jacobian(flux, direction), residual.weight))
    product += _prior_gradient(batch, direction, z, 0.0, hyper) + _pulled(batch, z, pull)
    metric = scaled(search.residual, blend[0]) + scaled(search.metric, blend[1])
    product += scaled(metric, blend[2])
    return search._replace(direction=direction, product=product, metric=metric), (to_flux, _dot(direction, product))


@kept
def advance(
    batch: MatrixBatch, factors: Factors, z: Vectors, search: Search, length: Scalar
) -> tuple[Search, tuple[Scalar, Moment]]:
    """Step along the direction and precondition. Sums the residual's energy, and the moment's derivative."""
    residual = search.residual - scaled(search.product, length)
    preconditioned = tridiagonal.solve(factors, residual) / 2
    search = search._replace(
        step=search.step + scaled(search.direction, length), residual=residual, preconditioned=preconditioned
    )
    return search, (_dot(residual, preconditioned), 2 * _moment(batch, z, preconditioned))


@kept
def take(z: Vectors, search: Search, length: Scalar) -> tuple[Vectors, None]:
    """The screens after a part of the step."""
    return z + scaled(search.step, length), None


@kept
def transform(z: Vectors, matrix: Float[Array, "mode other"]) -> tuple[Vectors, None]:
    """Rescale the screens, or change their basis."""
    return jax.lax.complex(*contract("iaj,jk->iak", z, matrix)), None


def _jacobian(
    batch: MatrixBatch, forms: tuple[Form, ...], linearised: Any, model: SampledModes
) -> Callable[[Flux, Vectors], Array]:
    return lambda flux, z: Operator(forms, model.targets).jacobian(linearised, flux, model.gains(batch, z))


def _solved(batch: MatrixBatch) -> Float[Array, "interval antenna 1"]:
    return (batch.by_interval(batch.weight).sum(axis=(1, 2, 4)) > 0).astype(batch.weight.dtype)[..., None]


def _total(batch: MatrixBatch, values: Float[Array, "interval antenna mode"]) -> PerMode:
    return (values * batch.present[:, None, None]).sum(axis=(0, 1))


def _dot(a: Vectors, b: Vectors) -> Scalar:
    return (a.conj() * b).real.sum()


def _moment(batch: MatrixBatch, a: Vectors, b: Vectors) -> Moment:
    a = scaled(a, _solved(batch))
    moment = einsum("iaj,iak->jk", a.real, b.real) + einsum("iaj,iak->jk", a.imag, b.imag)
    return (moment + moment.T) / 2


def _pulled(batch: MatrixBatch, z: Vectors, pull: Moment) -> Vectors:
    """The gradient of Σ pull · moment."""
    return scaled(transform(z, pull)[0], 2 * _solved(batch))


def _twist(batch: MatrixBatch, anchor: Vectors) -> Vectors:
    """0 where a window starts; otherwise 1 for the first mode, and its change of phase for the others."""
    turn = anchor[..., :1] * jnp.roll(anchor[..., :1], 1, axis=0).conj()
    unit = jnp.where(turn == 0, 1, turn / jnp.where(turn == 0, 1, abs(turn).astype(turn.dtype)))
    return scaled(jnp.where(np.arange(anchor.shape[-1])[None, None] == 0, 1, unit), batch.tied[:, None, None])


def _change(z: Vectors, twist: Vectors, tied: Array) -> Vectors:
    return scaled(z, tied[:, None, None]) - twist * jnp.roll(z, 1, axis=0)


def _prior_gradient(batch: MatrixBatch, z: Vectors, anchor: Vectors, mean: Array | float, hyper: Hyper) -> Vectors:
    twist = _twist(batch, anchor)

    def prior(z: Vectors) -> Scalar:
        spread, change = power(z - jnp.array(mean, z.dtype, ndmin=3)), power(_change(z, twist, batch.tied))
        return (hyper.level * _total(batch, spread) + hyper.roughness * _total(batch, change)).sum()

    return jax.grad(prior)(z).conj()
