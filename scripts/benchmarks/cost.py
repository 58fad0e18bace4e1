"""The CPU time of the default solver, from the size of its problem.

    time = reading + (preview's cycles / 8 + whole cycles) · cycle + columns

The coefficients are seconds on one AMD EPYC core, read off profiles of five solves. `scaling` checks them on others.
"""

import math
from typing import NamedTuple

import numpy as np

import jaxcal
from jaxcal.solver.data.dataset import samples_at_once
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.faintness import GAUSSIAN_COST
from jaxcal.units import SPEED_OF_LIGHT

_FIXED = 7.0  # Python, loading the programs, and the report
_READING = 4e-6  # for a visibility: inspection, loading and the last diagnostics
_JOINT = 1e-4  # in a cycle, for one antenna, time and channel: the gains with the 48 brightest components
_MODE = 8e-6  # in a cycle, for one antenna, interval and mode: the priors and the preconditioner
_DIRECT = 7.5e-9  # in a cycle, for a visibility and a point
_COLUMNS = 2e-9  # likewise, once
_GRIDDING = 2.5e-7  # in one transform, for a visibility
_PLANE = 1.8e-8  # and for a pixel of one w-plane
_TRANSFORMS = 12  # in a cycle, of the gridded components: three spectral terms, each twice in both directions
_START = 1.5  # cycles' worth
_GROWING = 0.7  # the sky's mean size over its cycles, as a share of its last
_PREVIEW_CYCLES = 7  # with those of its start


class Workload(NamedTuple):
    """A solve in two hands, of compact sources, with a solution interval for each time.

    Attributes:
        turns: Of the w-term on the longest baseline, in the image's corner.
        gridded: The points' worth of components that are faint enough for the gridder.
        cycles: Those over all the data.
    """

    antennas: int
    times: int
    channels: int
    side: int
    turns: float
    points: int
    gaussians: int
    gridded: float
    modes: int
    cycles: int

    @staticmethod
    def of(observation: jaxcal.Observation, result: jaxcal.Result, gridded: dict[str, float]) -> "Workload":
        """`gridded` is from `counting`."""
        layout, grid, shapes = observation.layout, result.sky.grid, result.catalogue.sources.shape
        longest = np.nanmax(np.abs(observation.uvw[..., 2])) * layout.frequency[-1] / SPEED_OF_LIGHT
        gaussians = int(np.count_nonzero(shapes[:, 0]))
        modes = sum(len(term.shapes) for term in result.screens.chain.terms if term.profiles is not None)
        return Workload(
            len(layout.antenna_names), len(layout.time), len(layout.frequency), grid.shape[0],
            longest * (grid.shape[0] * grid.cell) ** 2 / 4, len(shapes) - gaussians, gaussians,
            gridded["components"] + (GAUSSIAN_COST - 1) * gridded["gaussians"], modes, result.settings["cycles"],
        )  # fmt: skip

    @property
    def visibilities(self) -> int:
        return self.times * self.channels * math.comb(self.antennas, 2)

    @property
    def sky(self) -> float:
        """In points' worth."""
        return self.points + GAUSSIAN_COST * self.gaussians

    def seconds(self) -> float:
        """Of the whole command with `--write-model`, once it has been compiled."""
        total = _FIXED + self.visibilities * (_READING + _COLUMNS * self.sky)
        intervals = self.times // SETTINGS.preview_step
        if self.visibilities < SETTINGS.many_visibilities or intervals < SETTINGS.preview_intervals:
            return total + (self.cycles + _START) * self._cycle(_GROWING)
        return total + _PREVIEW_CYCLES * self._replace(times=intervals)._cycle(_GROWING) + self.cycles * self._cycle(1)

    def _cycle(self, share: float) -> float:
        """With this share of the sky."""
        pixels = self.side**2
        pieces = math.ceil(self.visibilities / samples_at_once(pixels))
        transform = _GRIDDING * self.visibilities + _PLANE * pieces * pixels * (6 + 1.2 * self.turns)
        # The bright components are found first.
        bright = self.sky - self.gridded
        of_sky = _DIRECT * self.visibilities * min(share * self.sky, bright)
        of_sky += _TRANSFORMS * transform * (share * self.sky > bright)
        return self.antennas * self.times * (_JOINT * self.channels + _MODE * self.modes) + of_sky + transform


# Eight hours in integrations of 8 s, with 1024 channels, imaged to the second null of the primary beam.
MEERKAT = Workload(64, 3600, 1024, 10240, 30.0, 8000, 2000, 0, 40, 5)
