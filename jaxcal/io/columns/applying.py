"""Apply a result to a Measurement Set: the one that was solved, or another of the same antennas."""

import logging
from os import PathLike
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxcal import verdict
from jaxcal.data.observation import Layout, Observation
from jaxcal.data.result import Result
from jaxcal.data.screens import Screens
from jaxcal.errors import InputError
from jaxcal.fourier.operators.planning import DEFAULT_ACCURACY
from jaxcal.imaging.checks import check_directions
from jaxcal.io.columns import ms_columns
from jaxcal.prediction.coherency import antenna_places
from jaxcal.prediction.rotation import feed_rotation, turns
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.runtime.resources import release_memory

log = logging.getLogger(__name__)
_FEEDS = {"XX": "linear", "RR": "circular"}
_MOST_BEYOND = 0.25  # of the times or channels; fewer are the edges that are usually left out of a solve


def write_columns(
    path: str | PathLike[str],
    result: Result,
    *,
    model: str | None = None,
    residual: str | None = None,
    corrected: str | None = None,
    overwrite: bool = False,
    weights: bool = False,
    **selection: Any,
) -> None:
    """Write into a Measurement Set, under the names given: the prediction, data − prediction, and data / gains.

    Every row of the selected fields is written, flagged ones too. With `weights`, the weights and flags are made to
    describe the corrected data, and the originals are kept. A field other than the solved one can only be corrected.
    """
    if reason := verdict.why_unusable(result):
        raise InputError(f"{reason}, so no column is written from it; read its warnings, and solve again")
    release_memory()  # a solve and its report leave freed images, which would add to the peak here
    screens = result.screens
    layouts = []
    accuracy = result.settings.get("accuracy") or DEFAULT_ACCURACY
    mixing = screens.form == "full" or turns(screens)  # the model then stands in for flagged correlations

    def predicted(block: Observation) -> tuple[np.ndarray, np.ndarray]:
        layouts.append(block.layout)
        _check_feeds(block.layout, screens)
        jones = _central_jones(block.layout, screens)
        try:
            check_directions(block.layout, screens.grid, result.sky)
            if block.layout.is_mosaic and screens.mosaic is None:
                raise InputError("the result is the apparent sky of one pointing; choose that one with --field")
        except InputError as error:
            if model or residual:
                raise InputError(f"{error}. To carry the gains to another field, give only --write-corrected") from None
            return np.zeros((2, 2)), jones
        needed = model or residual or mixing
        return predict_coherencies(block, result.sky, screens, accuracy) if needed else np.zeros((2, 2)), jones

    ms_columns.write_columns(
        path, predicted, model=model, residual=residual, corrected=corrected, overwrite=overwrite, weights=weights,
        solved=[] if screens.mosaic is None else screens.mosaic.pointings.directions.tolist(), **selection,
    )  # fmt: skip
    if layouts:
        time = np.unique(np.concatenate([layout.time for layout in layouts]))
        _warn_beyond(path, "times", time, screens.intervals[[0, -1], [0, 1]], 60, "minutes")
        _warn_beyond(path, "channels", layouts[0].frequency, screens.band, 1e6, "MHz")


def _central_jones(layout: Layout, screens: Screens) -> Complex[np.ndarray, "time channel antenna 2 2"]:
    """At the middle of the solved image, or of each of a mosaic's pointings on it, with the feeds' rotation.

    It is NaN where unsolved.
    """
    grid = screens.grid
    aims = layout.aims
    antennas = antenna_places(layout, screens)
    jones = np.zeros((len(layout.time), len(layout.frequency), len(antennas), 2, 2), complex)
    for pointing in np.unique(aims.index):
        pixel = np.array(grid.pixel(*aims.direction(pointing)))
        times = aims.index == pointing
        if screens.mosaic is None or not ((pixel >= 0) & (pixel < grid.shape)).all():
            pixel = np.array(grid.shape) // 2
        jones[times] = screens.jones(pixel[0], pixel[1], layout.frequency, layout.time[times])[:, :, antennas, 0]
    if turns(screens):
        jones = jones @ feed_rotation(layout, screens)[:, None]
    solved = screens.solved[screens.interval_of(layout.time)][:, antennas] & (antennas >= 0)
    return np.where(solved[:, None, :, None, None], jones, np.nan)


def _check_feeds(layout: Layout, screens: Screens) -> None:
    chain = screens.exact
    feeds = _FEEDS.get(layout.products[0])
    if chain and feeds not in (None, chain.feeds) and screens.form != "scalar":
        raise InputError(f"the gains are of {chain.feeds} feeds, and these data have {feeds} ones; solve these data")


def _warn_beyond(path: str | PathLike[str], axis: str, values: np.ndarray, ends: Any, size: float, unit: str) -> None:
    """A value within one usual step of the solved range counts as inside it."""
    distance = np.maximum(ends[0] - values, values - ends[1])
    beyond = distance > (1.01 * np.median(np.diff(values)) if len(values) > 1 else 1e-3 * size)
    if beyond.mean() > _MOST_BEYOND:
        log.warning(
            "%d of the %d %s of %s lie beyond those that were solved, by up to %.4g %s. They take the gains of the "
            "nearest, which may be far off; solve them too, or flag them.",
            beyond.sum(), len(values), axis, path, distance.max() / size, unit,
        )  # fmt: skip
