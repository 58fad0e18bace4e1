"""The components of a solved sky, with their errors."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.data.sky import Sources

PerSource = Float[np.ndarray, " source"]


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Errors are standard deviations that include the gains' uncertainty. A value that was not fitted has 0.

    Attributes:
        sources: Apparent, brightest first, with logarithmic spectra about one frequency.
        known: Whether a component comes from the starting model.
        flux_error: Jy, on the solve's flux scale, whose own error is not included.
        position_error: East and north, in radians.
        shape_error: Of the major and minor FWHM and the position angle, in radians.
        spectrum_error: Of each term of `sources.spectrum`: the index, and the curvature.
        beam: The primary beam's mean power towards each, at that frequency. None without a beam.
        beam_index: The spectral index of that power.
        corrected: Whether the fluxes and spectra are the true ones already, as in a mosaic. `beam` is then the
            combined sensitivity.
    """

    sources: Sources
    known: Bool[np.ndarray, " source"]
    flux_error: PerSource
    position_error: Float[np.ndarray, "source 2"]
    shape_error: Float[np.ndarray, "source 3"]
    spectrum_error: Float[np.ndarray, "source term"]
    beam: PerSource | None = None
    beam_index: PerSource | None = None
    corrected: bool = False
