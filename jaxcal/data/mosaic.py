"""The primary beams through which a mosaic sees the true sky, in a form that can be stored and evaluated anywhere."""

from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement, product
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.axes import Layout
from jaxcal.data.grid import Direction, Grid, n_minus_one, tangent_axes
from jaxcal.data.parallactic import dish_angles
from jaxcal.data.pointings import Pointings
from jaxcal.units import SPEED_OF_LIGHT

FLOOR = 3e-3  # of the peak power: under the first sidelobe, and enough to bound a ratio of beams at a null
MAP_RADIUS = 3.0  # half-power widths, which take in two sidelobes
Numbers = Any  # NumPy's arrays, or JAX's


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class BeamMaps:
    """The dishes' voltage pattern v, over offsets from the pointing that are scaled by the wavelength.

    A feed's gain is ±(v⁴ + FLOOR²)^¼, with the sign of v. Between pixels and planes v is linear.

    Attributes:
        voltage: x counts to the left and y upwards, as seen from behind the dish. The pointing is the middle pixel,
            and the border is 0. There is one feed that stands for both, or two.
        waves: 1 / λ of each plane, ascending, in 1/m.
        step: A pixel's size for each kind of dish, in direction cosines over λ.
    """

    voltage: Float[Numbers, "plane side side feed"]
    waves: Float[Numbers, " plane"]
    step: Float[Numbers, " kind"]

    def log_gain(self, left: Numbers, up: Numbers, waves: Numbers, xp: Any = np) -> tuple[Numbers, Numbers]:
        """The log amplitude and the phase, along new last axes of kinds and feeds.

        The offsets, in direction cosines, and `waves` have the same rank and broadcast. `xp` is NumPy or JAX's.
        """
        voltage = self._voltage(left, up, waves, xp)
        return xp.log(voltage**4 + FLOOR**2) / 4, np.pi * (voltage < 0).astype(voltage.dtype)

    def radius(self, frequency: float) -> float:
        """In direction cosines, from the pointing to the border of the widest map."""
        return float(self.step.max() * (self.voltage.shape[1] // 2) * SPEED_OF_LIGHT / frequency)

    def width(self, frequency: float) -> float:
        """The widest beam's full width at half power, in direction cosines."""
        return self.radius(frequency) / MAP_RADIUS

    def _voltage(self, left: Numbers, up: Numbers, waves: Numbers, xp: Any) -> Numbers:
        planes, side, _, feeds = self.voltage.shape
        scale = waves[..., None] / self.step.reshape((1,) * waves.ndim + (-1,))
        places = [(offset[..., None] * scale + side // 2, side) for offset in (up, left)]
        if planes > 1:
            plane = xp.interp(waves, self.waves, xp.arange(planes, dtype=waves.dtype))
            places.insert(0, (plane[..., None], planes))
        neighbours = []
        for place, length in places:
            place = xp.clip(place, 0, length - 1)
            below = xp.minimum(xp.floor(place), length - 2)
            index = below.astype(np.int32)
            neighbours.append([(index, 1 - (place - below), length), (index + 1, place - below, length)])
        pixels = self.voltage.reshape(-1, feeds)
        total = 0.0
        for corner in product(*neighbours):
            row = 0
            weight = 1.0
            for index, share, length in corner:
                row = row * length + index
                weight = weight * share
            total = total + pixels[row] * xp.asarray(weight)[..., None]
        return total


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mosaic:
    """The beams of a solved mosaic. They multiply the solved gains, and are centred on each time's pointing.

    Attributes:
        kind: Each antenna's, among those of `maps`.
        angles: Position angles of the top of the dish, in radians, that stand for equal shares of the observation.
        pointings: Those of the data that were solved.
        turns: Whether the dish's angle matters, as it does unless the beam is round.
    """

    maps: BeamMaps
    kind: Int[np.ndarray, " antenna"]
    angles: Float[np.ndarray, " angle"]
    pointings: Pointings
    turns: bool = field(default=False, metadata={"static": True})

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The kinds of dish that a baseline can join."""
        return list(combinations_with_replacement(range(len(self.maps.step)), 2))

    def subsets(
        self,
        pointing: Int[np.ndarray, " time"],
        first: Int[np.ndarray, " baseline"],
        second: Int[np.ndarray, " baseline"],
    ) -> Int[np.ndarray, "time baseline"]:
        """Labels of the data that share one beam: the pointing times the number of `pairs`, plus the pair."""
        pair = np.zeros((len(self.maps.step),) * 2, int)
        for number, (one, other) in enumerate(self.pairs):
            pair[one, other] = pair[other, one] = number
        return pointing[:, None] * len(self.pairs) + pair[self.kind[first], self.kind[second]]

    def offsets(self, pointing: int, centre: Direction, l: np.ndarray, m: np.ndarray) -> list[np.ndarray]:
        """Direction cosines about `centre` as those about one of the pointings."""
        n = 1 + n_minus_one(l, m)
        rotation = tangent_axes(self.pointings.direction(pointing)) @ tangent_axes(centre).T
        return [row[0] * l + row[1] * m + row[2] * n for row in rotation[:2]]

    def window(self, subset: int, grid: Grid, frequency: float) -> tuple[tuple[slice, slice], Grid] | None:
        """The pixels of `grid` that a subset's map covers at a frequency, and a grid of just those; None if none."""
        middle = np.array(grid.pixel(*self.pointings.direction(subset // len(self.pairs))))
        radius = self.maps.radius(frequency) / grid.cell
        (top, left), (bottom, right) = np.clip([middle - radius, middle + radius + 1], 0, grid.shape).astype(int)
        if top == bottom or left == right:
            return None
        part = Grid((bottom - top, right - left), grid.cell, grid.centre)
        y, x = np.subtract(grid.reference_pixel, part.reference_pixel)
        return (slice(top, bottom), slice(left, right)), replace(part, offset=(y - top, x - left))

    def dish_axes(self, layout: Layout, centre: Direction) -> Float[np.ndarray, "time 2 3"]:
        """Matrices that turn (l, m, n) about `centre` into the offsets that `maps` takes, at each time."""
        aims = layout.aims
        axes = np.zeros((len(layout.time), 2, 3))
        for pointing in np.unique(aims.index):
            times = aims.index == pointing
            direction = aims.direction(pointing)
            angle = np.zeros(times.sum())
            if self.turns:
                angle = array_angle(replace(layout, phase_centre=direction), layout.time[times])
            east, north, _ = tangent_axes(direction) @ tangent_axes(centre).T
            axes[times] = np.stack(on_dish(east, north, angle[:, None]), axis=1)
        return axes

    def log_gain(
        self, layout: Layout, centre: Direction, lmn: Float[np.ndarray, "3 direction"]
    ) -> tuple[Float[np.ndarray, "time channel direction kind feed"], Float[np.ndarray, "..."]]:
        """The beams' log amplitude and phase, towards (l, m, n) about `centre`."""
        left, up = np.moveaxis(self.dish_axes(layout, centre) @ lmn, 1, 0)[:, :, None]
        return self.maps.log_gain(left, up, layout.frequency[None, :, None] / SPEED_OF_LIGHT)

    def power(self, pair: tuple[int, int], l: np.ndarray, m: np.ndarray, frequency: float) -> np.ndarray:
        """What a baseline between two kinds of dish sees of a source at (l, m) about the pointing.

        It is the mean over both feeds and over `angles`.
        """
        total = np.zeros(np.shape(l))
        waves = np.full((1,) * total.ndim, frequency / SPEED_OF_LIGHT)
        for angle in self.angles:
            amplitude, phase = (part[..., pair, :] for part in self.maps.log_gain(*on_dish(l, m, angle), waves))
            total += (np.exp(amplitude.sum(axis=-2)) * np.cos(phase.sum(axis=-2))).mean(axis=-1)
        return total / len(self.angles)


def on_dish(l: Any, m: Any, angle: Any) -> tuple[np.ndarray, np.ndarray]:
    """Offsets to the left and upwards, as seen from behind the dish. At an angle of 0 they are l and m."""
    turned = (np.asarray(m) + 1j * np.asarray(l)) * np.exp(-1j * np.asarray(angle))
    return turned.imag, turned.real


def array_angle(layout: Layout, time: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """The mean of `dish_angles` over the antennas that are in use, at other times."""
    each = dish_angles(replace(layout, time=time, pointings=None))[:, np.union1d(layout.antenna1, layout.antenna2)]
    return np.angle(np.exp(1j * each).sum(axis=1))
