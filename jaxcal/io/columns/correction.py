"""A block's model and Jones matrices, applied to rows as a file stores them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from jaxcal.data.correlations import CIRCULAR, LINEAR
from jaxcal.data.observation import Layout
from jaxcal.data.rows import locate
from jaxcal.io.visibilities.parts import Piece

Cells = Complex[np.ndarray, "row channel correlation"]
WEAK = 0.25  # of the usual amplitude; correcting one such antenna of twenty raises an image's noise by over a half
_LOUD = 2.0  # the usual baseline gain, above which uncorrected data would outweigh the corrected
_ELEMENT = {name: element for basis in (LINEAR, CIRCULAR) for element, name in enumerate(basis)}


class Corrected(NamedTuple):
    """Some rows of data, with the gains taken out.

    Attributes:
        weight: The inverse variance of `vis`.
        skipped: The samples that were left uncorrected. Their weight is 0.
        antennas: The layout's antennas on whose account an unflagged sample was.
    """

    vis: Cells
    weight: Float[np.ndarray, "row channel correlation"]
    skipped: Bool[np.ndarray, "row channel 1"]
    antennas: set[int]


def model_cells(layout: Layout, piece: Piece, model: Inexact[np.ndarray, "time baseline _ 2 2"]) -> Cells:
    """The model of each stored sample: half the trace for I, and 0 for Q, U and V or where it is not finite."""
    first, second = piece.samples.antenna1, piece.samples.antenna2
    time, baseline, channel = locate(layout, piece.time, first, second, piece.window.frequency)
    cells = np.zeros(piece.samples.vis.shape, np.complex64)
    place = (time[:, None], baseline[:, None], channel)
    swapped = first > second
    for index, name in enumerate(piece.window.correlations):
        if name == "I":
            cells[..., index] = (model[..., 0, 0][place] + model[..., 1, 1][place]) / 2
        elif name in _ELEMENT:
            p, q = divmod(_ELEMENT[name], 2)
            cells[..., index] = model[..., p, q][place]
            if p != q and swapped.any():
                cells[swapped, :, index] = model[..., q, p][place][swapped]
    cells[swapped] = cells[swapped].conj()
    return np.where(np.isfinite(cells), cells, 0)


def correct(
    layout: Layout,
    piece: Piece,
    model: Inexact[np.ndarray, "time baseline channel 2 2"],
    jones: Inexact[np.ndarray, "time channel antenna 2 2"],
    weakest: float,
) -> Corrected:
    """J_a⁻¹ V J_b⁻ᴴ, unless an antenna is unsolved, or has less than `weakest` of the window's usual amplitude.

    Such samples stay as they are, or are divided by the usual gain where that is large, as in raw data.
    """
    stored = piece.samples
    names = piece.window.correlations
    first, second = stored.antenna1, stored.antenna2
    time, baseline, channel = locate(layout, piece.time, first, second, piece.window.frequency)
    times, slot = np.unique(time, return_inverse=True)
    jones = jones[times][:, channel].swapaxes(1, 2).astype(complex)
    usable = ~stored.flag & np.isfinite(stored.vis) & (stored.weight > 0) & (stored.weight < np.inf)
    with np.errstate(all="ignore"):  # garbage under a flag stays garbage
        amplitude = _amplitude(jones)
        usual = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in amplitude])
        bad = amplitude <= weakest * usual[:, None, None]
        jones[bad] = np.eye(2)
        left, right = jones[slot, first], jones[slot, second]
        if set(names) <= _ELEMENT.keys() and (jones[..., 0, 1].any() or jones[..., 1, 0].any()):
            filler = np.nan_to_num(model[time[:, None], baseline[:, None], channel]).astype(complex)
            filler[first > second] = filler[first > second].conj().swapaxes(-1, -2)
            vis, weight = _unmix(piece, usable, filler, _inverse(left), _inverse(right))
        else:
            gain = np.stack([_gain(name, left, right) for name in names], axis=-1)
            vis = stored.vis / gain
            weight = stored.weight * np.abs(gain) ** 2
        skipped = (bad[slot, first] | bad[slot, second])[..., None]
        if skipped.any():
            vis = np.where(skipped, stored.vis / np.where(usual**2 > _LOUD, usual**2, 1)[slot, None, None], vis)
        weight = np.where(skipped | ~np.isfinite(weight), 0, weight.clip(0, np.finfo(np.float32).max))
        vis = vis.astype(np.complex64)
    had_data = usable.any(axis=-1) & (first != second)[:, None]
    antennas = {int(a) for end in (first, second) for a in np.unique(end[(bad[slot, end] & had_data).any(axis=1)])}
    return Corrected(vis, weight.astype(np.float32), skipped, antennas)


def _inverse(jones: np.ndarray) -> np.ndarray:
    a, b, c, d = np.moveaxis(jones.reshape(*jones.shape[:-2], 4), -1, 0)
    return (np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[..., None]).reshape(jones.shape)


def _amplitude(jones: np.ndarray) -> np.ndarray:
    """The gain of the weaker feed, whose noise the inverse raises most; 0 if there is no inverse."""
    amplitude = np.square(np.abs(_inverse(jones))).sum(axis=-1).max(axis=-1) ** -0.5
    return np.where(np.isfinite(amplitude), amplitude, 0)


def _gain(name: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A correlation's gain without leakage; for a Stokes parameter, that which an unpolarised source has in I."""
    if name not in _ELEMENT:
        return (left * right.conj()).sum(axis=(-2, -1)) / 2
    p, q = divmod(_ELEMENT[name], 2)
    return left[..., p, p] * right[..., q, q].conj()


def _unmix(
    piece: Piece, usable: np.ndarray, filler: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """left · V · rightᴴ and its weights. In what leaks into a sample, the model stands in for unusable data."""
    stored = piece.samples
    elements = [_ELEMENT[name] for name in piece.window.correlations]
    matrix = filler.reshape(*filler.shape[:2], 4)
    variance = np.zeros((*filler.shape[:2], 4))
    matrix[..., elements] = np.where(usable, stored.vis, matrix[..., elements])
    variance[..., elements] = np.where(usable, 1 / stored.weight.astype(float), 0)
    vis = np.empty(stored.vis.shape, complex)
    weight = np.empty(stored.vis.shape)
    for index, element in enumerate(elements):
        p, q = divmod(element, 2)
        shares = (left[..., p, :, None] * right[..., q, None, :].conj()).reshape(matrix.shape)
        own = shares[..., element].copy()
        shares[..., element] = 0
        vis[..., index] = own * stored.vis[..., index] + (shares * matrix).sum(axis=-1)
        leaked = (np.abs(shares) ** 2 * variance).sum(axis=-1)
        weight[..., index] = 1 / (np.abs(own) ** 2 / stored.weight[..., index] + leaked)
    return vis, weight
