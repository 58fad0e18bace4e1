"""Results built by hand, for the tests of files and figures."""

import numpy as np
from scipy.ndimage import gaussian_filter

from jaxcal.data.grid import Grid
from jaxcal.data.result import Beam, Result, Status
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky, Sources

START = 5.0e9


def make_result(shape=(40, 48), antennas=5, support=3, terms=2, listed=True, centre=(1.0, -0.6), cell=1e-4):
    """Three bright pixels, two listed sources, four intervals of unequal length, and one unsolved screen."""
    rng = np.random.default_rng(0)
    grid = Grid(shape, cell, centre)
    ny, nx = shape
    pixels = np.zeros(shape)
    pixels[[ny // 5, 3 * ny // 4, ny // 2], [nx // 4, nx // 6, 4 * nx // 5]] = 3.0, 2.0, 1.0
    model, sources = pixels.copy(), None
    if listed:
        y, x = np.array([0.8 * ny + 0.25, 0.1 * ny]), np.array([0.6 * nx - 0.3, 0.7 * nx])
        sources = Sources(
            ("Cyg A, east", "blob"),
            *grid.radec(y, x),
            flux=np.array([2.5, 0.5]),
            shape=np.array([[0, 0, 0], [2 * cell, cell, 0.5]]),
            spectrum=np.array([[-0.7, 0.1], [0.2, 0.0]]),
            logarithmic=np.array([True, False]),
            reference_frequency=np.array([1.4e9, 1.4e9]),
        )
        model[np.round(y).astype(int), np.round(x).astype(int)] += sources.flux
    size = (4, antennas, terms, support, support)
    coefficients = 0.3 / support * (rng.normal(size=size) + 1j * rng.normal(size=size))
    coefficients[:, :, 1:] *= 0.3
    coefficients[:, :, 0, support // 2, support // 2] += 1
    solved = np.ones(size[:2], bool)
    solved[1, 2] = False
    intervals = START + 600.0 * np.array([[0, 4], [5, 5], [6, 7], [8, 11]])
    names = tuple(f"m{number:03}" for number in range(antennas))
    residual = 1e-3 * rng.normal(size=shape)
    return Result(
        sky=Sky(pixels, grid, np.where(pixels > 0, -0.25 * pixels, 0), 1.4e9, sources),
        screens=Screens(coefficients, intervals, solved, names, grid, 2, (1.3e9, 1.5e9)),
        model=model,
        residual=residual,
        image=gaussian_filter(model, 1.5) * 2 * np.pi * 1.5**2 + residual,
        beam=Beam(4 * cell, 3 * cell, 0.5),
        status=Status.CONVERGED,
        objective=(np.array([900.0, 80.0, 70.0]), np.array([9.0, 5.0])),
        settings={"method": "fast", "support": support, "eta": 0.1, "robust": True, "memory": None},
        seconds={"solve": 1.5},
    )
