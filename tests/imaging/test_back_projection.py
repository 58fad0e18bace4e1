"""Dirty images from the gridder, against direct sums."""

import numpy as np
import pytest

import jaxcal
from jaxcal.imaging.gridding import back_project, strips


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("shape", "offset"), [((40, 40), (0, 0)), ((33, 47), (0, 0)), ((9, 36), (30.5, -12))])
def test_back_projection_equals_a_direct_sum(shape, offset, flat):
    rng, grid = np.random.default_rng(0), jaxcal.Grid(shape, 1e-3, (1.0, -0.5), offset)
    uvw, frequency = rng.uniform(-80, 80, (50, 3)), np.array([1e9, 1.4e9])
    values = rng.normal(size=(50, 2, 2)) @ [1, 1j]
    y, x = np.indices(shape)
    l, m = (shape[1] // 2 + offset[1] - x) * grid.cell, (y - shape[0] // 2 - offset[0]) * grid.cell
    delay = np.tensordot(uvw, [l, m, (np.sqrt(1 - l**2 - m**2) - 1) * (not flat)], 1) / 299792458
    expected = np.einsum("rc,crij->ij", values, np.exp(-2j * np.pi * np.multiply.outer(frequency, delay))).real
    image = back_project(grid, uvw, frequency, values, flat)
    assert np.linalg.norm(image - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize(("shape", "offset"), [((64, 64), (0, 0)), ((67, 50), (10.5, -3))])
def test_an_images_strips_make_the_whole(shape, offset, count):
    rng, grid = np.random.default_rng(0), jaxcal.Grid(shape, 1e-3, (1.0, -0.5), offset)
    data = rng.uniform(-80, 80, (50, 3)), np.array([1e9]), rng.normal(size=(50, 1, 2)) @ [1, 1j]
    whole, parts = back_project(grid, *data), [back_project(part, *data) for _, part in strips(grid, count)]
    assert np.linalg.norm(np.concatenate(parts) - whole) < 3e-3 * np.linalg.norm(whole)
