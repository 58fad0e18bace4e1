"""Images of the residual, with the gains that are the same in all directions taken out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.imaging.gridding import ACCURATE, Cells, back_project, briggs_taper, strips
from jaxcal.imaging.restoring import Image
from jaxcal.runtime.arithmetic import complex_type, einsum, power
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.runtime.programs import Effort
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.data.arrays import Batch, Fitted, Samples, as_complex
from jaxcal.solver.data.dataset import Dataset, samples_at_once
from jaxcal.solver.data.strips import AMONG_THREADS, Strip, is_worth_sharing
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import TINY

_LINEAR = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
_WIDE_PSF = 512  # pixels a side, up to which the PSF covers every offset within the image


@dataclass(frozen=True)
class Correct:
    """A `Cluster.sweep` kernel: each sample's weighted residual in each Stokes parameter, and its weight."""

    feeds: int
    circular: bool
    __name__ = "correct"
    effort = Effort.LEAST

    @property
    def signature(self) -> str:
        return repr(self)

    def __call__(
        self, batch: Batch, weight: Samples, fitted: Fitted, given: tuple[Array, Array], ends: tuple[Array, Array]
    ) -> tuple[tuple[Complex[Array, "slot stokes baseline"], Float[Array, "slot baseline"]], None]:
        """`given` holds each slot's gains, and its time within the batch."""
        gains, time = given
        first, second = ends
        antennas = batch.orientation.shape[1]
        gains = gains.reshape(weight.shape[:-1])
        product = gains[..., None] * gains[..., None, :].conj()
        values = as_complex(weight * fitted.residual) * product.conj()
        weight = weight * power(product)
        if self.feeds < 4:
            values = values[..., first, second].sum(axis=1)[:, None]
            weight = weight[..., first, second].sum(axis=1)
        else:
            values, weight = (part.reshape(len(part), 2, antennas, 2, antennas) for part in (values, weight))
            values, weight = (jnp.moveaxis(part, (1, 3), (0, 1))[..., first, second] for part in (values, weight))
            (cos, sin), _ = linear = jnp.moveaxis(batch.orientation[time], (-2, -1), (0, 1))
            turn = [[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]] if self.circular else linear
            turns = jnp.array(turn, values.dtype)
            pauli = jnp.asarray(_LINEAR[[0, 2, 3, 1]] if self.circular else _LINEAR, values.dtype)
            values = einsum(
                "prtb,pqtb,qstb,xrs->txb", turns[..., first].conj(), values, turns[..., second], pauli.conj()
            )
            weight = weight[0, 0] + weight[1, 1]
        return (values, weight), None


def corrected(forward: Forward, at: Evaluation, weights: Batched, towards: np.ndarray | None = None) -> Batched:
    """What `Imager.image` takes. With `towards`, a position in fields of view, the screens there are taken out too."""
    data = forward.data
    batching = data.batching

    def given(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = forward.central_fields(at.state, data.axes.interval_of[time], towards)[:, :, :2]
        gains = np.exp(fields.astype(complex_type(data.dtype)))
        return batching.as_slots(gains), batching.as_slots(np.arange(len(time), dtype=np.int32)[:, None])

    ends = tuple(end.astype(np.int32) for end in data.axes.ends)
    kernel = Correct(data.equation.feeds, data.equation.circular)
    return data.cluster.sweep(kernel, data.batches, weights, at.fitted, data.local(given), shared=ends)[0]


def corrected_rows(data: Dataset, residual: Batched) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
    """Each batch, with its part of `corrected`: values as (Stokes, row, channel), and weights as (row, channel)."""
    for batch, (values, weight) in data.rows(residual):
        _, channels, stokes, _ = values.shape
        yield batch, values.transpose(2, 0, 3, 1).reshape(stokes, -1, channels), weight.mT.reshape(-1, channels)


@dataclass(frozen=True, eq=False)
class Imager:
    """Images under one weighting. The PSF and the taper are those of the weights in `first`, from `corrected`."""

    data: Dataset
    first: Batched
    weighting: str = "briggs"
    robustness: float = 0.0

    @cached_property
    def density(self) -> Float[np.ndarray, "v u"]:
        """The sum of the weights in each of the `Cells`."""
        cells = Cells(self.data.grid)
        total = np.zeros(cells.shape)
        for uvw, _, weight, _ in pieces(self.data, self.first, self.data.grid):
            total += np.bincount(cells.index(uvw, self._frequency).ravel(), weight.ravel(), total.size).reshape(
                cells.shape
            )
        return sum_over_processes(total)

    @cached_property
    def taper(self) -> Float[np.ndarray, "v u"]:
        return briggs_taper(self.density, self.weighting, self.robustness).astype(np.float32)

    @cached_property
    def psf(self) -> Image:
        """The response to a point without the w-term, 1 at the middle pixel. A small image's is twice its size."""
        grid = self.data.grid
        factor = 2 if max(grid.shape) <= _WIDE_PSF else 1
        wide = Grid((factor * grid.shape[0], factor * grid.shape[1]), grid.cell, grid.centre)
        weights = (
            (uvw, weight * self._taper_at(uvw)) for uvw, _, weight, _ in pieces(self.data, self.first, self.data.grid)
        )
        parts = in_threads(lambda piece: back_project(wide, piece[0], self._frequency, piece[1], flat=True), weights)
        psf = sum_over_processes(sum(parts, np.zeros(wide.shape)))
        return (psf / psf[psf.shape[0] // 2, psf.shape[1] // 2]).astype(np.float32)

    def image(self, residual: Batched, stokes: int = 0, grid: Grid | None = None, accuracy: float = ACCURATE) -> Image:
        """In units of flux a beam. On another `grid`, only the baselines that its pixels can show are used."""
        own = grid or self.data.grid
        mosaic = self.data.sensitivity
        strip = Strip.of(own, self.data.samples)
        is_halved = is_worth_sharing(strip.grid, self.data.samples, AMONG_THREADS)
        parts = strips(strip.grid, 2 if is_halved else 1)

        def project(job: tuple[tuple[np.ndarray, ...], tuple[slice, Grid]]) -> tuple[slice, Image, float]:
            (uvw, values, weight, subsets), (rows, part) = job
            taper = self._taper_at(uvw)
            if own.cell > self.data.grid.cell:
                cycles = np.hypot(uvw[:, :1], uvw[:, 1:2]) * (self._frequency * own.cell / SPEED_OF_LIGHT)
                taper = taper * np.maximum(1 - (cycles / 0.4) ** 2, 0).astype(np.float32)
                kept = taper.any(axis=1)
                uvw, values, weight, taper, subsets = (part[kept] for part in (uvw, values, weight, taper, subsets))
            values = values * taper

            def image_of(window: Grid, chosen: np.ndarray | slice) -> Image:
                return back_project(window, uvw[chosen], self._frequency, values[chosen], accuracy=accuracy)

            image = mosaic.back_project(part, subsets, image_of) if mosaic else image_of(part, slice(None))
            return rows, image, (weight * taper).sum(dtype=float) * part.size / own.size

        image = np.zeros(own.shape)
        total = np.zeros(())
        _ = self.taper
        gathered = (
            tuple(map(strip.gathered, (uvw, values[stokes], weight, subsets)))
            for uvw, values, weight, subsets in pieces(self.data, residual, self.data.grid)
        )
        for rows, some, weight in in_threads(project, ((piece, part) for piece in gathered for part in parts)):
            image[strip.rows][rows] += some
            total += weight
        return sum_over_processes(image) / max(float(sum_over_processes(total)), TINY)

    def response(self) -> Image | float:
        """The peak that a point of unit flux has at each pixel, under the weights in `first`.

        It is 1, unless a mosaic's pointings are weighted otherwise than the data weight them.
        """
        if (sensitivity := self.data.sensitivity) is None:
            return 1.0
        grid = self.data.grid
        shares = np.zeros(len(sensitivity.shares))
        for uvw, _, weight, subsets in pieces(self.data, self.first, grid):
            shares += np.bincount(subsets, (weight * self._taper_at(uvw)).sum(axis=1), len(shares))
        shares = sum_over_processes(shares)
        return (replace(sensitivity, shares=shares / shares.sum()).over(grid) / sensitivity.over(grid)) ** 2

    def noise(self, response: np.ndarray | float = 1.0) -> float:
        """The rms of the image after a filter of this response in the `Cells`, for a total sensitivity of 1."""
        tapered = self.density * self.taper
        return float(np.sqrt((tapered * self.taper * response**2).sum() * self.density.sum()) / tapered.sum())

    def weighted(self, weighting: str, robustness: float) -> "Imager":
        """This imager, or one for another weighting."""
        same = weighting == self.weighting and (weighting != "briggs" or robustness == self.robustness)
        return self if same else replace(self, weighting=weighting, robustness=robustness)

    @property
    def _frequency(self) -> np.ndarray:
        return self.data.axes.layout.frequency

    def _taper_at(self, uvw: np.ndarray) -> np.ndarray:
        return self.taper.ravel()[Cells(self.data.grid).index(uvw, self._frequency)]


def pieces(data: Dataset, residual: Batched, grid: Grid) -> Iterator[tuple[np.ndarray, ...]]:
    """UVW, values, weights and a mosaic's subsets, of as many batches at once as suit an image on `grid`."""
    pending: list[tuple[np.ndarray, ...]] = []
    for batch, values, weight in corrected_rows(data, residual):
        subsets = data.subsets(batch.time).ravel() if data.sensitivity else np.zeros(len(weight), bool)
        pending.append((batch.baselines.reshape(-1, 3), values, weight, subsets))
        if len(pending) * weight.size >= samples_at_once(grid.size):
            yield _joined(pending)
    if pending:
        yield _joined(pending)


def _joined(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """It empties `parts`, so that they are not held beside their copy."""
    uvw, values, weight, subsets = zip(*parts, strict=True)
    parts.clear()
    return np.concatenate(uvw), np.concatenate(values, axis=1), np.concatenate(weight), np.concatenate(subsets)
