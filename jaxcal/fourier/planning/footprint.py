"""The memory that the operators need."""

import math
from dataclasses import dataclass

from jaxcal.errors import InputError
from jaxcal.fourier.operators.lags import Lattice
from jaxcal.fourier.operators.planning import Planner, Recipe
from jaxcal.runtime.resources import RUNTIME_BYTES, SLACK, gigabytes, image_bytes

_BATCH_BYTES = 2.5e8


@dataclass(frozen=True)
class Footprint:
    """Bytes, for screens of `modes` coefficients.

    Attributes:
        images: Held by the process throughout.
        transform: Taken by each batch in flight, for its FFTs.
        work: Taken for each solution interval of a batch in flight.
        state: Held for each solution interval of the whole data, in memory or on disk.
        batch: The work beyond which a larger batch is no faster.
    """

    images: float
    transform: float
    work: float
    state: float
    batch: float

    @staticmethod
    def of(planner: Planner, recipe: Recipe, pixels: int, modes: int, solint: int) -> "Footprint":
        number = 2 * planner.dtype.itemsize
        antennas = len(planner.antennas)
        entries = solint * len(planner.spectrum.mix) * antennas**2
        samples = solint * float(planner.survey.samples.max())
        cells = math.prod(planner.lattice().cells)
        kernel = 0.0
        if isinstance(recipe, Lattice):
            cells = max(cells, math.prod(recipe.cells))
            kernel = samples * recipe.patch**2
        elif recipe == "direct":
            kernel = samples * pixels
        blocks = antennas * modes**2
        design = entries * modes
        imaging = 30 * samples
        return Footprint(
            images=image_bytes(planner.grid, pixels == planner.grid.size),
            batch=max(_BATCH_BYTES, 150 * number * cells * isinstance(recipe, Lattice), 10 * number * cells),
            transform=number * 3.0 * cells,
            work=number * (8 * entries + 5 * blocks + max(3 * design + 4 * kernel, 2 * imaging)),
            state=number
            * (6 * entries + blocks + 12 * antennas * modes + 5 * samples + kernel + design * (kernel > 0)),
        )

    def in_flight(self, intervals: int) -> float:
        """The process's need for one batch, apart from `state`."""
        return RUNTIME_BYTES + SLACK * (self.images + self.transform + intervals * self.work)

    def kept(self, intervals: float) -> float:
        """The process's further need, if the `state` of so many intervals stays in memory."""
        return SLACK * self.state * intervals

    def spare(self, intervals: int, memory: float) -> float:
        """The bytes of `state` that fit beside the batch in flight; negative if that does not fit."""
        return (memory - self.in_flight(intervals)) / SLACK

    def require_room(self, memory: float) -> None:
        """Refuse a solve of which not even one solution interval fits."""
        if self.in_flight(1) > memory:
            raise InputError(
                f"one solution interval needs {gigabytes(self.in_flight(1))} and the memory limit is "
                f"{gigabytes(memory)}; raise the limit (--memory), or lower the support, solint, image size or channels"
            )
