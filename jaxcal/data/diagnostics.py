"""The figures by which to judge a solve."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """χ² is the mean of weight · |data − model|² / thermal², so it is 1 at the noise. NaN means not measured.

    Attributes:
        thermal: The rms noise of a complex sample of weight 1, from differences between neighbouring samples.
        thermal_image: The rms in Jy/beam that this noise alone would leave in the residual image.
        redundancy: The factor by which noise that neighbouring channels share raises the image's variance.
        image_rms, image_highest, image_lowest: The residual image's rms and extremes, over `thermal_image`.
        image_apart: Likewise its worst pixel, apart from what the shape of a far brighter source beside it explains.
        image_by_lowest: Likewise the brightest emission of the restored image beside the residual's lowest pixel.
        chi2_plain: Of all the data, allowing for the fitted parameters, and for the thermal noise of each antenna,
            time and channel.
        chi2: The same, but robust: from the mean logarithm, which outliers and a few poor baselines hardly move.
        chi2_held: Of the few rows that the fit did not see until its last cycles.
        chi2_fitted: Of the other rows at that moment.
        absorbed: The share of the noise that the parameters have fitted.
        samples, held_samples: How many there are of all, and of those held out.
        explained: The share of the data's power that the model accounts for.
        chi2_by_cycle: After each cycle.
        chi2_by_antenna, chi2_by_time, chi2_by_channel, chi2_by_length: With the data's own weights and outliers.
        time, frequency: The layout's, in seconds and Hz.
        length: The middle of each bin of baseline length, in wavelengths.
        before: The dirty image of the data as they came, in Jy/beam.
        flux_scale: "data" if the gains' mean power is 1, "model" if the known fluxes are right on average.
        model_ratio: The known sources' fluxes on the data's scale, over the listed ones: a robust mean.
        model_scatter: The robust rms of the logarithm of that ratio, from source to source.
        model_share: The share of the solved sky's power that lies at the known sources.
        gain_scatter: The rms logarithm of the gains' amplitudes towards the sources, about each antenna's mean.
        dropped: Samples that were unflagged but not used, by cause.
        unsolved: The antennas that have data but no signal.
        off_source: The times at which no antenna has a signal, such as "time 3".
        noisy: What has far more thermal noise than its weights say, such as "antenna m003" or "channel 7".
        lines, variables: The sources that have a spectral line, and those that vary in time, each in words.
        negatives: Likewise the negative sources.
        shared_polarisation: The polarised fraction that all antennas show alike, and that is left in the residual.
        telescope, specsys, start: For the headers of images; `start` is the first time.
        warnings: Each gives what is wrong, the likely cause and the remedy.
    """

    thermal: float = np.nan
    thermal_image: float = np.nan
    chi2: float = np.nan
    chi2_held: float = np.nan
    chi2_fitted: float = np.nan
    explained: float = np.nan
    chi2_by_cycle: Float[np.ndarray, " cycle"] | None = None
    chi2_by_antenna: Float[np.ndarray, " antenna"] | None = None
    chi2_by_time: Float[np.ndarray, " time"] | None = None
    chi2_by_channel: Float[np.ndarray, " channel"] | None = None
    chi2_by_length: Float[np.ndarray, " bin"] | None = None
    time: Float[np.ndarray, " time"] | None = None
    frequency: Float[np.ndarray, " channel"] | None = None
    length: Float[np.ndarray, " bin"] | None = None
    before: Float[np.ndarray, "y x"] | None = None
    flux_scale: str = ""
    model_ratio: float = np.nan
    model_scatter: float = np.nan
    model_share: float = np.nan
    gain_scatter: float = np.nan
    dropped: dict[str, int] = field(default_factory=dict)
    unsolved: tuple[str, ...] = ()
    noisy: tuple[str, ...] = ()
    telescope: str = ""
    specsys: str = ""
    start: float = np.nan
    warnings: tuple[str, ...] = ()
    lines: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    negatives: tuple[str, ...] = ()
    shared_polarisation: float = np.nan
    redundancy: float = 1.0
    image_rms: float = np.nan
    image_highest: float = np.nan
    image_lowest: float = np.nan
    image_apart: float = np.nan
    chi2_plain: float = np.nan
    absorbed: float = 0.0
    samples: float = np.nan
    held_samples: float = np.nan
    off_source: tuple[str, ...] = ()
    image_by_lowest: float = np.nan
