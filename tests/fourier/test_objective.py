from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest
from reference import Written, flip

import jaxcal
from jaxcal.objective import coupling, fidelity, objective, screen_box, sigma, sky_box, stack, unstack
from jaxcal.paper.screen_steps import alternate
from jaxcal.paper.sky_steps import sky_steps
from jaxcal.paper.state import Warm
from jaxcal.simulate import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")

NU, ANTENNAS = 7.0, 6


@pytest.fixture(scope="module", params=["cells", "exact"])
def case(request):
    """Uneven weights, flags, and U1 far from σ(U2), on the grid and off it."""
    rng = np.random.default_rng(0)
    simulation = simulate(
        preset="extended", antennas=ANTENNAS, times=1, size=16, support=3, coverage=request.param, scale=1e-3
    )
    weight = rng.uniform(0.5, 2, simulation.observation.weight.shape) * (
        rng.random(simulation.observation.weight.shape) > 0.2
    )
    observation = replace(simulation.observation, weight=weight)
    u1, u2 = rng.normal(size=(2, 1, ANTENNAS, 2, 9))
    return SimpleNamespace(
        measurement=jaxcal.measure(observation, simulation.known, support=3, period=2, accuracy=1e-12),
        written=Written(observation, simulation.known.grid, 3, 2),
        known=simulation.known.image,
        epsilon=rng.random((16, 16)) * (simulation.known.image == 0),
        u1=u1,
        u2=u2,
    )


@jax.jit
def smooth_part(measurement, epsilon, u1, u2):
    def value(epsilon, u1, u2):
        return fidelity(measurement, epsilon, u1, u2) + NU * coupling(u1, u2)

    return jax.value_and_grad(value, argnums=(0, 1, 2))(epsilon, u1, u2)


def close(found, expected, tolerance=1e-10):
    return np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def test_gradients_match_the_closed_forms(case):
    written, sky = case.written, case.known + case.epsilon
    value, (to_sky, to_u1, to_u2) = smooth_part(case.measurement, case.epsilon, case.u1, case.u2)
    u1, u2 = np.asarray(unstack(case.u1[0])), np.asarray(unstack(case.u2[0]))
    for a in range(ANTENNAS):
        h = written.h1(a, sky, u2)
        expected = 2 * h.conj().T @ (written.weight[a] * (h @ u1[a] - written.data[a])) + NU * (u1[a] - flip(u2[a]))
        assert close(unstack(to_u1[0, a]), expected)
        h = written.h2(a, sky, u1)
        expected = 2 * h.conj().T @ (written.weight[a] * (h @ u2[a] - written.data[:, a])) + NU * (u2[a] - flip(u1[a]))
        assert close(unstack(to_u2[0, a]), expected)
    g = written.g(u1, u2)
    residual = g @ sky.ravel() - written.data.ravel()
    assert close(to_sky.ravel(), 2 * (g.conj().T @ (written.weight.ravel() * residual)).real)
    assert close(value, written.weight.ravel() @ abs(residual) ** 2 + NU / 2 * np.sum(abs(u2 - flip(u1)) ** 2))


def test_gradients_match_finite_differences(case):
    rng, point = np.random.default_rng(1), [case.epsilon, case.u1, case.u2]
    for index, gradient in enumerate(smooth_part(case.measurement, *point)[1]):
        direction = rng.normal(size=gradient.shape)
        ahead, behind = (
            smooth_part(case.measurement, *point[:index], point[index] + step * direction, *point[index + 1 :])[0]
            for step in (1e-3, -1e-3)
        )
        assert close((ahead - behind) / 2e-3, np.vdot(gradient, direction), 1e-8)


def test_screen_steps_are_projected_gradient_steps_within_the_bound(case):
    written, measurement, box = case.written, case.measurement, screen_box(9, 3.0, 1.5)
    u1, u2 = (np.asarray(box.project(u)) for u in (case.u1, case.u2))
    new = jax.jit(lambda own: alternate(own, own.with_sky(own.known), u1, u2, NU, box, 1))(measurement)[0]
    gradient = smooth_part(measurement, 0 * case.epsilon, u1, u2)[1][1]
    for a in range(ANTENNAS):
        h = written.h1(a, case.known, np.asarray(unstack(u2[0]))) * np.sqrt(written.weight[a])[:, None]
        length = np.median((u1 - new)[0, a] / gradient[0, a])
        assert 1.7 < length * (NU + 2 * np.linalg.norm(h, 2) ** 2) < 2
        assert close(new[0, a], box.project(u1[0, a] - length * gradient[0, a]), 1e-9)


def test_sky_steps_with_exact_gradients_are_the_papers(case):
    written, known, eta = case.written, case.known.ravel(), 20.0
    root = np.sqrt(written.weight.ravel())
    g, y = root[:, None] * written.g(*np.asarray(unstack(np.r_[case.u1, case.u2]))), root * written.data.ravel()
    values, vectors = np.linalg.eigh(2 * (g.conj().T @ g).real)
    epsilon, length = case.epsilon.ravel(), 1.8 / values[-1]
    for _ in range(5):
        moved = epsilon - length * 2 * (g.conj().T @ (g @ (known + epsilon) - y)).real
        epsilon = np.maximum(moved - length * eta, 0) * (known == 0)

    warm = Warm((), vectors[:, -1].reshape(16, 16))
    arguments = case.epsilon, warm, case.u1, case.u2, eta, None, sky_box(case.known), None
    found, _, misfit = jax.jit(sky_steps, static_argnames="steps")(case.measurement, *arguments, steps=5)
    assert close(found.ravel(), epsilon, 1e-8)
    assert close(misfit, np.sum(abs(g @ (known + epsilon) - y) ** 2), 1e-8)


def test_sigma_gives_the_conjugate_screen_and_is_an_involution(case):
    u = case.u1[0]
    assert close(unstack(sigma(u)) @ case.written.waves, (unstack(u) @ case.written.waves).conj())
    assert np.array_equal(sigma(sigma(u)), u)
    assert np.array_equal(stack(unstack(u)), u)


def test_boxes():
    u = np.array([[5.0, -5.0, -0.05], [-5.0, 5.0, 0.05]])
    np.testing.assert_allclose(screen_box(3, 0.1, 1.5).project(u), [[0.1, -1.6, -0.05], [-0.1, 1.6, 0.05]])
    np.testing.assert_allclose(screen_box(3, 0.1).project(u), [[0.1, 0.9, -0.05], [-0.1, 0.1, 0.05]])
    known = np.array([0.0, 1.0, 0.1, -0.1])
    np.testing.assert_array_equal(sky_box(known).project(np.full(4, 9.0)), [9, 0, 0, 0])
    np.testing.assert_allclose(sky_box(known, 0.3).project(np.full(4, -9.0)), [0, -0.3, -0.1, -0.3])
    np.testing.assert_allclose(sky_box(known, 0.3).project(np.full(4, 9.0)), [9, 0.3, 0.3, 0.1])


def test_optax_lowers_the_objective_within_the_boxes():
    simulation = simulate(antennas=10, size=64, support=3, bright=2, faint=1, screens="fourier")
    pixels = np.argwhere(simulation.truth.image > 1e-4)
    measurement = jaxcal.measure(simulation.observation, simulation.known, support=3, pixels=pixels)
    box, sky = screen_box(9, 0.2, 1.5), sky_box(measurement.known)
    u = box.project(np.random.default_rng(0).normal(size=(1, 10, 2, 9)))
    optimiser = optax.adam(0.02)

    def step(carry, _):
        point, state = carry
        value, gradient = jax.value_and_grad(lambda own: objective(measurement, *own, eta=1.0, nu=100.0))(point)
        with jax.numpy_dtype_promotion("standard"):  # optax raises a float to the power of its integer count
            updates, state = optimiser.update(gradient, state)
        epsilon, u1, u2 = optax.apply_updates(point, updates)
        return ((sky.project(epsilon), box.project(u1), box.project(u2)), state), value

    start = np.zeros(len(pixels)), u, sigma(u)
    ((epsilon, u1, _), _), values = jax.lax.scan(step, (start, optimiser.init(start)), length=400)
    assert values[-1] < 0.02 * values[0]
    assert np.array_equal(box.project(u1), u1)
    assert epsilon.min() >= 0
