"""A peak of the residual is held back if a trough as deep lies within the PSF's main lobe."""

from dataclasses import replace

import numpy as np
import pytest
from small import set_up_survey, survey

import jaxcal
from jaxcal.model.skies.components import Components
from jaxcal.solver.schedule import Solver


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("core", "believed"), [(1.0, 1), (0.03, 0)])
def test_a_dense_core_widens_the_surroundings_of_a_peak(core, believed):
    observation = survey().observation
    length = np.linalg.norm(observation.uvw[0, :, :2], axis=1)
    scale = np.where(length < np.quantile(length, 0.7), core, 1)[:, None]
    forward = set_up_survey(replace(observation, uvw=observation.uvw * scale))
    nothing = Components.of(np.zeros(0), 0, 0)
    finder = Solver.prepare(forward, jaxcal.Options(), nothing, frozenset()).finder
    finder = replace(finder, points_only=True)

    residual = np.zeros(forward.data.grid.shape)
    residual[30, 30], residual[30, 75] = 20, -20  # in units of the noise
    found = finder.find(residual, 1.0, 1e6, nothing, np.zeros(0), asymmetry=1.4)
    assert (len(found.every), len(found.sure)) == (1, believed)
