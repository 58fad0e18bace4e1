import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from scipy.optimize import minimize

from jaxcal.errors import InputError
from jaxcal.priors import L1, Custom, Prior, Sara, wavelets

pytestmark = pytest.mark.usefixtures("unoptimised")

analyse, synthesise = jax.jit(Sara().analyse), jax.jit(Sara().synthesise)


@jax.jit
def cold_prox(prior, image, step, lower, upper):
    return prior.prox(image, step, lower, upper, prior.start(image))


def group_norm(iterations=1):
    return Custom(jnp.linalg.norm, lambda x, t: x * jnp.maximum(1 - t / jnp.linalg.norm(x), 0), iterations)


def boxed_problem(shape):
    image = np.random.default_rng(1).normal(0.5, 1, shape)
    lower, upper = np.zeros(shape), np.full(shape, np.inf)
    lower[0], upper[1] = -np.inf, 0.4
    lower[2, 2] = upper[2, 2] = 0.7
    return image, lower, upper


def minimise(image, penalty, lower, upper, frame):
    """½‖z − image‖² + penalty·t subject to |frame·z| ≤ t, by sequential quadratic programming."""
    n, m = image.size, len(frame)
    sides = np.block([[frame, np.eye(m)], [-frame, np.eye(m)]])
    return (
        minimize(
            lambda v: 0.5 * np.sum((v[:n] - image.ravel()) ** 2) + penalty @ v[n:],
            np.ones(n + m),
            jac=lambda v: np.r_[v[:n] - image.ravel(), penalty],
            bounds=[*zip(lower.ravel(), upper.ravel(), strict=True), *[(None, None)] * m],
            constraints={"type": "ineq", "fun": lambda v: sides @ v, "jac": lambda v: sides},
            method="SLSQP",
            options={"ftol": 1e-13, "maxiter": 500},
        )
        .x[:n]
        .reshape(image.shape)
    )


@pytest.mark.parametrize("order", range(1, 9))
def test_filters_match_pywavelets(order):
    np.testing.assert_allclose(wavelets.daubechies(order), pywt.Wavelet(f"db{order}").rec_lo, atol=1e-13)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(16, 48), (272, 144)])
def test_transform_matches_pywavelets(shape):
    image = np.random.default_rng(0).normal(size=shape)
    levels = [pywt.wavedec2(image, f"db{order}", "periodization", 4) for order in range(1, 9)]
    expected = np.stack([image, *(pywt.coeffs_to_array(level)[0] for level in levels)]) / 3
    np.testing.assert_allclose(analyse(image), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 5), (37, 22), (131, 150)])
def test_frame_identity_and_adjoint_at_any_size(shape):
    rng = np.random.default_rng(0)
    image, coefficients = rng.normal(size=shape), rng.normal(size=(9, *shape))
    np.testing.assert_allclose(synthesise(analyse(image)), image, atol=1e-12)
    assert np.vdot(analyse(image), coefficients) == pytest.approx(np.vdot(image, synthesise(coefficients)))


@pytest.mark.parametrize("kind", [L1, lambda weights: Sara(weights, iterations=20000)])
def test_prox_matches_a_general_minimiser(kind):
    image, lower, upper = boxed_problem((3, 4))
    frame = np.asarray(jax.jit(jax.vmap(kind(1.0).analyse))(np.eye(12).reshape(12, 3, 4)))
    weights = np.random.default_rng(2).uniform(0.2, 1, frame.shape[1:])
    expected = minimise(image, 0.3 * weights.ravel(), lower, upper, frame.reshape(12, -1).T)
    np.testing.assert_allclose(cold_prox(kind(weights), image, 0.3, lower, upper)[0], expected, atol=1e-5)


def test_custom_prox_converges_where_clipping_is_wrong():
    image, lower, upper = boxed_problem((3, 4))
    expected = minimize(
        lambda z: 0.5 * np.sum((z - image.ravel()) ** 2) + np.linalg.norm(z),
        np.ones(12),
        bounds=list(zip(lower.ravel(), upper.ravel(), strict=True)),
        tol=1e-14,
    ).x.reshape(3, 4)
    clipped, iterated = (cold_prox(group_norm(n), image, 1.0, lower, upper)[0] for n in (1, 100))
    assert abs(clipped - expected).max() > 1e-2
    np.testing.assert_allclose(iterated, expected, atol=1e-6)


def test_warm_start_continues_the_iteration_and_survives_a_new_step():
    image, lower, upper = boxed_problem((8, 8))
    solution, state = cold_prox(Sara(iterations=3000), image, 0.2, lower, upper)
    once = jax.jit(Sara(iterations=1).prox)
    # A proximal gradient method at its solution hands over these points, whatever its step.
    for step in (0.0, 0.01, 0.2, 5.0):
        point = solution + step / 0.2 * (image - solution)
        np.testing.assert_allclose(once(point, step, lower, upper, state)[0], solution, atol=1e-4)
    cold, _ = once(image, 0.2, lower, upper, Sara().start(image))
    assert abs(cold - solution).max() > 1e-2
    assert ((lower <= cold) & (cold <= upper)).all()


@pytest.mark.parametrize("prior", [L1(np.float64(2)), Sara(np.float64(2)), group_norm(2)])
def test_single_precision_stays_single(prior):
    def use(image):
        return prior.value(image), prior.prox(image, 0.1, 0.0, np.inf, prior.start(image))

    text = jax.jit(use).lower(jnp.ones((130, 9), jnp.float32)).as_text()
    assert isinstance(prior, Prior)
    assert not re.search(r"tensor<(\d+x)+[fi]64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_gradients_under_vmap_match_finite_differences():
    image, lower, upper = boxed_problem((4, 4))

    def outcome(weight):
        return Sara().value(cold_prox(Sara(weight), image, 0.3, lower, upper)[0])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(0.5 + np.array([-1e-6, 0, 1e-6]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)


def test_reweighting_starts_from_the_base_weights():
    image = np.array([[0.0, -1.0, 3.0]])
    prior = L1(2.0).reweighted(5 * image, 0.3).reweighted(image, 1.0)
    np.testing.assert_allclose(prior.weights, [[2, 1, 0.5]])
    assert prior.value(image) == pytest.approx(2.5)
    np.testing.assert_array_equal(L1().reweighted(image, 0.0).weights, [[1, 0, 0]])
    sara = jax.jit(Sara.reweighted)(Sara(iterations=7), image, np.full((9, 1, 3), 0.5))
    assert sara.iterations == 7
    np.testing.assert_allclose(sara.weights, 1 / (1 + 2 * abs(analyse(image))))


def test_bad_priors_are_refused():
    with pytest.raises(InputError, match="iterations is 0"):
        Sara(iterations=0)
    with pytest.raises(InputError, match="two functions"):
        Custom(jnp.sum, None)
    with pytest.raises(InputError, match="prox_fn returned the shape"):
        Custom(jnp.sum, lambda x, t: x[0]).prox(jnp.ones((2, 2)), 1.0, 0.0, 1.0, ())
