"""Spectral lines and flares: factors on the flux of a few compact objects, which are the same for all antennas."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.model.skies.components import POSITION, Components


@dataclass(frozen=True, eq=False)
class Variations:
    """The flux of an object's components is multiplied by by_time[interval] · by_channel[channel].

    Each set of factors has a mean of 1, so that a component's own flux is what an image of all the data shows.

    Attributes:
        circles: The centre of each object, east and north, and its radius, in pixels.
    """

    circles: Float[np.ndarray, "object 3"] = field(default_factory=lambda: np.zeros((0, 3)))
    by_time: Float[np.ndarray, "object interval"] = field(default_factory=lambda: np.zeros((0, 0)))
    by_channel: Float[np.ndarray, "object channel"] = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.circles)

    def members(self, sky: Components) -> Bool[np.ndarray, "object component"]:
        return np.array([within(circle, sky) for circle in self.circles], bool).reshape(len(self), len(sky))

    def logs(
        self, sky: Components
    ) -> tuple[Float[np.ndarray, "component interval"], Float[np.ndarray, "component channel"]]:
        """What the factors add to the log amplitude of each antenna's gain, towards each component."""
        members = self.members(sky).T
        return members @ np.log(self.by_time) / 2, members @ np.log(self.by_channel) / 2

    def quiescent(self, sky: Components) -> Components:
        """With the fluxes that the objects have at most times, and in most channels."""
        usual = np.median(self.by_time, axis=1) * np.median(self.by_channel, axis=1)
        return sky.scaled(np.exp(np.log(usual) @ self.members(sky)))


def within(circle: Float[np.ndarray, " 3"], sky: Components) -> Bool[np.ndarray, " component"]:
    """Whether each component has its centre in the circle, and is no wider."""
    distance = np.hypot(*(sky.values[:, POSITION] - circle[:2]).T)
    return (distance < circle[2]) & (sky.variance < circle[2] ** 2)
