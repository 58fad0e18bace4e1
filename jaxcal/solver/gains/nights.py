"""Each night's departure from the bandpass that all nights share.

A ripple across the band is nearly orthogonal to every other unknown. So these departures are kept out of the joint
step, and take one Gauss-Newton step of their own in each cycle. `State.nights` holds them: a place is a channel of one
night, and the modes are the log amplitude and the phase of each hand.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.model.gains.modes import BY_CHANNEL
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.runtime.newton import conjugate_gradients, host_loop
from jaxcal.solver.gains.smoothing import Coefficients, Posterior, Series
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS, TINY


class _Misfit(NamedTuple):
    """The misfit as a quadratic in the departures.

    Attributes:
        pull: Minus its gradient.
        pairs: The curvature that each baseline gives either of its antennas.
    """

    pull: Coefficients
    pairs: Float[np.ndarray, "place hand antenna antenna"]

    @property
    def curvature(self) -> Coefficients:
        """Each coefficient's own."""
        return np.repeat(self.pairs.sum(axis=3).swapaxes(1, 2), 2, axis=2)

    def multiply(self, step: Coefficients) -> Coefficients:
        """A baseline sees the sum of its antennas' log amplitudes, and the difference of their phases."""
        by_hand = step.reshape(*step.shape[:2], -1, 2).swapaxes(1, 2)
        return self.curvature * step + (self.pairs @ by_hand * [1, -1]).swapaxes(1, 2).reshape(step.shape)


def revised(forward: Forward, at: Evaluation, weights: Batched) -> Evaluation:
    """After one step. The departures are switched on when there is a bandpass, and the data ask for more than one."""
    data = forward.data
    state = at.state
    series = state.nights
    count = data.axes.night_of[-1] + 1
    if count == 1 or not (len(series.active) or len(state.by_channel.active)):
        return at
    misfit = _linearised(forward, at, weights)
    tied = np.tile(data.axes.tied[BY_CHANNEL], count)
    every = np.arange(misfit.pull.shape[2])
    if not len(series.active):
        if not (variance := _called_for(forward, misfit)):
            return at
        series = Series.off(*misfit.pull.shape).switched_on(every, variance, True)

    def posterior(prior: Series) -> Posterior:
        return Posterior(misfit.curvature[..., None] * np.eye(len(every)), prior.level, prior.roughness, tied)

    step = conjugate_gradients(
        lambda step: misfit.multiply(step) + series.gradient(step, tied),
        posterior(series).solver(),
        misfit.pull - series.gradient(series.values, tied),
        iterations=SETTINGS.iterations,
        forcing=SETTINGS.forcing**2,
        loop=host_loop,
    )[0]
    values = series.values + np.clip(step, -1, 1)  # further, a logarithm is far from linear
    series = Series(values, *posterior(series).learn(values, every % 2))
    return forward.evaluate(replace(state, nights=series), None)


def _linearised(forward: Forward, at: Evaluation, weights: Batched) -> _Misfit:
    data = forward.data
    first, second = data.axes.ends
    hands = slice(None, None, 3 if data.equation.feeds == 4 else 1)
    shape = data.axes.night_of[-1] + 1, len(data.log_frequency), len(first), min(data.equation.feeds, 2)
    product = np.zeros(shape, complex)
    power = np.zeros(shape)
    for batch, fitted, own in data.rows(at.fitted, weights):
        residual, vis, weight = (data.unpack(part)[..., hands] for part in (fitted.residual, batch.vis, own))
        night = data.axes.night_of[batch.interval]
        model = vis - residual
        for index in np.unique(night):
            weighted = (2 * weight.real * model.conj())[night == index]
            product[index] += (weighted * residual[night == index]).sum(axis=0)
            power[index] += (weighted * model[night == index]).real.sum(axis=0)
    product, power = (sum_over_processes(part).reshape(-1, *shape[2:]) for part in (product, power))
    antennas = np.eye(len(data.axes.antennas))
    pull = antennas[first].T @ product + antennas[second].T @ product.conj()
    pairs = np.zeros((len(power), shape[3], *antennas.shape))
    pairs[..., first, second] = pairs[..., second, first] = power.swapaxes(1, 2)
    return _Misfit(np.ascontiguousarray(pull).view(float), pairs)


def _called_for(forward: Forward, misfit: _Misfit) -> float:
    """The score test: the variance of the departures, or 0 if the data do not ask for any.

    Only ripples count that differ between the nights. What is smooth over the band, or steady, other terms can make.
    """
    channels = len(forward.data.log_frequency)
    profiles = np.transpose(forward.instrument.smooth)
    pull, curvature = (part.reshape(-1, channels, part[0].size) for part in (misfit.pull, misfit.curvature))
    pull = pull - curvature * pull.sum(axis=0) / (curvature.sum(axis=0) + TINY)
    normal = np.einsum("ci,cj,nck->nkij", profiles, profiles, curvature, optimize=True)
    smooth = np.linalg.pinv(normal, hermitian=True) @ np.einsum("ci,nck->nki", profiles, pull)[..., None]
    pull = pull - curvature * np.einsum("ci,nki->nck", profiles, smooth[..., 0])
    seen = curvature > 0
    freedom = (seen.sum() - seen.any(axis=0).sum()) * (1 - profiles.shape[1] / channels)
    excess = (pull[seen] ** 2 / curvature[seen]).sum() - freedom
    if freedom <= 0 or excess < SETTINGS.switching * np.sqrt(2 * freedom) + SETTINGS.switching**2 / 2:
        return 0.0
    return float(excess / freedom / curvature[seen].mean())
