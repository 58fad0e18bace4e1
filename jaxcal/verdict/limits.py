"""The limits on a solve's figures, each with its reason.

A figure that was not measured is NaN. It fails every comparison, and so draws no warning.
"""

import math

from jaxcal.data.diagnostics import Diagnostics

MOST_PLAIN_CHI2 = 1.3  # a misfit of half the noise's rms; sources too faint to find take good solves to about 1.15
MOST_HELD_CHI2 = 1.4  # unseen rows also bear the noise of the fitted gains
MOST_IMAGE_RMS = 1.3  # of the thermal rms, which the weights give to about 10%
MOST_IMAGE_PEAK = 7.5  # of the image's rms; noise reaches 6 in a billion beams
MOST_CHI2 = 2.5  # where the noise is only estimated, or for one antenna, time or channel against the rest
NEGLIGIBLE_POWER = 1e-6  # a residual of 0.1% in amplitude: what approximations leave in data that have no noise
NO_NOISE = 1e-12  # of the data's power: no telescope's noise is as low
LEAST_MODEL_SHARE = 0.25  # a model of the brightest sources holds half of the power even beside a large diffuse one
MOST_FLUX_RATIO = 1.3  # flux scales differ by 10%, and phase errors cost a model made from the same data as much again
RAW_FLUX_RATIO = 5.0  # no calibration is this far out, so beyond it the data are simply not in Jy
MOST_FLUX_SCATTER = 0.4  # in the logarithm: four times a catalogue's usual error
MOST_GAIN_SCATTER = 0.5  # in the logarithm: pointing errors and the weather give 0.1 to 0.2
MOST_SETBACK = 0.01  # of the data's power: a residual that has as much more is worse than no model
SHORT_EXCESS = 3.0  # χ² of the shortest baselines over the median; errors of the gains raise all lengths alike
LEAST_NOISE_POWER = 0.02  # of the data's; near neighbours' skies differ by up to 0.012, which would pass for noise


def plain_chi2(figures: Diagnostics) -> float:
    """The plain one, where it was measured."""
    return figures.chi2 if math.isnan(figures.chi2_plain) else figures.chi2_plain


def most_chi2(figures: Diagnostics) -> float:
    if math.isnan(figures.chi2_plain):
        return MOST_CHI2
    return MOST_PLAIN_CHI2 * allowance(figures.samples, figures)


def allowance(samples: float, figures: Diagnostics) -> float:
    """The factor by which chance can raise the χ² of so many samples: three standard errors."""
    return 1 + 3 * math.sqrt(figures.redundancy / samples) if samples > 0 else 1.0


def is_negligible(figures: Diagnostics, factor: float = 1.0) -> bool:
    """Whether the data have no noise, and `factor` times the residual's power is nothing beside theirs."""
    left = 1 - figures.explained
    return factor * left < NEGLIGIBLE_POWER and not left > NO_NOISE * plain_chi2(figures)
