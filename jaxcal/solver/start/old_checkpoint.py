"""The sky and the screens in a checkpoint of version 1, which become the start of a solve.

Its arrays are `sky`, with the flux and any change of index of the listed sources and then of every pixel; `z`, with
the screens' coefficients; `rung`, which tells in what basis; and `misfit`, with a value for each cycle.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.data.chain import Shapes
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.schedule import Schedule
from jaxcal.data.screens import Screens, fourier_basis
from jaxcal.data.sky import Sky
from jaxcal.fourier.planning.preparation import complete_sky, plan
from jaxcal.io.results.checkpoint import require_same
from jaxcal.options import Options
from jaxcal.runtime.job import Arrays, digest

_RUNGS = (1, 1), (3, 3), (5, 3), (7, 2), (11, 2)  # the support and the period, if the user gave neither
_HIGHEST_DISPERSIVE_DEGREE = 2  # of the modes that had terms in frequency, unless the user chose the screen
_COMPARED = "support", "period", "eta", "tolerance", "noise", "size", "scale"  # the others do not change its meaning


def migrated(arrays: Arrays, source: VisibilitySource, known: Sky, options: Options) -> tuple[Sky, Screens]:
    """It is refused if it is of other data, another model or other screens."""
    stored = json.loads(str(arrays["identity"]))
    layout = source.layout
    known = complete_sky(source, known, options, np.inf)
    assert known.grid is not None
    planner = plan(source, known, options)
    identity = {name: getattr(options, name) for name in _COMPARED} | {
        "data": digest((planner.survey.checksum, layout.time, layout.frequency, layout.antenna1, layout.antenna2)),
        "model": digest((known, tuple(vars(known.grid).values()), known.frequency)),
    }
    require_same("the checkpoint", {name: stored.get(name) for name in identity}, identity)

    schedule = Schedule.plan(layout, stored["solint"])
    solved = np.logical_or.reduceat(planner.survey.active, schedule.intervals[:-1])
    own, period = _coefficients(arrays["z"], int(arrays["rung"]), stored)
    coefficients = np.zeros((*solved.shape, *own.shape[2:]), complex)
    coefficients[:, :, 0, own.shape[-1] // 2, own.shape[-1] // 2] = 1
    coefficients[:, planner.antennas] = own
    band = float(layout.frequency[0]), float(layout.frequency[-1])
    screens = Screens(coefficients, schedule.spans(layout), solved, layout.antenna_names, known.grid, period, band)
    return _sky(arrays["sky"], known), screens


def _coefficients(z: np.ndarray, rung: int, stored: dict[str, Any]) -> tuple[np.ndarray, int]:
    """`Screens.coefficients` and their period. The modes of `z` run over the shapes, and then over frequency."""
    support, period = _RUNGS[rung]
    if rung and stored["support"]:
        support = stored["support"]
        period = 3 if stored["support"] <= 5 else 2
    period = stored["period"] or period
    shapes = Shapes.fourier(support, period)
    degree = shapes.nodes[:, :2].sum(axis=1)
    is_complete = stored["support"] or period == 1
    first = np.flatnonzero((degree < support) | bool(is_complete))
    later = first if is_complete else first[degree[first] <= _HIGHEST_DISPERSIVE_DEGREE]
    parts = np.split(z, range(len(first), z.shape[-1], len(later)), axis=-1)
    position = Shapes.table(support + 2).nodes[:, :2]
    to_fourier = shapes.at(position) @ np.linalg.pinv(fourier_basis(support, period, position))
    terms = [part @ to_fourier[later if term else first] for term, part in enumerate(parts)]
    return np.stack(terms, axis=2).reshape(*z.shape[:2], -1, support, support), period


def _sky(values: np.ndarray, known: Sky) -> Sky:
    """The listed sources keep the spectra that were known."""
    sources = known.sources
    index = known.spectral_index
    shape = np.asarray(known.image).shape
    listed, pixels = np.split(values, [len(sources or ())], axis=1)
    if sources:
        before = sources.flux_at(np.array([known.frequency]))[0]
        factor = listed[0] / np.where(before == 0, 1, before)
        spectrum = sources.spectrum * np.where(sources.logarithmic, 1, factor)[:, None]
        sources = replace(sources, flux=sources.flux * factor, spectrum=spectrum)
    if len(pixels) > 1:
        index = pixels[1].reshape(shape) + (0 if index is None else index)
    return replace(known, image=pixels[0].reshape(shape), spectral_index=index, sources=sources)
