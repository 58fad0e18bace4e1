"""The weights that a cycle fits under."""

from dataclasses import replace

import numpy as np
import pytest
from small import set_up_survey

from jaxcal.model.skies.components import Components
from jaxcal.solver.misfit import noise
from jaxcal.solver.start import first_state


@pytest.fixture(scope="module")
def forward():
    return set_up_survey()


def share_kept(forward, flux, **record):
    """Of the weight, when the data are a point of flux 1 at 100σ in each sample, and the model has this flux."""
    blank = first_state.blank(forward)
    point = replace(blank, sky=Components.of([1.0], [0.0], [0.0]))
    at = forward.evaluate(point, None)

    def as_point(batch, fitted):
        return lambda: batch()._replace(vis=batch().vis - fitted().residual)

    exact = replace(forward, data=replace(forward.data, batches=list(map(as_point, forward.data.batches, at.fitted))))
    at = exact.evaluate(replace(point, sky=point.sky.scaled(flux), record=replace(blank.record, **record)), None)
    robust, plain = (noise.weighting(exact, at, replace(blank.noise, variance=1e-4), own) for own in (True, False))
    return robust.total / plain.total


def test_a_residual_that_is_small_beside_the_model_is_an_outlier_only_once_the_fit_has_settled(forward):
    assert share_kept(forward, 0.9) > 0.8
    assert share_kept(forward, 0.9, held=np.ones(2)) < 0.1


def test_a_residual_far_above_the_model_is_always_an_outlier(forward):
    assert share_kept(forward, 0.1) < 0.01


def test_channels_that_share_their_noise_count_once(forward):
    at = forward.evaluate(first_state.blank(forward), None)
    alone, shared = (noise.weighting(forward, at, replace(at.state.noise, redundancy=own), True) for own in (1, 8 / 3))
    assert shared.total == pytest.approx(alone.total * 3 / 8, rel=1e-4)


@pytest.mark.parametrize(
    ("thermal", "fitted", "share"), [(0.5, 0.001, 0.5), (1.0, 0.001, 0.001), (1.0, 0.1, 0.02), (np.nan, 0.001, 1.0)]
)
def test_a_fit_at_the_noise_leaves_no_more_to_errors_of_the_gains_than_they_fit(forward, thermal, fitted, share):
    blank, chi2 = first_state.blank(forward), 2 * forward.data.samples
    sky = Components.of(*np.ones((3, count := round(fitted * chi2 / 3))))  # each has three unknowns
    state = replace(blank, sky=sky, noise=replace(blank.noise, variance=1.0, thermal=thermal))
    assert noise.unexplained(forward, state) == pytest.approx(share * chi2, rel=1 / count)
