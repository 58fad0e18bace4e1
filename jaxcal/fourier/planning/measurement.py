"""The data, the known sky and the operator between them, as one pytree for `jit`, `grad` and `vmap`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import ArrayLike

from jaxcal.data.screens import fourier_basis
from jaxcal.errors import InputError
from jaxcal.fourier.operators.interface import Design, Flux, Gains, Operator, Visibilities
from jaxcal.fourier.operators.planning import Basis, Recipe, Spectrum
from jaxcal.fourier.planning.batches import BatchStore
from jaxcal.fourier.planning.geometry import Sampling
from jaxcal.fourier.planning.problem import Problem
from jaxcal.runtime.cluster import Batched

Pixels = Int[np.ndarray, " pixel"]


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
        noise: The rms in Jy of a sample of mean weight, estimated from its neighbours; 0 if it has none.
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
    noise: Float[Array, ""] | float = 0.0
    _scalar: Operator | None = None
    _geometry: Sampling | None = None  # only where the modes are directions

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the screens' coefficients: (intervals, antennas, modes)."""
        return len(self.vis) // self._solint, self.vis.shape[2], len(self._operator.targets[0].basis)

    def replace(self, **changes: Array) -> Self:
        """A copy with another `vis`, `weight`, `known` or `noise`; without a support, `position` or `frequency` too.

        Those two move the fringes as well as the screens, and leave the known flux of each channel as it is.
        """
        if self._geometry is None and changes.keys() & {"position", "frequency"}:
            raise InputError("Fourier screens fix position and frequency; call jaxcal.measure without a support")
        return replace(self, **changes)  # type: ignore[arg-type]

    def predict(self, sky: Float[Array, "*sky"], left: Array, right: Array | None = None) -> Visibilities:
        """V for the whole sky x_o + ε and the screens' complex coefficients, of `shape`.

        The coefficients may have a channel axis after the first. Where the modes are directions, the sky may
        have one in front.
        """
        return self._current.apply(self._kernel(left, right), self._flux(sky))

    def with_screens(self, left: Array, right: Array | None = None) -> Callable[[Array], Visibilities]:
        """The linear map from a change of the sky's pixels to that of V, for screens as `predict` takes them."""
        kernel = self._kernel(left, right)
        return lambda change: self._current.apply(kernel, self._flux(change, listed=0.0))

    def with_sky(self, sky: Float[Array, "*sky"]) -> Callable[[Array], Design]:
        """From `right` to the matrices H with V[t, c, a, b] = Σ_s H[t, c, a, b, s] · left[t, c, a, s]."""
        view = self._current.view(self._flux(sky))
        return lambda right: self._current.design(view, self.per_sample(right))

    def per_sample(self, coefficients: Complex[Array, "interval *channel antenna mode"]) -> Gains:
        """The screens' coefficients at every time and channel."""
        each_time = jnp.repeat(coefficients if coefficients.ndim == 4 else coefficients[:, None], self._solint, axis=0)
        return jnp.broadcast_to(each_time, (*self.vis.shape[:3], coefficients.shape[-1]))

    def direction_independent(self) -> Self:
        """The same data and sky at support 1, whose operator is cheaper."""
        if self._geometry:
            raise InputError("this measurement is not for Fourier screens; give jaxcal.measure a support")
        return replace(self, _operator=self._scalar or self._operator, _scalar=None)

    @property
    def _current(self) -> Operator:
        geometry = self._geometry
        operator = self._operator
        return geometry.follow(operator, self.position, self.frequency) if geometry else operator

    def _kernel(self, left: Array, right: Array | None) -> tuple[Any, ...]:
        return self._current.kernel(self.per_sample(left), None if right is None else self.per_sample(right))

    def _flux(self, sky: Float[Array, "*sky"], listed: float = 1.0) -> Flux:
        planes = jnp.reshape(sky, (-1, self.known.size))
        sources = jnp.broadcast_to(listed * self._listed, (len(planes), len(self._listed)))
        return self._spectra * jnp.concatenate([sources, planes], axis=1)


def measure_fourier(problem: Problem, support: int, period: int, pixels: Pixels | None = None) -> Measurement:
    """For screens given by their Fourier coefficients. Weights are times `problem.weight_scale`."""

    def operator(support: int, period: int) -> Operator:
        recipe = problem.planner.for_pixels(problem.grid.size if pixels is None else len(pixels), support, period)
        return _operator(problem, recipe, partial(fourier_basis, support, period), pixels)

    return _measure(problem, pixels, operator(support, period), operator(1, 1) if support > 1 else None, fourier=True)


def measure_directions(problem: Problem, pixels: Pixels) -> Measurement:
    """For screens given by their value towards each component, and a sky with a plane for each channel."""
    channels = problem.layout.frequency
    planner = replace(problem.planner, spectrum=Spectrum(channels, np.eye(len(channels))))
    batches = BatchStore(problem.source, planner, problem.schedule, problem.cluster)
    problem = replace(problem, planner=planner, batches=batches)
    operator = _operator(problem, problem.planner.for_points(), lambda position: position.T, pixels)
    identity = problem.cast(np.eye(problem.listed + len(pixels)))
    parts = jnp.split(identity, [problem.listed] * (len(operator.forms) - 1), axis=1)
    targets = tuple(replace(target, basis=part) for target, part in zip(operator.targets, parts, strict=True))
    return _measure(problem, pixels, Operator(operator.forms, targets), None, fourier=False)


def _operator(problem: Problem, recipe: Recipe, basis: Basis, pixels: Pixels | None) -> Operator:
    forms, targets = problem.batches.operator(recipe, pixels, problem.known.sources, basis)
    return Operator(_only_batch(forms), jax.tree.map(np.asarray, targets))


def _only_batch(batched: Batched) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[0], batched[0]())


def _measure(
    problem: Problem, pixels: Pixels | None, operator: Operator, scalar: Operator | None, fourier: bool
) -> Measurement:
    """The problem must have one batch."""
    batch = _only_batch(problem.data)
    survey = problem.planner.survey
    given = problem.options.noise
    listed, image = np.split(problem.known_flux, [problem.listed])
    components = np.r_[np.arange(len(listed)), len(listed) + (np.arange(len(image)) if pixels is None else pixels)]
    known = image.reshape(problem.grid.shape) if pixels is None else image[pixels]
    position = problem.positions(components[: len(listed)] if pixels is None else components)
    noise = np.sqrt((survey.noise_variance if given is None else given**2) * problem.samples / survey.weight.sum())
    known, position, frequency, listed, spectra, noise = problem.cast(
        (known, position, problem.layout.frequency, listed, problem.spectra(components), noise)
    )
    geometry = (
        None
        if fourier
        else Sampling(position, frequency, problem.cast(np.multiply(problem.grid.shape, problem.grid.cell)))
    )
    public = batch.vis, batch.weight, known, position, frequency
    return jax.device_put(
        Measurement(*public, operator, listed, spectra, problem.schedule.solint, noise, scalar, geometry)
    )


def flat_pixels(problem: Problem, pixels: ArrayLike) -> Pixels:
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
