"""The memory that the default solver needs, and how much of the data can stay in it."""

import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError
from jaxcal.model.equation import Equation
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.runtime import hardware, programs
from jaxcal.runtime.cluster import Cluster, can_compile_ahead
from jaxcal.runtime.resources import gigabytes, peak_memory
from jaxcal.runtime.threads import cores
from jaxcal.solver.data.dataset import Axes, plan_batches, samples_at_once, workers

log = logging.getLogger(__name__)

# Bytes, measured on Linux.
_RUNTIME = 4.3e8  # Python and the libraries
_COMPILER = 7e7  # what compiling leaves behind
_SECOND_COMPILER = 1.7e8  # on an idle core, while the first cycle begins
_IMAGE_PROGRAMS = 1.3e8  # those that only extended emission needs
_PIXEL = {False: 150, True: 260}  # the PSF, the residual on each scale and the outputs, without and with Q, U and V
_WINDOW = {False: 800, True: 2000}  # likewise, counted from the arrays of the image's minor cycle
_PIXEL_KEPT, _WINDOW_KEPT = 40, 250  # of those, what stays between steps
_IMAGES = 3  # whose visibilities are held at once: before and after a step, and of the best cycle
_COMPONENT = 6e4  # its work arrays in the sketch, which the allocator keeps unless memory is short
_GRIDDED = 40  # for each sample that is being imaged
_ANY_MODE = 36  # for one antenna and interval, and each mode that could be switched on: four states and a gradient
_MODE = 600  # for one antenna and interval, and each active mode: one real field's posterior
_MODE_PAIR = 24  # likewise, for each pair of them: another's factor, which is kept
_PAIR_AT_ONCE = 40  # more, for the intervals that are inverted together: one of each scan
_MOST_AT_ONCE = 16  # the most that those add, as a mean over all intervals
_KEPT = 9  # arrays of the data's size, between steps
_IN_FLIGHT = 16  # arrays of a batch's size, while it is being worked on
_TILES = 200  # arrays of a tile's size, on an accelerator
_GROWTH = 1.4  # of the model in one cycle, for which room is kept
_NOTABLE = 1.05  # a rise of the estimate that is worth a message; it starts about a tenth above the peak
_LAST_STEPS = 1.03  # what the outputs may add to the peak of the cycles


class ModelSize(NamedTuple):
    """What the memory depends on, of a state. The defaults are those of an ordinary first cycle.

    Attributes:
        modes: Those that are switched on, in the largest of the gains' real fields.
        directions: Of the curvature's blocks: the bright sources and the image's nodes.
        pixels: Of the image's window.
        shares: The image's arrays of visibilities.
        components: The points and Gaussians.
    """

    modes: float = 4
    directions: float = 16
    pixels: float = 0
    shares: float = 0
    components: float = 0

    def at_least(self, other: "ModelSize") -> "ModelSize":
        return ModelSize._make(np.maximum(self, other).tolist())

    def grown(self) -> "ModelSize":
        """As it may be after one more cycle."""
        return self._replace(modes=_GROWTH * self.modes, directions=_GROWTH * self.directions)


_FIRST = ModelSize()
_MATURE = ModelSize(8, 32)  # room is kept for this from the start, since batches that are in memory stay there


@dataclass
class MemoryPlan:
    """An estimate of one process's memory, which follows the model as it grows.

    Attributes:
        limit: The user's, for this process.
        beam_bytes: Of the primary beam's tables.
        all_modes: Along time, whether switched on or not.
        compiles_ahead: Whether the forward model has programs for an idle core to compile.
        announced: The last estimate of the peak that was given out.
    """

    axes: Axes
    grid: Grid
    equation: Equation
    dtype: np.dtype
    limit: float
    beam_bytes: float = 0.0
    all_modes: int = 0
    compiles_ahead: bool = True

    def __post_init__(self) -> None:
        batching = plan_batches(self.axes, self.equation, self.dtype)
        antennas = len(self.axes.antennas)
        one_batch = batching.slots * self.equation.feeds * antennas**2 * self.dtype.itemsize
        self._one_array = batching.count * one_batch / jax.process_count()
        self._flying = workers(batching.count) * jax.local_device_count() * one_batch * _IN_FLIGHT
        samples = batching.times * batching.channels * len(self.axes.baselines)
        self._imaging = _GRIDDED * min(samples, cores() * samples_at_once(self.grid.size))
        self._shape = repr((batching.slots, batching.padded_length, antennas, self.equation, self.dtype))
        compilers = _COMPILER + _SECOND_COMPILER * (self.compiles_ahead and can_compile_ahead())
        self._runtime = _RUNTIME + compilers * (not programs.has_met(self._shape))
        self._before = peak_memory()
        self.announced = self.peak()
        if (need := self._need(_FIRST)) > self.limit:
            raise InputError(
                f"this solve needs at least {gigabytes(need)} and the memory limit is {gigabytes(self.limit)}; raise "
                "the limit (--memory) or --solint, or use a smaller image or fewer channels"
            )

    def budget(self, size: ModelSize = _FIRST) -> float:
        """The bytes of data that may stay where the kernels run; the rest goes to disk."""
        if (kind := hardware.current()).on_host:
            return max(self.limit - self._need(size.at_least(_MATURE).grown()), 0)
        tile = jax.local_device_count() * _TILES * kind.tile_elements * self.dtype.itemsize
        return max(hardware.device_memory() - self._flying - tile, 0)

    def peak(self, size: ModelSize = _FIRST) -> float:
        """Of this process on the host."""
        freed = _COMPONENT * size.components
        if not hardware.current().on_host:
            return self._need(size) + freed
        return self._need(size) + min(self._data(size) + freed, self.budget(size))

    def review(self, cluster: Cluster, size: ModelSize | None = None) -> None:
        """Leave the data less room as the model grows, and say so if the peak will be higher."""
        if size is not None:
            programs.meet(self._shape)
        size = _FIRST.at_least(size or _FIRST)
        cluster.budget = self.budget(size)
        is_short = cluster.budget < self._data(size)
        cluster.ceiling = self.limit - self._of_host(size.grown()) if is_short else math.inf
        reached = peak_memory()
        reached *= reached > self._before  # it tells of this solve only if it has risen since the start
        if self.peak(size) > _NOTABLE * self.announced or _LAST_STEPS * reached > self.announced:
            self.announced = max(self.peak(size), _NOTABLE * _LAST_STEPS * reached)
            log.info("The model has grown. Estimated memory: %s.", gigabytes(self.announced))

    def _data(self, size: ModelSize) -> float:
        return (_KEPT + _IMAGES * size.shares / self.equation.feeds) * self._one_array

    def _need(self, size: ModelSize) -> float:
        """All but the data."""
        polarised = self.equation.feeds == 4
        images = _PIXEL_KEPT * self.grid.size + _WINDOW_KEPT * size.pixels + _IMAGE_PROGRAMS * (size.pixels > 0)
        gains = self._places * _ANY_MODE * self.all_modes
        search = (_PIXEL[polarised] - _PIXEL_KEPT) * self.grid.size + self._imaging
        steps = (_WINDOW[polarised] - _WINDOW_KEPT) * size.pixels + self._of_host(size)
        # The residual is searched and the steps are taken in turn, so their work arrays do not add up.
        return self._runtime + self.beam_bytes + images + gains + max(search, steps) + self._flying

    def _of_host(self, size: ModelSize) -> float:
        """Work arrays between sweeps."""
        pair = _MODE_PAIR + min(_PAIR_AT_ONCE * float(np.mean(~self.axes.tied[BY_TIME])), _MOST_AT_ONCE)
        each = self.dtype.itemsize * size.directions**2 + _MODE * size.modes + pair * size.modes**2
        return max(self._places * each, self._imaging)

    @property
    def _places(self) -> int:
        return len(self.axes.antennas) * (len(self.axes.intervals) - 1)
