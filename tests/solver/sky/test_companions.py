"""A faint companion that only the gains make up for is dropped, and a real one is kept."""

import numpy as np
import pytest
from small import set_up_survey, survey

from jaxcal.model.skies.components import Components
from jaxcal.solver.sky.revision import Reviser


def left_by_gains(east):
    """The share of a point's flux, `east` radians from a bright one, that free gains leave: by least squares."""
    observation, layout = survey().observation, survey().observation.layout
    first, second = np.eye(len(layout.antenna_names))[[layout.antenna1, layout.antenna2]]
    turns = np.multiply.outer(layout.frequency / 299792458 * east, observation.uvw[..., 0])
    fringe = np.exp(2j * np.pi * turns).reshape(-1, len(first)).T
    power = 0.0
    for part, by_gains in (fringe.real, first + second), (fringe.imag, first - second):
        power += np.square(part - by_gains @ np.linalg.lstsq(by_gains, part)[0]).sum()
    return power / fringe.size


@pytest.mark.parametrize(
    ("lobes", "flux", "true_flux", "fading"),
    [
        (0.5, 15, 0, True),
        (1.2, 15, 0, True),
        (1.2, 15, 15, False),
        (1.2, 15, 6, False),
        (2.8, 15, 0, False),
        (1.2, 400, 0, False),  # too bright for gains to mimic to first order
    ],
)
def test_a_companion_fades_if_it_is_near_and_false(lobes, flux, true_flux, fading):
    sketch = set_up_survey().data.sketch
    east = lobes * sketch.main_lobe
    sky = Components.of([3000.0, flux], [0, east], 0)  # in units of the noise
    residual = np.full(sketch.grid.shape, (true_flux - flux) * left_by_gains(east * sketch.grid.cell))
    reviser = Reviser(sketch, sky, 1.0, 0.0)
    assert len(reviser.pruned(lambda sky: np.ones(len(sky)), residual)) == 2 - fading
    assert len(reviser.pruned(lambda sky: np.ones(len(sky)))) == 2
