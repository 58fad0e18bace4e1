"""The sources' prior."""

import numpy as np
import pytest
from scipy import stats
from small import set_up_survey

from jaxcal.model.skies.components import INDEX, SPECTRUM, Components
from jaxcal.solver.data.sketch import PARAMETERS
from jaxcal.solver.steps.sources import SkyPrior

SPECTRA = np.array([[-0.7, 0.0], [-1.5, 0.4], [-8.0, -20.0]])


def sky_and_prior(variance):
    sky = Components.of([1.0, 0.1, 0.01], [3.0, -9.0, 20.0], [-2.0, 7.0, 5.0], variance=variance)
    sky = sky.changed(SPECTRUM, SPECTRA)
    return sky, SkyPrior.given(set_up_survey().data.sketch, PARAMETERS, 2, sky, 1e4)


def test_the_spectra_follow_students_t():
    sky, prior = sky_and_prior(0.0)
    mean = [prior.mean[INDEX], 0]
    student = stats.multivariate_t(mean, 1.5 * np.eye(2), df=4)  # its curvature at the mean is 1
    assert prior.penalty(sky) == pytest.approx((student.logpdf(mean) - student.logpdf(SPECTRA)).sum())


def test_the_gradient_is_that_of_the_penalty():
    (sky, prior), step = sky_and_prior(30.0), 1e-6
    expected = np.zeros((len(sky), PARAMETERS))
    for source, parameter in np.ndindex(expected.shape):
        change = step * (np.arange(len(sky)) == source)
        after, before = (sky.changed(parameter, sky.values[:, parameter] + own) for own in (change, -change))
        expected[source, parameter] = (prior.penalty(after) - prior.penalty(before)) / (2 * step)
    np.testing.assert_allclose(prior.gradient(sky), expected, rtol=1e-5, atol=1e-7)
