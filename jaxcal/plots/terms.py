"""The report's rows on the gains: each term's amplitude and phase, along the axis on which that term varies."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxcal.data.result import Result
from jaxcal.data.screens import Screens
from jaxcal.plots.page import Frame, colour_key, paste, write
from jaxcal.plots.sampling import Elements, GainView, brightest_pixel, colours, quantities

_ROW = 390  # pixels: the height of a row of tiles
_PICTURE = 116  # pixels: the height of one picture in a tile
_GAP = 24  # pixels between tiles
_MOST_COLUMNS = 6
_MOST_MAPS = 8  # in one picture
_MAP_PIXELS = 17  # on a map's side
_MOST_NAMES = 10


class Tile(NamedTuple):
    """Complex pictures that share a colour scale, each with its caption. Their rows are antennas, unless `maps`."""

    heading: str
    axis: str
    pictures: list[tuple[str, np.ndarray]]
    maps: bool = False


def term_tiles(result: Result) -> list[Tile]:
    """One or two for each term, with the maps last."""
    return sorted((tile for name in result.screens.terms for tile in _tiles(result, name)), key=lambda tile: tile.maps)


def terms_height(tiles: Sequence[Tile]) -> int:
    """The pixels that `draw_terms` needs."""
    return _ROW * math.ceil(len(tiles) / _MOST_COLUMNS)


def draw_terms(figure: Figure, tiles: Sequence[Tile], antennas: Sequence[str], area: Frame) -> None:
    """Amplitudes above phases, with antennas' names at the left."""
    columns = max(math.ceil(len(tiles) / max(math.ceil(len(tiles) / _MOST_COLUMNS), 1)), 3)
    step = (area.width + _GAP) / columns
    for number, tile in enumerate(tiles):
        row, column = divmod(number, columns)
        left = area.left + column * step
        top = area.top + row * _ROW
        width = step - _GAP
        write(figure, left + width / 2, top, tile.heading, ha="center", weight="bold")
        write(figure, left + width / 2, top + 20, tile.axis, 9, ha="center")
        captions, gains = zip(*tile.pictures, strict=True)
        for down, (quantity, values) in zip((56, 220), quantities(np.array(gains)), strict=True):
            box = Frame(left, top + down, width, _PICTURE)
            style = colours(quantity, values)
            low, high = style["vmin"], style["vmax"]
            for place, caption, own in zip(_places(box, tile), captions, values, strict=False):
                paste(figure, place, (own - low) / (high - low), style["cmap"])
                if caption and quantity == "Amplitude":
                    write(figure, place.left + place.width / 2, place.top - 11, caption, 7, ha="center")
            marks = [(0, f"{low:.4g}"), (1, f"{high:.4g}")]
            colour_key(figure, Frame(left, box.top + _PICTURE + 5, width, 6), style["cmap"], marks)
            write(figure, left + width / 2, box.top + _PICTURE + 14, quantity, 8, ha="center")
            if column == 0 and not tile.maps:
                for antenna in range(0, len(antennas), math.ceil(len(antennas) / _MOST_NAMES)):
                    middle = box.top + (antenna + 0.5) / len(antennas) * _PICTURE
                    write(figure, left - 4, middle, antennas[antenna], 7, ha="right", va="center")


def _places(box: Frame, tile: Tile) -> Iterator[Frame]:
    count = len(tile.pictures)
    rows = 2 if tile.maps and box.width / count < box.height / 2 else 1
    columns = math.ceil(count / rows)
    across, down = (box.width + 4) / columns, (box.height + 13) / rows
    width, height = (min(across - 4, down - 13),) * 2 if tile.maps else (across - 4, box.height)
    for row, column in np.ndindex(rows, columns):
        yield Frame(box.left + column * across + (across - 4 - width) / 2, box.top + row * down, width, height)


def _tiles(result: Result, name: str) -> Iterator[Tile]:
    screens = result.screens
    solved = np.asarray(result.screens.solved)
    view = GainView(screens, np.arange(solved.shape[1]), name)
    interval = int(solved.sum(axis=1).argmax())
    in_time, in_frequency, in_direction, strongest = _dependence(screens, name)
    y, x = brightest_pixel(result) if strongest is None else strongest
    if in_time and in_frequency and not in_direction:
        in_frequency = _variation(view.in_frequency(interval, y, x)) > _variation(view.in_time(y, x))
    if in_frequency and not in_direction:
        low, high = view.frequency[[0, -1]] / 1e6
        axis = f"{low:.6g} to {high:.6g} MHz" + f", interval {interval}" * in_time
        yield Tile(name, axis, list(view.in_frequency(interval, y, x).items()))
    elif not in_direction or len(screens.terms) == 1:
        axis = f"0 to {np.ptp(screens.intervals) / 60:.4g} minutes" if in_time else "constant"
        axis += ", where it is strongest" if strongest else ", at the brightest pixel" * in_direction
        yield Tile(name, axis, list(view.in_time(y, x).items()))
    if in_direction:
        usable = np.flatnonzero(solved[interval]) if solved.any() else view.antennas
        maps = view.maps(interval, _MAP_PIXELS)
        chosen = usable[np.linspace(0, len(usable) - 1, min(_MOST_MAPS // len(maps), len(usable))).astype(int)]
        pictures = [
            (f"{screens.antenna_names[k]} {element}".strip(), maps[element][k]) for element in maps for k in chosen
        ]
        yield Tile(name, f"over the field, interval {interval}", pictures, maps=True)


def _variation(elements: Elements) -> float:
    """The mean square of the gains' departures from each antenna's mean."""
    gains = np.ma.masked_invalid(np.concatenate(list(elements.values())))
    with np.errstate(all="ignore"):  # a diverged solve is drawn too
        return float(np.ma.filled(gains.var(axis=1), 0).mean())


def _dependence(screens: Screens, name: str) -> tuple[bool, bool, bool, tuple[float, float] | None]:
    """Whether a term varies with time, frequency and direction; and for sources' own gains, the strongest's pixel."""
    parts = [term for term in screens.chain.terms if term.name == name] if screens.chain else []
    if not parts:
        return len(screens.intervals) > 1, False, screens.support > 1, None
    in_time = any(len(term.coefficients) > 1 for term in parts)
    if all(term.shapes.is_peeled and len(term.shapes) for term in parts):
        shape = np.array(screens.grid.shape)
        nodes = np.concatenate([term.shapes.nodes for term in parts])
        strength = np.concatenate([np.abs(term.coefficients).mean(axis=(0, 1, 2)) for term in parts])
        return in_time, False, False, tuple(nodes[strength.argmax(), :2] * shape + shape // 2)
    in_frequency = any(term.profiles is None or (term.profiles != term.profiles[0]).any() for term in parts)
    in_direction = any(term.shapes.kind != "polynomial" or term.shapes.nodes.any() for term in parts)
    return in_time, in_frequency, in_direction, None
