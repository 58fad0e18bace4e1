"""Residual images and point-spread functions of a `Problem`."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.data.result import Beam
from jaxcal.fourier.operators.interface import Operator, Targets, Visibilities
from jaxcal.fourier.operators.lags import Lags
from jaxcal.fourier.planning.batches import MatrixBatch
from jaxcal.fourier.planning.problem import Problem
from jaxcal.imaging.restoring import Image, fit_beam
from jaxcal.runtime.arithmetic import power, scaled
from jaxcal.runtime.cluster import Batched
from jaxcal.runtime.programs import kept, record

IMAGE_ACCURACY = 5e-3  # relative to the residual itself, and only in the field's corners


@record
class Residual(NamedTuple):
    """A batch's data minus prediction, its weights, and each antenna's gain averaged over the field."""

    vis: Visibilities
    weight: Float[Array, "time channel antenna antenna"]
    gain: Complex[Array, "time channel antenna"]


class PixelImager:
    """Images with the sample weights w / (1 + f² · density), f² following from the weighting's name."""

    def __init__(self, problem: Problem, weighting: str, briggs: float = 0.0) -> None:
        self._problem = problem
        self._weighting = weighting
        self._briggs = briggs
        self._lattice = problem.planner.lattice(accuracy=IMAGE_ACCURACY)

    def image(self, residuals: Batched) -> Image:
        """In Jy/beam, with each baseline's direction-independent gain taken out."""
        _, (image, total) = self._problem.cluster.sweep(_image, self._form, residuals, shared=self._taper)
        return image / total

    @cached_property
    def psf(self) -> Image:
        """The response to a point source without the w-term, 1 at the middle pixel."""
        _, psf = self._problem.cluster.sweep(_psf, self._form, self._problem.data, shared=self._taper)
        return psf / psf[psf.shape[0] // 2, psf.shape[1] // 2]

    @cached_property
    def beam(self) -> Beam:
        """The Gaussian that fits the PSF's main lobe."""
        return fit_beam(self.psf, self._problem.grid)

    @property
    def _form(self) -> Batched:
        return self._problem.batches.form(self._lattice)

    @cached_property
    def _taper(self) -> Float[Array, "v u"]:
        problem = self._problem
        if self._weighting == "natural":
            return problem.cluster.share(np.ones(problem.grid.shape, problem.planner.dtype))
        _, density = problem.cluster.sweep(_density, self._form, problem.data, shared=None)
        briggs = self._briggs if self._weighting == "briggs" else -5.0
        factor = (5 * 10**-briggs) ** 2 * float(density.sum() / np.square(density).sum())
        return problem.cluster.share((1 + factor * density.max()) / (1 + factor * density))


def imager(problem: Problem, weighting: str, briggs: float = 0.0) -> PixelImager:
    """The problem's one imager for this weighting, which keeps its PSF."""
    return problem.batches.imagers.setdefault((weighting, briggs), PixelImager(problem, weighting, briggs))


def _cells(form: Lags, sign: int = 1) -> tuple[Array, Array]:
    """Each sample's cell in the unpadded uv plane."""
    ny, nx = form.lattice.grid.shape
    cycles = sign * form.cycles()
    return jnp.round(cycles[:, 0] * ny).astype(jnp.int32) % ny, jnp.round(cycles[:, 1] * nx).astype(jnp.int32) % nx


@kept
def _density(form: Lags, batch: MatrixBatch, _: None) -> tuple[None, Array]:
    weight = form.samples.pick(batch.weight)
    density = jnp.zeros(form.lattice.grid.shape, weight.dtype)
    return None, density.at[_cells(form)].add(weight).at[_cells(form, -1)].add(weight)


def _back_project(form: Lags, values: Complex[Array, " sample"]) -> Array:
    grid = form.lattice.grid
    samples = form.samples
    form = replace(form, samples=replace(samples, mix=jnp.ones_like(samples.mix[:, :1])))
    operator = Operator((form,), (Targets(grid.size, jnp.ones((1, 1), form.distance.dtype)),))
    kernel = operator.kernel(jnp.ones((*samples.shape, 1), values.dtype))
    return operator.adjoint(kernel, samples.matrices(values, jnp.zeros_like(values))).reshape(grid.shape)


@kept
def _image(form: Lags, residual: Residual, taper: Array) -> tuple[None, tuple[Array, Array]]:
    gain = form.samples.pick(residual.gain[..., :, None] * residual.gain[..., None, :].conj())
    weight = form.samples.pick(residual.weight) * taper[_cells(form)]
    image = _back_project(form, scaled(gain.conj(), weight) * form.samples.pick(residual.vis))
    return None, (image, (weight * power(gain)).sum())


@kept
def _psf(form: Lags, batch: MatrixBatch, taper: Array) -> tuple[None, Array]:
    flat = replace(form, lattice=replace(form.lattice, planes=1), turns=jnp.zeros_like(form.turns))
    weight = form.samples.pick(batch.weight) * taper[_cells(form)]
    return None, _back_project(flat, weight.astype(batch.vis.dtype))
