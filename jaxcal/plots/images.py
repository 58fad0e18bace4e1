"""The report's row of images: before, after, the residual, and the polarisation."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.data.grid import Grid
from jaxcal.data.mosaic import Mosaic
from jaxcal.data.result import Polarised, Result
from jaxcal.imaging.background import background
from jaxcal.plots.page import Frame, add_axes, colour_key, rule, title, unit_for
from jaxcal.verdict import flux_text, rms

_ANGLES = {"deg": math.radians(1), "arcmin": math.radians(1 / 60), "arcsec": math.radians(1 / 3600)}
_ANGLES |= {"mas": _ANGLES["arcsec"] / 1e3, "µas": _ANGLES["arcsec"] / 1e6}
_GAP = 24  # pixels between panels
_ABOVE, _BELOW = 30, 100  # pixels of margin
_LARGEST = 520  # pixels on a panel's side
_MOST_NUMBERED = 100  # pointings
_STICKS = 24  # along a side
_SIGNIFICANT = 6  # times the rms of Q or U, which noise alone passes in one pixel of 66 million
_SAME_UNITS = 30  # raw phases lower a peak by less than this factor


def images_height(result: Result, width: float) -> float:
    """The pixels that `draw_images` needs."""
    return _ABOVE + _side(result, width) + _BELOW


def draw_images(figure: Figure, result: Result, row: Frame) -> None:
    """The restored image is the figure's first Axes, although the one before calibration stands to its left."""
    grid = result.screens.grid
    side = _side(result, row.width)
    before = _before(result)
    boxes = [Frame(row.left + number * (side + _GAP), row.top + _ABOVE, side, side) for number in range(4)]
    first = boxes.pop(0) if before is not None else None
    image = _shrink(result.image, side)
    residual = _shrink(result.residual, side)
    peak = np.abs(image).max()
    noise = rms(result.residual)

    stretch = _Stretch(peak, noise)
    axes = _draw_sky(figure, boxes[0], grid, stretch(image), "inferno", stretch.marks, first is None)
    title(axes, f"{'Image' if first is None else 'After'}: peak {flux_text(peak)}/beam")
    if first is not None and before is not None:
        before = _shrink(before, side)
        own = np.abs(before).max()
        other_units = own and not peak / _SAME_UNITS <= own <= peak * _SAME_UNITS
        scale = _Stretch(own, noise * own / (peak or 1.0)) if other_units else stretch
        axes = _draw_sky(figure, first, grid, scale(before), "inferno", scale.marks, True)
        title(axes, f"Before: peak {flux_text(own)}/beam")

    limit = 5 * noise or 1.0
    marks = [(0.5 + share / 2, flux_text(share * limit)) for share in (-0.8, 0, 0.8)]
    axes = _draw_sky(figure, boxes[1], grid, 0.5 + residual / limit / 2, "RdBu_r", marks, False)
    title(axes, f"Residual: rms {flux_text(noise)}/beam, worst {flux_text(np.abs(residual).max())}")
    if result.screens.mosaic:
        _draw_pointings(axes, grid, result.screens.mosaic, result.sky.frequency or result.screens.band[0])
    if result.polarised is not None:
        _draw_polarisation(figure, boxes[2], grid, result.polarised)


class _Stretch:
    """Brightness as a colour from 0 to 1: linear near the noise, and logarithmic above it."""

    def __init__(self, peak: float, noise: float) -> None:
        self.top = peak or 1.0
        self.knee = float(np.clip(3 * noise, 1e-5 * self.top, 0.1 * self.top))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        low, high = np.arcsinh([-0.5, self.top / self.knee])
        return (np.arcsinh(values / self.knee) - low) / (high - low)

    @property
    def marks(self) -> list[tuple[float, str]]:
        """Zero and the decades, each with its colour."""
        values = np.r_[0, 10.0 ** np.arange(np.ceil(np.log10(self.knee * 1.5)), np.log10(self.top) + 1e-9)]
        return list(zip(self(values), map(flux_text, values), strict=True))


def _before(result: Result) -> np.ndarray | None:
    return None if result.diagnostics is None else result.diagnostics.before


def _side(result: Result, width: float) -> int:
    count = 2 + (_before(result) is not None) + (result.polarised is not None)
    return int(min((width - (count - 1) * _GAP) / count, _LARGEST))


def _block(shape: tuple[int, ...], side: float) -> int:
    """The side of the blocks that leave fewer pixels than a panel has on the page, so that none is skipped."""
    return math.ceil(max(shape) / (side - 4))


def _shrink(image: np.ndarray, side: float) -> np.ndarray:
    """Keep the value of largest magnitude in each block, so that no point source is lost on the page."""
    block = _block(image.shape, side)
    padded = np.pad(np.where(np.isfinite(image), image, 0), [(0, -size % block) for size in image.shape])
    rows = padded.reshape(-1, block, padded.shape[1])
    high, low = (pick(pick(rows, 1).T.copy().reshape(-1, block, len(rows)), 1).T for pick in (np.max, np.min))
    return np.where(high >= -low, high, low).astype(float)


def _angle_unit(grid: Grid) -> tuple[str, float]:
    return unit_for(_ANGLES, max(grid.shape) * grid.cell / 2)


def _draw_sky(
    figure: Figure,
    box: Frame,
    grid: Grid,
    levels: np.ndarray,
    colours: str,
    marks: Sequence[tuple[float, str]],
    leftmost: bool,
) -> Axes:
    """`levels` run from 0 to 1, and `marks` say what some of them stand for."""
    unit, radians = _angle_unit(grid)
    block = _block(grid.shape, box.width)

    def edges(ny: int, nx: int) -> np.ndarray:
        return np.array(grid.lm([-0.5, ny - 0.5], [-0.5, nx - 0.5])) / radians

    axes = add_axes(figure, box)
    extent = tuple(edges(*(block * size for size in levels.shape)).ravel())
    axes.imshow(
        colormaps[colours](np.clip(levels, 0, 1), bytes=True), origin="lower", extent=extent, interpolation="none"
    )
    east, north = edges(*grid.shape)
    axes.set(xlim=east, ylim=north)
    rule(axes, f"Offset east ({unit})", f"Offset north ({unit})" if leftmost else None)
    colour_key(figure, Frame(box.left, box.top + box.height + 52, box.width, 10), colours, marks)
    return axes


def _draw_pointings(axes: Axes, grid: Grid, mosaic: Mosaic, frequency: float) -> None:
    """Each pointing's half-power circle, and its number if there is room."""
    radians = _angle_unit(grid)[1]
    centres = mosaic.pointings.offsets(grid.centre) @ [1, 1j] / radians
    circle = np.r_[np.exp(2j * np.pi * np.linspace(0, 1, 49)), np.nan] * mosaic.maps.width(frequency) / 2 / radians
    outlines = (centres[:, None] + circle).ravel()
    axes.plot(outlines.real, outlines.imag, color="black", linewidth=0.5, alpha=0.5, scalex=False, scaley=False)
    for number, centre in enumerate(centres if len(centres) <= _MOST_NUMBERED else []):
        axes.text(centre.real, centre.imag, str(number), size=8, ha="center", va="center", clip_on=True)


def _draw_polarisation(figure: Figure, box: Frame, grid: Grid, planes: Polarised) -> None:
    """√(Q² + U²), with a stick along the electric vector at the strongest pixel of each significant block."""
    q, u = np.where(np.isfinite(planes.image[:2]), planes.image[:2], 0)
    intensity = np.hypot(q, u)
    noise = background(planes.residual[:2])
    stretch = _Stretch(intensity.max(), noise)
    axes = _draw_sky(figure, box, grid, stretch(_shrink(intensity, box.width)), "inferno", stretch.marks, False)
    title(axes, f"Polarised: peak {flux_text(intensity.max())}/beam, and angle")

    y, x = np.nonzero(intensity > max(_SIGNIFICANT * noise, 1e-3 * intensity.max()))
    order = np.argsort(-intensity[y, x])
    block = math.ceil(max(grid.shape) / _STICKS)
    chosen = order[np.unique((y // block * _STICKS + x // block)[order], return_index=True)[1]]
    y = y[chosen]
    x = x[chosen]
    radians = _angle_unit(grid)[1]
    angle = np.arctan2(u[y, x], q[y, x]) / 2  # from north through east
    stick = np.array([[-0.5], [0.5], [np.nan]]) * block * grid.cell
    l, m = grid.lm(y, x)
    east = l + stick * np.sin(angle)
    north = m + stick * np.cos(angle)
    axes.plot(east.T.ravel() / radians, north.T.ravel() / radians, color="cyan", linewidth=1)
