"""Which screens to fit: one gain for each antenna first, then finer ones for as long as the data determine them."""

from collections.abc import Callable

import numpy as np

from jaxcal.data.observation import Layout
from jaxcal.fourier.planning.footprint import Footprint
from jaxcal.fourier.planning.modes import FourierModes
from jaxcal.fourier.planning.problem import Problem
from jaxcal.options import Options

MOST_PIXELS = 2048  # beyond this, the solver works on the whole image
_RUNGS = ((3, 3), (5, 3), (7, 2), (11, 2))  # support and period
_WELL_DETERMINED = 0.5


def frequency_terms(layout: Layout, options: Options) -> int:
    """Two over a narrow band, and one more for each further 30% of it."""
    low, high = layout.frequency[[0, -1]]
    return min(options.frequency_terms or min(2 + int(np.log(high / low) / 0.25), 4), len(layout.frequency))


def ladder(layout: Layout, options: Options, antennas: int) -> list[FourierModes]:
    """The bases in the order in which they are tried. No chosen one has more shapes than there are antennas."""
    terms = frequency_terms(layout, options)
    rungs = [FourierModes(1, options.period or 1, terms, True)]
    if options.support is None:
        finer = (
            FourierModes(support, options.period or period, terms, options.period == 1) for support, period in _RUNGS
        )
        rungs += [modes for modes in finer if len(modes.shapes) < antennas]
    elif options.support > 1:
        rungs.append(FourierModes(options.support, options.period or (3 if options.support <= 5 else 2), terms, True))
    return rungs


def has_room(problem: Problem, modes: FourierModes, pixels: int) -> bool:
    """Whether the memory limit allows batches with these screens and so many pixels."""
    return problem.cluster.has_room(_spare(problem, modes, pixels))


def make_room(problem: Problem, modes: FourierModes, pixels: int) -> bool:
    """Set memory aside for batches with these screens and so many pixels. False if the limit does not allow it."""
    return problem.cluster.make_room(_spare(problem, modes, pixels))


def _spare(problem: Problem, modes: FourierModes, pixels: int) -> Callable[[int], float]:
    recipe = problem.planner.for_pixels(pixels, modes.support, modes.period)
    footprint = Footprint.of(problem.planner, recipe, pixels, len(modes.shapes), len(modes), problem.schedule.solint)
    return lambda batches: footprint.spare(problem.schedule.length, batches, problem.memory)


def saturated(modes: FourierModes, determined: np.ndarray) -> bool:
    """Whether the data still determine the roughest shapes, which suggests that rougher ones exist."""
    term, _, degree = modes.table
    return bool(determined[(term == 0) & (degree == degree.max())].mean() > _WELL_DETERMINED)
