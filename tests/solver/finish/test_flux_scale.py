"""The comparison of a solved sky with the model that sets the flux scale."""

import numpy as np
import pytest
from small import set_up_survey

from jaxcal.model.skies.components import Components
from jaxcal.solver.finish.flux_scale import compare

FLUX = np.geomspace(1, 0.1, 5)
PLACES = np.arange(-80.0, 81, 40), np.array([60.0, -60, 60, -60, 60])


@pytest.mark.parametrize(
    ("errors", "counted"),
    [([0, 0, -0.007, 0.006, 0.011], [1, 1, 1, 1, 1]), ([0, 0, -0.007, 0.3, 0.011], [1, 1, 1, 0, 1])],
    ids=["two agree by chance", "one is wrong"],
)
def test_every_source_that_agrees_counts_for_the_scale(errors, counted):
    found = 2 * FLUX * np.exp(errors)
    comparison = compare(set_up_survey(), Components.of(found, *PLACES), Components.of(FLUX, *PLACES))
    assert np.log(comparison.ratio / 2) == pytest.approx(np.average(errors, weights=found**0.5 * counted), abs=2e-5)
