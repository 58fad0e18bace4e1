"""A deterministic first guess of the direction-independent gains."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.operators.arithmetic import for_each_matrix, power
from jaxcal.operators.interface import Flux, Form, Operator, Targets
from jaxcal.problem import Batch, Problem
from jaxcal.screens import fourier_basis

_CLIP = 5.0  # typical amplitudes, beyond which a sample counts less


def first_gains(problem: Problem) -> Complex[np.ndarray, "interval antenna"]:
    """Phases from the leading eigenvector of data ∘ conj(known sky), with one amplitude for all."""
    components = np.flatnonzero(problem.known_flux)
    if not len(components):
        return np.ones((len(problem.solved), len(problem.planner.antennas)), complex)
    components = problem.padded(components[components >= problem.listed])
    recipe = problem.planner.for_pixels(len(components), 1, 1)
    forms, targets = problem.operator(
        recipe,
        components[problem.listed :] - problem.listed,
        lambda position: fourier_basis(1, 1, position).real,
    )
    flux = problem.spectra(components) * problem.known_flux[components] * problem.first_of_each(components)
    limit = _CLIP * problem.planner.survey.typical_amplitude
    shared = targets, *problem.cast((flux, limit))
    phases, (matched, expected) = problem.cluster.sweep(_phases, problem.data, forms, shared=shared)
    gains = problem.schedule.join(problem.cluster.gather(phases)).astype(complex)

    # The data leave one phase an interval free: keep it continuous in time, and the gains near 1.
    previous = np.zeros_like(gains[0])
    for gain, solved in zip(gains, problem.solved[:, problem.planner.antennas], strict=True):
        gain *= np.exp(-1j * np.angle(np.vdot(previous + 1e-3, gain * solved)))
        gain[~solved] = np.where(previous == 0, 1, previous)[~solved]
        previous = np.where(solved, gain, previous)
    return gains * np.sqrt(max(matched / expected, 1e-12))


def _phases(
    batch: Batch, forms: tuple[Form, ...], shared: tuple[tuple[Targets, ...], Flux, Float[Array, ""]]
) -> tuple[Complex[Array, "interval antenna"], tuple[Array, Array]]:
    targets, flux, limit = shared
    model = Operator(forms, targets).predict(flux, jnp.ones((*batch.vis.shape[:3], 1), batch.vis.dtype))
    weight = batch.weight / jnp.maximum(power(batch.vis) / limit**2, 1)
    products = batch.by_interval(weight * batch.vis * model.conj()).sum(axis=(1, 2))
    degree = abs(products).sum(axis=-1)
    scale = jnp.where(degree > 0, degree, 1) ** -0.5
    leading = for_each_matrix(
        lambda matrix: jnp.linalg.eigh(matrix)[1][:, -1], products * scale[..., None] * scale[..., None, :]
    )
    phases = jnp.exp(1j * jnp.angle(leading))
    matched = (phases.conj()[..., None] * products * phases[..., None, :]).real.sum()
    return phases, (matched, (weight * power(model)).sum())
