"""From what the user gave to the default solver's forward model: check it, inspect the data, and plan the work."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcal.beams import PrimaryBeam, beam_terms
from jaxcal.beams.sensitivity import Sensitivity, mosaic_of
from jaxcal.data.dishes import half_power_width
from jaxcal.data.grid import Grid
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.parallactic import feed_orientations, warn_of_unknown_orientations
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.model.equation import Equation
from jaxcal.model.gains import TERMS
from jaxcal.model.gains.modes import Modes
from jaxcal.model.gains.term import Instrument
from jaxcal.models import ScreenModel
from jaxcal.options import Options
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.runtime.job import Job
from jaxcal.runtime.resources import check_image, default_memory
from jaxcal.solver.data.dataset import Axes, Dataset, load
from jaxcal.solver.data.inspection import Inspection, inspect
from jaxcal.solver.data.memory import MemoryPlan
from jaxcal.solver.fourier_setup import FourierPlan
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS

_UNRECORDED_DEGREE = 5  # of the screens in a checkpoint that does not give one
_UNRECORDED_TERMS = 3  # in frequency likewise, at most


def term_names(text: str | None, option: str) -> frozenset[str]:
    """The names in a list such as "delay,bandpass"."""
    names = frozenset(name.strip() for name in (text or "").split(",")) - {""}
    for name in sorted(names - TERMS.keys()):
        raise InputError(f"{option} names no term {name!r}; choose from {', '.join(TERMS)}")
    return names


def usual_degree(width: float, frequency: float) -> int:
    """The screens' highest degree: one for each patch of the ionosphere across an image `width` radians wide.

    A patch is the distance s over which phases differ by `patch_phase`. At a frequency ν in Hz, they differ by
    (s / diffractive scale)^(5/6) · 150 MHz / ν.
    """
    patch = SETTINGS.diffractive_scale * (SETTINGS.patch_phase * frequency / 150e6) ** (6 / 5)
    return int(np.clip(np.ceil(width * SETTINGS.layer_height / patch), SETTINGS.least_degree, SETTINGS.most_degree))


def _degree(options: Options, resumed: dict[str, Any] | None, usual: int) -> int:
    """A resumed solve keeps its own, since its state has a place for each mode."""
    if options.support is not None:
        return min(options.support - 1, SETTINGS.most_degree)
    return usual if resumed is None else resumed.get("screen degree", _UNRECORDED_DEGREE)


def usual_frequency_terms(band: float, width: float, beam: float) -> int:
    """Of a gain's polynomial, for a ratio `band` of frequencies, and the widths of the image and of the primary beam.

    A null of the primary beam moves with frequency, so a source near one has a gain that bends more sharply.
    """
    if band < SETTINGS.wide_band:
        return 2
    return 4 if 0 < SETTINGS.between_nulls * beam < width else 3


def _frequency_terms(options: Options, resumed: dict[str, Any] | None, usual: int) -> int:
    """A resumed solve keeps its own too."""
    unrecorded = min(usual, _UNRECORDED_TERMS)
    return options.frequency_terms or (usual if resumed is None else resumed.get("terms in frequency", unrecorded))


def set_up(
    source: VisibilitySource, grid: Grid, known: Sky, options: Options, beam: PrimaryBeam | None,
    screen: ScreenModel | None, job: Job,
) -> tuple[Forward, MemoryPlan]:  # fmt: skip
    layout = source.layout
    forced = term_names(options.terms, "terms")
    barred = term_names(options.without, "without")
    if forced & barred:
        raise InputError(f"{min(forced & barred)} is both in terms and in without; leave it out of one")
    if options.stokes == "IQUV" and len(layout.products) < 4:
        raise InputError(f"the data hold only {' '.join(layout.products)}; Q, U and V need all four correlations")
    limit = options.memory or default_memory()
    check_image(grid, False, limit)
    found = inspect(source, grid)
    if not found.samples.any():
        if found.dropped[1]:
            raise InputError("the unflagged visibilities are zero; check the data column")
        raise InputError("no cross-correlation is unflagged; check the flags, the weights and the selection")
    two = len(layout.products) > 1 and "feeds" not in barred and (found.hands_differ or "feeds" in forced)
    feeds = 4 if options.stokes == "IQUV" else 2 if two else 1
    equation = Equation(feeds, feeds == 4 and layout.products[0] == "RR", _closes(found, grid, options))  # type: ignore[arg-type]
    axes = Axes.plan(layout, found, options.solint or 1, options.solint_seconds)

    used = layout.frequency[found.by_channel > 0]
    low, high = used[[0, -1]]
    frequency = float(known.frequency if known.frequency and low <= known.frequency <= high else (low + high) / 2)
    spectral = high / low >= SETTINGS.wide_band if options.spectral_index is None else options.spectral_index
    width = max(grid.shape) * grid.cell
    resumed = job.checkpoints.identity() if job.checkpoints else None
    degree = _degree(options, resumed, usual_degree(width, low))
    if options.support is None and width < SETTINGS.isoplanatic * half_power_width(layout, low):
        degree *= bool(forced & {"screen", "sources"})
    usual_terms = usual_frequency_terms(high / low, width, half_power_width(layout, high))
    profiles = _frequency_terms(options, resumed, usual_terms)
    instrument = Instrument(np.log(layout.frequency / frequency), feeds, degree, profiles)
    barred |= {"screen", "sources"} - forced if screen is not None else set()
    terms = {name: term for name, term in TERMS.items() if name not in barred}
    if "gain" not in terms:
        raise InputError("without names gain, which every solve needs; leave it out")

    turning = feeds == 4 and options.feed_rotation is not False
    if turning:
        warn_of_unknown_orientations(layout)
    orientation = feed_orientations(layout, turning)
    dtype = np.dtype(np.float64 if options.precision == "double" else np.float32)
    fixed = () if beam is None or layout.is_mosaic else beam_terms(beam, layout, grid, axes.spans.mean(axis=1))
    # The terms stay for the result, and the kernels take a copy in their own precision.
    beam_bytes = sum(term.coefficients.size for term in fixed) * (8 + 2 * dtype.itemsize)
    spectral_terms = min(len(used) - 1, 2) * bool(spectral)
    fourier = FourierPlan.of(source, known, options, frequency, spectral_terms, limit) if options.why_pixels else None
    if fourier:
        axes = replace(axes, longest_batch=fourier.longest_batch)
        terms = fourier.terms(terms)
    other_bytes = fourier.bytes_for(axes) if fourier else beam_bytes
    all_modes = len(Modes.of(terms, instrument)[0])
    memory = MemoryPlan(axes, grid, equation, dtype, limit, other_bytes, all_modes, compiles_ahead=not fourier)
    samples = int(found.samples.sum()) // (2 * min(len(layout.products), 2))
    job.announce(samples, len(axes.antennas), len(axes.spans), grid, jax.device_count(), memory.announced)
    data = load(source, grid, found, axes, equation, frequency, orientation, dtype, (memory.budget(), job.spill))
    memory.review(data.cluster)
    if beam is not None and layout.is_mosaic:
        data = replace(data, sensitivity=replace(_sensitivity(data, beam), is_adjustable=options.beam is None))

    if fourier:
        return fourier.forward(data, terms, instrument), memory
    listed = known.sources.polarisation if known.sources and feeds == 4 else None
    calibrators = () if listed is None else tuple(np.flatnonzero(np.any(listed, axis=1)).tolist())
    return Forward(data, terms, instrument, spectral_terms, fixed, screen, calibrators), memory


def _sensitivity(data: Dataset, beam: PrimaryBeam) -> Sensitivity:
    """A mosaic's, under the data's own weights."""
    layout = data.axes.layout
    baselines = data.axes.baselines
    mosaic = mosaic_of(beam, layout, data.equation.feeds)
    shares = np.zeros(len(layout.aims) * len(mosaic.pairs))
    for (batch,) in data.rows():
        subsets = mosaic.subsets(layout.aims.index[batch.time], layout.antenna1[baselines], layout.antenna2[baselines])
        weight = np.abs(data.unpack(batch.weight).real).sum(axis=(1, 3), dtype=float)
        shares += np.bincount(subsets.ravel(), weight.ravel(), len(shares))
    return Sensitivity.of(mosaic, data.grid, sum_over_processes(shares), layout.frequency, data.found.by_channel)


def _closes(found: Inspection, grid: Grid, options: Options) -> bool:
    """Whether the UVW are so nearly differences of positions that a source halfway to the edge cannot tell."""
    error = (2 * math.pi * max(grid.shape) * grid.cell / 4) ** 2 * float(found.misclosure) / 3
    power = found.typical_amplitude**2 * found.weight.sum()
    count = found.samples.sum() / 2
    noise = 0.0 if options.accuracy or not found.thermal > 0 else SETTINGS.misclosure**2 * found.thermal * count
    return bool(error <= max(noise, (options.accuracy or 1e-4) ** 2 * power))
