"""Phase screens that neighbouring antennas share."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from small import solved_survey

from jaxcal.data.coupling import Coupling
from jaxcal.io.results.solution import read_solution, write_solution
from jaxcal.joint.gains import free_terms
from jaxcal.runtime.arithmetic import einsum
from jaxcal.solver.gains.ionosphere import Neighbours
from jaxcal.solver.gains.smoothing import Posterior, Series
from jaxcal.solver.setup import usual_degree

TIED = np.array([False, True, True, False, True])


def coupled_series(rng, antennas=4):
    """Modes 0, 2 and 3 are on, and 0 and 3 are coupled."""
    root, on = rng.normal(size=(2, antennas, antennas)), np.array([1, 0, 1, 1])
    values, (level, roughness) = rng.normal(size=(len(TIED), antennas, 4)) * on, rng.uniform(1, 3, (2, 4)) * on
    return Series(values, level, roughness, 0.5 * on, Coupling(np.array([0, 3]), root @ root.mT))


def dense_prior(series):
    """Over (place, antenna, active mode)."""
    (places, antennas, _), total = series.values.shape, 0
    change = np.diff(np.eye(places), axis=0)[TIED[1:]]
    excess = dict(zip(series.coupling.modes, series.coupling.excess, strict=True))
    for mode, unit in zip(series.active, np.eye(len(series.active)), strict=True):
        in_time = series.level[mode] * np.eye(places) + series.roughness[mode] * change.T @ change
        total = total + np.kron(np.kron(in_time, np.eye(antennas) + excess.get(mode, 0)), np.diag(unit))
    return total


def test_a_coupled_prior_equals_its_dense_matrix():
    series = coupled_series(np.random.default_rng(0))
    values, dense = series.values[..., series.active], dense_prior(series)
    pull = dense @ values.ravel()
    assert series.penalty(TIED) == pytest.approx(values.ravel() @ pull / 2)
    np.testing.assert_allclose(series.gradient(values, TIED).ravel(), pull)
    prior = series.prior(TIED).select(series.active)
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(jax.grad(prior.penalty)(values, einsum).ravel(), pull)
    assert series.switched_off(np.arange(4) == 0).coupling.modes.tolist() == [3]


def test_an_antennas_posterior_is_its_block_of_the_dense_matrix():
    rng = np.random.default_rng(1)
    series = coupled_series(rng)
    prior, shape = series.prior(TIED).select(series.active), (len(TIED), 4, 3)
    root, right = rng.normal(size=(*shape, 3)), rng.normal(size=shape)
    posterior = Posterior(root @ root.mT, prior.level, prior.roughness, TIED, prior.coupling)
    for antenna in range(4):
        dense = dense_prior(series).reshape(shape * 2)[:, antenna, :, :, antenna]
        dense = dense + np.einsum("ij,imn->imjn", np.eye(len(TIED)), posterior.curvature[:, antenna])
        inverse = np.linalg.inv(dense.reshape(15, 15)).reshape(dense.shape)
        solved = posterior.solver()(right)[:, antenna]
        np.testing.assert_allclose(solved, np.tensordot(inverse, right[:, antenna]), atol=1e-5)
        np.testing.assert_allclose(posterior.covariance[0][:, antenna], np.einsum("imin->imn", inverse), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_modes_that_neighbours_share_are_coupled(seed):
    rng, places = np.random.default_rng(seed), 60
    ground = np.r_[rng.normal(0, 0.3, (16, 2)), rng.normal(0, 10, (8, 2))]
    separations = np.linalg.norm(ground[:, None] - ground, axis=-1)
    shared = rng.multivariate_normal(np.zeros(24), np.exp(-((separations / 5) ** (5 / 3))), places)
    values = np.stack([rng.normal(size=shared.shape), shared], axis=-1)
    curvature = np.broadcast_to(1e6 * np.eye(2), (places, 24, 2, 2))
    posterior = Posterior(curvature, np.ones(2), np.zeros(2), np.zeros(places, bool))
    coupling, _ = Neighbours(separations).learn(posterior, values, [np.array([0]), np.array([1])])
    assert coupling.modes.tolist() == [1]
    # What the prior expects of a core antenna, given the others, is far nearer to it than their mean is.
    missed = (coupling.times(values) / coupling.diagonal(24, 2))[:, :16, 1]
    assert missed.std() < 0.4 * (shared - shared.mean(axis=1, keepdims=True))[:, :16].std()


@pytest.mark.parametrize(
    ("degrees", "frequency", "wanted"),
    [(1, 1.4e9, 5), (2.5, 1e9, 5), (2.5, 3.5e8, 8), (2.5, 1.5e8, 10), (0.2, 1.5e8, 5)],
)
def test_screens_may_be_finer_where_the_ionosphere_is_rough_across_the_image(degrees, frequency, wanted):
    # At 350 MHz phases differ by 0.1 rad over 1.74 km, and 2.5 degrees span 13.1 km of the layer.
    assert usual_degree(np.radians(degrees), frequency) == wanted


def couplings(result):
    return [term.prior.coupling for term in result.screens.chain.terms if term.prior and len(term.prior.coupling.modes)]


def test_a_solve_ties_the_antennas_under_one_layer_and_stores_that(tmp_path):
    result = solved_survey(screens="turbulent")
    assert couplings(result)
    assert not couplings(solved_survey())
    assert result.diagnostics.chi2_held < 1.5
    write_solution(tmp_path / "solution.h5", result)
    for stored, own in zip(couplings(read_solution(tmp_path / "solution.h5")), couplings(result), strict=True):
        np.testing.assert_array_equal(stored.excess, own.excess)
        np.testing.assert_array_equal(stored.modes, own.modes)


def test_the_joint_models_prior_is_the_sum_of_the_coupled_terms():
    screens = solved_survey(screens="turbulent").screens
    (free, _), gains = free_terms(screens, screens.chain)
    values = free.join(gains, np)
    of_terms = [term.prior.penalty(screens.chain.terms[term.place].coefficients[:, :, 0]) for term in free.terms]
    assert free.prior.penalty(values) == pytest.approx(sum(of_terms))
    assert replace(free.prior, coupling=Coupling()).penalty(values) != pytest.approx(sum(of_terms))
