"""A figure of the gains against direction, time, frequency or antenna."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.data.result import Result
from jaxcal.errors import InputError
from jaxcal.plots.page import Frame, add_axes, colour_bar, name_ticks, new_page, title, write
from jaxcal.plots.sampling import GainView, brightest_pixel, colours, quantities

_WIDTH, _HEIGHT = 1400, 700  # pixels for one element of the Jones matrix
_MAP_PIXELS = 32
_MOST_LINES = 10
_PLACES = {"Centre": (2, 2), "North-east": (3, 1), "North-west": (3, 3), "South-east": (1, 1), "South-west": (1, 3)}


def screens(
    result: Result,
    *,
    against: Literal["direction", "time", "frequency", "antenna"] = "direction",
    antennas: Sequence[str] | None = None,
    interval: int = 0,
    term: str | None = None,
) -> Figure:
    """The amplitude and phase of the gains, for each element of the Jones matrix that differs. Unsolved ones are blank.

    Args:
        against: "direction" maps each screen over the field, north up and east to the left. "time" and "frequency"
            follow the gain towards the model's brightest pixel. "antenna" compares five directions. All but
            "frequency" are in the middle of the band.
        antennas: The names of the antennas to show; the default is all.
        interval: The solution interval, from 0, for all but "time".
        term: One of `result.screens.terms`; the default is their product.
    """
    view = _checked_view(result, against, antennas, interval, term)
    y, x = brightest_pixel(result)
    towards = f"towards the model's brightest pixel (x = {x}, y = {y})"
    if against == "direction":
        elements = view.maps(interval, _MAP_PIXELS)
        draw = _draw_maps
        heading = f"in interval {interval}, over the field of view: north up, east to the left"
    elif against == "time":
        elements = view.in_time(y, x)
        heading = towards
        draw = partial(_draw_series, along=view.minutes, label="Minutes from the start")
    elif against == "frequency":
        elements = view.in_frequency(interval, y, x)
        heading = f"in interval {interval}, {towards}"
        draw = partial(_draw_series, along=view.frequency / 1e6, label="Frequency (MHz)")
    else:
        places = np.array(list(_PLACES.values())) * result.screens.grid.shape / 4
        elements = view.towards(interval, *places.T)
        draw = _draw_antennas
        heading = f"in interval {interval}, at the centre of the field and of each quadrant"

    figure = new_page(_WIDTH, _HEIGHT * len(elements))
    for number, (element, gains) in enumerate(elements.items()):
        top = number * _HEIGHT
        subject = ("Gains" if term is None else f"The {term} term") + f", {element}," * bool(element)
        write(figure, _WIDTH / 2, top + 14, f"{subject} {heading}", 12, ha="center")
        if against == "direction":
            panels = [add_axes(figure, Frame(left, top + 77, 588, 602)) for left in (21, 721)]
        else:
            panels = [add_axes(figure, Frame(112, top + down, 1120, 270)) for down in (49, 346)]
            panels[0].sharex(panels[1])
            panels[0].tick_params(labelbottom=False)
        draw(panels, gains, view.names)
    return figure


def _checked_view(
    result: Result, against: str, antennas: Sequence[str] | None, interval: int, term: str | None
) -> GainView:
    names = result.screens.antenna_names
    intervals = len(result.screens.intervals)
    terms = result.screens.terms
    if against not in ("direction", "time", "frequency", "antenna"):
        raise InputError(f"against is {against!r}; choose from direction, time, frequency, antenna")
    if not 0 <= interval < intervals:
        raise InputError(f"interval is {interval}; give one from 0 to {intervals - 1}")
    if term is not None and term not in terms:
        raise InputError(f"the gains have no term {term!r}; choose from {', '.join(terms)}")
    wanted = [antennas] if isinstance(antennas, str) else list(() if antennas is None else antennas)
    if unknown := [name for name in wanted if name not in names]:
        listed = ", ".join(map(repr, names[:8])) + ", …" * (len(names) > 8)
        raise InputError(f"there is no antenna {unknown[0]!r}; choose from {listed}")
    return GainView(result.screens, np.array([names.index(name) for name in wanted] or range(len(names))), term)


def _draw_maps(panels: Sequence[Axes], gains: np.ndarray, names: Sequence[str]) -> None:
    """One mosaic a quantity, which is far quicker than one Axes an antenna."""
    side = gains.shape[-1]
    columns = math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    caption = side // 4
    height = side + side // 4
    width = side + 2
    for axes, (quantity, values) in zip(panels, quantities(gains), strict=True):
        mosaic = np.full((rows * height, columns * width), np.nan)
        for number, name in enumerate(names):
            top = number // columns * height + caption
            left = number % columns * width
            mosaic[top : top + side, left : left + side] = values[number]
            size = min(9, 64 / columns)
            axes.text(left + side / 2, top - 1, name, ha="center", va="bottom", size=size, parse_math=False)
        colour_bar(axes, axes.imshow(mosaic, origin="upper", interpolation="nearest", **colours(quantity, values)))
        axes.set_axis_off()
        title(axes, quantity)


def _draw_series(
    panels: Sequence[Axes], gains: np.ndarray, names: Sequence[str], along: np.ndarray, label: str
) -> None:
    """Curves for a few antennas. For more, an image with one column a sample, however unevenly they are spaced."""
    for axes, (quantity, values) in zip(panels, quantities(gains), strict=True):
        if len(names) <= _MOST_LINES:
            lines = axes.plot(along, values.T, ".-", linewidth=0.6)
            axes.set_ylabel(quantity)
        else:
            shown = axes.imshow(values, aspect="auto", interpolation="nearest", **colours(quantity, values))
            colour_bar(axes, shown, quantity)
            name_ticks(axes.yaxis, names, 20)
    panels[1].set_xlabel(label)
    if len(names) <= _MOST_LINES:
        for text in panels[0].legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
            text.set_parse_math(False)
    else:
        name_ticks(panels[1].xaxis, [f"{value:.6g}" for value in along.round(2)], 12)


def _draw_antennas(panels: Sequence[Axes], gains: np.ndarray, names: Sequence[str]) -> None:
    for axes, (quantity, values) in zip(panels, quantities(gains), strict=True):
        for place, marker, own in zip(_PLACES, "o^v<>", values.T, strict=True):
            axes.plot(own, marker, markersize=4, label=place)
        axes.set(ylabel=quantity, xlim=(-0.5, len(names) - 0.5))
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    name_ticks(panels[1].xaxis, names, 70, rotation=90)
