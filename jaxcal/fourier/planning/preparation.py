"""From what the user gave to a `Problem`: check it, survey the data, and plan the work."""

import math
from dataclasses import replace

import jax
import numpy as np

from jaxcal.data.observation import VisibilitySource
from jaxcal.data.schedule import Schedule, scan_starts
from jaxcal.data.sky import Sky, is_drawing
from jaxcal.data.statistics import Survey, blocks, rephase, survey
from jaxcal.errors import InputError
from jaxcal.fourier.operators.planning import DEFAULT_ACCURACY, Planner, Spectrum
from jaxcal.fourier.planning.batches import BatchStore, cross_correlations
from jaxcal.fourier.planning.footprint import Footprint
from jaxcal.fourier.planning.problem import Problem
from jaxcal.imaging.checks import check_sky, choose_grid
from jaxcal.imaging.restoring import drawn
from jaxcal.options import Options
from jaxcal.priors import Prior
from jaxcal.runtime.cluster import Cluster, Spill, own_share, sum_over_processes
from jaxcal.runtime.resources import check_image, default_memory

SUPPORT = 3  # of the paper's screens, unless the user gives another
PERIOD = 2


def prepare(source: VisibilitySource, known: Sky | None, options: Options, spill: Spill) -> tuple[Problem, float]:
    """The problem, and the memory in bytes that this process is expected to use."""
    layout = source.layout
    memory = options.memory or default_memory()
    known = complete_sky(source, known or Sky(), options, memory)
    options = replace(options, spectral_index=False, accuracy=options.accuracy or DEFAULT_ACCURACY)
    planner = plan(source, known, options)

    longest = int(np.diff([*scan_starts(layout), len(layout.time)]).max())
    solint = min(options.solint or _default_solint(planner, options), longest)
    support = options.support or SUPPORT
    recipe = planner.for_pixels(planner.grid.size, support, options.period or PERIOD)
    footprint = Footprint.of(planner, recipe, planner.grid.size, support**2, solint)
    footprint.require_room(memory)
    schedule = Schedule.plan(layout, solint)
    in_flight = footprint.in_flight(schedule.length)
    kept = min(footprint.kept(schedule.length), max(memory - in_flight, 0))
    cluster = Cluster(jax.local_devices()[:1], 1, max(footprint.spare(schedule.length, memory), 0), spill)
    store = BatchStore(source, planner, schedule, cluster)
    return Problem(source, known, replace(options, solint=solint), planner, schedule, cluster, store), in_flight + kept


def plan(source: VisibilitySource, sky: Sky, options: Options) -> Planner:
    """Survey the data, each process its share of the times."""
    layout = source.layout
    grid = sky.grid
    accuracy = options.accuracy or DEFAULT_ACCURACY
    assert grid is not None
    start, stop = own_share(len(layout.time))
    parts = [survey(cross_correlations(rephase(block, grid)[0]), grid) for block in blocks(source, start, stop)]
    if jax.process_count() > 1:
        empty = survey(source.read(0, 1), grid) if not parts else None
        own = Survey.join(parts or [empty]).__dict__  # type: ignore[list-item]
        pad = (start, len(layout.time) - stop)
        parts = [
            Survey(
                *(sum_over_processes(np.pad(v[: stop - start], [pad] + [(0, 0)] * (v.ndim - 1))) for v in own.values())
            )
        ]
    found = Survey.join(parts)
    if not found.samples.any():
        raise InputError("no cross-correlation is unflagged; check the flags, the weights and the selection")
    if not found.amplitude.any():
        raise InputError("the unflagged visibilities are zero; check the data column")
    spectrum = (
        Spectrum.smooth(layout.frequency, accuracy)
        if options.spectral_index or sky.has_spectra
        else Spectrum.flat(layout.frequency)
    )
    dtype = np.dtype(np.float64 if options.precision == "double" else np.float32)
    return Planner(grid, found, np.flatnonzero(found.active.any(axis=0)), spectrum, accuracy, dtype)


def complete_sky(source: VisibilitySource, known: Sky, options: Options, memory: float) -> Sky:
    """The known sky with a grid, an image and a reference frequency within the band."""
    layout = source.layout
    if layout.is_mosaic:
        raise InputError("only the default method solves a mosaic; use that, or choose one pointing with --field")
    if not isinstance(options.prior, str | Prior):
        raise InputError(f"the prior {options.prior!r} lacks value, start or prox; wrap functions in priors.Custom")
    grid = choose_grid(source, known, options)
    if known.grid not in (None, grid):
        raise InputError("size and scale differ from the model image's, which sets this method's grid; leave them out")
    check_image(grid, options.prior == "sara", memory)
    check_sky(layout, grid, known)
    if (known.components or known.diffuse) and is_drawing(known):  # they may have been edited since they were drawn
        known = drawn(
            replace(known, grid=grid, frequency=known.frequency or layout.frequency.mean()), known.has_spectra
        )
    image = np.zeros(grid.shape) if known.image is None else np.asarray(known.image, float)
    image = np.nan_to_num(image)
    index = None if known.spectral_index is None else np.nan_to_num(known.spectral_index)
    low, high = layout.frequency[[0, -1]]
    frequency = known.frequency if known.frequency and low <= known.frequency <= high else (low + high) / 2
    if index is not None and known.frequency:
        image = image * (frequency / known.frequency) ** index
    return Sky(image, grid, index, float(frequency), known.sources or None)


def _default_solint(planner: Planner, options: Options) -> int:
    """Long enough that noise moves a screen by about 10%."""
    found = planner.survey
    signal = found.typical_amplitude**2 * found.weight.sum() / found.active.sum()
    modes = 1 if options.method == "stefcal" else (options.support or SUPPORT) ** 2
    return max(math.ceil(100 * modes * found.noise_variance / (2 * signal)), 1)
