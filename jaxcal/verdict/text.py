"""Figures of an image, and quantities as the verdict prints them."""

from datetime import datetime, timedelta

import numpy as np


def rms(image: np.ndarray) -> float:
    """Of the finite pixels, even if they are too large to square."""
    values = np.asarray(image, float)[np.isfinite(image)]
    largest = np.abs(values).max(initial=0)
    return float(largest and largest * np.sqrt(np.mean(np.square(values / largest))))


def flux_text(jansky: float) -> str:
    """Three figures, in Jy, mJy or µJy."""
    size = abs(jansky := float(f"{jansky:.3g}"))
    unit, scale = ("Jy", 1.0) if size >= 1 or size == 0 else ("mJy", 1e-3) if size >= 1e-3 else ("µJy", 1e-6)
    return f"{jansky / scale:.3g} {unit}"


def date_text(seconds: float) -> str:
    """A time of a layout, to the second."""
    return (datetime(1858, 11, 17) + timedelta(seconds=round(seconds))).isoformat()
