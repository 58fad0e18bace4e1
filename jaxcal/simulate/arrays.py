"""Antenna layouts, and their tracks as the Earth turns."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcal.data.grid import Direction, Grid, tangent_axes
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.errors import InputError

SIDEREAL_DAY = 86164.0989  # seconds in a turn of the Earth
_J2000 = 51544.5 * 86400
_ROTATION_AT_J2000 = 2 * np.pi * 0.7790572733
_EQUATORIAL_RADIUS = 6378137.0  # metres, in WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def random_array(rng: np.random.Generator, antennas: int, side: float = 5e3) -> Float[np.ndarray, "antenna 3"]:
    """East, north and up in metres, uniform over a square."""
    return np.pad(rng.uniform(-side / 2, side / 2, (antennas, 2)), [(0, 0), (0, 1)])


def core_heavy_array(rng: np.random.Generator, antennas: int, radius: float = 4e3) -> Float[np.ndarray, "antenna 3"]:
    """East, north and up in metres. As at MeerKAT, 70% lie within an eighth of the radius."""
    distance = radius * 2 ** np.interp(np.linspace(0, 1, antennas), [0, 0.1, 0.7, 0.8, 1], [-7, -5, -3, -1.5, 0])
    golden_angle = np.pi * (3 - np.sqrt(5))
    azimuth = golden_angle * np.arange(antennas) + rng.normal(0, 0.3, antennas) + rng.uniform(0, 2 * np.pi)
    return np.column_stack([distance * np.sin(azimuth), distance * np.cos(azimuth), rng.normal(0, 1, antennas)])


def three_armed_array(rng: np.random.Generator, antennas: int, radius: float) -> Float[np.ndarray, "antenna 3"]:
    """East, north and up in metres. As at the VLA, the nth antenna of an arm is at a distance ∝ n^1.7."""
    station, arm = np.divmod(np.arange(antennas), 3)
    distance = radius * ((station + 1) / (station[-1] + 1)) ** 1.7
    azimuth = 2 * np.pi * arm / 3 + rng.normal(0, 0.08, 3)[arm]
    return np.column_stack([distance * np.sin(azimuth), distance * np.cos(azimuth), rng.normal(0, 1, antennas)])


class Site(NamedTuple):
    """A place on the Earth: east longitude and geodetic latitude in radians. The default is in the Karoo."""

    longitude: float = float(np.radians(21.44))
    latitude: float = float(np.radians(-30.71))

    def transit(self, ra: float) -> float:
        """A time (MJD × 86400), early in 2000, at which a right ascension crosses the meridian."""
        return _J2000 + (ra - self.longitude - _ROTATION_AT_J2000) % (2 * np.pi) / (2 * np.pi) * SIDEREAL_DAY


@dataclass(frozen=True, eq=False)
class Telescope:
    """An array that follows one field.

    Attributes:
        enu: East, north and up from the site, in metres.
        time: Ascending, in seconds (MJD × 86400).
        frequency: Ascending, in Hz.
        gridded: Drop w and round each antenna to a uv cell of the highest frequency, as in the paper.
    """

    enu: Float[np.ndarray, "antenna 3"]
    time: Float[np.ndarray, " time"]
    frequency: Float[np.ndarray, " channel"]
    site: Site = Site()
    gridded: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "enu", checked_layout(self.enu))
        for name, unit in [("time", "seconds"), ("frequency", "Hz")]:
            axis = np.atleast_1d(np.asarray(getattr(self, name), float))
            if axis.ndim != 1 or not axis.size or not (np.isfinite(axis).all() and (np.diff(axis) > 0).all()):
                raise InputError(f"{name} is not a list of finite, rising values; give them in {unit}")
            object.__setattr__(self, name, axis)
        if self.frequency[0] <= 0:
            raise InputError(f"the lowest frequency is {self.frequency[0]:g}; give positive values in Hz")

    def positions(self) -> Float[np.ndarray, "antenna 3"]:
        """ITRF metres, with the site at sea level."""
        axes = tangent_axes(self.site)
        normal = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(self.site.latitude) ** 2)
        return normal * axes[2] * [1, 1, 1 - _ECCENTRICITY_SQUARED] + self.enu @ axes

    def tracks(self, grid: Grid) -> Float[np.ndarray, "time antenna 3"]:
        """Metres, such that the UVW of baseline (a, b) is tracks[:, a] − tracks[:, b].

        Measurement Sets point from the first antenna to the second, so these are the projections negated.
        """
        tracks = -self._projected(grid.centre)
        if not self.gridded:
            return tracks
        cell = self._uv_cell(grid)
        return np.pad(np.round(tracks[..., :2] / cell) * cell, [(0, 0), (0, 0), (0, 1)])

    def parallactic_angles(self, centre: Direction) -> Float[np.ndarray, "time antenna"]:
        """The position angle of each antenna's zenith at `centre`, from north through east."""
        zenith = replace(self, enu=self.enu * [1, 1, 0] / _EQUATORIAL_RADIUS + [0, 0, 1])._projected(centre)
        return np.arctan2(zenith[..., 0], zenith[..., 1])

    def fitted_to(self, grid: Grid) -> Self:
        """The array centred and scaled until its longest baseline could reach the edge of the uv grid."""
        centred = replace(self, enu=self.enu - self.enu.mean(axis=0))
        furthest = np.linalg.norm(centred._projected(grid.centre)[..., :2], axis=-1).max()
        room = ((np.array(grid.shape[::-1]) / 4 - 0.5) * self._uv_cell(grid)).min()
        return replace(self, enu=centred.enu * room / furthest)

    def _uv_cell(self, grid: Grid) -> Float[np.ndarray, " 2"]:
        return SPEED_OF_LIGHT / self.frequency[-1] / (np.array(grid.shape[::-1]) * grid.cell)

    def _projected(self, centre: Direction) -> Float[np.ndarray, "time antenna 3"]:
        hour_angles = 2 * np.pi * (self.time - self.site.transit(centre[0])) / SIDEREAL_DAY
        source_axes = [tangent_axes((self.site.longitude - hour, centre[1])).T for hour in hour_angles]
        return self.enu @ tangent_axes(self.site) @ np.stack(source_axes)


def checked_layout(enu: np.ndarray) -> Float[np.ndarray, "antenna 3"]:
    """`enu` as floats, if it places two antennas or more."""
    enu = np.asarray(enu)
    if enu.dtype.kind not in "iuf" or enu.shape[1:] != (3,) or not np.isfinite(enu).all():
        raise InputError("the layout is not an (antenna, 3) array of numbers; give east, north, up in metres")
    if not (enu != enu[:1]).any():
        raise InputError("the layout has no baseline; give two antennas or more, at different places")
    return enu.astype(float)
