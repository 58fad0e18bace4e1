"""The image grid, and directions on the sphere."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcal.errors import InputError

Direction = tuple[float, float]  # right ascension and declination, radians


def tangent_axes(centre: Direction) -> Float[np.ndarray, "3 3"]:
    """Rows: the unit vectors east, north and towards `centre`, in equatorial coordinates."""
    sin_ra, sin_dec = np.sin(centre)
    cos_ra, cos_dec = np.cos(centre)
    return np.array(
        [
            [-sin_ra, cos_ra, 0.0],
            [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
            [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
        ]
    )


def direction_cosines(ra: ArrayLike, dec: ArrayLike, centre: Direction) -> Float[np.ndarray, "... 3"]:
    """(l, m, n) of each direction about `centre`: l east, m north, n negative on the far side."""
    unit = np.broadcast_arrays(np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec))
    return np.stack(unit, axis=-1) @ tangent_axes(centre).T


def n_minus_one(l: ArrayLike, m: ArrayLike) -> np.ndarray:
    """sqrt(1 − l² − m²) − 1 without cancellation; −1 below the horizon."""
    radius2 = np.minimum(np.square(l) + np.square(m), 1.0)
    return -radius2 / (1 + np.sqrt(1 - radius2))


@dataclass(frozen=True)
class Grid:
    """Square pixels in the SIN projection, north up and east to the left.

    Pixel (y, x) lies at l = −(x − x₀)·cell, m = (y − y₀)·cell, where (y₀, x₀) is the middle pixel
    `(ny // 2, nx // 2)` plus `offset`.

    Attributes:
        shape: (ny, nx).
        cell: Pixel size in radians.
        centre: The tangent point, (ra, dec) in radians.
        offset: Pixels (y, x) from the middle pixel to the tangent point.
    """

    shape: tuple[int, int]
    cell: float
    centre: Direction
    offset: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if len(self.shape) != 2 or min(self.shape) < 1:
            raise InputError(f"the image shape {self.shape} is not two positive sizes; give (ny, nx)")
        if not 0 < self.cell < 1:
            raise InputError(f"the pixel size {self.cell} is not between 0 and 1; give it in radians")
        # Plain tuples keep the grid hashable, so that it can be a static argument of `jit`.
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))
        object.__setattr__(self, "cell", float(self.cell))
        object.__setattr__(self, "centre", tuple(float(angle) for angle in self.centre))
        object.__setattr__(self, "offset", tuple(float(shift) for shift in self.offset))

    @property
    def size(self) -> int:
        """The number of pixels."""
        return self.shape[0] * self.shape[1]

    @property
    def reference_pixel(self) -> tuple[float, float]:
        """(y₀, x₀), counted from 0."""
        return self.shape[0] // 2 + self.offset[0], self.shape[1] // 2 + self.offset[1]

    def lm(self, y: ArrayLike, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Direction cosines of pixel coordinates, which may be fractional."""
        y0, x0 = self.reference_pixel
        return (x0 - np.asarray(x)) * self.cell, (np.asarray(y) - y0) * self.cell

    def radec(self, y: ArrayLike, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Right ascension in [0, 2π) and declination of pixel coordinates, in radians."""
        l, m = np.broadcast_arrays(*self.lm(y, x))
        unit = np.stack([l, m, 1 + n_minus_one(l, m)], axis=-1) @ tangent_axes(self.centre)
        ra = np.arctan2(unit[..., 1], unit[..., 0]) % (2 * np.pi)
        return ra, np.arctan2(unit[..., 2], np.hypot(unit[..., 0], unit[..., 1]))

    def pixel(self, ra: ArrayLike, dec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Fractional pixel coordinates (y, x) of directions given in radians."""
        lmn = direction_cosines(ra, dec, self.centre)
        y0, x0 = self.reference_pixel
        return y0 + lmn[..., 1] / self.cell, x0 - lmn[..., 0] / self.cell

    def field_position(self, y: ArrayLike, x: ArrayLike) -> Float[np.ndarray, "... 2"]:
        """Pixel coordinates as the screens see them: (y, x) from the middle pixel, in fields of view."""
        ny, nx = self.shape
        position = np.broadcast_arrays((np.asarray(y) - ny // 2) / ny, (np.asarray(x) - nx // 2) / nx)
        return np.stack(position, axis=-1)
