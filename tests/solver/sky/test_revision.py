"""A size is kept by the evidence that the gains could not take over."""

import numpy as np
import pytest
from small import set_up_survey

from jaxcal.model.skies.components import Components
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
