"""Simulated observations, by direct summation in NumPy. `simulate` runs a scenario; the rest are parts."""

from jaxcal.simulate.arrays import Site, Telescope, core_heavy_array, random_array
from jaxcal.simulate.gains import Gains, amplitude_drift, band_limited, ionosphere, pointing_errors
from jaxcal.simulate.measurement import observe
from jaxcal.simulate.scenario import Scenario
from jaxcal.simulate.simulation import Simulation, simulate
from jaxcal.simulate.skies import SplitSky, extended_sky, galaxy, point_field, three_level_sky

__all__ = [
    "Gains",
    "Scenario",
    "Simulation",
    "Site",
    "SplitSky",
    "Telescope",
    "amplitude_drift",
    "band_limited",
    "core_heavy_array",
    "extended_sky",
    "galaxy",
    "ionosphere",
    "observe",
    "point_field",
    "pointing_errors",
    "random_array",
    "simulate",
    "three_level_sky",
]
