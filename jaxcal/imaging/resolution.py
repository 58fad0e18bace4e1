"""Refuse a grid that is out of all proportion to the data's resolution, as a slip of the unit makes it."""

import logging
import math

import numpy as np
from jaxtyping import Float

from jaxcal.data.grid import Grid, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT, VisibilitySource
from jaxcal.errors import InputError
from jaxcal.imaging.default_grid import format_rounded

log = logging.getLogger(__name__)
_TIMES = 4  # with data, spread over the observation
_TRIES = 32
# Fringes of the median baseline in a pixel. Sources cannot be found on a grid that is far beyond the first of these,
# but a model's can still be fitted, so only a slip of the unit by 1000 or more is refused then.
_NYQUIST = 0.5
_MOST_FRINGES_IN_PIXEL = 2
_MOST_FRINGES_WITH_MODEL = 20
_FEWEST_FRINGES_IN_IMAGE = 0.5  # of the longest baseline
# The gridder transforms a few planes for each turn of the w-term. A grid that samples every fringe has under a fifth
# of a turn for each pixel of its side.
_MOST_W_TURNS = 4000


def check_resolution(source: VisibilitySource, grid: Grid, has_model: bool, is_of_model: bool) -> None:
    """From a few of the times. A model's own grid may be smaller than the beam, since it can hold one point."""
    uvw = _sampled_uvw(source)
    length = np.hypot(uvw[:, 0], uvw[:, 1])
    if not length.any():
        return
    side = max(grid.shape) * grid.cell
    fringes = grid.cell * np.median(length[length > 0])
    pixels = "the model's " * is_of_model + f"pixels of {format_rounded(grid.cell)}"
    suited = f"--scale of about {format_rounded(1 / (4 * length.max()))}"
    if fringes > (_MOST_FRINGES_WITH_MODEL if has_model else _MOST_FRINGES_IN_PIXEL):
        raise InputError(
            f"{pixels} are far too coarse for these data: each spans {fringes:,.0f} fringes of the median baseline; "
            f"give a {suited}, or leave out the long baselines with --uv-range"
        )
    if side * length.max() < _FEWEST_FRINGES_IN_IMAGE and not is_of_model:
        raise InputError(
            f"{max(grid.shape)} {pixels} span only {format_rounded(side)}, and these data resolve nothing finer than "
            f"{format_rounded(1 / length.max())}; give a {suited}"
        )
    corner = math.hypot(*grid.shape) / 2 * grid.cell
    if (turns := -n_minus_one(corner, 0) * np.abs(uvw[:, 2]).max()) > _MOST_W_TURNS:
        raise InputError(
            f"an image of {format_rounded(side)} is too wide for the longest baselines, whose w-term turns {turns:.0f} "
            f"times across it; give a {suited} or a smaller --size, or leave them out with --uv-range"
        )
    if fringes > _NYQUIST:
        log.warning(
            "Most baselines have fringes under two %s wide, so sources between pixels may be missed. Give a %s, or "
            "leave out the long baselines with --uv-range.", pixels.removeprefix("the model's "), suited,
        )  # fmt: skip


def _sampled_uvw(source: VisibilitySource) -> Float[np.ndarray, "row 3"]:
    """Of rows that have data, in wavelengths at the highest channel that has."""
    layout = source.layout
    found = []
    # Steps of the golden ratio are spread evenly however soon they end.
    places = (np.arange(_TRIES) * (math.sqrt(5) - 1) / 2 % 1 * len(layout.time)).astype(int)
    for time in dict.fromkeys(places.tolist()):
        block = source.read(time, time + 1)
        highest = np.where(np.asarray(block.weight[0]) > 0, layout.frequency, 0).max(axis=1)
        uvw = np.asarray(block.uvw[0]) * highest[:, None] / SPEED_OF_LIGHT
        if (usable := (highest > 0) & np.isfinite(uvw).all(axis=1)).any():
            found.append(uvw[usable])
        if len(found) == _TIMES:
            break
    return np.concatenate([np.zeros((0, 3)), *found])
