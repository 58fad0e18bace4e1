"""Which components are so faint that the gridder may predict them, without the gains that vary with direction."""

import logging
from dataclasses import replace

import numpy as np

from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.skies.components import PerComponent
from jaxcal.solver.misfit import gridded
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.state import State

log = logging.getLogger(__name__)

# Measured costs, in units of a point's direct sum for one sample.
GAUSSIAN_COST = 5.0
_GRIDDED_SAMPLE = 140.0
_GRIDDED_PIXEL = 750.0


def with_faint(forward: Forward, state: State, sensitivity: float) -> State:
    """With as many `State.faint` components as leave no error above the noise, or none if direct sums are quicker.

    `sensitivity` is the misfit's curvature in the flux of a point.
    """
    data = forward.data
    state = replace(state, faint=0)
    if forward.beam or forward.screen or data.sensitivity or data.equation.feeds == 4:
        return state
    least_cost = _GRIDDED_SAMPLE + _GRIDDED_PIXEL * gridded.grid_of(data).size / data.samples
    chosen = gridded.can_be_gridded(data, state.sky)
    sky = state.sky[chosen]
    cost = np.where(sky.variance > 0, GAUSSIAN_COST, 1)
    if cost.sum() < least_cost:
        return state

    of_all = data.sketch.power(state.sky)
    power = of_all[chosen]
    order = np.argsort(power, kind="stable")
    chi2 = sensitivity * power[order]
    # These errors differ from sample to sample, and add to the noise. Smearing would bias a component's own fit.
    variance = (
        _screen_variance(forward, state)[chosen] + gridded.Gridded(data, sky, 1 + forward.spectral_terms).variance()
    )
    added = np.cumsum(chi2 * variance[order]) / (2 * data.samples)
    biases = np.cumsum(chi2 * np.mean((1 - data.sketch.smearing(sky.lmn(data.grid))) ** 2, axis=1)[order])
    may_end = (added < SETTINGS.node_error) & (biases < np.arange(len(sky)))
    may_end &= np.cumsum(power[order]) < SETTINGS.unheard * power.sum()  # they have no say in the gains
    may_end[-2 * SETTINGS.watched_objects :] = False  # these may have lines or flares
    count = int(np.flatnonzero(may_end).max(initial=0))
    log.debug("  %d components are faint enough for the gridder", count)
    if cost[order[:count]].sum() <= least_cost:
        return state
    # From the faintest upwards, so that the first are still faint if some are removed.
    faint = np.count_nonzero(of_all < power[order[count]])
    return replace(state, sky=state.sky[np.argsort(of_all, kind="stable")], faint=int(faint))


def _screen_variance(forward: Forward, state: State) -> PerComponent:
    """The relative variance of each component's visibilities, from the gains that vary with direction."""
    modes = forward.modes[BY_TIME]
    variance = np.square(state.by_time.values).mean(axis=(0, 1)) * np.square(modes.profiles).mean(axis=1)
    shapes = modes.shapes(state.peeled_shapes, state.sky.field_position(forward.data.grid))
    return 2 * (variance * ~modes.constant) @ shapes**2
