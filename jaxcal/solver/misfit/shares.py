"""The visibilities of each node's share of the image, without gains. They hold for as long as the image does."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.smearing import Averaging
from jaxcal.imaging.gridding import ACCURATE, ROUGH, project
from jaxcal.runtime.cluster import Batched
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.settings import SETTINGS, TINY

_SINGLE, _DOUBLE = 3e-5, 1e-8  # the best accuracy that is worth asking for, in each precision
_FEW = 6  # nodes, for a quadratic


def node_places(diffuse: Diffuse) -> int:
    """The nodes and their padding. There are two sizes, since each is another compiled program."""
    return _FEW if len(diffuse.nodes) <= _FEW else math.comb(SETTINGS.most_node_degree + 2, 2)


def with_shares(
    data: Dataset,
    diffuse: Diffuse,
    by_node: Float[np.ndarray, " _"],
    sensitivity: Sensitivity | None,
    averaging: Averaging | None,
) -> Batched:
    """The data's batches, with `Batch.shares`. Those of a mosaic are through each pointing's beam.

    `by_node` is `State.accuracy`.
    """
    frequency = data.axes.layout.frequency
    antennas = len(data.axes.antennas)
    spectra = diffuse.spectra(frequency).T.astype(data.dtype)
    shapes = diffuse.shapes()
    shapes[0] = 1  # the first share is the whole less the others, whose errors then count only as the gains differ
    images = [shape * terms for shape in shapes for terms in diffuse.terms]
    accuracy = _accuracies(data, diffuse, images, by_node)
    gridder = sensitivity and sensitivity.gridder(diffuse.grid, frequency)
    first, second = data.axes.ends

    def of_group(baselines: np.ndarray, time: np.ndarray) -> np.ndarray:
        uvw = baselines.reshape(-1, 3)
        places = node_places(diffuse) * len(diffuse.terms)
        shares = np.zeros((places, len(baselines), len(frequency), antennas, antennas), data.dtype)

        def fill(index: int) -> None:
            if gridder:
                values = gridder.project(uvw, data.subsets(time).ravel(), images[index], spectra.T, accuracy[index, 0])
            else:
                needed = np.isfinite(accuracy[index])
                terms = zip(spectra[needed], images[index][needed], accuracy[index][needed], strict=True)
                values = np.asarray(
                    sum(spectrum * project(diffuse.grid, uvw, frequency, *own) for spectrum, *own in terms)
                )
            shares[index] = as_shares(data, values)

        list(in_threads(fill, range(len(images))))
        by_node = shares.reshape(-1, len(diffuse.terms), *shares.shape[1:])
        by_node[0] -= by_node[1 : len(shapes)].sum(axis=0)
        if averaging is not None:
            for own, lmn in zip(by_node, diffuse.lmn(diffuse.nodes).T, strict=False):
                factor = averaging.of_rows(time, baselines, frequency, lmn).swapaxes(1, 2)
                own[..., first, second] *= factor
                own[..., second, first] *= factor
        return shares

    pairs = zip(data.batches, in_batches(data, diffuse.grid, of_group), strict=True)
    return [lambda batch=batch, shares=shares: batch()._replace(shares=shares()) for batch, shares in pairs]  # type: ignore[misc]


def as_shares(data: Dataset, values: Complex[np.ndarray, "row channel"]) -> Float[np.ndarray, "time channel a a"]:
    """The gridder's visibilities of whole times, as real matrices."""
    first, second = data.axes.ends
    antennas = len(data.axes.antennas)
    values = np.reshape(values, (-1, len(first), values.shape[1])).mT
    shares = np.zeros((*values.shape[:2], antennas, antennas), data.dtype)
    shares[..., first, second] = values.real + values.imag
    shares[..., second, first] = values.real - values.imag
    return shares


def in_batches(data: Dataset, grid: Grid, of_group: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Batched:
    """Each batch's (share, slot, ...), from `of_group(uvw, times)`, which gives (share, time, channel, ...).

    That is called for as many batches at once as suit an image on `grid`.
    """
    pending: list[np.ndarray] = []
    groups = data.batch_groups(grid)

    def build(_: int) -> np.ndarray:
        if not pending:
            shares = of_group(*next(groups))
            pending.extend(np.split(shares, shares.shape[1] // data.batching.length, axis=1))
        return np.stack([data.batching.as_slots(share) for share in pending.pop(0)])

    return data.cluster.distribute(build)


def _accuracies(
    data: Dataset, diffuse: Diffuse, images: list[np.ndarray], by_node: Float[np.ndarray, " _"]
) -> Float[np.ndarray, "share term"]:
    """What each transform needs, so that all add about the same error; infinite if it is not needed at all.

    A rough one costs a fifth of an exact one.
    """
    if data.dtype != np.float32:
        return np.full((len(images), diffuse.terms.shape[1]), _DOUBLE)
    if len(by_node) != len(diffuse.nodes):
        by_node = np.full(len(diffuse.nodes), ACCURATE)
    rms = np.sqrt(np.square(diffuse.spectra(data.axes.layout.frequency)).mean(axis=0))
    size = np.array([np.abs(terms).sum(axis=(1, 2)) for terms in images]) * rms + TINY
    needed = np.repeat(by_node, len(diffuse.terms))[:, None] * size[0, 0] / size
    negligible = (needed > 1) & (np.arange(len(rms)) > 0)
    needed[0, 0] = min(needed[0, 0], ACCURATE)
    return np.where(negligible, np.inf, np.clip(needed, _SINGLE, ROUGH))
