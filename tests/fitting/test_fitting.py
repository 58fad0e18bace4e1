from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import fringes

import jaxcal
from jaxcal import fitting, models, plots
from jaxcal.objective import Measurement
from jaxcal.runtime.arithmetic import phasor
from jaxcal.simulate import simulate

NOISE = 3e-3
SURVEY = {"preset": "field", "sky": "survey", "antennas": 8, "times": 2, "channels": 3, "bandwidth": 6e8, "size": 64}
SURVEY |= {"bright": 3, "faint": 2, "outside": 1, "screens": "none"}


@cache
def scene():
    """A simulation, with its true pixels and two empty ones."""
    small = {"antennas": 12, "times": 2, "channels": 2, "size": 64, "bright": 5, "faint": 3}
    simulation = simulate(preset="field", screens="none", flux_error=0.0, noise=NOISE, bandwidth=6e8, **small)
    return simulation, np.r_[np.argwhere(simulation.truth.image), [[3, 5], [60, 9]]]


@pytest.fixture(scope="module")
def field():
    """The scene's measurement, with the true fluxes."""
    simulation, pixels = scene()
    measurement = jaxcal.measure(simulation.observation, simulation.known, pixels=pixels)
    truth = simulation.truth.image[tuple(pixels.T)]
    return measurement, np.where(measurement.known == 0, 0.05 * (truth > 0), truth)


def direct_sum(screens, parameters, flux, index=0.0):
    """The scene's visibilities above the diagonal, made without jaxcal's operators. `index` tilts the spectra."""
    simulation, pixels = scene()
    data, known, layout = simulation.observation, simulation.known, simulation.observation.layout
    frequency, first, second = layout.frequency, layout.antenna1, layout.antenna2
    spectra = flux * (frequency[:, None] / 1.3e9) ** index
    gains = np.apply_along_axis(screens.function, -1, parameters, pixels / 64 - 0.5, frequency)
    gains = gains.reshape(*parameters.shape[:2], -1, len(pixels))  # some screens have no axis of channels
    terms = gains[:, first] * gains[:, second].conj() * fringes(data, known.grid, *pixels.T) * spectra
    vis = np.zeros((len(parameters), len(frequency), *2 * parameters.shape[1:2]), complex)
    vis[..., first, second] = terms.sum(axis=-1).swapaxes(1, 2)
    return vis


def hermitian(upper):
    return upper + upper.mT.conj()


def observe(measurement, screens, flux, rng, noise=NOISE):
    """Screens drawn from their prior, applied to the flux, with noise."""
    parameters = rng.normal(size=(*measurement.shape[:2], len(screens.rms))) * np.asarray(screens.rms)
    vis = direct_sum(screens, parameters, flux)
    noise = np.triu(rng.normal(size=(*vis.shape, 2)) @ [1, 1j], 1) * noise / np.sqrt(2)
    return hermitian(vis + noise), parameters


PREDICT, VISIBILITIES = jax.jit(fitting.predict), jax.jit(Measurement.predict)
SCREENS = models.polynomial(1, 0.03, 0.1)


def test_implicit_gradients_match_finite_differences(field, unoptimised):
    measurement, flux = field
    rng = np.random.default_rng(0)
    vis, _ = observe(measurement, SCREENS, flux, rng)
    probe = rng.normal(size=len(flux))

    def outcome(vis, known, eta, rms, lower, position, frequency, weight):
        own = measurement.replace(vis=vis, known=known, position=position, frequency=frequency, weight=weight)
        sky = models.fluxes(known, eta=eta)
        result = fitting.fit(own, models.polynomial(1, 0.03, rms), replace(sky, lower=sky.lower + lower))
        return result.flux @ probe, result

    point = vis, np.asarray(measurement.known), 3e4, 0.1, np.zeros(len(flux))
    point += tuple(np.asarray(part) for part in (measurement.position, measurement.frequency, measurement.weight))
    run = jax.jit(jax.value_and_grad(outcome, argnums=range(len(point)), has_aux=True))
    (_, result), gradients = run(*point)
    assert result.converged
    assert np.count_nonzero(result.flux == 0) == 2
    other = observe(measurement, SCREENS, flux, rng)[0]
    directions = [other - vis, point[1] * probe, point[2], point[3], 1e-3 * probe]
    directions += [
        0.01 * rng.normal(size=point[5].shape),
        0.01 * point[6] * [1, -2],
        point[7] * np.reshape([1, -1], (2, 1, 1, 1)),
    ]
    for index, direction in enumerate(directions):
        ahead, behind = (
            run(*(value + step * direction if place == index else value for place, value in enumerate(point)))[0][0]
            for step in (1e-4, -1e-4)
        )
        assert float(np.sum(gradients[index] * direction).real) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("gaussians", [0.0, 0.5])  # the component form, and the direct one
def test_position_and_frequency_move_the_fringes(gaussians):
    simulation = simulate(**SURVEY, gaussians=gaussians, scale=1e-3)
    data, known, grid = simulation.observation, simulation.known, simulation.known.grid
    before = jaxcal.measure(data, known, pixels=[[20, 30]])
    y, x = grid.pixel(known.sources.ra, known.sources.dec)
    ra, dec = grid.radec(y + 2, x - 3)
    later = replace(data, layout=replace(data.layout, frequency=data.layout.frequency * [1, 1.01, 1.03]))
    after = jaxcal.measure(later, replace(known, sources=replace(known.sources, ra=ra, dec=dec)), pixels=[[22, 27]])
    moved = before.replace(position=before.position + np.array([[2, -3]]) / 64, frequency=after.frequency)
    found, expected = (VISIBILITIES(own, np.ones(1), np.ones(own.shape, complex)) for own in (moved, after))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    with pytest.raises(jaxcal.InputError, match="fix position"):
        jaxcal.measure(data, known, support=1).replace(position=after.position)


@pytest.mark.parametrize("spectra", [False, True])
def test_a_fit_is_saved_plotted_and_predicts_the_same(spectra, tmp_path, unoptimised):
    simulation, rng = simulate(**SURVEY), np.random.default_rng(0)
    data, known, pixels = simulation.observation, simulation.known, simulation.positions
    data = replace(data, weight=data.weight * (data.layout.antenna1 > 0)[:, None])
    measurement = jaxcal.measure(data, known, pixels=pixels)
    screens, sky = models.ionosphere(1, 1.0, 1.3e9), models.fluxes(measurement.known)
    flux = np.array([0.04, 0.01])
    if spectra:
        flux = np.array([[0.05, -0.01], [0.04, 0.0], [0.02, 0.02]])
        sky = models.SkyModel(lambda values, known, frequency: values.reshape(3, 2), np.ones(6))
    parameters = fitting.Parameters(flux.ravel(), 2 * rng.normal(size=(*measurement.shape[:2], 3)))
    vis = PREDICT(measurement, screens, sky, parameters)
    fit = fitting.Fit(parameters, flux, np.array(1.0), np.array(True))
    jaxcal.save(fitting.to_result(measurement.replace(vis=vis), screens, sky, fit, data, known), tmp_path / "fit")
    result = jaxcal.load(tmp_path / "fit")

    assert result.status == jaxcal.Status.CONVERGED and abs(result.residual).max() < 1e-12
    assert (tmp_path / "fit" / "report.png").exists() and plots.screens(result).axes
    np.testing.assert_allclose(result.model[tuple(pixels.T)], flux[1] if spectra else flux, atol=1e-9)
    if spectra:
        np.testing.assert_allclose(result.sky.sources.flux_at(data.layout.frequency)[:, -2:], flux, atol=1e-12)
    y, x = np.c_[np.array(known.grid.pixel(known.sources.ra, known.sources.dec)), rng.uniform(0, 63, (2, 20))]
    terms = np.stack([np.ones_like(y), *np.clip([y / 32 - 1, x / 32 - 1], -1, 1)])
    expected = np.exp(1j * (parameters.screens @ terms)[:, None] * 1.3e9 / data.layout.frequency[:, None, None])
    gains = result.screens.gains(y, x, data.layout.frequency)
    np.testing.assert_allclose(gains[:, :, 1:], expected, atol=1e-9)
    assert (gains[:, :, 0] == 1).all() and not result.screens.solved[:, 0].any()

    # An error of the model is what the residual image shows.
    more = fitting.to_result(measurement.replace(vis=1.1 * vis), screens, sky, fit, data, known)
    assert abs(more.residual).max() > 1e-2


def test_fits_that_cannot_be_stored_are_refused():
    simulation = simulate(**SURVEY)
    data, known = simulation.observation, simulation.known
    measurement = jaxcal.measure(data, known, pixels=simulation.positions)
    sky, directions = models.fluxes(measurement.known), measurement.shape[2]
    parameters = fitting.Parameters(np.zeros(2), np.ones((*measurement.shape[:2], directions)))
    fit, ones = fitting.Fit(parameters, np.zeros(2), np.array(1.0), np.array(True)), np.ones(directions)
    each = models.ScreenModel(lambda own, position, frequency: own, ones)
    rough = models.ScreenModel(lambda own, position, frequency: phasor(jnp.sin(99 * position[:, 0])), ones)
    for cause, screens, own, seen in [
        ("function of position", each, fit, data),
        ("larger side", rough, fit, data),
        ("made from", rough, fit, data.read(0, 1)),
        ("batch", rough, fit._replace(cost=np.ones(2)), data),
    ]:
        with pytest.raises(jaxcal.InputError, match=cause):
            fitting.to_result(measurement, screens, sky, own, seen, known)


def test_gradient_memory_does_not_grow_with_the_steps(field):
    measurement, _ = field

    def values(steps):
        def flux(eta):
            return fitting.fit(measurement, SCREENS, models.fluxes(measurement.known, eta=eta), steps=steps).flux

        saved = jax.eval_shape(lambda eta: jax.vjp(flux, eta)[1], 1.0)
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert 0 < values(5) == values(5000)


def test_pointing_offsets_are_recovered_up_to_their_common_mode(field, unoptimised):
    measurement, flux = field
    screens = models.pointing(0.5, 0.03)
    vis, offsets = observe(measurement, screens, flux, np.random.default_rng(1), noise=1e-3)
    result = fitting.fit(measurement.replace(vis=vis), screens, models.fluxes(measurement.known))
    error = np.asarray(result.parameters.screens) - offsets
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


def test_a_custom_sky_fits_spectral_indices_under_an_ionosphere(field, unoptimised):
    measurement, flux = field
    measurement, rng = measurement.replace(known=jnp.asarray(flux)), np.random.default_rng(3)
    screens = models.ionosphere(1, 0.2, 1.3e9)
    sky = models.SkyModel(
        lambda index, known, frequency: known[None] * (frequency[:, None] / 1.3e9) ** index[None],
        np.full(len(flux), 3.0),
    )
    truth = fitting.Parameters(rng.uniform(-1, 0, len(flux)), 0.2 * rng.normal(size=(*measurement.shape[:2], 3)))
    vis = hermitian(direct_sum(screens, truth.screens, flux, truth.sky))
    result = fitting.fit(measurement.replace(vis=vis), screens, sky)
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
