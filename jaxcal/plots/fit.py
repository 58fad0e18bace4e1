"""The report's row on the fit: the residual by cycle, and χ² by antenna, time, field, channel and baseline length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.result import Result
from jaxcal.plots.page import Frame, add_axes, rule, title, unit_for
from jaxcal.verdict.limits import MOST_CHI2

FIT_HEIGHT = 250  # pixels
_GAP = 52
_MOST_LABELS = 3
_LENGTHS = {"Millions of wavelengths": 1e6, "Thousands of wavelengths": 1e3, "Wavelengths": 1.0}


class Curve(NamedTuple):
    """One panel. `values` are 1 at the thermal noise, and `names` label the points that stand out."""

    heading: str
    label: str
    along: np.ndarray
    values: np.ndarray
    style: str = "."
    names: Sequence[str] = ()
    logarithmic: bool = False


def fit_curves(result: Result) -> list[Curve]:
    """Those that the solver measured."""
    figures = result.diagnostics or Diagnostics()
    curves = []
    if (chi2 := figures.chi2_by_cycle) is not None:
        curves.append(Curve("Residual rms / thermal", "Cycle", 1 + np.arange(len(chi2)), np.sqrt(chi2), ".-"))
    if (chi2 := figures.chi2_by_antenna) is not None:
        names = result.screens.antenna_names
        curves.append(Curve("χ² by antenna", "Antenna", np.arange(len(chi2)), chi2, names=names))
    if (chi2 := figures.chi2_by_time) is not None and (time := figures.time) is not None:
        curves.append(Curve("χ² by time", "Minutes from the start", (time - time[:1]) / 60, chi2))
    if (chi2 := figures.chi2_by_time) is not None and (mosaic := result.screens.mosaic):
        pointings = mosaic.pointings
        numbers = np.arange(len(pointings))
        curves.append(Curve("χ² by field", "Pointing", numbers, pointings.means(chi2), names=pointings.names))
    if (chi2 := figures.chi2_by_channel) is not None and (frequency := figures.frequency) is not None:
        curves.append(Curve("χ² by channel", "Frequency (MHz)", frequency / 1e6, chi2))
    if (chi2 := figures.chi2_by_length) is not None and (length := figures.length) is not None:
        unit, size = unit_for(_LENGTHS, length.max(initial=0) / 10)
        curves.append(Curve("χ² by baseline length", unit, length / size, chi2, ".-", logarithmic=True))
    return [curve for curve in curves if np.isfinite(curve.values).any()]


def draw_fit(figure: Figure, curves: Sequence[Curve], row: Frame) -> None:
    """Each curve against a dashed line at the thermal noise."""
    step = (row.width + _GAP) / max(len(curves), 3)
    for number, curve in enumerate(curves):
        axes = add_axes(figure, Frame(row.left + number * step, row.top + 26, step - _GAP, row.height - 86))
        values = np.where(np.isfinite(curve.values), np.clip(curve.values, 0, 1e30), np.nan)
        _set_scales(axes, curve, np.nanmax(values))
        axes.plot(curve.along, values, curve.style, markersize=5, linewidth=1, scaley=False)
        axes.plot([0, 1], [1, 1], "k--", linewidth=1, transform=axes.get_yaxis_transform(), scaley=False)
        outstanding = values > MOST_CHI2 * max(np.nanmedian(values), 1)
        for worst in np.argsort(-np.nan_to_num(values))[: min(outstanding.sum(), _MOST_LABELS) * bool(curve.names)]:
            name = f" {curve.names[worst]}"
            axes.text(curve.along[worst], values[worst], name, size=8, va="center", color="firebrick", parse_math=False)
        rule(axes, curve.label, whole=curve.along.dtype.kind == "i")
        title(axes, curve.heading)


def _set_scales(axes: Axes, curve: Curve, highest: float) -> None:
    if highest > 10:
        axes.set_yscale("log")
        axes.set_ylim(0.5, 2 * highest)
    else:
        axes.set_ylim(0, max(2, 1.15 * highest))
    if curve.logarithmic and curve.along.min() > 0 and curve.along.max() > 10 * curve.along.min():
        axes.set_xscale("log")
