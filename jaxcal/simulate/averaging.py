"""The mean of a visibility over its channel and its integration, by Gauss-Legendre quadrature."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jaxcal.data.grid import Direction, tangent_axes
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.errors import InputError
from jaxcal.simulate.arrays import SIDEREAL_DAY

_ERROR = 1e-7  # of a source's flux
_MOST_NODES = 32  # along each axis, which is enough for a fringe that turns a dozen times


class SampleWidths(NamedTuple):
    """What each visibility is averaged over."""

    hertz: Float[np.ndarray, " channel"]
    seconds: float

    def nodes(
        self,
        track: Float[np.ndarray, "antenna 3"],
        frequency: Float[np.ndarray, " channel"],
        centre: Direction,
        direction: Float[np.ndarray, "3 source"],
    ) -> Iterator[tuple[float, Float[np.ndarray, "antenna 3"], Float[np.ndarray, " channel"]]]:
        """The weight, the antennas' UVW about `centre` and the frequencies of each node, for these (l, m, n − 1)."""
        rotation = 2 * np.pi * self.seconds / SIDEREAL_DAY * tangent_axes(centre)[:, 2]
        changes = self.hertz.max() * track, frequency.max() * np.cross(rotation, track)
        in_channel, in_time = (
            _quadrature(np.ptp(change @ direction, axis=0).max(initial=0) / SPEED_OF_LIGHT) for change in changes
        )
        for moment, of_moment in in_time:
            turned = Rotation.from_rotvec(moment * rotation).apply(track)
            for place, of_place in in_channel:
                yield of_moment * of_place, turned, frequency + place * self.hertz


def _quadrature(turns: float) -> list[tuple[float, float]]:
    """Nodes between −½ and ½, with their weights: as few as average a fringe that turns so far."""
    for count in range(1, _MOST_NODES + 1):
        remainder = math.factorial(count) ** 4 / (2 * count + 1) / math.factorial(2 * count) ** 3
        if remainder * (2 * np.pi * turns) ** (2 * count) < _ERROR:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            return list(zip(nodes / 2, weights / 2, strict=True))
    raise InputError(f"a fringe turns {turns:.0f} times within one sample, too often to sum; give less smearing")
