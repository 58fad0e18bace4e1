"""Sizes and close pairs are kept by the evidence that the gains could not take over."""

import numpy as np
import pytest
from small import set_up_survey

from jaxcal.model.skies.components import INDEX, SPECTRUM, Components
from jaxcal.solver.data.sketch import PARAMETERS
from jaxcal.solver.sky.revision import Reviser


@pytest.mark.parametrize(
    ("flux", "beams", "unmimicked", "kept"),
    [(1000, 0.03, 1.0, True), (1000, 0.03, 0.1, False), (40, 1.6, 0.1, True), (4, 1.6, 1.0, False)],
)
def test_gains_mimic_only_a_small_size(flux, beams, unmimicked, kept):
    sketch = set_up_survey().data.sketch
    sky = Components.of([float(flux)], 0, 0, beams * sketch.resolution**2)  # in units of the noise
    reshaped, _ = Reviser(sketch, sky, 1.0, 0.0).reshaped(np.zeros((1, PARAMETERS)), True, np.array([unmimicked]))
    assert (reshaped.variance[0] > 0) == kept


@pytest.mark.parametrize(
    ("fluxes", "beams", "variance", "count"),
    [
        ((1e5, 1e4), 0.07, 0.0, 1),  # a point that moves with frequency
        ((1e5, 1e4), 0.3, 0.0, 2),
        ((1e5, 100), 1.0, 0.0, 2),  # together they have no size, but only since one is faint
        ((1e5, 1e4), 0.0, 1.0, 2),  # a core in a halo
    ],
)
def test_a_bright_pair_is_merged_only_if_it_is_one_point(fluxes, beams, variance, count):
    sketch = set_up_survey().data.sketch
    east, variances = np.array([0, beams * sketch.resolution]), np.array([0, variance * sketch.resolution**2])
    sky = Components.of(np.array(fluxes), east, 0, variances).changed(INDEX, [-0.9, -1.7])
    assert len(Reviser(sketch, sky, 1.0, 0.0).merged()) == count


@pytest.mark.parametrize("seed", range(5))
def test_merged_components_keep_their_summed_spectrum_to_second_order(seed):
    random, x = np.random.default_rng(seed), np.linspace(-0.05, 0.05, 5)
    flux, index = random.uniform(0.5, 1, 3), random.permutation([-2.0, -0.7, 0.5])
    one = Components.of(flux, 0, 0).changed(INDEX, index).merged(np.zeros(3, int))
    spectrum = one.flux * np.exp(one.values[0, SPECTRUM] @ [x, x * x])
    np.testing.assert_allclose(spectrum, flux @ np.exp(np.outer(index, x)), rtol=5e-5)
