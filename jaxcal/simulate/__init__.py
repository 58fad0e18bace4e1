"""Simulated observations, by direct summation in NumPy. `simulate` runs a scenario; `observe` takes your own parts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcal.simulate.arrays import Site, Telescope
    from jaxcal.simulate.gains import Gains
    from jaxcal.simulate.measurement import observe
    from jaxcal.simulate.scenario import Scenario
    from jaxcal.simulate.simulation import Simulation, simulate

__all__ = ["Gains", "Scenario", "Simulation", "Site", "Telescope", "observe", "simulate"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, and the lightest first, so that the command's help needs no numerical library.
    for part in ("scenario", "arrays", "gains", "measurement", "simulation") if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{part}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
