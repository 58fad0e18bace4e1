"""Panels at stated places. Axes, ticks and layout engines are what make a figure slow, so there are few or none."""

import math
from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import Bbox, TransformedBbox

_DPI = 100
_TICK_LEFT: Final = 0  # Matplotlib's numbers for these markers
_TICK_DOWN: Final = 3
_DIGIT = 9  # pixels


class Frame(NamedTuple):
    """A place in pixels, from the page's top left corner."""

    left: float
    top: float
    width: float
    height: float


def new_page(width: float, height: float) -> Figure:
    """An empty figure of this many pixels."""
    return Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)


def add_axes(figure: Figure, box: Frame) -> Axes:
    """A panel that fills `box`."""
    return figure.add_axes(_fractions(figure, box))


def write(figure: Figure, left: float, top: float, text: str, size: float = 11, **style: Any) -> None:
    """Text that hangs from a place in pixels. Names in it are never read as formulae."""
    x, y, _, _ = _fractions(figure, Frame(left, top, 0, 0))
    figure.text(x, y, text, size=size, parse_math=False, **{"va": "top", **style})


def title(axes: Axes, text: str) -> None:
    """A panel's title. A stated y spares a costly search for a free place."""
    axes.set_title(text, fontsize=10.5, y=1.0, parse_math=False)


def rule(axes: Axes, x: str, y: str | None = "", whole: bool = False) -> None:
    """Number and name the axes of a panel whose limits are final, in a fraction of the time that real ticks take.

    With `y` None that axis stays bare. `whole` keeps the numbers along x to integers.
    """
    width, height = np.multiply(axes.get_position().size, axes.figure.bbox.size)
    axes.set(xlabel=x, ylabel=y or "")
    axes.xaxis.set_label_coords(0.5, -26 / height)
    axes.yaxis.set_label_coords(-42 / width, 0.5)
    marks = _marks(axes.xaxis, whole)
    marks = marks[:: 2 if _DIGIT * sum(len(f"{mark:.7g}") for mark in marks) > width else 1]
    style: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": "black"}
    axes.add_artist(Line2D(marks, 0 * marks, linestyle="", marker=_TICK_DOWN, markersize=3, **style))
    for mark in marks:
        axes.text(mark, -8 / height, f"{mark:.7g}", size=9, ha="center", va="top", **style)
    marks = _marks(axes.yaxis, False)[: 0 if y is None else None]
    style["transform"] = axes.get_yaxis_transform()
    axes.add_artist(Line2D(0 * marks, marks, linestyle="", marker=_TICK_LEFT, markersize=3, **style))
    for mark in marks:
        axes.text(-7 / width, mark, f"{mark:g}", size=9, ha="right", va="center", **style)


def colour_bar(axes: Axes, shown: ScalarMappable, label: str = "") -> None:
    """A key to the right of a panel."""
    box = axes.get_position()
    place = axes.figure.add_axes((box.x1 + 0.006, box.y0, 0.01, box.height))
    axes.figure.colorbar(shown, cax=place, label=label, format="%.4g", ticks=MaxNLocator(4)).minorticks_off()


def paste(figure: Figure, box: Frame, levels: np.ndarray, colours: str) -> None:
    """An image without Axes, first row on top. `levels` run from 0 to 1, and NaN is blank."""
    place = TransformedBbox(Bbox.from_bounds(*_fractions(figure, box)), figure.transFigure)
    pixels = colormaps[colours](np.clip(levels, 0, 1), bytes=True)
    figure.add_artist(BboxImage(place, interpolation="nearest", origin="upper", data=pixels))


def colour_key(figure: Figure, box: Frame, colours: str, marks: Sequence[tuple[float, str]]) -> None:
    """A level colour bar without Axes. Each mark is a level from 0 to 1, and the text to put below it."""
    ramp = np.linspace(0, 1, int(box.width))
    for level, text in marks:
        side = "left" if level < 0.02 else "right" if level > 0.95 else "center"
        write(figure, box.left + level * box.width, box.top + box.height + 3, text, 8, ha=side)
        ramp[round(np.clip(level, 0, 1) * (len(ramp) - 1))] = np.nan
    paste(figure, box, ramp[None], colours)


def name_ticks(axis: Any, names: Sequence[str], most: int, **style: Any) -> None:
    """Label up to `most` of the positions 0, 1, … with their names."""
    step = math.ceil(len(names) / most)
    axis.set_ticks(range(0, len(names), step), names[::step], parse_math=False, size=8, **style)


def unit_for(units: dict[str, float], value: float) -> tuple[str, float]:
    """The largest unit in which `value` is at least 1, or else the smallest."""
    return next(((name, size) for name, size in units.items() if value >= size), list(units.items())[-1])


def _marks(axis: Axis, whole: bool) -> np.ndarray:
    """Round values within an axis's limits, to stand in for its own ticks."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(NullLocator())
    axis.set_minor_locator(NullLocator())
    if axis.get_scale() == "log":
        decades = np.arange(np.ceil(np.log10(low)), np.log10(high))
        if len(decades) < 2:  # one number gives no scale
            marks = np.outer(10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high)), [1, 3]).ravel()
            return marks[(marks >= low) & (marks <= high)]
        return 10 ** decades[:: len(decades) // 5 + 1]
    marks = np.asarray(MaxNLocator(5, steps=[1, 2, 5], integer=whole, min_n_ticks=1).tick_values(low, high))
    return marks[(marks >= low) & (marks <= high)]


def _fractions(figure: Figure, box: Frame) -> tuple[float, float, float, float]:
    width, height = figure.get_size_inches() * _DPI
    return box.left / width, 1 - (box.top + box.height) / height, box.width / width, box.height / height
