"""The image as a few Gaussians, for wherever only the rough place and spectrum of its flux matter."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxcal.data.diffuse import Diffuse
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.solver.settings import TINY

_FREQUENCIES = 8  # at which a spectrum is fitted
_PATCHES = 16  # along each side of the window


def patches(diffuse: Diffuse | None) -> Components:
    """A Gaussian with the moments of each patch of the window that holds flux."""
    if diffuse is None:
        return Components.of([], [], [])
    ny, nx = diffuse.grid.shape
    y, x = np.indices(diffuse.grid.shape)
    east, north = np.array(diffuse.grid.lm(y, x)) / diffuse.grid.cell
    label = (y * _PATCHES // ny * _PATCHES + x * _PATCHES // nx).ravel()
    image = diffuse.terms[0, 0]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(label, values.ravel())

    flux = total(image)
    lit = flux > 0
    e, n, ee, en, nn = (total(image * each)[lit] / flux[lit] for each in (east, north, east**2, east * north, north**2))
    slope = total(diffuse.terms[0, 1:2].sum(axis=0))[lit] / flux[lit]
    sky = Components.of(flux[lit], e, n).changed(column.INDEX, diffuse.index + np.clip(slope, -3, 3))
    return sky.changed(column.SIZE, np.c_[np.maximum(ee - e * e, 0), en - e * n, np.maximum(nn - n * n, 0)])


def brightened(
    diffuse: Diffuse, change: Float[np.ndarray, "node term"], log_frequency: Float[np.ndarray, " channel"]
) -> Diffuse:
    """The image times exp(Σ change[t]·xᵗ) at its nodes, as far as its terms can follow that at x = `log_frequency`.

    The mean slope goes to the common index, so that the higher terms stay small.
    """
    terms = diffuse.terms
    shapes = diffuse.shapes()
    slopes = terms[0, 1:2].sum(axis=0) + terms[0, 0] * np.tensordot(change[:, 1:2].sum(axis=1), shapes, 1)
    slope = slopes.sum() / (terms[0, 0].sum() + TINY)
    x = np.linspace(log_frequency.min(), log_frequency.max(), _FREQUENCIES)
    powers = np.vander(x, terms.shape[1], increasing=True)
    factors = np.exp(powers @ change.T - slope * x[:, None])
    by_node = np.einsum("sx,xk,xt->stk", np.linalg.pinv(powers), factors, powers)
    terms = np.einsum("styx,ityx->isyx", np.tensordot(by_node, shapes, 1), terms)
    return replace(diffuse, terms=terms * (terms[0, 0] > 0), index=float(diffuse.index + slope))
