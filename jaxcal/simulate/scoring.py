"""A model image against the true sky, at the resolution of the beam."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage

from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.simulate.objects import is_part_of_object

_SIGMAS = np.sqrt(8 * np.log(2))  # in a FWHM
_RECOVERED = 0.3  # the largest fractional error of a recovered source's peak
_CLEARANCE = 4  # the σ around a known source that count as that source
_MARGIN = 1.5  # on the smoothing there, since a bright point between pixels rings
_DIFFUSE = 3  # a source is diffuse when its σ is this many times the smoothing's


class Score(NamedTuple):
    """All but `known_ratio` leave out the surroundings of the known sources. A share of no sources is NaN.

    Attributes:
        snr: 20 log₁₀(‖truth‖ / ‖model − truth‖), in dB.
        recovered: The share of the compact sources whose peak is right to 30%.
        false_peaks: Peaks over half the faintest source's, at which the truth is under a quarter as high.
        diffuse_ratio: Model over true flux, where diffuse sources dominate.
        known_ratio: Model over true flux around the known sources: the flux scale.
    """

    snr: float
    recovered: float
    false_peaks: int
    diffuse_ratio: float
    known_ratio: float


def score(model: ArrayLike, truth: Sky, known: Sky, *, smooth: float = 1.3, frequency: float | None = None) -> Score:
    """Compare a `model` of the whole sky, in Jy/pixel, with a `truth` of sources such as `Simulation.apparent`.

    Both are smoothed by a Gaussian with a σ of `smooth` pixels. `frequency` is the model's, if not the truth's.
    """
    grid = truth.grid
    at = np.array([frequency or truth.frequency])
    if grid is None or not truth.sources or at[0] is None or np.any(truth.image) or np.any(known.image):
        raise InputError(
            "score needs skies of sources, the truth with a grid and a frequency; for images use faint_snr"
        )
    if np.shape(model) != grid.shape or not smooth >= 0.7:
        raise InputError(f"give a model of shape {grid.shape}, and smooth it by 0.7 pixels or more")
    found = ndimage.gaussian_filter(np.asarray(model, float), smooth, mode="constant", truncate=6)
    wanted = np.zeros(grid.shape)
    diffuse = np.zeros(grid.shape)
    near = np.zeros(grid.shape, bool)
    peaks = np.zeros(grid.shape, bool)
    for source, flux in enumerate(truth.sources.flux_at(at)[0]):
        window, distance2, area = _footprint(truth, source, grid, smooth)
        values = flux * np.exp(-distance2 / 2) / area
        wanted[window] += values
        is_wide = truth.sources.shape[source, 1] > _DIFFUSE * smooth * _SIGMAS * grid.cell
        if is_wide or is_part_of_object(truth.sources.names[source]):
            diffuse[window] += values
        elif distance2.min(initial=1) < 1:
            peaks[window] |= distance2 == distance2.min()
    for source in range(len(known.sources or ())):
        window, distance2, _ = _footprint(known, source, grid, _MARGIN * smooth)
        near[window] |= distance2 < _CLEARANCE**2
    if not wanted[~near].any():
        raise InputError("the truth is empty away from the known sources, so it has no SNR; give the whole true sky")
    peaks &= ~near
    height = (wanted[peaks].min() if peaks.any() else wanted[~near].max()) / 2
    summits = ~near & (found > height) & (found == ndimage.maximum_filter(found, size=3))
    glow = ~near & (diffuse > 0.9 * wanted) & (diffuse > 0.05 * diffuse.max())
    with np.errstate(divide="ignore", invalid="ignore"):
        return Score(
            float(20 * np.log10(np.linalg.norm(wanted[~near]) / np.linalg.norm((found - wanted)[~near]))),
            float(np.sum(abs(found - wanted)[peaks] < _RECOVERED * wanted[peaks]) / peaks.sum()),
            int(np.sum(wanted[summits] < found[summits] / 4)),
            float(found[glow].sum() / wanted[glow].sum()),
            float(found[near].sum() / wanted[near].sum()),
        )


def _footprint(
    sky: Sky, source: int, grid: Grid, smooth: float
) -> tuple[tuple[np.ndarray, ...], Float[np.ndarray, "y x"], float]:
    """The pixels around a smoothed source, their squared distances from it in σ, and its area in pixels."""
    assert sky.sources is not None
    *widths, angle = sky.sources.shape[source]
    major, minor = np.hypot(np.array(widths) / grid.cell / _SIGMAS, smooth)
    y, x = grid.pixel(sky.sources.ra[source], sky.sources.dec[source])
    window = np.ix_(
        *(np.flatnonzero(abs(np.arange(n) - c) < 6 * major) for n, c in zip(grid.shape, (y, x), strict=True))
    )
    turned = (window[0] - y + 1j * (x - window[1])) * np.exp(-1j * angle)
    return window, (turned.real / major) ** 2 + (turned.imag / minor) ** 2, 2 * np.pi * major * minor
