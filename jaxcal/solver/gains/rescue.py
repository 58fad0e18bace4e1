"""A way out for an antenna whose gains, in a few intervals, are caught in a wrong minimum.

A phase that has gone the wrong way round fits so badly that its samples count as outliers, and no step then moves it.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxcal.model.gains.modes import BY_TIME
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS


def rescued(forward: Forward, at: Evaluation, robust: bool) -> tuple[Evaluation, noise.Weighting]:
    """Where an interval fits far worse than the rest, take its neighbour's screen if that fits better.

    Only a screen that is more than a step away is tried, so interference seldom costs a pass over the data.
    Also returns the result's weights.
    """
    state = at.state
    weighting = noise.weighting(forward, at, at.state.noise, robust)
    series = state.by_time
    modes = forward.modes[BY_TIME]
    varying = np.r_[~modes.constant, np.ones(len(series.level) - len(modes), bool)] & (series.level > 0)
    stuck = weighting.standing_out > SETTINGS.very_noisy
    if not (varying.any() and stuck.any()):
        return at, weighting
    donor = nearest_good(~stuck & (weighting.sensitivity > 0), forward.data.axes.tied[BY_TIME])
    borrowed = np.take_along_axis(series.values, donor[..., None], axis=0)

    def with_borrowed(cells: np.ndarray) -> tuple[Evaluation, noise.Weighting]:
        values = np.where(cells[..., None] & varying, borrowed, series.values)
        trial = forward.evaluate(replace(state, by_time=replace(series, values=values)), None)
        return trial, noise.weighting(forward, trial, state.noise, robust)

    tried = stuck & (np.abs(borrowed - series.values)[..., varying].max(axis=-1) > SETTINGS.screen_step)
    if not tried.any():
        return at, weighting
    trial = with_borrowed(tried)
    better = tried & (trial[1].standing_out * SETTINGS.noisy < weighting.standing_out)
    if np.array_equal(better, tried):
        return trial
    del trial  # its residual and weights are as large as the data
    return with_borrowed(better) if better.any() else (at, weighting)


def nearest_good(
    good: Bool[np.ndarray, "interval antenna"], tied: Bool[np.ndarray, " interval"]
) -> Int[np.ndarray, "interval antenna"]:
    """Each antenna's nearest good interval within a run of tied ones; the interval itself if there is none."""
    own = np.arange(len(good))[:, None]
    run = np.cumsum(~tied)
    before = np.maximum.accumulate(np.where(good, own, 0))
    after = np.minimum.accumulate(np.where(good, own, len(good) - 1)[::-1])[::-1]
    back, forth = (
        np.where(np.take_along_axis(good, other, 0) & (run[other] == run[own]), np.abs(other - own), np.inf)
        for other in (before, after)
    )
    return np.where(np.isinf(np.minimum(back, forth)), own, np.where(back <= forth, before, after))
