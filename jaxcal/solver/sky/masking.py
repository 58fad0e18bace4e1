"""Confine extended emission to the user's mask, which is `Forward.mask`. Without a mask, all pixels are allowed.

The mask is fixed on the sky's grid, while the image's window may shift against that grid by a part of a pixel.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.data.diffuse import Diffuse
from jaxcal.model.skies.components import Components
from jaxcal.solver.misfit.forward import Forward


def bounds(mask: Bool[np.ndarray, "y x"]) -> Float[np.ndarray, "2 2"]:
    """The least (y, x) of its pixels, and the greatest."""
    return np.array([np.flatnonzero(mask.any(axis=other))[[0, -1]] for other in (1, 0)], float).T


def allowed(forward: Forward, diffuse: Diffuse | None) -> Bool[np.ndarray, "y x"] | None:
    """The mask on the image's window."""
    if forward.mask is None or diffuse is None:
        return None
    window = diffuse.grid
    corner = np.rint(diffuse.corner(forward.data.grid)).astype(int)
    y, x = np.ogrid[: window.shape[0], : window.shape[1]]
    return _at(forward.mask, y + corner[0], x + corner[1])


def excludes(forward: Forward, sky: Components) -> Bool[np.ndarray, " component"]:
    """Whether each lies on the sky's grid but outside the mask. The mask says nothing of the sky beyond the grid."""
    if forward.mask is None:
        return np.zeros(len(sky), bool)
    grid = forward.data.grid
    return sky.inside(grid) & ~_at(forward.mask, *np.rint(sky.pixels(grid)).astype(int).T)


def cleared(forward: Forward, diffuse: Diffuse) -> Diffuse:
    """With 0 outside the mask. An image that is 0 there already stays the same object, whose visibilities are kept."""
    within = allowed(forward, diffuse)
    if within is None or not diffuse.terms[..., ~within].any():
        return diffuse
    return replace(diffuse, terms=diffuse.terms * within)


def _at(mask: Bool[np.ndarray, "y x"], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """False beyond its edges."""
    row, column = np.clip(y, 0, mask.shape[0] - 1), np.clip(x, 0, mask.shape[1] - 1)
    return mask[row, column] & (row == y) & (column == x)
