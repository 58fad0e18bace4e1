"""Faint components, whose visibilities come from the gridder. Their cost then hardly depends on their number.

    V[a, b] = g_a · conj(g_b) · Σ_t basis_t(ν) · F[a, b](Σ_k coefficient_kt · kernel ∗ shape_k) / F[a, b](kernel)

g are the gains that are the same in all directions, and F is the Fourier sum over the pixels of a grid. The kernel is
a round Gaussian that is just wide enough for those pixels to hold a point anywhere between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcal.data.grid import Grid
from jaxcal.imaging.gridding import ROUGH, back_project, project
from jaxcal.model.diffuse import correlate_image
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import TAPER, Matrices
from jaxcal.model.skies.components import Components, PerComponent
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.data.arrays import Batch, BatchGains, Fitted, Samples, Tables, Tiles
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.data.strips import Strip
from jaxcal.solver.misfit.shares import as_shares, in_batches
from jaxcal.solver.misfit.tiles import Model, View
from jaxcal.units import SPEED_OF_LIGHT

_LONGEST = 0.35  # cycles a pixel, of the longest baseline
_KERNEL = 0.9  # σ in pixels; aliases then stay under 1% on that baseline
_RADIUS = 4.5  # σ, out to which a component is drawn
_MARGIN = 32  # pixels around the sky's image, for the components at its edge
_ACCURACY = 3e-3  # of the first term's transform; dividing by the kernel raises the error on long baselines


def can_be_gridded(data: Dataset, sky: Components) -> Bool[np.ndarray, " component"]:
    """Whether each component is positive, on the image, and small enough for the margin."""
    is_small = _RADIUS * np.sqrt(sky.axes()[0][:, 0]) * _magnification(data) < _MARGIN
    return sky.inside(data.grid) & is_small & (sky.origin != column.NEGATIVE)


def grid_of(data: Dataset) -> Grid:
    """The sky's field and a margin, in pixels that suit the longest baseline."""
    grid = data.grid
    factor = _magnification(data)
    ny, nx = (2 * (int(factor * side / 2) + _MARGIN) for side in grid.shape)
    return Grid((ny, nx), grid.cell / factor, grid.centre, (factor * grid.offset[0], factor * grid.offset[1]))


@dataclass(frozen=True, eq=False)
class Gridded:
    """Some components of one data set. `terms` is the number of functions of frequency that their spectra share."""

    data: Dataset
    sky: Components
    terms: int

    @cached_property
    def shares(self) -> Batched:
        """Each batch's visibilities without gains, in the form of `Batch.shares`."""
        grid = grid_of(self.data)
        frequency = self.data.axes.layout.frequency
        images = np.zeros((self.terms, *grid.shape), np.float32)
        for (box, shape, _), fluxes in zip(self._shapes(), self._fluxes, strict=True):
            images[:, *box] += fluxes[:, None, None] * shape
        strip = Strip.of(grid, self.data.samples)

        def of_group(baselines: np.ndarray, _: np.ndarray) -> np.ndarray:
            uvw = baselines.reshape(-1, 3)
            gathered = strip.gathered(uvw)

            def transform(term: int) -> np.ndarray:
                accuracy = ROUGH if term else _ACCURACY
                values = project(strip.grid, gathered, frequency, images[term, strip.rows], accuracy)
                return np.multiply(values, self._basis[:, term], out=values)

            values = strip.returned(np.asarray(sum(in_threads(transform, range(self.terms)))))
            return as_shares(self.data, values * self._sharpening(uvw))[None]

        return in_batches(self.data, grid, of_group)

    def gradient(self, to_shares: Batched, terms: int) -> Float[np.ndarray, "component parameter"]:
        """From the gradient in the `shares` to that in the components' values, by way of the first `terms`."""
        images = self._back_projected(to_shares, terms)
        factor = _magnification(self.data)
        moments = np.zeros((len(self.sky), self.terms, 3, 3))  # of the image times the shape: powers north, and east
        for own, (box, shape, (north, east)) in zip(moments, self._shapes(), strict=True):
            own[:terms] = np.vander(north, 3, True).T @ (images[:, *box] * shape) @ np.vander(east, 3, True)
        moments = sum_over_processes(moments)

        gradient = np.zeros((len(self.sky), self.data.equation.parameters))
        for power, place in enumerate((column.FLUX, column.INDEX, column.CURVATURE)):
            gradient[:, place] = (self._coefficients(power) * moments[..., 0, 0]).sum(axis=1)
        gradient[:, column.SPECTRUM] *= self.sky.flux[:, None]
        total = np.einsum("kt,ktij->kij", self._fluxes, moments)
        inverse = np.linalg.inv(self._covariance)
        gradient[:, column.POSITION] = factor * np.einsum("kij,kj->ki", inverse, total[:, [0, 1], [1, 0]])
        second = total[:, [[0, 1], [1, 2]], [[2, 1], [1, 0]]]
        of_covariance = (inverse @ second @ inverse - total[:, :1, :1] * inverse) / 2
        gradient[:, column.SIZE] = factor**2 * of_covariance[:, [0, 0, 1], [0, 1, 1]] * [1, 2, 1]
        return gradient

    def variance(self) -> PerComponent:
        """The relative variance of each one's visibilities, from the spectral terms and the w-term."""
        sketch = self.data.sketch
        cell = grid_of(self.data).cell
        lmn = self.sky.lmn(self.data.grid)
        of_spectrum = np.mean((self._coefficients(0) @ self._basis.T / self._spectra - 1) ** 2, axis=1)
        # Away from the centre, the kernel is seen on the baseline (u, v) − w · (l, m).
        slopes = 2 * TAPER * (_KERNEL * cell) ** 2 * sketch.uvw[:, :2] * sketch.uvw[:, 2:]
        of_w = np.einsum("ik,ij,jk->k", lmn[:2], slopes.T @ slopes / len(slopes), lmn[:2])
        return of_spectrum + of_w

    @cached_property
    def _basis(self) -> Float[np.ndarray, "channel term"]:
        """Polynomials in log ν times the mean spectrum."""
        x = self.data.log_frequency
        mean = self.sky.values[:, column.SPECTRUM].mean(axis=0)
        functions = np.exp(mean @ [x, x * x])[:, None] * np.vander(x, self.terms, increasing=True)
        return np.linalg.qr(functions).Q.astype(np.float32)

    @cached_property
    def _spectra(self) -> Float[np.ndarray, "component channel"]:
        x = self.data.log_frequency
        return np.exp(self.sky.values[:, column.SPECTRUM] @ [x, x * x])

    def _coefficients(self, power: int) -> Float[np.ndarray, "component term"]:
        """Of each spectrum times this power of log ν."""
        return self._spectra * self.data.log_frequency**power @ self._basis

    @property
    def _fluxes(self) -> Float[np.ndarray, "component term"]:
        return self.sky.flux[:, None] * self._coefficients(0)

    @cached_property
    def _covariance(self) -> Float[np.ndarray, "component 2 2"]:
        """With the kernel's, along east and north, in the pixels of `grid_of`."""
        own = self.sky.values[:, [[column.EE, column.EN], [column.EN, column.NN]]]
        return own * _magnification(self.data) ** 2 + _KERNEL**2 * np.eye(2)

    def _shapes(self) -> Iterator[tuple[tuple[slice, slice], np.ndarray, tuple[np.ndarray, np.ndarray]]]:
        """Each component's box of pixels, its values there for a flux of 1, and their offsets north and east."""
        grid = grid_of(self.data)
        covariance = self._covariance
        centres = self.sky.values[:, [column.NORTH, column.EAST]] * [1, -1] * _magnification(self.data)
        centres += grid.reference_pixel
        radii = _RADIUS * np.sqrt(covariance[:, [1, 0], [1, 0]])
        starts, stops = (np.clip(np.ceil(centres + side * radii), 0, grid.shape).astype(int) for side in (-1, 1))
        peaks = 1 / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))
        for (y, x), start, stop, inverse, peak in zip(
            centres, starts, stops, np.linalg.inv(covariance), peaks, strict=True
        ):
            north, east = np.arange(start[0], stop[0]) - y, x - np.arange(start[1], stop[1])
            exponent = inverse[0, 0] * east**2 + north[:, None] * (
                2 * inverse[0, 1] * east + inverse[1, 1] * north[:, None]
            )
            yield (slice(start[0], stop[0]), slice(start[1], stop[1])), peak * np.exp(-exponent / 2), (north, east)

    def _sharpening(self, uvw: Float[np.ndarray, "row 3"]) -> Float[np.ndarray, "row channel"]:
        """One over the kernel's visibility, as far out as the pixels can show it."""
        waves = self.data.axes.layout.frequency / SPEED_OF_LIGHT * grid_of(self.data).cell
        radius2 = np.outer(np.square(uvw[:, :2], dtype=np.float32).sum(axis=1), np.square(waves, dtype=np.float32))
        return np.exp(np.float32(TAPER * _KERNEL**2) * np.minimum(radius2, np.float32(0.5**2)))

    def _back_projected(self, to_shares: Batched, terms: int) -> Float[np.ndarray, "term y x"]:
        """The transpose of `shares`, as far as the images. They are this process's part of a sum."""
        data = self.data
        grid = grid_of(self.data)
        first, second = self.data.axes.ends
        strip = Strip.of(grid, data.samples)
        image_of = partial(back_project, strip.grid, frequency=data.axes.layout.frequency, accuracy=ROUGH)
        images = np.zeros((terms, *grid.shape), np.float32)
        rows = data.rows(to_shares)
        for baselines, _ in data.batch_groups(grid):
            uvw = baselines.reshape(-1, 3)
            batches = islice(rows, len(baselines) // data.batching.length)
            pairs = ((own[..., first, second], own[..., second, first]) for _, own in batches)
            values = np.concatenate([(upper + lower + 1j * (upper - lower)).mT for upper, lower in pairs])
            values = strip.gathered(values.reshape(len(uvw), -1) * self._sharpening(uvw))
            uvw = strip.gathered(uvw)
            weighted = ((uvw, values * basis) for basis in self._basis.T[:terms])
            for image, part in zip(
                images[:, strip.rows], in_threads(lambda own: image_of(own[0], values=own[1]), weighted), strict=True
            ):
                image += part
        return images


@dataclass(frozen=True)
class SubtractGridded(Model):
    """A `Cluster.sweep` kernel: the data less the gridded components."""

    __name__ = "subtract_gridded"

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, shares: Float[Array, "1 slot antenna antenna"],
        tables: Tables,
    ) -> tuple[Samples, None]:  # fmt: skip
        def visit(view: View, left: Samples) -> Samples:
            return view.write(left, view.take(batch.vis) - _through_gains(view, gains, view.take(shares[0])))

        return self.over_tiles(batch, tiles, tables, visit, jnp.zeros_like(batch.vis)), None


@dataclass(frozen=True)
class PullGridded(Model):
    """A `Cluster.sweep` kernel: minus the misfit's gradient in the gridded components' visibilities without gains."""

    __name__ = "pull_gridded"

    def __call__(
        self, batch: Batch, tiles: Tiles, gains: BatchGains, weight: Samples, fitted: Fitted, tables: Tables
    ) -> tuple[Float[Array, "slot antenna antenna"], None]:
        def visit(view: View, total: Array) -> Array:
            weighted = view.weights(weight) * view.read(fitted.residual)
            (pulled,) = jax.vjp(partial(_through_gains, view, gains), weighted[:, :, 0])[1](weighted)
            return view.write(total, pulled[:, :, None])

        return self.over_tiles(batch, tiles, tables, visit, jnp.zeros_like(weight[:, :1]))[:, 0], None


def _through_gains(view: View, gains: BatchGains, share: Float[Array, "sample 1 antenna antenna"]) -> Matrices:
    fields = view.fields(view.gains(gains), view.tables.constant[:, None])
    return correlate_image(view.model.equation, view.geometry, share[None], fields, padded=False)


def _magnification(data: Dataset) -> float:
    """The pixels of `grid_of` in one of the sky's."""
    return float(np.hypot(*data.sketch.uvw[:, :2].T).max() * data.grid.cell / _LONGEST)
