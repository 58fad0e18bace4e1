"""The width of a mosaic's beam, from how its overlapping pointings see the same sources.

A wrong width makes a source brighter in some pointings than in others. The gains can mimic that, with amplitudes that
all antennas share and that follow the pointing, as no real gain does. So the width is fitted to the residual with those
shared amplitudes left out. The solver's sky need not move with it: the pointings' mean square response stays 1.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcal.data.schedule import pointing_starts
from jaxcal.model.gains.modes import AMPLITUDE, BY_TIME
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.solver.finish.flux_scale import apparent
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.state import State

log = logging.getLogger(__name__)
_STEP = 0.02  # of the log width, over which the derivative is taken


class WidthEstimate(NamedTuple):
    """The logarithm of the beam's width over its pattern's, and the standard error."""

    value: float
    error: float

    @property
    def is_significant(self) -> bool:
        return abs(self.value) > SETTINGS.width_significance * self.error


def revised(forward: Forward, at: Evaluation, weights: Batched) -> Evaluation:
    """With the width that the data show, if they refute the pattern's and the beam is not the user's choice."""
    sensitivity = forward.data.sensitivity
    state = at.state
    if sensitivity is None or not sensitivity.is_adjustable or not len(state.record.variance):
        return at
    if not (state.is_deeper or state.record.is_settled(forward.data.samples)):
        return at
    found = measure(forward, state, weights)
    wanted = found.value if found.is_significant and abs(found.value) < SETTINGS.width_limit else 0.0
    log.debug("  the log of the beam's width is %.4f ± %.4f", *found)
    if abs(wanted - np.log(state.beam_width)) < max(SETTINGS.width_change, found.error):
        return at
    axes = forward.data.axes
    state = _without_shared_amplitudes(forward, state, axes.layout.aims.index[axes.intervals[:-1]])
    return forward.evaluate(replace(state, beam_width=float(np.exp(wanted))), None)


def report(forward: Forward, state: State, weights: Batched) -> None:
    """Say what width was fitted, or warn if the data refute the one that was used."""
    found = measure(forward, state, weights)
    change = found.value - np.log(state.beam_width)
    if abs(change) > max(SETTINGS.width_warning, SETTINGS.width_significance * found.error):
        assert forward.data.sensitivity is not None
        remedy = "Check the dishes' size" if forward.data.sensitivity.is_adjustable else "Leave out --beam to fit it"
        log.warning(
            "The overlapping pointings show a beam about %.2f times as wide as the one that was used, so fluxes at "
            "the mosaic's half-power edge are off by %.0f%%. %s, or give a better beam.",
            np.exp(change), 100 * 2 * np.log(2) * abs(change), remedy,
        )  # fmt: skip
    elif state.beam_width != 1:
        log.info("The overlapping pointings make the beam %.3f times as wide as its pattern.", state.beam_width)


def measure(forward: Forward, state: State, weights: Batched) -> WidthEstimate:
    """One Gauss-Newton step in the log width. The error is the jackknife's, over the visits to the pointings."""
    data = forward.data
    times = len(forward.data.axes.layout.time)
    state = _without_shared_amplitudes(forward, state, np.arange(len(state.noise.alive)))
    here = forward.evaluate(state, None).fitted
    wider = forward.evaluate(replace(state, beam_width=state.beam_width * np.exp(_STEP)), None).fitted
    sums = np.zeros((2, times))
    for batch, weight, fitted, other in data.rows(weights, here, wider):
        derivative = (fitted.residual - other.residual) / _STEP
        for total, values in zip(sums, (fitted.residual, derivative), strict=True):
            total += np.bincount(batch.time, (weight * derivative * values).sum(axis=(1, 2, 3, 4), dtype=float), times)
    slope, curvature = np.add.reduceat(sum_over_processes(sums), pointing_starts(data.axes.layout), axis=1)
    if np.count_nonzero(curvature) < 3:
        return WidthEstimate(float(np.log(state.beam_width)), np.inf)
    step = slope.sum() / curvature.sum()
    without = (slope.sum() - slope) / np.maximum(curvature.sum() - curvature, 1e-9 * curvature.sum())
    return WidthEstimate(float(np.log(state.beam_width) + step), float(np.linalg.norm(without - step)))


def _without_shared_amplitudes(forward: Forward, state: State, label: Int[np.ndarray, " interval"]) -> State:
    """With the mean over the antennas and over the intervals of each label taken from every mode of amplitude.

    What the pointings that see a source best have in common goes into its flux first.
    """
    state = apparent(forward, state)[0]
    alive = state.noise.alive
    values = state.by_time.values.copy()
    amplitudes = np.flatnonzero(forward.modes[BY_TIME].part == AMPLITUDE)
    sums = np.zeros((label.max() + 1, len(amplitudes)))
    np.add.at(sums, label, np.einsum("ia,iam->im", alive, values[..., amplitudes]))
    means = sums / np.maximum(np.bincount(label, alive.sum(axis=1)), 1)[:, None]
    values[..., amplitudes] -= means[label, None]
    return replace(state, by_time=replace(state.by_time, values=values))
