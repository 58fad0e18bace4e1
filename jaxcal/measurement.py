"""The data, the known sky and the operator between them, as one pytree for `jit`, `grad` and `vmap`."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxcal.errors import InputError
from jaxcal.operators.interface import Flux, Gains, Operator, Visibilities
from jaxcal.operators.planning import Basis, Recipe
from jaxcal.problem import Problem
from jaxcal.screens import fourier_basis


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Measurement:
    """Attributes:
    vis: Y, Hermitian in the two antenna axes. Antennas without any data are left out.
    weight: Symmetric; 0 on the diagonal and wherever a sample is flagged or missing.
    known: x_o in Jy: an image, or a vector if the measurement is for chosen pixels.
    """

    vis: Visibilities
    weight: Float[Array, "time channel antenna antenna"]
    known: Float[Array, "*sky"]
    _operator: Operator
    _listed: Float[Array, " source"]
    _spectra: Flux
    _solint: int = field(metadata={"static": True})

    def replace(self, **changes: Array) -> Self:
        """A copy with another `vis`, `weight` or `known`."""
        return replace(self, **changes)  # type: ignore[arg-type]

    def predict(self, sky: Float[Array, "*sky"], left: Array, right: Array | None = None) -> Visibilities:
        """V for the whole sky x_o + ε and the screens' complex coefficients, (interval, antenna, mode)."""
        right = None if right is None else self._gains(right)
        return self._operator.predict(self._flux(sky), self._gains(left), right)

    def _flux(self, sky: Float[Array, "*sky"], listed: float = 1.0) -> Flux:
        return self._spectra * jnp.concatenate([listed * self._listed, jnp.ravel(sky)])

    def _gains(self, coefficients: Complex[Array, "interval antenna mode"]) -> Gains:
        each_time = jnp.repeat(coefficients, self._solint, axis=0)[:, None]
        return jnp.broadcast_to(each_time, (*self.vis.shape[:3], coefficients.shape[-1]))


def _measure(
    problem: Problem, recipe: Recipe, basis: Basis, pixels: Int[np.ndarray, " pixel"] | None = None
) -> Measurement:
    """The measurement of a problem that has one batch, with weights times `problem.weight_scale`."""
    forms, targets = problem.operator(recipe, pixels, basis)
    batch, forms = jax.tree.map(lambda array: np.asarray(array)[0], (problem.data[0](), forms[0]()))
    listed, image = np.split(problem.known_flux, [problem.listed])
    chosen = np.arange(len(image)) if pixels is None else pixels
    spectra = problem.spectra(np.r_[np.arange(len(listed)), len(listed) + chosen])
    known = image.reshape(problem.grid.shape) if pixels is None else image[pixels]
    known, listed, spectra = problem.cast((known, listed, spectra))
    operator = Operator(forms, jax.tree.map(np.asarray, targets))
    return jax.device_put(
        Measurement(batch.vis, batch.weight, known, operator, listed, spectra, problem.schedule.solint)
    )


def measure_fourier(
    problem: Problem, support: int, period: int, pixels: Int[np.ndarray, " pixel"] | None = None
) -> Measurement:
    """`_measure`, for screens given by their Fourier coefficients."""
    recipe = problem.planner.for_pixels(problem.grid.size if pixels is None else len(pixels), support, period)
    return _measure(problem, recipe, partial(fourier_basis, support, period), pixels)


def flat_pixels(problem: Problem, pixels: ArrayLike) -> Int[np.ndarray, " pixel"]:
    """(y, x) rows as flat indices, checked."""
    rows = np.asarray(pixels)
    if rows.ndim != 2 or rows.shape[1] != 2 or rows.dtype.kind not in "iu" or not len(rows):
        raise InputError("pixels is not a list of whole (y, x) pairs; give one such as np.argwhere(image)")
    if ((rows < 0) | (rows >= problem.grid.shape)).any():
        raise InputError(f"a pixel lies outside the image; give (y, x) within {problem.grid.shape}")
    flat = np.ravel_multi_index(tuple(rows.T), problem.grid.shape)
    if (
        len(np.unique(flat)) < len(flat)
        or not np.isin(np.flatnonzero(problem.known_flux[problem.listed :]), flat).all()
    ):
        raise InputError("pixels repeats one, or leaves out one of the known image; give each lit pixel once")
    return flat
