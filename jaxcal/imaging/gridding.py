"""Dirty images, and the visibilities of an image, on the host, by ducc0's w-gridder."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ducc0 import wgridder
from jaxtyping import Complex, Float, Inexact

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.imaging.restoring import Image

ACCURATE, ROUGH = 1e-3, 1e-2  # relative to the image's rms
_SINGLE = 1e-5  # the best accuracy of ducc0 in single precision
_LEAST_RADIUS = 1e-7  # radians: within it, 1 − n is lost in the rounding of 1
Rows = Float[np.ndarray, "row 3"]
PerSample = Float[np.ndarray, "row channel"]


def back_project(
    grid: Grid,
    uvw: Rows,
    frequency: np.ndarray,
    values: Inexact[np.ndarray, "row channel"],
    flat: bool = False,
    accuracy: float = ACCURATE,
) -> Image:
    """Re Σ values · exp(−2πi (u l + v m + w (n − 1))) at each pixel. `uvw` is in metres; `flat` leaves out w."""
    if not values.any():
        return np.zeros(grid.shape, np.float32)
    (rows, columns), inner = _padding(grid)
    image = wgridder.vis2dirty(
        vis=np.ascontiguousarray(values, np.complex64),
        npix_x=rows,
        npix_y=columns,
        **_geometry(grid, uvw, frequency, flat, accuracy),
    )
    return image[inner]


def project(
    grid: Grid, uvw: Rows, frequency: np.ndarray, image: Image, accuracy: float = ACCURATE
) -> Complex[np.ndarray, "row channel"]:
    """Σ image · exp(2πi (u l + v m + w (n − 1))) over the pixels, which is the adjoint of `back_project`."""
    shape, inner = _padding(grid)
    padded = np.zeros(shape, np.float32 if accuracy >= _SINGLE else np.float64)
    padded[inner] = image
    if not (padded.any() and len(uvw)):
        return np.zeros((len(uvw), len(frequency)), np.result_type(padded, np.complex64))
    return wgridder.dirty2vis(dirty=padded, **_geometry(grid, uvw, frequency, False, accuracy))


def _padding(grid: Grid) -> tuple[tuple[int, int], tuple[slice, slice]]:
    """The shape that ducc0 needs, which is even and at least 32, and the grid's place in it."""
    ny, nx = grid.shape
    rows, columns = (max(side + side % 2, 32) for side in grid.shape)
    top, left = rows // 2 - ny // 2, columns // 2 - nx // 2
    return (rows, columns), (slice(top, top + ny), slice(left, left + nx))


def _geometry(grid: Grid, uvw: Rows, frequency: np.ndarray, flat: bool, accuracy: float) -> dict[str, Any]:
    """ducc0's keywords. Its first axis is our y."""
    north, west = (np.array(grid.shape) // 2 - grid.reference_pixel) * grid.cell
    # Where the w-term is negligible ducc0 must not be asked for it: it divides by a range of n that rounds to 0.
    radius = np.hypot(abs(north) + grid.shape[0] * grid.cell / 2, abs(west) + grid.shape[1] * grid.cell / 2)
    w_phase = np.pi * radius**2 * np.abs(uvw[:, 2]).max() * np.max(frequency) / SPEED_OF_LIGHT
    return {
        "uvw": np.asarray(uvw, float)[:, [1, 0, 2]] * [-1, 1, 1],
        "freq": np.asarray(frequency, float),
        "pixsize_x": grid.cell,
        "pixsize_y": grid.cell,
        "center_x": north,
        "center_y": west,
        "epsilon": accuracy,
        "do_wgridding": bool(not flat and w_phase > accuracy and radius > _LEAST_RADIUS),
        "divide_by_n": False,
        "nthreads": 1,  # threads add in any order, so a solve would not repeat exactly
    }


def strips(grid: Grid, count: int) -> list[tuple[slice, Grid]]:
    """The rows of each of `count` equal parts of the image, from the lowest, and a grid for each."""
    ny, nx = grid.shape
    parts = []
    for rows in (slice(ny * part // count, ny * (part + 1) // count) for part in range(count)):
        part = Grid((rows.stop - rows.start, nx), grid.cell, grid.centre)
        y, x = np.subtract(grid.reference_pixel, part.reference_pixel)
        parts.append((rows, replace(part, offset=(y - rows.start, x))))
    return parts


@dataclass(frozen=True, eq=False)
class Cells:
    """The half of the image's uv plane that a real FFT holds."""

    grid: Grid

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape[0], self.grid.shape[1] // 2 + 1

    def index(self, uvw: Rows, frequency: np.ndarray) -> np.ndarray:
        """Each sample's flat index. A sample and its mirror share one."""
        ny, nx = self.grid.shape
        scale = (frequency / SPEED_OF_LIGHT * self.grid.cell).astype(np.float32)
        u = np.abs(uvw[:, :1])
        v = uvw[:, 1:2] * np.where(uvw[:, :1] > 0, -1, 1).astype(uvw.dtype)
        column = np.minimum(np.rint(u * (scale * nx)).astype(np.int32), nx // 2)
        return np.rint(v * (scale * ny)).astype(np.int32) % ny * self.shape[1] + column

    def radius2(self) -> Float[np.ndarray, "v u"]:
        """u² + v², in cycles a pixel."""
        ny, nx = self.grid.shape
        return (np.fft.fftfreq(ny)[:, None] ** 2 + np.fft.rfftfreq(nx) ** 2).astype(np.float32)


def briggs_taper(density: np.ndarray, weighting: str, robustness: float) -> np.ndarray:
    """1 / (1 + f² · density) for each cell, with f² following from the weighting's name."""
    if weighting == "natural":
        return np.ones_like(density)
    factor = (
        (5 * 10 ** -(robustness if weighting == "briggs" else -5.0)) ** 2 * density.sum() / np.square(density).sum()
    )
    return (1 + factor * density.max()) / (1 + factor * density)
