"""The size of a dish's primary beam."""

import numpy as np

from jaxcal.data.observation import SPEED_OF_LIGHT, Layout

HALF_POWER_WIDTH = 1.13  # in λ/D, of the beam of a dish whose illumination tapers as usual


def half_power_width(layout: Layout, frequency: float) -> float:
    """The full width at half power of the median dish in use, in direction cosines; 0 is unknown."""
    if layout.dish_diameter is None:
        return 0.0
    diameter = np.median(np.asarray(layout.dish_diameter)[np.union1d(layout.antenna1, layout.antenna2)])
    return float(HALF_POWER_WIDTH * SPEED_OF_LIGHT / frequency / diameter)
