"""The noise of an image that also holds sources."""

import numpy as np

from jaxcal.units import MAD_TO_RMS

_SAMPLED_PIXELS = 30_000  # give a median to 0.7%


def background(image: np.ndarray) -> float:
    """The rms away from sources: the median absolute pixel, scaled as for Gaussian noise. Blank pixels are left out."""
    stride = np.size(image) // _SAMPLED_PIXELS | 1  # odd, or the sample would keep to a few columns
    values = np.abs(np.ravel(image)[::stride])
    values = values[np.isfinite(values)]
    return MAD_TO_RMS * float(np.median(values)) if len(values) else 0.0
