"""What the data cannot tell: where the sky lies as a whole, and its flux scale."""

from dataclasses import replace

import numpy as np
import pytest
from forward_case import case

from jaxcal.model.skies.components import POSITION
from jaxcal.solver.finish import flux_scale
from jaxcal.solver.finish.flux_scale import Comparison
from jaxcal.solver.gains import astrometry


@pytest.mark.parametrize("shift", [(0.2, -0.1), (-0.05, 0.3)])
def test_a_sky_that_has_drifted_returns_to_the_model_and_keeps_its_visibilities(shift):
    own = case("stokes-i", True)
    model = own.state.sky
    drifted = replace(own.state, sky=model.changed(POSITION, model.values[:, POSITION] + shift))
    back = astrometry.anchored(own.forward, drifted, model, 1.0)
    np.testing.assert_allclose(back.sky.values[:, POSITION], model.values[:, POSITION], atol=2e-3)
    before, after = own.residual(drifted), own.residual(back)
    uncompensated = own.residual(replace(drifted, sky=back.sky))
    assert np.linalg.norm(after - before) < 0.02 * np.linalg.norm(uncompensated - before)


@pytest.mark.parametrize(
    ("comparison", "anchor"),
    [
        (Comparison(ratio=1.6, share=0.9, error=0.01), "data"),  # as a model that poor gains have dimmed
        (Comparison(ratio=5.0, share=0.9, error=0.01), "model"),  # the data are in other units
        (Comparison(ratio=5.0, share=0.1, error=0.01), "data"),  # the model is of another sky
        (Comparison(ratio=0.99, share=0.9, error=1e-4), "model"),  # they agree, and the model is the more precise
        (Comparison(ratio=0.99, share=0.9, error=0.5), "data"),
    ],
)
def test_the_flux_scale_of_calibrated_data_follows_the_evidence(comparison, anchor):
    own = case("stokes-i", True)
    assert flux_scale.choose(own.forward, own.state, comparison) == anchor
