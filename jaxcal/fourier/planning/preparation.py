"""From what the user gave to a `Problem`: check it, survey the data, and plan the work."""

import math
import os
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
from jaxcal.fourier.planning.ladder import MOST_PIXELS, ladder
from jaxcal.fourier.planning.problem import Problem
from jaxcal.imaging.checks import check_sky, choose_grid
from jaxcal.imaging.restoring import drawn
from jaxcal.options import Options
from jaxcal.priors import L1, Prior
from jaxcal.runtime.cluster import Cluster, Spill, own_share, sum_over_processes
from jaxcal.runtime.resources import check_image, default_memory

_WIDE_BAND = 1.1  # the ratio of the highest to the lowest frequency from which spectral indices are fitted


def prepare(source: VisibilitySource, known: Sky | None, options: Options, spill: Spill) -> tuple[Problem, float]:
    """The problem, and the memory in bytes that this process is expected to use."""
    layout, memory = source.layout, options.memory or default_memory()
    if layout.is_mosaic:
        raise InputError("only the default method solves a mosaic; use that, or choose one pointing with --field")
    if not isinstance(options.prior, str | Prior):
        raise InputError(f"the prior {options.prior!r} lacks value, start or prox; wrap functions in priors.Custom")
    known = complete_sky(source, known or Sky(), options, memory)
    assert known.grid is not None and known.image is not None
    wide = layout.frequency[-1] / layout.frequency[0] >= _WIDE_BAND and options.method == "fast"
    spectral = (wide if options.spectral_index is None else options.spectral_index) and len(layout.frequency) > 1
    options = replace(options, spectral_index=bool(spectral), accuracy=options.accuracy or DEFAULT_ACCURACY)
    planner = plan(source, known, options)

    longest = int(np.diff([*scan_starts(layout), len(layout.time)]).max())
    options = replace(options, solint=min(options.solint or _default_solint(planner, options), longest))
    assert options.solint is not None
    pixels = int(np.count_nonzero(known.image))
    sparse = (
        options.method == "fast" and (options.prior == "l1" or isinstance(options.prior, L1)) and pixels <= MOST_PIXELS
    )
    pixels = 512 if sparse else known.grid.size
    rungs = ladder(layout, options, len(planner.antennas))
    modes = rungs[min(2 if sparse else 1, len(rungs) - 1)]
    recipe = planner.for_pixels(pixels, modes.support, modes.period)
    footprint = Footprint.of(planner, recipe, pixels, len(modes.shapes), len(modes), options.solint)

    devices = jax.devices() if options.method == "fast" else jax.local_devices()[:1]
    own = len(devices) // jax.process_count()
    window, batch = footprint.batching(layout, options.solint, memory, own)
    schedule = Schedule.plan(layout, options.solint, window, batch if options.method == "fast" else 2**62, len(devices))
    batches = len(schedule.batches) - 1
    workers = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1, batches, 8)
    if len(devices) > 1 or devices[0].platform != "cpu":
        workers = 1
    while workers > 1 and footprint.in_flight(schedule.length, workers) > memory:
        workers -= 1
    in_flight = footprint.in_flight(schedule.length, own * workers)
    kept = min(footprint.kept(schedule.length * batches / jax.process_count()), max(memory - in_flight, 0))
    cluster = Cluster(devices, batches, max(footprint.spare(schedule.length, own * workers, memory), 0), spill, workers)
    store = BatchStore(source, planner, schedule, cluster)
    return Problem(source, known, options, planner, schedule, cluster, memory, store), in_flight + kept


def plan(source: VisibilitySource, sky: Sky, options: Options) -> Planner:
    """Survey the data, each process its share of the times."""
    layout, grid, accuracy = source.layout, sky.grid, options.accuracy or DEFAULT_ACCURACY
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
    image, index = (np.nan_to_num(image), None if known.spectral_index is None else np.nan_to_num(known.spectral_index))
    low, high = layout.frequency[[0, -1]]
    frequency = known.frequency if known.frequency and low <= known.frequency <= high else (low + high) / 2
    if index is not None and known.frequency:
        image = image * (frequency / known.frequency) ** index
    return Sky(image, grid, index, float(frequency), known.sources or None)


def _default_solint(planner: Planner, options: Options) -> int:
    """The pixel solver smooths in time instead. The others average until noise moves a screen by about 10%."""
    if options.method == "fast":
        return 1
    found = planner.survey
    signal = found.typical_amplitude**2 * found.weight.sum() / found.active.sum()
    modes = 1 if options.method == "stefcal" else (options.support or 3) ** 2
    return max(math.ceil(100 * modes * found.noise_variance / (2 * signal)), 1)
