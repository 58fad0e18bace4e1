"""Where an antenna, or the whole array, has no signal: a dead receiver, or dishes that are off the source."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxcal.solver.data import thermal
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.data.differences import SCATTER
from jaxcal.solver.settings import SETTINGS, TINY


def on_source(
    data: Dataset, matched: Float[np.ndarray, " interval"], curvature: Float[np.ndarray, " interval"]
) -> Bool[np.ndarray, " interval"]:
    """False where the whole array sees far less of the model than at other times, and its data look like noise.

    Args:
        matched: The factor on the model that fits each interval best, when every antenna's phase is free.
        curvature: 1 / the variance of that factor; 0 where there are no data.
    """
    present = curvature > 0
    off = np.zeros(len(matched), bool)
    error = np.maximum(curvature, TINY) ** -0.5
    beyond_chance = matched - 3 * np.sqrt(len(data.axes.antennas)) * error  # free phases match noise by 2√N errors
    pointing = data.axes.layout.aims.index[data.axes.intervals[:-1]]
    for own in (present & (pointing == index) for index in np.unique(pointing[present])):
        usual = np.quantile(beyond_chance[own], SETTINGS.usual_quantile)
        off |= (
            own
            & (matched < SETTINGS.weak_amplitude * usual)
            & ((1 - SETTINGS.weak_amplitude) * usual > SETTINGS.signal_significance * error)
        )
    return ~off | _above_the_noise(data, present[:, None], 1)


def with_signal(
    data: Dataset, gains: Complex[np.ndarray, "interval antenna"], curvature: Float[np.ndarray, "interval antenna"]
) -> Bool[np.ndarray, "interval antenna"]:
    """False where an antenna's gain is weak, and lost in the noise although an ordinary one would not be.

    A poor model can give an antenna such a gain too. So one whose data clearly hold more than noise has a signal.
    """
    present = curvature > 0
    typical = np.median(np.abs(gains[present])) if present.any() else 0.0

    def silent(amplitude: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        error = SETTINGS.audible / np.sqrt(np.maximum(curvature, TINY))
        return (amplitude < np.minimum(SETTINGS.weak_amplitude * typical, error)) & (
            error < (1 - SETTINGS.weak_amplitude) * typical
        )

    count = np.maximum(present.sum(axis=0), 1)
    mean_power = ((np.abs(gains) ** 2 * curvature).sum(axis=0) - count) / np.maximum(curvature.sum(axis=0), TINY)
    always = silent(np.sqrt(np.maximum(mean_power, 0)), curvature.sum(axis=0) / np.sqrt(count))
    always &= ~_above_the_noise(data, present, 0)
    now = silent(np.abs(gains), curvature) & ~_above_the_noise(data, present, ())
    return present & ~now & ~always


def _above_the_noise(data: Dataset, used: np.ndarray, axis: int | tuple[()]) -> np.ndarray:
    """Whether the data's power is clearly above the thermal noise, once summed along an axis of (interval, antenna).

    It needs no model. Crosstalk does not count: the excess must be a fair share of the usual one.
    """
    noise = thermal.measure(data)
    found = data.found
    axes = data.axes
    samples = found.samples[:, axes.antennas]
    factors = np.log(noise.by_antenna)
    of_others = (factors.sum() - factors) / (len(factors) - 1)
    expected = np.log(noise.variance * data.unit**2 * data.weight_unit) - np.euler_gamma + factors + of_others
    expected = expected + np.log(noise.by_time)[:, None] + np.log(noise.by_channel)[found.by_channel > 0].mean()
    logs = (axes.by_interval(found.log_power[:, axes.antennas] - samples * expected) * used).sum(axis=axis)
    count = (axes.by_interval(samples) * used).sum(axis=axis)
    if not count.any():
        return count > 0
    excess = np.expm1(logs / np.maximum(count, 1))
    usual = np.quantile(excess[count > 0], SETTINGS.usual_quantile)
    least = max(SETTINGS.thermal_error, SETTINGS.weak_amplitude**4 * usual)
    return excess > least + SETTINGS.signal_significance * SCATTER * np.sqrt(
        2 * noise.redundancy / np.maximum(count, 1)
    )
