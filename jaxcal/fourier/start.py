"""A deterministic first guess of the direction-independent gains, and of the sky if none is known."""

import logging
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.data.screens import fourier_basis
from jaxcal.fourier.dirty import Residual, imager
from jaxcal.fourier.operators.interface import Flux, Form, Operator, Targets
from jaxcal.fourier.planning.batches import MatrixBatch
from jaxcal.fourier.planning.problem import Problem
from jaxcal.runtime.arithmetic import for_each_matrix, phasor, power, scaled

log = logging.getLogger(__name__)

_CLIP = 5.0  # typical amplitudes, beyond which a sample counts less
_COHERENT = 8.0  # a dirty image's peak over its rms; random phases give 4 to 6
_MARGIN = 0.25  # by which free phases must beat that peak, in the power explained or in what is left


class Start(NamedTuple):
    """Attributes:
    explained: The share of the data's power that these gains and this sky account for.
    """

    flux: Float[np.ndarray, " component"]
    gains: Complex[np.ndarray, "interval antenna"]
    explained: float = 0.0


def first_guess(problem: Problem) -> Start:
    """The known sky with gains that fit it. Without one, an empty sky and unit gains; but if the data make no
    image as they are, and do fit a point source once their phases are free, that source at the phase centre.
    """
    if problem.known_flux.any():
        return _fit_gains(problem, problem.known_flux)
    grid, flux = problem.grid, np.zeros_like(problem.known_flux)
    empty = Start(flux, np.ones((len(problem.solved), len(problem.planner.antennas)), complex))
    data, (weight, total) = problem.cluster.sweep(_clipped, problem.data, shared=_limit(problem))
    dirty = imager(problem, "natural").image(data)
    if dirty.max() > _COHERENT * dirty.std():
        return empty
    y, x = np.clip(np.round(grid.pixel(*problem.layout.phase_centre)).astype(int), 0, np.array(grid.shape) - 1)
    flux = 1.0 * (np.arange(len(flux)) == problem.listed + y * grid.shape[1] + x)
    point = _fit_gains(problem, flux)
    by_peak, by_chance = dirty.max() ** 2 * weight / total, 2 * problem.solved.sum() / problem.samples
    if point.explained - by_chance < by_peak + _MARGIN * min(by_peak, 1 - by_peak):
        return empty
    log.warning(
        "The data make no image as they are, so self-calibration starts from a point at the phase centre. "
        "Positions and fluxes are then only relative; give a model to fix them."
    )
    amplitude = np.abs(point.gains).mean()
    return Start(flux * amplitude**2, point.gains / amplitude)


def _limit(problem: Problem) -> np.ndarray:
    return problem.cast(_CLIP * problem.planner.survey.typical_amplitude)


def _fit_gains(problem: Problem, sky: Float[np.ndarray, " component"]) -> Start:
    """Phases from the leading eigenvector of data ∘ conj(model), with one amplitude for all."""
    lit = np.flatnonzero(sky)
    components = problem.padded(lit[lit >= problem.listed])
    pixels = components[problem.listed :] - problem.listed
    recipe = problem.planner.for_pixels(len(pixels), 1, 1)
    forms, targets = problem.operator(recipe, pixels, lambda position: fourier_basis(1, 1, position).real)
    flux = problem.cast(problem.spectra(components) * sky[components] * problem.first_of_each(components))
    phases, (matched, expected, total) = problem.cluster.sweep(
        _phases, problem.data, forms, shared=(targets, flux, _limit(problem))
    )
    gains = problem.schedule.join(problem.cluster.gather(phases)).astype(complex)

    # The data leave one phase an interval free: keep it continuous in time, and the gains near 1.
    previous = np.zeros_like(gains[0])
    for gain, solved in zip(gains, problem.solved[:, problem.planner.antennas], strict=True):
        gain *= np.exp(-1j * np.angle(np.vdot(previous + 1e-3, gain * solved)))
        gain[~solved] = np.where(previous == 0, 1, previous)[~solved]
        previous = np.where(solved, gain, previous)
    scale = float(matched / expected) if matched > 0 else 1.0
    return Start(sky, gains * np.sqrt(scale), scale * float(matched / total))


def _clipped(batch: MatrixBatch, limit: Float[Array, ""]) -> tuple[Residual, tuple[Array, Array]]:
    weight = batch.weight / jnp.maximum(power(batch.vis) / limit**2, 1)
    return Residual(batch.vis, weight, jnp.ones_like(batch.vis[..., 0])), (
        weight.sum(),
        (weight * power(batch.vis)).sum(),
    )


def _phases(
    batch: MatrixBatch, forms: tuple[Form, ...], shared: tuple[tuple[Targets, ...], Flux, Float[Array, ""]]
) -> tuple[Complex[Array, "interval antenna"], tuple[Array, Array, Array]]:
    targets, flux, limit = shared
    data, (_, total) = _clipped(batch, limit)
    model = Operator(forms, targets).predict(flux, data.gain[..., None])
    products = batch.by_interval(scaled(data.vis, data.weight) * model.conj()).sum(axis=(1, 2))
    degree = abs(products).sum(axis=-1)
    scale = jnp.where(degree > 0, degree, 1) ** -0.5
    normalised = scaled(products, scale[..., None] * scale[..., None, :])
    phases = phasor(jnp.angle(for_each_matrix(lambda matrix: jnp.linalg.eigh(matrix)[1][:, -1], normalised)))
    matched = (phases.conj()[..., None] * products * phases[..., None, :]).real.sum()
    return phases, (matched, (data.weight * power(model)).sum(), total)
