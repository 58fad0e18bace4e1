"""Simulated observations, by direct summation in NumPy. `simulate` runs a scenario; `observe` takes your own parts."""

from jaxcal.simulate.arrays import Site, Telescope
from jaxcal.simulate.gains import Gains
from jaxcal.simulate.measurement import observe
from jaxcal.simulate.scenario import Scenario
from jaxcal.simulate.simulation import Simulation, simulate

__all__ = ["Gains", "Scenario", "Simulation", "Site", "Telescope", "observe", "simulate"]
