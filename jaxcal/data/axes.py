"""The axes of an observation, and what is known of its antennas."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.grid import Direction
from jaxcal.data.pointings import Pointings


@dataclass(frozen=True, eq=False)
class Layout:
    """The axes of an observation.

    Attributes:
        time: Ascending, in seconds of UTC (MJD × 86400).
        scan: A label for each time. Screens are not smoothed across a change of label.
        frequency: Ascending, in Hz: the channels of all spectral windows.
        antenna1, antenna2: Indices into `antenna_names`, with antenna1 ≤ antenna2.
        antenna_positions: ITRF metres; zeros when unknown.
        phase_centre: (ra, dec) in radians.
        products: The correlations of `Observation.correlations`: ("I",), the two parallel hands, or all four in the
            order pp, pq, qp, qq, such as ("XX", "XY", "YX", "YY"). A file with one hand counts as ("I",).
        window: A label for each channel's spectral window. None is one window.
        channel_width: Hz, positive. None is unknown.
        integration: The seconds over which a sample was averaged; 0 is unknown.
        telescope, specsys: For the headers of images; empty is unknown.
        dish_diameter: Metres. None is unknown.
        receptor_angle: The first feed's angle on the dish, in radians. None is 0.
        mounts: Each antenna's, in lower case, such as "alt-az" or "equatorial". Empty is unknown.
        second_receptor_angle: The second feed's, if it is linear. None, or the first's angle, is 90° beyond the first.
        clock_offset: The seconds by which the file's own time stamps are ahead of `time`, as atomic time is.
        pointings: Where the dishes pointed. None is the phase centre.
        recorded_band: The lowest and highest frequency of the fields in their files, selected or not. None is unknown.
        file: For each time, the first of several files that holds it. None is one file.
        warnings: Those that the reader gave, which a solve of these data repeats in its verdict.
    """

    time: Float[np.ndarray, " time"]
    scan: Int[np.ndarray, " time"]
    frequency: Float[np.ndarray, " channel"]
    antenna1: Int[np.ndarray, " baseline"]
    antenna2: Int[np.ndarray, " baseline"]
    antenna_names: tuple[str, ...]
    antenna_positions: Float[np.ndarray, "antenna 3"]
    phase_centre: Direction
    products: tuple[str, ...] = ("I",)
    window: Int[np.ndarray, " channel"] | None = None
    channel_width: Float[np.ndarray, " channel"] | None = None
    integration: float = 0.0
    telescope: str = ""
    specsys: str = ""
    dish_diameter: Float[np.ndarray, " antenna"] | None = None
    receptor_angle: Float[np.ndarray, " antenna"] | None = None
    mounts: tuple[str, ...] = ()
    second_receptor_angle: Float[np.ndarray, " antenna"] | None = None
    clock_offset: float = 0.0
    pointings: Pointings | None = None
    recorded_band: tuple[float, float] | None = None
    file: Int[np.ndarray, " time"] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """(times, baselines, channels)."""
        return len(self.time), len(self.antenna1), len(self.frequency)

    @property
    def is_mosaic(self) -> bool:
        """Whether there are several pointings."""
        return self.pointings is not None and len(self.pointings) > 1

    @property
    def aims(self) -> Pointings:
        """`pointings`, or else the phase centre as the only one."""
        return self.pointings or Pointings(("",), np.array([self.phase_centre], float), np.zeros(len(self.time), int))

    def between(self, start: int, stop: int) -> "Layout":
        """The layout of the times `start:stop`."""
        return self.at(slice(start, stop))

    def at(self, times: slice | Int[np.ndarray, " time"]) -> "Layout":
        """The layout of some of the times."""
        pointings = self.pointings and replace(self.pointings, index=self.pointings.index[times])
        file = None if self.file is None else self.file[times]
        return replace(self, time=self.time[times], scan=self.scan[times], pointings=pointings, file=file)
