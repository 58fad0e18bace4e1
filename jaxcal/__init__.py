"""Joint direction-dependent calibration and imaging for radio interferometers.

These names, and those that `jaxcal.objective`, `priors`, `fitting`, `models`, `simulate`, `metrics` and
`plots` list in their `__all__`, are public. Every other module may change.
"""

from jaxcal.api import measure, solve, write_columns
from jaxcal.errors import InputError
from jaxcal.grid import Grid
from jaxcal.io.layout import read_layout
from jaxcal.io.ms_write import write_measurement_set
from jaxcal.io.outputs import load, save
from jaxcal.io.sky_models import read_sky
from jaxcal.io.template import read_template
from jaxcal.io.visibilities import open_visibilities, read_visibilities
from jaxcal.observation import Observation
from jaxcal.options import Options
from jaxcal.prediction import predict
from jaxcal.result import Result, Status
from jaxcal.screens import Screens
from jaxcal.sky import Sky, Sources

__all__ = [
    "Grid",
    "InputError",
    "Observation",
    "Options",
    "Result",
    "Screens",
    "Sky",
    "Sources",
    "Status",
    "load",
    "measure",
    "open_visibilities",
    "predict",
    "read_layout",
    "read_sky",
    "read_template",
    "read_visibilities",
    "save",
    "solve",
    "write_columns",
    "write_measurement_set",
]
