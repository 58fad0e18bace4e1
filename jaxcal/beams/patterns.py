"""The voltage patterns of a dish's two feeds."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage, special

from jaxcal.data.dishes import HALF_POWER_WIDTH
from jaxcal.data.observation import SPEED_OF_LIGHT

Voltage = Float[np.ndarray, "*direction 2"]


class PrimaryBeam(Protocol):
    """The beam that all antennas share."""

    @property
    def is_round(self) -> bool:
        """Whether it is the same at every angle and in both feeds."""
        ...

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        """Each feed's response, along a new last axis. The arguments broadcast together.

        l and m are direction cosines about the pointing, `frequency` is in Hz, and `angle` is the position angle
        of the top of the dish, as `dish_angles` gives it.
        """
        ...


@dataclass(frozen=True)
class Airy:
    """An evenly lit aperture of `diameter` metres: 2 J₁(x) / x, with x = π D sin θ / λ."""

    diameter: float
    is_round = True

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        x = np.maximum(np.pi * _in_beams(self.diameter, l, m, frequency, angle), 1e-12)
        return np.stack([2 * special.j1(x) / x] * 2, axis=-1)


@dataclass(frozen=True)
class Gaussian:
    """A power that falls to half over a full width of `HALF_POWER_WIDTH` · λ / `diameter`."""

    diameter: float
    is_round = True

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        widths = _in_beams(self.diameter, l, m, frequency, angle) / HALF_POWER_WIDTH
        return np.stack([0.25 ** np.square(widths)] * 2, axis=-1)


@dataclass(frozen=True, eq=False)
class Meerkat:
    """A `katbeam.JimBeam`, whose H feed is the first. Beyond its table, the pattern at the edge scales with λ."""

    model: Any
    is_round = False

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        megahertz = np.asarray(frequency, float) / 1e6
        listed = megahertz.clip(*self.model.freqMHzlist[[0, -1]])
        left, up = (np.degrees(offset) * megahertz / listed for offset in _on_dish(l, m, angle))
        return np.stack([feed(-left, up, listed) for feed in (self.model.HH, self.model.VV)], axis=-1)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Power on a regular grid, and 0 beyond it. The planes on either side of a frequency are scaled to it and mixed.

    Attributes:
        power: For one feed that stands for both, or for two.
        l, m: Of the pixels, at an angle of 0.
        frequency: Ascending, in Hz.
    """

    power: Float[np.ndarray, "plane feed y x"]
    l: Float[np.ndarray, " x"]
    m: Float[np.ndarray, " y"]
    frequency: Float[np.ndarray, " plane"]
    is_round = False

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        left, up, hertz = np.broadcast_arrays(*_on_dish(l, m, angle), np.asarray(frequency, float))
        place = np.interp(hertz, self.frequency, np.arange(len(self.frequency)))
        power = np.zeros((*hertz.shape, 2))
        for plane in range(int(place.min(initial=len(self.frequency))), int(np.ceil(place.max(initial=0))) + 1):
            share = np.asarray(1 - np.abs(place - plane))
            near = share > 0
            ratio = hertz[near] / self.frequency[plane]
            pixel = [(x[near] * ratio - axis[0]) / (axis[1] - axis[0]) for x, axis in ((up, self.m), (left, self.l))]
            feeds = [ndimage.map_coordinates(image, pixel, float, order=1) for image in self.power[plane]]
            power[near] += share[near][:, None] * np.stack(feeds, axis=-1)
        return np.sqrt(power)


def _in_beams(diameter: float, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike) -> np.ndarray:
    """The distance from the pointing in λ/D, in the shape of all the arguments."""
    return np.hypot(l, m) * np.asarray(frequency) * (diameter / SPEED_OF_LIGHT) + np.zeros(np.shape(angle))


def _on_dish(l: ArrayLike, m: ArrayLike, angle: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Offsets to the left and upwards, as seen from behind the dish. At an angle of 0 they are l and m."""
    turned = (np.asarray(m) + 1j * np.asarray(l)) * np.exp(-1j * np.asarray(angle))
    return turned.imag, turned.real
