"""How processes share the gridder's work on one image.

Each process holds its own times. It could transform the whole image for those, but all would then repeat the same FFTs.
So where the image is large for its samples, each transforms only a strip of it, for the samples of all.
"""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcal.data.grid import Grid
from jaxcal.imaging.gridding import strips
from jaxcal.runtime.cluster import join_over_processes, sum_over_processes

_SMALL = 256  # pixels a side, up to which an image is too quick to share out
# The pixels for each sample from which an image is cut into strips, each of which grids all the samples.
AMONG_PROCESSES = 0.5
AMONG_THREADS = 2.0  # more, since the strips take their turns if no second core is free


def is_worth_sharing(grid: Grid, samples: int, pixels_per_sample: float) -> bool:
    """Whether an image has more than so many pixels for each of its samples, and is not small."""
    return grid.size > max(pixels_per_sample * samples, _SMALL**2)


@dataclass(frozen=True, eq=False)
class Strip:
    """This process's part of an image. All processes must call its methods in the same order, outside any thread.

    Attributes:
        rows, grid: The part's rows in the image, and its own grid.
        is_whole: Whether it is the whole image, for this process's samples alone.
    """

    rows: slice
    grid: Grid
    is_whole: bool

    @staticmethod
    def of(grid: Grid, samples: int) -> "Strip":
        if not 1 < jax.process_count() <= grid.shape[0] or not is_worth_sharing(grid, samples, AMONG_PROCESSES):
            return Strip(slice(None), grid, True)
        return Strip(*strips(grid, jax.process_count())[jax.process_index()], False)

    def gathered(self, own: np.ndarray) -> np.ndarray:
        """The samples that this part is transformed for, from this process's. Their rows are on the first axis."""
        return own if self.is_whole else join_over_processes(own)

    def returned(self, gathered: np.ndarray) -> np.ndarray:
        """The transpose of `gathered`: this process's rows, summed over all the parts."""
        if self.is_whole:
            return gathered
        totals = [sum_over_processes(part) for part in np.split(gathered, jax.process_count())]
        return totals[jax.process_index()]
