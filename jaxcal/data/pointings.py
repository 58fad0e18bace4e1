"""Where the dishes pointed."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.grid import Direction, direction_cosines


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pointings:
    """The centres of the primary beam during an observation. A mosaic has several.

    Attributes:
        names: Those of the fields, which may repeat.
        directions: Right ascension and declination, in radians.
        index: The pointing of each time.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    directions: Float[np.ndarray, "pointing 2"]
    index: Int[np.ndarray, " time"]

    def __len__(self) -> int:
        return len(self.names)

    def direction(self, pointing: int) -> Direction:
        ra, dec = self.directions[pointing]
        return float(ra), float(dec)

    def offsets(self, centre: Direction) -> Float[np.ndarray, "pointing 2"]:
        """Direction cosines (l, m) about `centre`."""
        return direction_cosines(self.directions[:, 0], self.directions[:, 1], centre)[:, :2]

    def means(self, by_time: Float[np.ndarray, " time"]) -> Float[np.ndarray, " pointing"]:
        """The mean of the finite values over each pointing's times; NaN where there is none."""
        finite = np.isfinite(by_time)
        count = np.bincount(self.index[finite], minlength=len(self))
        return np.bincount(self.index[finite], by_time[finite], len(self)) / np.where(count > 0, count, np.nan)
