"""The memory that the fast solver needs, and how much of the data can stay in it."""

import jax
import numpy as np

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.operators.jones import Equation
from jaxcal.runtime.resources import gigabytes
from jaxcal.solvers.fast.dataset import Axes, batch_length, workers

_RUNTIME = 6.5e8  # bytes: Python, JAX and the compiler
_PIXEL = 200  # the PSF and the residual on each scale, and the output images
_ANTENNA_INTERVAL = 3e4  # the curvature of its gains, and their posterior
_KEPT, _IN_FLIGHT = 9, 12  # arrays of the data's size: between steps, and for a batch that is being worked on


def plan(axes: Axes, grid: Grid, equation: Equation, dtype: np.dtype, limit: float) -> tuple[float, float]:
    """The bytes of data that may stay in memory, the rest going to disk; and the expected peak of this process."""
    times, antennas, length = len(axes.layout.time), len(axes.antennas), batch_length(axes, equation, dtype)
    each = len(axes.layout.frequency) * equation.feeds * antennas**2 * dtype.itemsize
    flying = workers(-(-times // length)) * jax.local_device_count() * length * each * _IN_FLIGHT
    need = _RUNTIME + _PIXEL * grid.size + _ANTENNA_INTERVAL * antennas * (len(axes.intervals) - 1) + flying
    if need > limit:
        raise InputError(
            f"this solve needs at least {gigabytes(need)} and the memory limit is {gigabytes(limit)}; raise the limit "
            "(--memory) or --solint, or use a smaller image or fewer channels"
        )
    return limit - need, need + min(_KEPT * times * each / jax.process_count(), limit - need)
