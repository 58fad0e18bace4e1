"""The image grid that an observation's uv coverage and primary beam call for."""

import logging
import math
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.data.dishes import half_power_width
from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, VisibilitySource, time_blocks
from jaxcal.errors import InputError
from jaxcal.imaging.outliers import find_outliers
from jaxcal.runtime.resources import RUNTIME_BYTES, SLACK, image_bytes
from jaxcal.units import ANGLES

log = logging.getLogger(__name__)
_PIXELS_PER_FRINGE = 4
_FRINGES_PER_FIELD = 2
_SHORT_SHARE = 0.01  # of the baselines; the very shortest may be foreshortened almost to nothing
_SIZES = (8, 16, 32, 48, 64, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024, 1280, 1536, 2048)
_ALL_SIZES = (*_SIZES, 2560, 3072, 4096, 5120, 6144, 8192)
_USUAL_SMALLEST, _USUAL_LARGEST = 128, 1024
_BEAMS_PER_FIELD = 1.5  # half-power widths, which puts the middle of each edge at a fifth of the peak
_TOO_WIDE = 8  # a beam this many times the largest image, as in VLBI, is not what the observer is after
_WIDEST = 1.4  # a field's side in direction cosines: just under √2, where its corners meet the horizon
_MOST_WIDENING = 3  # times the side, to take in sources beyond the image
_MOST_WIDENED = 4096  # pixels on the side after that
_MARGIN = 1.05  # of an outlying source's distance, so that its own sidelobes are imaged too
_IMAGE_SHARE = 0.5  # of the free memory, that a widened image may take; the rest is for the data
_EDGES = np.logspace(-3, 12, 1501)  # wavelengths


class Coverage:
    """A running summary of the projected lengths, in wavelengths, of the baselines that have data."""

    def __init__(self) -> None:
        self.shortest = math.inf
        self.longest = 0.0
        self._counts = np.zeros(len(_EDGES) - 1, int)

    def add(
        self,
        uvw: Float[np.ndarray, "*row 3"],
        frequency: Float[np.ndarray, " channel"],
        usable: Bool[np.ndarray, "*row channel"],
    ) -> None:
        """Take in some rows, whose UVW is in metres."""
        metres = np.hypot(uvw[..., 0], uvw[..., 1])
        rows = usable.any(axis=-1) & (metres > 0) & np.isfinite(metres)
        if rows.any():
            seconds = metres[rows] / SPEED_OF_LIGHT
            usable = usable[rows]
            channels = np.broadcast_to(frequency, usable.shape)
            lowest = seconds * channels.min(axis=1, where=usable, initial=np.inf)
            highest = seconds * channels.max(axis=1, where=usable, initial=0)
            self.shortest = min(self.shortest, float(lowest.min()))
            self.longest = max(self.longest, float(highest.max()))
            self._counts += np.histogram(lowest.clip(_EDGES[0], _EDGES[-1]), _EDGES)[0]

    def grid(self, layout: Layout, size: int | None = None, scale: float | None = None) -> Grid:
        """See `suggest_grid`."""
        if self.longest == 0 and (size is None or scale is None):
            raise InputError("no unflagged baseline has a length to choose a grid from; check the flags and UVW")
        if scale is None:
            finest = _two_digits(1 / (_PIXELS_PER_FRINGE * self.longest))
            scale = min(finest, _two_digits(_WIDEST / (size or _USUAL_SMALLEST), down=True))
        if size is None:
            short = _EDGES[np.searchsorted(np.cumsum(self._counts), _SHORT_SHARE * self._counts.sum())]
            wanted = min(max(_USUAL_SMALLEST, _FRINGES_PER_FIELD / (short * scale)), _USUAL_LARGEST)
            if (beam := _beam_width(layout)) and beam < _TOO_WIDE * _SIZES[-1] * scale:
                wanted = max(wanted, _BEAMS_PER_FIELD * beam / scale)
            if layout.is_mosaic:
                wanted = max(wanted, (_mosaic_width(layout) + _BEAMS_PER_FIELD * beam) / scale)
            allowed = [side for side in (_ALL_SIZES if layout.is_mosaic else _SIZES) if side * scale <= _WIDEST] or [
                _SIZES[0]
            ]
            size = next((side for side in allowed if side >= wanted), allowed[-1])
        if size * scale >= math.sqrt(2):
            raise InputError(
                f"{size} pixels of {format_angle(scale)} reach past the horizon; give a smaller size or scale"
            )
        return Grid((size, size), scale, layout.phase_centre)


def suggest_grid(
    source: VisibilitySource, size: int | None = None, scale: float | None = None, memory: float | None = None
) -> Grid:
    """A square grid on the phase centre, with whichever of `size` and `scale` (radians) is not given.

    The scale puts about four pixels across the finest fringe. The size, from 128 to 1024, spans two fringes
    of the short baselines, and grows up to 2048 to cover the primary beam, or to 8192 to cover a mosaic. Both
    shrink as needed to keep the corners above the horizon. Given the `memory` that it may use, a size that was not
    given is then `widened`.
    """
    coverage = Coverage()
    if size is None or scale is None:
        for start, stop in time_blocks(source.layout):
            block = source.read(start, stop)
            coverage.add(np.asarray(block.uvw), source.layout.frequency, np.asarray(block.weight) > 0)
    grid = coverage.grid(source.layout, size, scale)
    if size is None and memory is not None:
        grid, remark = widened(source, grid, memory)
        if remark:
            log.info("%s", remark)
    if source.layout.is_mosaic:
        if grid.shape[0] * grid.cell < _mosaic_width(source.layout):
            log.warning(
                "The image spans %s. Give a larger --size, or fewer fields.", beam_coverage(source.layout, grid)
            )
    elif size is None and grid.shape[0] * grid.cell < min(_beam_width(source.layout), _WIDEST / 2):
        log.info("The image spans %s. A larger --size reaches further.", beam_coverage(source.layout, grid))
    return grid


def widened(source: VisibilitySource, grid: Grid, memory: float) -> tuple[Grid, str]:
    """A suggested grid with the pixels that it needs to hold the sources which stand out beyond it, and a remark
    for the user if there are any. A mosaic's grid already holds all that its pointings see."""
    first = grid.shape[0]
    largest = min(_MOST_WIDENING * first, _MOST_WIDENED, _WIDEST / grid.cell)
    sizes = np.array([first, *(side for side in _ALL_SIZES if first < side <= largest)])
    if source.layout.is_mosaic or len(sizes) == 1:
        return grid, ""
    offsets = find_outliers(source, grid, int(sizes[-1])) - grid.reference_pixel
    if not len(offsets):
        return grid, ""
    needed = sizes[np.searchsorted(sizes, 2 * _MARGIN * np.abs(offsets).max(axis=1)).clip(max=len(sizes) - 1)]
    room = _IMAGE_SHARE * (memory - RUNTIME_BYTES) / SLACK
    size = max(
        [first, *(int(side) for side in needed if image_bytes(replace(grid, shape=(side, side)), False) <= room)]
    )
    farthest = format_rounded(math.asin(np.hypot(*offsets.T).max() * grid.cell))
    remark = f"The dirty image shows sources beyond {first} pixels, out to {farthest} from the phase centre"
    if size > first:
        remark += f", so the image is widened to {size}"
    if size < needed.max():
        remark += f"; --size {needed.max()} would hold them all, but needs more --memory"
    return replace(grid, shape=(size, size)), remark + "."


def beam_coverage(layout: Layout, grid: Grid) -> str:
    """In words, how much of the primary beam a square grid on the phase centre holds."""
    side = grid.shape[0] * grid.cell
    beam = _beam_width(layout)
    span = format_angle(_two_digits(2 * math.asin(side / 2)))
    if layout.is_mosaic:
        margin = (side - beam) / 2 - np.abs(layout.aims.offsets(grid.centre)).max(axis=1)
        return f"{span}, which holds {np.sum(margin >= 0)} of the {len(margin)} pointings out to half power"
    if not beam:
        return f"{span}; the primary beam is unknown, since the data give no dish diameter"
    held = math.erf(math.sqrt(math.log(2)) * side / beam) ** 2
    width = (
        f"is {format_angle(_two_digits(2 * math.asin(beam / 2)))} wide at half power" if beam < 2 else "fills the sky"
    )
    return f"{span}; the primary beam {width}, and about {1 - held:.0%} of its power falls outside"


def _mosaic_width(layout: Layout) -> float:
    """The side of the square about the phase centre that holds the pointings."""
    return 2 * float(np.abs(layout.aims.offsets(layout.phase_centre)).max())


def _beam_width(layout: Layout) -> float:
    """At the lowest frequency, where it is widest."""
    return half_power_width(layout, layout.frequency[0])


def format_angle(radians: float) -> str:
    """An angle in its natural unit, such as "2.5asec"."""
    unit = _natural_unit(radians)
    return f"{radians / ANGLES[unit]:.6g}{unit}"


def format_rounded(radians: float) -> str:
    """The same, to two digits."""
    return format_angle(_two_digits(radians))


def _natural_unit(radians: float) -> str:
    return next((name for name, size in ANGLES.items() if radians >= size * (1 - 1e-9)), "mas")


def _two_digits(radians: float, down: bool = False) -> float:
    unit = ANGLES[_natural_unit(radians)]
    step = 10.0 ** (math.floor(math.log10(radians / unit)) - 1)
    return (math.floor if down else round)(radians / unit / step) * step * unit
