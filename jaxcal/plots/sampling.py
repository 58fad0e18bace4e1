"""The gains along one axis at a time, as numbers to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxcal.data.result import Result
from jaxcal.data.screens import Screens

QUANTITIES = ("Amplitude", "Phase (deg)")
_SMOOTH_CHANNELS = 33  # for polynomials, which have no channels of their own

# The elements of the Jones matrix that differ, by name. A scalar gain has one, named "". NaN is unsolved.
Elements = dict[str, Complex[np.ndarray, "antenna ..."]]


@dataclass(frozen=True)
class GainView:
    """One term of the gains, or with `term` None their product, for the antennas of these indices."""

    screens: Screens
    antennas: np.ndarray
    term: str | None = None

    @property
    def names(self) -> list[str]:
        """Those of the antennas."""
        return [self.screens.antenna_names[antenna] for antenna in self.antennas]

    @property
    def minutes(self) -> Float[np.ndarray, " interval"]:
        """The middle of each interval, from the start."""
        return (self.screens.intervals.mean(axis=1) - self.screens.intervals[0, 0]) / 60

    @property
    def frequency(self) -> Float[np.ndarray, " channel"]:
        """The solved channels, in Hz."""
        chain = self.screens.chain
        return chain.frequency if chain else np.unique(np.linspace(*self.screens.band, _SMOOTH_CHANNELS))

    def in_time(self, y: float, x: float) -> Elements:
        """(antenna, interval), in the middle of the band."""
        return self._sample(slice(None), y, x, np.mean(self.screens.band))

    def in_frequency(self, interval: int, y: float, x: float) -> Elements:
        """(antenna, channel)."""
        return self._sample([interval], y, x, self.frequency)

    def towards(self, interval: int, y: np.ndarray, x: np.ndarray) -> Elements:
        """(antenna, direction), in the middle of the band."""
        return self._sample([interval], y, x, np.mean(self.screens.band))

    def maps(self, interval: int, pixels: int) -> Elements:
        """(antenna, row, column) over the field, with north in the first row and at least `pixels` a side."""
        side = max(pixels, 4 * self.screens.support)
        ny, nx = self.screens.grid.shape
        y, x = np.meshgrid(np.linspace(ny - 1, 0, side), np.linspace(0, nx - 1, side), indexing="ij")
        return {name: gains.reshape(-1, side, side) for name, gains in self.towards(interval, y, x).items()}

    def _sample(self, intervals: Any, y: ArrayLike, x: ArrayLike, frequency: ArrayLike) -> Elements:
        screens = self.screens
        with np.errstate(all="ignore"):  # a diverged solve is drawn too
            jones = screens.jones(np.ravel(y), np.ravel(x), frequency, screens.intervals[intervals].mean(1), self.term)
        solved = np.asarray(screens.solved)[intervals, None, :, None, None, None]
        jones = np.moveaxis(np.where(solved & np.isfinite(jones), jones, np.nan), 2, 0)
        jones = jones.reshape(len(jones), -1, 2, 2)
        feeds = "RL" if screens.chain and screens.chain.feeds == "circular" else "XY"
        # Every antenna has a say in which elements there are, so that a figure of a few has the same panels.
        departs = (np.abs(jones - np.eye(2)) > 0).any(axis=(0, 1))
        elements = {feeds[i] + feeds[1 - i]: jones[self.antennas, :, i, 1 - i] for i in (0, 1) if departs[i, 1 - i]}
        if (np.abs(jones[..., 0, 0] - jones[..., 1, 1]) > 0).any():
            return {feeds[i] * 2: jones[self.antennas, :, i, i] for i in (0, 1)} | elements
        return {"": jones[self.antennas, :, 0, 0]} | elements if departs[0, 0] or not elements else elements


def brightest_pixel(result: Result) -> tuple[int, int]:
    """(y, x) of the model's, or of the middle if the model is empty."""
    model = np.nan_to_num(result.model)
    y, x = np.unravel_index(model.argmax(), model.shape) if model.any() else np.array(model.shape) // 2
    return int(y), int(x)


def quantities(gains: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The amplitude and the phase, with their names."""
    return list(zip(QUANTITIES, (np.abs(gains), np.angle(gains, deg=True)), strict=True))


def colours(quantity: str, values: np.ndarray) -> dict[str, Any]:
    """The keywords of `imshow` for one of `QUANTITIES`."""
    finite = values[np.isfinite(values)]
    if quantity == "Amplitude":
        low, high = (finite.min(), finite.max()) if len(finite) else (1, 1)
        return {"cmap": "viridis", "vmin": max(low - 1e-3 * high, 0), "vmax": 1.001 * high or 1.0}
    limit = np.abs(finite).max(initial=0.1)
    return {"cmap": "twilight_shifted" if limit > 150 else "coolwarm", "vmin": -limit, "vmax": limit}
