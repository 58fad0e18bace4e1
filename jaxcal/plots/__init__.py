"""Figures of a result. They need no display and leave pyplot's state alone; save one with `savefig`."""

from jaxcal.plots.gains import screens
from jaxcal.plots.overview import report

__all__ = ["report", "screens"]
