"""Joint direction-dependent calibration and imaging for radio interferometers.

These names, and those that `jaxcal.objective`, `priors`, `fitting`, `models`, `simulate`, `metrics` and
`plots` list in their `__all__`, are public. Every other module may change.
"""

from jaxcal.api import measure, solve, write_columns
from jaxcal.data.grid import Grid
from jaxcal.data.observation import Observation
from jaxcal.data.result import Result, Status
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky, Sources
from jaxcal.errors import InputError
from jaxcal.io.layout import read_layout
from jaxcal.io.ms_write import write_measurement_set
from jaxcal.io.outputs import load, save
from jaxcal.io.sky_models import read_sky
from jaxcal.io.template import read_template
from jaxcal.io.visibilities import open_visibilities, read_visibilities
from jaxcal.operators.prediction import predict
from jaxcal.options import Options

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
