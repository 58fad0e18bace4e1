"""Joint direction-dependent calibration and imaging for radio interferometers.

`solve` fits a sky of points and Gaussians, together with every antenna's gains:

    result = jaxcal.solve(jaxcal.open_visibilities("obs.ms"), jaxcal.read_sky("known.txt"))
    jaxcal.save(result, "run")

The names here, and those that `jaxcal.objective`, `paper`, `priors`, `fitting`, `models`, `simulate`, `metrics`
and `plots` list in their `__all__`, are public. Every other module may change.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from jaxcal import source_files as _source_files  # noqa: F401  (it notes the files' state before any other is read)

# Each name is imported when it is first used, so that `jaxcal --help` need not load JAX.
_MODULES = {
    "as_model": "joint.building",
    "measure": "api",
    "solve": "api",
    "write_columns": "io.columns.applying",
    "Grid": "data.grid",
    "Observation": "data.observation",
    "Result": "data.result",
    "Status": "data.result",
    "Screens": "data.screens",
    "Sky": "data.sky",
    "Sources": "data.sky",
    "InputError": "errors",
    "read_layout": "io.layout",
    "write_measurement_set": "io.columns.ms_write",
    "load": "io.results.outputs",
    "save": "io.results.outputs",
    "read_sky": "io.skies.sky_models",
    "read_template": "io.skies.template",
    "open_visibilities": "io.visibilities.opening",
    "read_visibilities": "io.visibilities.opening",
    "predict": "prediction.visibilities",
    "Options": "options",
}

if TYPE_CHECKING:
    from jaxcal.api import measure as measure
    from jaxcal.api import solve as solve
    from jaxcal.data.grid import Grid as Grid
    from jaxcal.data.observation import Observation as Observation
    from jaxcal.data.result import Result as Result
    from jaxcal.data.result import Status as Status
    from jaxcal.data.screens import Screens as Screens
    from jaxcal.data.sky import Sky as Sky
    from jaxcal.data.sky import Sources as Sources
    from jaxcal.errors import InputError as InputError
    from jaxcal.io.columns.applying import write_columns as write_columns
    from jaxcal.io.columns.ms_write import write_measurement_set as write_measurement_set
    from jaxcal.io.layout import read_layout as read_layout
    from jaxcal.io.results.outputs import load as load
    from jaxcal.io.results.outputs import save as save
    from jaxcal.io.skies.sky_models import read_sky as read_sky
    from jaxcal.io.skies.template import read_template as read_template
    from jaxcal.io.visibilities.opening import open_visibilities as open_visibilities
    from jaxcal.io.visibilities.opening import read_visibilities as read_visibilities
    from jaxcal.joint.building import as_model as as_model
    from jaxcal.options import Options as Options
    from jaxcal.prediction.visibilities import predict as predict
else:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return globals().setdefault(name, getattr(import_module(f"jaxcal.{_MODULES[name]}"), name))
        if name.isidentifier() and not name.startswith("_") and find_spec(f"jaxcal.{name}"):
            return import_module(f"jaxcal.{name}")
        raise AttributeError(f"module 'jaxcal' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
