"""Figures of a result. They need no display and leave pyplot's state alone; save one with `savefig`."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from jaxcal.data.grid import Grid
from jaxcal.data.result import Result
from jaxcal.data.screens import Screens
from jaxcal.errors import InputError

__all__ = ["report", "screens"]

_PANEL_PIXELS = 480  # fewer than a panel has on the page, so that none is skipped
_SCREEN_PIXELS = 32
_MOST_LINES = 10
_ANGLES = {"deg": math.radians(1), "arcmin": math.radians(1 / 60), "arcsec": math.radians(1 / 3600)}
_ANGLES |= {"mas": _ANGLES["arcsec"] / 1e3, "µas": _ANGLES["arcsec"] / 1e6}
_FLUXES = {"Jy": 1.0, "mJy": 1e-3, "µJy": 1e-6}
_QUANTITIES = ("Amplitude", "Phase (deg)")


def report(result: Result) -> Figure:
    """One page: the restored image, the residual, the objective of each stage, and a few screens."""
    figure = Figure(figsize=(14, 9), dpi=100)
    grid = result.screens.grid
    ra, dec = np.degrees(grid.centre)
    figure.suptitle(f"RA {ra % 360:.5f}°, Dec {dec:+.5f}°; solver status: {result.status}", y=0.99)

    image, residual = _shrink(result.image), _shrink(result.residual)
    peak, worst = np.abs(image).max(), np.abs(residual).max()
    scaled = np.nan_to_num(np.asarray(result.residual), posinf=0, neginf=0) / (worst or 1.0)
    rms = worst * np.sqrt(np.mean(np.square(scaled)))  # a diverged residual may be too large to square
    unit, jansky = _unit(_FLUXES, peak or 1.0)
    top = peak / jansky or 1.0
    knee = np.clip(3 * rms / jansky, 1e-5 * top, 0.1 * top)  # linear below this, logarithmic above
    axes = figure.add_axes((0.055, 0.385, 0.366, 0.55))
    stretch = AsinhNorm(knee, vmin=-knee / 2, vmax=top)
    shown = _draw_sky(axes, image / jansky, grid, cmap="inferno", norm=stretch)
    decades = 10.0 ** np.arange(np.ceil(np.log10(knee / 2)), np.log10(top) + 1e-9)
    _colour_bar(shown, f"{unit}/beam", ticks=[0, *decades])
    _title(axes, f"Restored image, peak {peak / jansky:.3g} {unit}/beam")

    unit, jansky = _unit(_FLUXES, 5 * rms or 1.0)
    limit = 5 * rms / jansky or 1.0
    axes = figure.add_axes((0.56, 0.385, 0.366, 0.55))
    _colour_bar(_draw_sky(axes, residual / jansky, grid, cmap="RdBu_r", vmin=-limit, vmax=limit), f"{unit}/beam")
    _title(axes, f"Residual, rms {rms / jansky:.3g} and extreme {worst / jansky:.3g} {unit}/beam")

    _draw_objective(figure.add_axes((0.065, 0.06, 0.27, 0.225)), result.objective)
    solved = np.asarray(result.screens.solved)
    interval = int(solved.sum(axis=1).argmax())
    usable = np.flatnonzero(solved[interval]) if solved.any() else np.arange(solved.shape[1])
    chosen = usable[np.linspace(0, len(usable) - 1, min(6, len(usable))).astype(int)]
    panels = [figure.add_axes((left, 0.03, 0.24, 0.255)) for left in (0.37, 0.686)]
    _draw_directions(panels, result.screens, chosen, interval)
    return figure


def screens(
    result: Result,
    *,
    against: Literal["direction", "time", "antenna"] = "direction",
    antennas: Sequence[str] | None = None,
    interval: int = 0,
) -> Figure:
    """The amplitude and phase of the screens in the middle of the band. Unsolved screens are blank.

    Args:
        against: "direction" maps each screen over the field, north up and east to the left. "time" follows
            the gain towards the model's brightest pixel. "antenna" compares five directions.
        antennas: The names of the antennas to show; the default is all.
        interval: The solution interval, from 0, for "direction" and "antenna".
    """
    names, intervals = result.screens.antenna_names, len(result.screens.intervals)
    if against not in ("direction", "time", "antenna"):
        raise InputError(f"against is {against!r}; choose from direction, time, antenna")
    if not 0 <= interval < intervals:
        raise InputError(f"interval is {interval}; give one from 0 to {intervals - 1}")
    wanted = [antennas] if isinstance(antennas, str) else list(() if antennas is None else antennas)
    if unknown := [name for name in wanted if name not in names]:
        listed = ", ".join(map(repr, names[:8])) + ", …" * (len(names) > 8)
        raise InputError(f"there is no antenna {unknown[0]!r}; choose from {listed}")
    chosen = np.array([names.index(name) for name in wanted] or range(len(names)))

    figure = Figure(figsize=(14, 7), dpi=100)
    if against == "direction":
        panels = [figure.add_axes((left, 0.03, 0.42, 0.86)) for left in (0.015, 0.515)]
        _draw_directions(panels, result.screens, chosen, interval)
        figure.suptitle("Screens over the field of view: north up, east to the left")
        return figure
    panels = [figure.add_axes((0.08, bottom, 0.8, 0.385)) for bottom in (0.545, 0.12)]
    panels[0].sharex(panels[1])
    panels[0].tick_params(labelbottom=False)
    if against == "time":
        y, x = np.unravel_index(np.nan_to_num(result.model).argmax(), result.model.shape)
        _draw_times(panels, result.screens, chosen, int(y), int(x))
        figure.suptitle(f"Gains towards the model's brightest pixel (x = {x}, y = {y})")
    else:
        _draw_antennas(panels, result.screens, chosen, interval)
        figure.suptitle(f"Gains in interval {interval}, at the centre of the field and of each quadrant")
    return figure


def _unit(units: dict[str, float], value: float) -> tuple[str, float]:
    """The largest unit in which `value` is at least 1, or else the smallest."""
    return next(((name, size) for name, size in units.items() if value >= size), list(units.items())[-1])


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=11, y=1.0)  # a stated y spares a costly search for a free place


def _shrink(image: np.ndarray) -> np.ndarray:
    """Keep the value of largest magnitude in each block, so that no point source is lost on the page."""
    image = np.nan_to_num(np.asarray(image, dtype=float), posinf=0, neginf=0)
    block = math.ceil(max(image.shape) / _PANEL_PIXELS)
    padded = np.pad(image, [(0, -size % block) for size in image.shape])
    strongest = padded[::block, ::block]
    for y, x in np.ndindex(block, block):
        part = padded[y::block, x::block]
        strongest = np.where(np.abs(part) > np.abs(strongest), part, strongest)
    return strongest


def _draw_sky(axes: Axes, image: np.ndarray, grid: Grid, **style: Any) -> AxesImage:
    unit, radians = _unit(_ANGLES, max(grid.shape) * grid.cell / 2)
    block = math.ceil(max(grid.shape) / _PANEL_PIXELS)

    def edges(ny: int, nx: int) -> np.ndarray:
        return np.array(grid.lm([-0.5, ny - 0.5], [-0.5, nx - 0.5])) / radians

    extent = tuple(edges(*(block * size for size in image.shape)).ravel())
    shown = axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **style)
    east, north = edges(*grid.shape)
    axes.set(xlim=east, ylim=north, xlabel=f"Offset east ({unit})", ylabel=f"Offset north ({unit})")
    axes.locator_params(nbins=5)
    return shown


def _colour_bar(shown: AxesImage, label: str = "", ticks: Sequence[float] | None = None) -> None:
    box = shown.axes.get_position()
    figure = shown.axes.figure
    place = figure.add_axes((box.x1 + 0.006, box.y0, 0.01, box.height))
    bar = figure.colorbar(shown, cax=place, label=label, format="%.4g", ticks=ticks or MaxNLocator(4))
    bar.minorticks_off()


def _draw_objective(axes: Axes, stages: Sequence[np.ndarray]) -> None:
    start = 0
    for values in stages:
        axes.plot(start + np.arange(len(values)), values, marker="." if len(values) < 60 else "")
        start += len(values)
    values = np.concatenate([[], *stages])
    values = values[np.isfinite(values)]
    if len(values) and values.max() > 30 * values.min() > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_xlabel("Step")
    _title(axes, "Objective, one line a stage")


def _sample(solution: Screens, antennas: np.ndarray, intervals: slice, y: Any, x: Any) -> list[np.ndarray]:
    """Amplitude and phase in degrees, each (interval, antenna, direction), and NaN where unsolved."""
    jones = solution.jones(np.ravel(y), np.ravel(x), np.mean(solution.band), solution.intervals[intervals, 0])
    gains = jones[..., 0, 0][:, 0, antennas]
    gains = np.where(np.asarray(solution.solved)[intervals, antennas, None], gains, np.nan)
    return [np.abs(gains), np.angle(gains, deg=True)]


def _colours(quantity: str, values: np.ndarray) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    if quantity == "Amplitude":
        low, high = (finite.min(), finite.max()) if len(finite) else (1, 1)
        return {"cmap": "viridis", "vmin": low - 1e-3, "vmax": high + 1e-3}
    limit = np.abs(finite).max(initial=0.1)
    return {"cmap": "twilight_shifted" if limit > 150 else "coolwarm", "vmin": -limit, "vmax": limit}


def _draw_directions(panels: Sequence[Axes], solution: Screens, antennas: np.ndarray, interval: int) -> None:
    """One mosaic a quantity, which is far quicker than one Axes an antenna."""
    side = max(_SCREEN_PIXELS, 4 * solution.support)
    y, x = np.meshgrid(*(np.linspace(0, size - 1, side) for size in solution.grid.shape), indexing="ij")
    columns = math.ceil(math.sqrt(len(antennas)))
    rows = math.ceil(len(antennas) / columns)
    caption, height, width = side // 4, side + side // 4, side + 2
    samples = _sample(solution, antennas, slice(interval, interval + 1), y, x)
    for axes, quantity, values in zip(panels, _QUANTITIES, samples, strict=True):
        mosaic = np.full((rows * height, columns * width), np.nan)
        for number, antenna in enumerate(antennas):
            top, left = number // columns * height + caption, number % columns * width
            mosaic[top : top + side, left : left + side] = values[0, number].reshape(side, side)[::-1]
            name, size = solution.antenna_names[antenna], min(9, 64 / columns)
            axes.text(left + side / 2, top - 1, name, ha="center", va="bottom", size=size, parse_math=False)
        _colour_bar(axes.imshow(mosaic, origin="upper", interpolation="nearest", **_colours(quantity, values)))
        axes.set_axis_off()
        _title(axes, f"{quantity}, interval {interval}")


def _name_ticks(axis: Any, names: Sequence[str], most: int, **style: Any) -> None:
    step = math.ceil(len(names) / most)
    axis.set_ticks(range(0, len(names), step), names[::step], parse_math=False, size=8, **style)


def _draw_times(panels: Sequence[Axes], solution: Screens, antennas: np.ndarray, y: int, x: int) -> None:
    names = [solution.antenna_names[antenna] for antenna in antennas]
    minutes = (solution.intervals.mean(axis=1) - solution.intervals[0, 0]) / 60
    for axes, quantity, values in zip(panels, _QUANTITIES, _sample(solution, antennas, slice(None), y, x), strict=True):
        if len(names) <= _MOST_LINES:
            lines = axes.plot(minutes, values[..., 0], ".-", linewidth=0.6)
            axes.set_ylabel(quantity)
        else:
            style = _colours(quantity, values)
            _colour_bar(axes.imshow(values[..., 0].T, aspect="auto", interpolation="nearest", **style), quantity)
            _name_ticks(axes.yaxis, names, 20)
    if len(names) <= _MOST_LINES:
        panels[1].set_xlabel("Minutes from the start")
        for text in panels[0].legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
            text.set_parse_math(False)
    else:
        panels[1].set_xlabel("Solution interval")
        panels[1].xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_antennas(panels: Sequence[Axes], solution: Screens, antennas: np.ndarray, interval: int) -> None:
    places = {"Centre": (2, 2), "North-east": (3, 1), "North-west": (3, 3), "South-east": (1, 1), "South-west": (1, 3)}
    y, x = (np.array(list(places.values())) * solution.grid.shape / 4).T
    samples = _sample(solution, antennas, slice(interval, interval + 1), y, x)
    for axes, quantity, values in zip(panels, _QUANTITIES, samples, strict=True):
        for place, marker, gains in zip(places, "o^v<>", values[0].T, strict=True):
            axes.plot(gains, marker, markersize=4, label=place)
        axes.set(ylabel=quantity, xlim=(-0.5, len(antennas) - 0.5))
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    _name_ticks(panels[1].xaxis, [solution.antenna_names[antenna] for antenna in antennas], 70, rotation=90)
