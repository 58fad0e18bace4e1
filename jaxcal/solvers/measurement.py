"""The data, the known sky and the operator between them, as one pytree for `jit`, `grad` and `vmap`."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxcal.data.screens import fourier_basis
from jaxcal.errors import InputError
from jaxcal.operators.interface import Flux, Gains, Operator, Visibilities
from jaxcal.operators.planning import Basis, Recipe, Spectrum
from jaxcal.planning.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Measurement:
    """Build one with `jaxcal.measure`.

    Attributes:
        vis: Y, Hermitian in the two antenna axes. Antennas without any data are left out.
        weight: Symmetric; 0 on the diagonal and wherever a sample is flagged or missing.
        known: x_o in Jy: an image, or a vector if the measurement is for chosen pixels.
        position: (y, x) in fields of view, of the listed sources and then the chosen pixels.
        frequency: Hz.
    """

    vis: Visibilities
    weight: Float[Array, "time channel antenna antenna"]
    known: Float[Array, "*sky"]
    position: Float[Array, "direction 2"]
    frequency: Float[Array, " channel"]
    _operator: Operator
    _listed: Float[Array, " source"]
    _spectra: Flux
    _solint: int = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the screens' coefficients: (intervals, antennas, modes)."""
        return len(self.vis) // self._solint, self.vis.shape[2], len(self._operator.targets[0].basis)

    def replace(self, **changes: Array) -> Self:
        """A copy with another `vis`, `weight` or `known`."""
        return replace(self, **changes)  # type: ignore[arg-type]

    def predict(self, sky: Float[Array, "*sky"], left: Array, right: Array | None = None) -> Visibilities:
        """V for the whole sky x_o + ε and the screens' complex coefficients, of `shape`.

        The coefficients may have a channel axis after the first. Where the modes are directions, the sky may
        have one in front.
        """
        right = None if right is None else self._gains(right)
        return self._operator.predict(self._flux(sky), self._gains(left), right)

    def _flux(self, sky: Float[Array, "*sky"], listed: float = 1.0) -> Flux:
        planes = jnp.reshape(sky, (-1, self.known.size))
        sources = jnp.broadcast_to(listed * self._listed, (len(planes), len(self._listed)))
        return self._spectra * jnp.concatenate([sources, planes], axis=1)

    def _gains(self, coefficients: Complex[Array, "interval *channel antenna mode"]) -> Gains:
        each_time = jnp.repeat(coefficients if coefficients.ndim == 4 else coefficients[:, None], self._solint, axis=0)
        return jnp.broadcast_to(each_time, (*self.vis.shape[:3], coefficients.shape[-1]))


def measure_fourier(
    problem: Problem, support: int, period: int, pixels: Int[np.ndarray, " pixel"] | None = None
) -> Measurement:
    """For screens given by their Fourier coefficients. Weights are times `problem.weight_scale`."""
    recipe = problem.planner.for_pixels(problem.grid.size if pixels is None else len(pixels), support, period)
    return _measure(problem, recipe, partial(fourier_basis, support, period), pixels)


def measure_directions(problem: Problem, pixels: Int[np.ndarray, " pixel"]) -> Measurement:
    """For screens given by their value towards each component, and a sky with a plane for each channel."""
    channels = problem.layout.frequency
    problem = replace(problem, planner=replace(problem.planner, spectrum=Spectrum(channels, np.eye(len(channels)))))
    measurement = _measure(problem, problem.planner.for_points(), lambda position: position.T, pixels)
    forms, targets = measurement._operator.forms, measurement._operator.targets
    identity = jnp.eye(len(measurement.position), dtype=measurement.weight.dtype)
    parts = jnp.split(identity, [problem.listed] * (len(forms) - 1), axis=1)
    targets = tuple(replace(target, basis=part) for target, part in zip(targets, parts, strict=True))
    return replace(measurement, _operator=Operator(forms, targets))


def _measure(problem: Problem, recipe: Recipe, basis: Basis, pixels: Int[np.ndarray, " pixel"] | None) -> Measurement:
    """The problem must have one batch."""
    forms, targets = problem.operator(recipe, pixels, basis)
    batch, forms = jax.tree.map(lambda array: np.asarray(array)[0], (problem.data[0](), forms[0]()))
    listed, image = np.split(problem.known_flux, [problem.listed])
    components = np.r_[np.arange(len(listed)), len(listed) + (np.arange(len(image)) if pixels is None else pixels)]
    known = image.reshape(problem.grid.shape) if pixels is None else image[pixels]
    position = problem.positions(components[: len(listed)] if pixels is None else components)
    known, position, frequency, listed, spectra = problem.cast(
        (known, position, problem.layout.frequency, listed, problem.spectra(components))
    )
    operator, solint = Operator(forms, jax.tree.map(np.asarray, targets)), problem.schedule.solint
    return jax.device_put(
        Measurement(batch.vis, batch.weight, known, position, frequency, operator, listed, spectra, solint)
    )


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
