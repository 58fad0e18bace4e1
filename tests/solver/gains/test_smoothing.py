"""The posterior of gains that are tied to their neighbours."""

import numpy as np
import pytest

from jaxcal.solver.gains.smoothing import Posterior


@pytest.mark.parametrize("tied", ["0", "01111", "01101"])
@pytest.mark.parametrize("modes", [1, 3])
def test_the_posterior_equals_a_dense_inverse(tied, modes):
    rng, tied = np.random.default_rng(0), np.array([link == "1" for link in tied])
    places, (level, roughness) = len(tied), rng.uniform(0.5, 3, (2, modes))
    root, right = rng.normal(size=(places, 2, modes, modes)), rng.normal(size=(places, 2, modes))
    posterior = Posterior(root @ root.mT, level, roughness, tied)
    solution, (blocks, cross) = posterior.solver()(right), posterior.covariance
    change, each = np.diff(np.eye(places), axis=0)[tied[1:]], np.arange(places)
    for antenna in range(2):
        dense = np.kron(np.eye(places), np.diag(level)) + np.kron(change.T @ change, np.diag(roughness))
        dense += np.einsum("ij,imn->imjn", np.eye(places), posterior.curvature[:, antenna]).reshape(dense.shape)
        inverse = np.linalg.inv(dense).reshape(places, modes, places, modes)
        np.testing.assert_allclose(solution[:, antenna], np.tensordot(inverse, right[:, antenna]), atol=1e-5)
        np.testing.assert_allclose(blocks[:, antenna], inverse[each, :, each], atol=1e-5)
        np.testing.assert_allclose(cross[:-1, antenna], inverse[each[:-1], :, each[1:]].diagonal(0, 1, 2), atol=1e-5)
