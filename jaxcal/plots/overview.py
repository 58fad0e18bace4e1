"""The report: one page by which to judge a solve."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxcal import verdict
from jaxcal.data.result import Result
from jaxcal.plots.fit import FIT_HEIGHT, draw_fit, fit_curves
from jaxcal.plots.images import draw_images, images_height
from jaxcal.plots.page import Frame, new_page, write
from jaxcal.plots.terms import draw_terms, term_tiles, terms_height

_WIDTH = 1500  # pixels
_LEFT, _RIGHT = 76, 24  # pixels of margin
_LINE = 22  # pixels for a line of text
_LETTERS = 160  # in a line
_COLOURS = {"good": "darkgreen", "doubtful": "firebrick", "unchecked": "dimgrey"}


def report(result: Result) -> Figure:
    """One page: the verdict, the images before and after, the residual, the fit against the noise, and the gains.

    What the solver did not measure is left out.
    """
    ra, dec = np.degrees(result.screens.grid.centre)
    facts = [*verdict.facts(result), f"Field: RA {ra % 360:.5f}°, Dec {dec:+.5f}°; solver status: {result.status}"]
    lines = [
        (line, _COLOURS["doubtful"])
        for warning in verdict.warnings_of(result)
        for line in textwrap.wrap(warning, _LETTERS, initial_indent="• ", subsequent_indent="   ")
    ]
    lines += [(line, "black") for fact in facts for line in textwrap.wrap(fact, _LETTERS)]

    curves = fit_curves(result)
    tiles = term_tiles(result)
    width = _WIDTH - _LEFT - _RIGHT
    heights = [62 + _LINE * len(lines), images_height(result, width), FIT_HEIGHT * bool(curves), terms_height(tiles)]
    tops = np.cumsum([0, *heights])
    _, images, fit, gains = (Frame(_LEFT, top, width, height) for top, height in zip(tops, heights, strict=False))

    figure = new_page(_WIDTH, tops[-1])
    write(figure, _LEFT, 16, verdict.headline(result), 17, weight="bold", color=_COLOURS[verdict.grade(result)])
    for number, (line, colour) in enumerate(lines):
        write(figure, _LEFT, 68 + _LINE * number, line, color=colour, va="baseline")
    draw_images(figure, result, images)
    draw_fit(figure, curves, fit)
    draw_terms(figure, tiles, result.screens.antenna_names, gains)
    return figure


def write_report(path: Path, result: Result) -> None:
    """`report` as a PNG file. Hinting the letters and compressing hard would each take longer than the images do."""
    with rc_context({"text.hinting": "no_hinting"}):
        FigureCanvasAgg(report(result)).print_png(path, pil_kwargs={"compress_level": 1})
