"""How processes share the gridder's work on one image.

Each process holds its own times. It could transform the whole image for those, but all would then repeat the same FFTs.
So where the FFTs cost more than the samples, each transforms only a strip of the image, for the samples of all.
"""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcal.data.grid import Grid
from jaxcal.imaging.gridding import strips
from jaxcal.runtime.cluster import join_over_processes, sum_over_processes

_SMALL = 256  # pixels a side, up to which an image is too quick to share out


def is_worth_sharing(grid: Grid, samples: int) -> bool:
    """Whether an image's FFTs cost more than gridding its samples does."""
    return grid.size > max(samples / 2, _SMALL**2)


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
        if not 1 < jax.process_count() <= grid.shape[0] or not is_worth_sharing(grid, samples):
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
