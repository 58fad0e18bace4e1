"""Conjugate gradients against a direct solution."""

import numpy as np
import pytest

from jaxcal.runtime.newton import conjugate_gradients, host_loop


@pytest.mark.parametrize(("confirming", "iterations"), [(True, 2), (False, 1)])
def test_a_nearly_exact_preconditioner_needs_a_second_iteration_only_to_confirm_the_first(confirming, iterations):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(30, 8)), rng.normal(size=8)
    matrix = root.T @ root
    rough = np.linalg.inv(matrix + np.eye(8))
    limits = {"iterations": 8, "forcing": 0.02, "confirming": confirming}
    _, fall, count = conjugate_gradients(matrix.dot, rough.dot, right, loop=host_loop, **limits)
    assert count == iterations
    assert fall == pytest.approx(right @ np.linalg.solve(matrix, right) / 2, rel=0.02)
