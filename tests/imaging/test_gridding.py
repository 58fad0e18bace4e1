"""ducc0's gridder, as jaxcal calls it, against direct sums."""

import numpy as np
import pytest

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid, n_minus_one
from jaxcal.imaging.gridding import back_project, project
from jaxcal.units import SPEED_OF_LIGHT


@pytest.mark.parametrize("cell", [1e-12, 1e-10, 1e-8, 1e-6, 1e-3])
@pytest.mark.parametrize("offset", [(0, 0), (17.25, -40.5)])
def test_both_directions_are_the_direct_sum_from_vlbi_to_wide_fields(cell, offset):
    rng, grid = np.random.default_rng(0), Grid((21, 34), cell, (1.0, 0.5), offset)
    frequency = np.array([0.9, 1.0]) * SPEED_OF_LIGHT
    uvw = rng.uniform(-0.4, 0.4, (50, 3)) / cell
    l, m = grid.lm(*np.indices(grid.shape))
    fringes = np.exp(2j * np.pi * np.einsum("rx,c,xij->rcij", uvw, [0.9, 1.0], [l, m, n_minus_one(l, m)]))
    image, values = rng.random(grid.shape), rng.normal(size=(50, 2)) + 1j * rng.normal(size=(50, 2))

    wanted = np.einsum("rcij,ij->rc", fringes, image)
    assert np.linalg.norm(project(grid, uvw, frequency, image) - wanted) < 3e-3 * np.linalg.norm(wanted)
    wanted = np.einsum("rcij,rc->ij", fringes.conj(), values).real
    assert np.linalg.norm(back_project(grid, uvw, frequency, values) - wanted) < 3e-3 * np.linalg.norm(wanted)


def test_the_nodes_of_an_image_interpolate_a_polynomial_exactly():
    nodes = np.random.default_rng(0).uniform(0, 20, (6, 2))
    diffuse = Diffuse(np.zeros((1, 1, 20, 24)), Grid((20, 24), 1e-5, (0, 0)), 1e9, 0.0, nodes)

    def quadratic(y, x):
        return 1 + y - 2 * x + 0.1 * x * y - 0.3 * y**2

    found = np.tensordot(quadratic(*nodes.T), diffuse.shapes(), 1)
    np.testing.assert_allclose(found, quadratic(*np.indices((20, 24))), atol=1e-8)
