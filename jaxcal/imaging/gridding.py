"""Dirty images on the host, by ducc0's w-gridder."""

from dataclasses import dataclass, replace

import numpy as np
from ducc0 import wgridder
from jaxtyping import Float, Inexact

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.imaging.restoring import Image

ACCURATE, ROUGH = 1e-3, 1e-2  # relative to the image's rms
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
    (ny, nx), (y0, x0) = grid.shape, grid.reference_pixel
    rows, columns = (max(side + side % 2, 32) for side in grid.shape)
    top, left = rows // 2 - ny // 2, columns // 2 - nx // 2
    if not values.any():
        return np.zeros(grid.shape, np.float32)
    image = wgridder.vis2dirty(
        uvw=np.asarray(uvw, float)[:, [1, 0, 2]] * [-1, 1, 1], freq=frequency,
        vis=np.ascontiguousarray(values, np.complex64),
        npix_x=rows, npix_y=columns, pixsize_x=grid.cell, pixsize_y=grid.cell, epsilon=accuracy, do_wgridding=not flat,
        center_x=(ny // 2 - y0) * grid.cell, center_y=(nx // 2 - x0) * grid.cell, divide_by_n=False,
        nthreads=1,  # threads add in any order, so a solve would not repeat exactly
    )  # fmt: skip
    return image[top : top + ny, left : left + nx]


def halves(grid: Grid) -> list[tuple[slice, Grid]]:
    """The rows of the image's lower and upper half, and a grid for each."""
    (ny, nx), parts = grid.shape, []
    for rows in (slice(0, ny // 2), slice(ny // 2, ny)):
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
        (ny, nx), scale = self.grid.shape, (frequency / SPEED_OF_LIGHT * self.grid.cell).astype(np.float32)
        u, v = np.abs(uvw[:, :1]), uvw[:, 1:2] * np.where(uvw[:, :1] > 0, -1, 1).astype(uvw.dtype)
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
