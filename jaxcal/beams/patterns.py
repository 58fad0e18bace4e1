"""The voltage patterns of a dish's two feeds."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage, special

from jaxcal.data.dishes import HALF_POWER_WIDTH
from jaxcal.data.mosaic import on_dish
from jaxcal.data.observation import SPEED_OF_LIGHT

Voltage = Float[np.ndarray, "*direction 2"]
MEERKAT_DIAMETER = 13.5  # metres
_AIRY_WIDTH = 1.029  # in λ/D
_RIM = 0.3433  # the illumination at the rim, −9.3 dB, that makes a beam `HALF_POWER_WIDTH` wide


class PrimaryBeam(Protocol):
    """The beam of an array's dishes."""

    @property
    def is_round(self) -> bool:
        """Whether it is the same at every angle and in both feeds."""
        ...

    @property
    def width(self) -> float:
        """The full width at half power, in direction cosines, times the frequency in Hz."""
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

    @property
    def width(self) -> float:
        return _AIRY_WIDTH * SPEED_OF_LIGHT / self.diameter

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        x = np.maximum(np.pi * _in_beams(self.diameter, l, m, frequency, angle), 1e-12)
        return np.stack([2 * special.j1(x) / x] * 2, axis=-1)


@dataclass(frozen=True)
class Tapered:
    """An aperture whose illumination falls as a parabola to c at the rim, as most feeds make it.

    With x as for `Airy`, the voltage is (2c · 2 J₁(x) / x + (1 − c) · 8 J₂(x) / x²) / (1 + c).
    """

    diameter: float
    is_round = True

    @property
    def width(self) -> float:
        return HALF_POWER_WIDTH * SPEED_OF_LIGHT / self.diameter

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        x = np.maximum(np.pi * _in_beams(self.diameter, l, m, frequency, angle), 1e-3)
        even = 2 * special.j1(x) / x
        parabolic = 8 * (even - special.j0(x)) / x**2  # J₂ by its recurrence, which is many times quicker
        return np.stack([(2 * _RIM * even + (1 - _RIM) * parabolic) / (1 + _RIM)] * 2, axis=-1)


@dataclass(frozen=True)
class Gaussian:
    """A power that falls to half over a full width of `HALF_POWER_WIDTH` · λ / `diameter`."""

    diameter: float
    is_round = True

    @property
    def width(self) -> float:
        return HALF_POWER_WIDTH * SPEED_OF_LIGHT / self.diameter

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        widths = _in_beams(self.diameter, l, m, frequency, angle) / HALF_POWER_WIDTH
        return np.stack([0.25 ** np.square(widths)] * 2, axis=-1)


@dataclass(frozen=True, eq=False)
class Meerkat:
    """A `katbeam.JimBeam`, whose H feed is the first. Beyond its table, the pattern at the edge scales with λ."""

    model: Any
    is_round = False

    @property
    def width(self) -> float:
        return HALF_POWER_WIDTH * SPEED_OF_LIGHT / MEERKAT_DIAMETER

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        megahertz = np.asarray(frequency, float) / 1e6
        listed = megahertz.clip(*self.model.freqMHzlist[[0, -1]])
        left, up = (np.degrees(offset) * megahertz / listed for offset in on_dish(l, m, angle))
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

    @property
    def width(self) -> float:
        """That of a disc with the area that is above half power, in the first plane."""
        image = self.power[0, 0]
        area = np.count_nonzero(image >= image.max() / 2) * abs((self.l[1] - self.l[0]) * (self.m[1] - self.m[0]))
        return float(2 * np.sqrt(area / np.pi) * self.frequency[0])

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        left, up, hertz = np.broadcast_arrays(*on_dish(l, m, angle), np.asarray(frequency, float))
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


@dataclass(frozen=True, eq=False)
class Mixed:
    """Dishes of several sizes, with one `pattern` that is narrower for the larger. `voltage` is their rms.

    Attributes:
        scales: The diameter of each kind of dish, over the one that `pattern` is for.
        kind: Each antenna's.
        shares: Each kind's share of the antennas that are in use.
    """

    pattern: PrimaryBeam
    scales: Float[np.ndarray, " kind"]
    kind: Int[np.ndarray, " antenna"]
    shares: Float[np.ndarray, " kind"]

    @property
    def is_round(self) -> bool:
        return self.pattern.is_round

    @property
    def width(self) -> float:
        return self.pattern.width / float(self.shares @ self.scales)

    def voltage(self, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike = 0.0) -> Voltage:
        each = [
            self.pattern.voltage(scale * np.asarray(l), scale * np.asarray(m), frequency, angle)
            for scale in self.scales
        ]
        return np.sqrt(np.tensordot(self.shares, np.square(each), 1))


def _in_beams(diameter: float, l: ArrayLike, m: ArrayLike, frequency: ArrayLike, angle: ArrayLike) -> np.ndarray:
    """The distance from the pointing in λ/D, in the shape of all the arguments."""
    return np.hypot(l, m) * np.asarray(frequency) * (diameter / SPEED_OF_LIGHT) + np.zeros(np.shape(angle))


def by_size(
    beam: PrimaryBeam, antennas: int
) -> tuple[PrimaryBeam, Float[np.ndarray, " kind"], Int[np.ndarray, " antenna"]]:
    """The fields of `Mixed` for any beam: its pattern, the scale of each kind of dish, and each antenna's kind."""
    if isinstance(beam, Mixed):
        return beam.pattern, beam.scales, beam.kind
    return beam, np.ones(1), np.zeros(antennas, int)
