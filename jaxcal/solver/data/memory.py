"""The memory that the fast solver needs, and how much of the data can stay in it."""

import logging
import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.model.equation import Equation
from jaxcal.runtime import hardware, programs
from jaxcal.runtime.cluster import Cluster
from jaxcal.runtime.resources import gigabytes, peak_memory
from jaxcal.runtime.threads import cores
from jaxcal.solver.data.dataset import Axes, plan_batches, samples_at_once, workers

log = logging.getLogger(__name__)

# Bytes, measured on Linux.
_RUNTIME, _COMPILER = 4.9e8, 1.9e8  # Python and the libraries; and what compiling leaves behind
_PIXEL = {False: 150, True: 260}  # the PSF, the residual on each scale and the outputs, without and with Q, U and V
_WINDOW = {False: 800, True: 2000}  # likewise, counted from the arrays of the image's minor cycle
_IMAGES = 3  # whose visibilities are held at once: before and after a step, and of the best cycle
_GRIDDED = 60  # for each sample that is being imaged
_CURVATURE = 1.5e4  # of one antenna and interval, towards the brightest sources
_MODE, _MODE_PAIR = 1000, 40  # likewise, of the posterior of one real field
_KEPT, _IN_FLIGHT = 9, 8  # arrays of the data's size: between steps, and for a batch that is being worked on
_TILES = 200  # arrays of a tile's size, on an accelerator
_FIRST_MODES = 12  # of one field: a gain, a delay and a screen of the third degree
_GROWTH = 1.4  # of the modes in one cycle, for which room is kept
_NOTABLE = 1.05


@dataclass
class MemoryPlan:
    """Attributes:
    limit: The user's, for this process.
    beam_bytes: Of the primary beam's tables.
    announced: The last estimate of the peak that was given out.
    """

    axes: Axes
    grid: Grid
    equation: Equation
    dtype: np.dtype
    limit: float
    beam_bytes: float = 0.0

    def __post_init__(self) -> None:
        times, channels, antennas = len(self.axes.layout.time), len(self.axes.layout.frequency), len(self.axes.antennas)
        batching, each = plan_batches(self.axes, self.equation, self.dtype), self.dtype.itemsize * self.equation.feeds
        length = batching.length
        each *= channels * antennas**2
        self._one_array = times * each / jax.process_count()
        self._data, self._window = _KEPT * self._one_array, 0.0
        self._flying = workers(-(-times // length)) * jax.local_device_count() * length * each * _IN_FLIGHT
        samples = times * channels * len(self.axes.baselines)
        self._imaging = _GRIDDED * min(samples, cores() * samples_at_once(self.grid))
        self._shape = repr((batching.slots, batching.padded_length, antennas, self.equation, self.dtype))
        self._runtime = _RUNTIME + _COMPILER * (not programs.has_met(self._shape))
        self._before, self.announced = peak_memory(), self.peak()
        if (need := self._need(_FIRST_MODES)) > self.limit:
            raise InputError(
                f"this solve needs at least {gigabytes(need)} and the memory limit is {gigabytes(self.limit)}; raise "
                "the limit (--memory) or --solint, or use a smaller image or fewer channels"
            )

    def budget(self, modes: int = _FIRST_MODES) -> float:
        """The bytes of data that may stay where the kernels run; the rest goes to disk."""
        if (kind := hardware.current()).on_host:
            return max(self.limit - self._need(_GROWTH * modes), 0)
        tile = jax.local_device_count() * _TILES * kind.tile_elements * self.dtype.itemsize
        return max(hardware.device_memory() - self._flying - tile, 0)

    def peak(self, modes: int = _FIRST_MODES) -> float:
        """Of this process on the host, with `modes` in the largest of the gains' real fields."""
        need = self._need(modes)
        return max(need, min(need + self._data * hardware.current().on_host, self.limit))

    def review(self, cluster: Cluster, modes: int, pixels: int = 0, shares: int = 0) -> None:
        """Between cycles: leave the data less room as the model grows, and say so if the peak will be higher.

        `pixels` and `shares` are the size of the image's window, and the number of its arrays of visibilities.
        """
        self._window = _WINDOW[self.equation.feeds == 4] * pixels
        self._data = (_KEPT + _IMAGES * shares / self.equation.feeds) * self._one_array
        if modes:
            programs.meet(self._shape)
        modes = max(modes, _FIRST_MODES)
        cluster.budget = self.budget(modes)
        cluster.ceiling = self.limit - self._of_host(_GROWTH * modes) if cluster.budget < self._data else math.inf
        reached = peak_memory()  # it tells of this solve only if it has risen since the start
        if (peak := max(self.peak(modes), reached * (reached > self._before))) > _NOTABLE * self.announced:
            self.announced = peak
            log.info("The model has grown. Estimated memory: %s.", gigabytes(peak))

    def _need(self, modes: float) -> float:
        images = _PIXEL[self.equation.feeds == 4] * self.grid.size + self._window
        return self._runtime + self.beam_bytes + images + self._of_host(modes) + self._flying

    def _of_host(self, modes: float) -> float:
        """Work arrays between sweeps."""
        places = len(self.axes.antennas) * (len(self.axes.intervals) - 1)
        return max(places * (_CURVATURE + _MODE * modes + _MODE_PAIR * modes**2), self._imaging)
