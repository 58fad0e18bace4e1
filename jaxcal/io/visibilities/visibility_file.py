"""What every visibility format provides."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcal.data.correlations import hands
from jaxcal.data.grid import Direction

# In the order of a Measurement Set's CORR_TYPE, which counts from 1.
CORRELATIONS = ("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")
# FITS's names for the frames of frequencies, in the order of a Measurement Set's MEAS_FREQ_REF.
SPECTRAL_FRAMES = ("SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL")


@dataclass(frozen=True)
class Field:
    """A phase centre. `problem` says why it cannot be used, if so. `pointing` is None unless the file gives one."""

    name: str
    centre: Direction
    problem: str | None = None
    uvw_north: float = 0.0  # the position angle of the stored v axis, from J2000 north through east
    pointing: Direction | None = None

    @property
    def aim(self) -> Direction:
        """The centre of the primary beam."""
        return self.pointing or self.centre


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window, held by the rows of one `setup` (a DATA_DESC_ID, or a UVFITS frequency set-up)."""

    number: int
    setup: int
    frequency: Float[np.ndarray, " channel"]
    correlations: tuple[str, ...]
    width: Float[np.ndarray, " channel"]  # Hz; 0 is unknown
    frame: str  # one of SPECTRAL_FRAMES; empty is unknown

    @property
    def hands(self) -> list[int]:
        """The positions of the correlations that measure Stokes I."""
        return hands(self.correlations)


class Dish(NamedTuple):
    """One antenna: ITRF metres, its diameter (0 is unknown), and its mount."""

    position: Float[np.ndarray, " 3"]
    diameter: float = 0.0
    mount: str = ""


class RowKeys(NamedTuple):
    """What places each of some rows. Times and intervals are in seconds; an unknown interval is 0."""

    time: Float[np.ndarray, " row"]
    interval: Float[np.ndarray, " row"]
    antenna1: Int[np.ndarray, " row"]
    antenna2: Int[np.ndarray, " row"]
    field: Int[np.ndarray, " row"]
    setup: Int[np.ndarray, " row"]
    scan: Int[np.ndarray, " row"]


class Samples(NamedTuple):
    """Some rows of one window as they are stored. `weight` may have one channel that stands for all."""

    antenna1: Int[np.ndarray, " row"]
    antenna2: Int[np.ndarray, " row"]
    uvw: Float[np.ndarray, "row 3"]
    vis: Complex[np.ndarray, "row channel correlation"]
    weight: Float[np.ndarray, "row #channel correlation"]
    flag: Bool[np.ndarray, "row channel correlation"]


class VisibilityFile(Protocol):
    """A file's metadata, and access to its rows. Nothing stays open between calls.

    Times are given in UTC, which the stored ones exceed by `clock_offset` seconds. Directions and UVW are in J2000.
    """

    format: str
    has_scans: bool
    path: Path
    telescope: str
    row_count: int
    columns: list[str]
    weight_name: str
    fields: dict[int, Field]
    windows: list[Window]
    antenna_names: list[str]
    dishes: list[Dish]
    clock_offset: float

    def receptor_angles(self, window: Window) -> Float[np.ndarray, "antenna 2"]:
        """The angles of the feeds X and Y, or R and L, on each antenna, in radians."""
        ...

    def keys(self, start: int, stop: int) -> RowKeys:
        """The keys of the rows `start:stop`."""
        ...

    def uvw(self, start: int, stop: int) -> Float[np.ndarray, "row 3"]:
        """The UVW of the rows `start:stop`, in metres."""
        ...

    def samples(self, rows: np.ndarray, window: Window) -> Samples:
        """The ascending `rows`, all of which hold `window`."""
        ...
