"""Which rows are kept out of the fit, so that they can test it.

A row is one baseline at one time. All its channels and correlations are held out together, because neighbouring
channels share their errors of the model, and often their noise: one of them would not test a fit to the others.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

HELD_ROWS = 4000  # they measure χ² to 1.6% even if all the channels of a row are alike
MOST_HELD = 0.05  # of the rows, so that a small set keeps enough to fit
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, cover the unit interval evenly


def held_share(rows: float) -> float:
    """The share to hold out of so many unflagged rows."""
    return min(HELD_ROWS / rows, MOST_HELD)


def held_rows(
    time: int,
    share: float,
    length: Float[np.ndarray, " baseline"],
    usable: Bool[np.ndarray, " baseline"],
    ends: tuple[Int[np.ndarray, " baseline"], Int[np.ndarray, " baseline"]],
) -> Bool[np.ndarray, " baseline"]:
    """The baselines to hold out at the time of this index: one in every 1 / `share`, in order of projected length.

    A poor sky misfits some lengths far more than others, so each length must have its due share. The choice does not
    depend on how the antennas are numbered. An antenna's only baseline is never taken, as nothing else fixes its gain.
    """
    first, second = ends
    baselines = np.bincount(np.r_[first[usable], second[usable]], minlength=max(first.max(), second.max()) + 1)
    candidates = np.flatnonzero(usable & (baselines[first] > 1) & (baselines[second] > 1))
    candidates = candidates[np.argsort(length[candidates], kind="stable")]
    due = np.floor((time + 1) * _GOLDEN % 1 + share * np.arange(len(candidates) + 1))
    held = np.zeros(len(length), bool)
    held[candidates] = np.diff(due) > 0
    return held
