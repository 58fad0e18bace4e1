import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal
from jaxcal import fitting, models
from jaxcal.simulate import simulate

NOISE = 3e-3


@pytest.fixture(scope="module")
def field():
    """A measurement on the true pixels and on two empty ones, with the true fluxes."""
    small = {"antennas": 12, "times": 2, "channels": 2, "size": 64, "bright": 5, "faint": 3}
    simulation = simulate(preset="field", screens="none", flux_error=0.0, noise=NOISE, bandwidth=6e8, **small)
    pixels = np.r_[np.argwhere(simulation.truth.image), [[3, 5], [60, 9]]]
    measurement = jaxcal.measure(simulation.observation, simulation.known, pixels=pixels)
    truth = simulation.truth.image[tuple(pixels.T)]
    return measurement, np.where(measurement.known == 0, 0.05 * (truth > 0), truth)


def observe(measurement, screens, flux, rng, noise=NOISE):
    """Screens drawn from their prior, applied to the flux, with noise."""
    parameters = rng.normal(size=(*measurement.shape[:2], len(screens.rms))) * np.asarray(screens.rms)
    truth = fitting.Parameters(flux - measurement.known, parameters)
    vis = PREDICT(measurement, screens, models.fluxes(measurement.known), truth)
    noise = np.triu(rng.normal(size=(*vis.shape, 2)) @ [1, 1j], 1) * noise / np.sqrt(2)
    return np.asarray(vis) + noise + noise.swapaxes(-1, -2).conj(), parameters


PREDICT = jax.jit(fitting.predict)
SCREENS = models.polynomial(1, 0.03, 0.1)


def test_implicit_gradients_match_finite_differences(field):
    measurement, flux = field
    rng = np.random.default_rng(0)
    vis, _ = observe(measurement, SCREENS, flux, rng)
    probe = rng.normal(size=len(flux))

    def outcome(vis, known, eta, rms):
        own = measurement.replace(vis=vis, known=known)
        result = fitting.fit(own, models.polynomial(1, 0.03, rms), models.fluxes(known, eta=eta))
        return result.flux @ probe, result

    point = vis, np.asarray(measurement.known), 3e4, 0.1
    run = jax.jit(jax.value_and_grad(outcome, argnums=(0, 1, 2, 3), has_aux=True))
    (_, result), gradients = run(*point)
    assert result.converged
    assert np.count_nonzero(result.flux == 0) == 2
    other = observe(measurement, SCREENS, flux, rng)[0]
    for index, direction in enumerate([other - vis, point[1] * probe, point[2], point[3]]):
        ahead, behind = (
            run(*(value + step * direction if place == index else value for place, value in enumerate(point)))[0][0]
            for step in (1e-4, -1e-4)
        )
        assert float(np.sum(gradients[index] * direction).real) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-4)


def test_gradient_memory_does_not_grow_with_the_steps(field):
    measurement, _ = field

    def values(steps):
        def flux(eta):
            return fitting.fit(measurement, SCREENS, models.fluxes(measurement.known, eta=eta), steps=steps).flux

        saved = jax.eval_shape(lambda eta: jax.vjp(flux, eta)[1], 1.0)
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert 0 < values(5) == values(5000)


def test_pointing_offsets_are_recovered_up_to_their_common_mode(field):
    measurement, flux = field
    screens = models.pointing(0.5, 0.03)
    vis, offsets = observe(measurement, screens, flux, np.random.default_rng(1), noise=1e-3)
    result = fitting.fit(measurement.replace(vis=vis), screens, models.fluxes(measurement.known))
    error = result.parameters.screens - offsets
    assert np.std(error - error.mean(axis=(0, 1))) < 0.05 * offsets.std()


def test_error_bars_cover_the_truth_over_vmapped_realisations(field):
    measurement, flux = field
    rng, known, lit = np.random.default_rng(2), np.asarray(measurement.known), flux > 0
    truths = flux + 0.05 * known * rng.normal(size=(64, len(flux)))
    sky = models.fluxes(known, tolerance=0.05)

    def solve(vis):
        own = measurement.replace(vis=vis)
        result = fitting.fit(own, SCREENS, sky)
        return result, fitting.flux_errors(own, SCREENS, sky, result)

    results, errors = jax.jit(jax.vmap(solve))(
        np.stack([observe(measurement, SCREENS, truth, rng)[0] for truth in truths])
    )
    assert results.converged.all()
    deviation = np.abs(results.flux - truths)[:, lit]
    assert 0.60 <= np.mean(deviation < errors[:, lit]) <= 0.76
    without_screens = float(measurement.weight.sum()) ** -0.5
    assert np.mean(deviation < without_screens) < 0.3


def test_a_custom_sky_fits_spectral_indices_under_an_ionosphere(field):
    measurement, flux = field
    measurement, rng = measurement.replace(known=jnp.asarray(flux)), np.random.default_rng(3)
    screens = models.ionosphere(1, 0.2, 1.3e9)
    sky = models.SkyModel(
        lambda index, known, frequency: known * (frequency[:, None] / 1.3e9) ** index, np.full(len(flux), 3.0)
    )
    truth = fitting.Parameters(rng.uniform(-1, 0, len(flux)), 0.2 * rng.normal(size=(*measurement.shape[:2], 3)))
    result = fitting.fit(measurement.replace(vis=PREDICT(measurement, screens, sky, truth)), screens, sky)
    np.testing.assert_allclose(result.parameters.sky[flux > 0], truth.sky[flux > 0], atol=1e-3)


def test_shipped_screens_follow_their_formulas():
    position, frequency = np.array([[0.5, -0.25]]), np.array([1e9, 2e9])
    beam = models.pointing(0.4, 1.0).function(np.array([0.1, 0.0]), position, frequency)
    assert beam[0] == pytest.approx(np.exp(-(0.4**2 - 0.5**2) / (2 * 0.4**2)))
    phase = np.angle(models.ionosphere(1, 1.0, 1e9).function(np.array([0.1, 0.2, 0.4]), position, frequency))
    np.testing.assert_allclose(phase[:, 0], [0.1, 0.05])


def test_a_fourier_measurement_is_refused():
    simulation = simulate(antennas=4, size=64, support=1, bright=1, faint=0)
    measurement = jaxcal.measure(simulation.observation, simulation.known, support=3)
    with pytest.raises(jaxcal.InputError, match="without a support"):
        fitting.fit(measurement, SCREENS, models.fluxes(measurement.known))
