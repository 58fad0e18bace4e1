"""The lag form: a non-uniform FFT whose interpolation kernel includes the screens.

d_a·conj(d_b) has (2s − 1)² Fourier coefficients, its lags, so a visibility is their sum against as many
neighbouring values of the sky's transform. The oversampling is a multiple of the screens' period, which puts
the lags whole cells apart. The w-term is interpolated in n, so each plane is a real image:

    exp(2πi w (n − 1)) ≈ Σ_r exp(2πi w (n_r − 1)) · ℓ_r(n),   ℓ_r the Lagrange basis on Chebyshev nodes n_r.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcal.data.grid import Grid, n_minus_one
from jaxcal.fourier.operators.facets import Facets, PerDirection
from jaxcal.fourier.operators.interface import Flux, Targets
from jaxcal.runtime.arithmetic import complex_type, rotation, scaled

Patches = Complex[Array, "sample cell cell"]


def chebyshev_nodes(count: int) -> Float[np.ndarray, " node"]:
    """The zeros of T_count."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def nodes_needed(half_range: float, accuracy: float) -> int:
    """Chebyshev nodes that interpolate exp(z), for |z| ≤ half_range along a line, to `accuracy`."""
    count = 1
    while half_range > 0 and count * math.log(half_range / 2) - math.lgamma(count + 1) > math.log(accuracy / 2):
        count += 1
    return count


def n_range(grid: Grid) -> tuple[float, float]:
    """The least and greatest n − 1 on the grid."""
    l, m = (np.abs(axis) for axis in grid.lm(np.arange(grid.shape[0]), np.arange(grid.shape[1])))
    return float(n_minus_one(l.max(), m.max())), float(n_minus_one(l.min(), m.min()))


@dataclass(frozen=True)
class Lattice:
    """The oversampled uv plane.

    Attributes:
        cells: The size of the padded FFT, (y, x).
        farthest: No sample is farther than this many cells from the origin.
        width: Cells under the interpolation kernel; 1 when the samples lie on the lattice.
        lags: 2s − 1.
        stride: Cells from one lag to the next.
        planes: Terms of the w-term's expansion.
    """

    grid: Grid
    cells: tuple[int, int]
    farthest: tuple[int, int]
    width: int
    lags: int
    stride: int
    planes: int

    @property
    def patch(self) -> int:
        """Cells along the side of the patch that one sample reads."""
        return (self.lags - 1) * self.stride + self.width

    @property
    def margin(self) -> np.ndarray:
        """Cells kept on each side of the origin."""
        return np.array(self.farthest) + self.patch // 2 + 1

    def taps(self, distance: np.ndarray | Array, xp: Any = jnp) -> Any:
        """The "exponential of semicircle" kernel (Barnett et al. 2019), `distance` cells from its centre."""
        sharpness = 0.97 * math.pi * self.width * (1 - self.grid.shape[0] / (2 * self.cells[0]))
        return xp.exp(sharpness * (xp.sqrt(xp.maximum(1 - (2 * distance / self.width) ** 2, 0)) - 1))

    def taper(self, axis: int) -> Float[np.ndarray, " pixel"]:
        """The kernel's transform along one axis of the image."""
        size = self.grid.shape[axis]
        if self.width == 1:
            return np.ones(size)
        nodes, weights = np.polynomial.legendre.leggauss(8 * self.width)
        distance = nodes * self.width / 2
        pixel = np.arange(size) - size // 2
        waves = np.cos(2 * np.pi * np.outer(pixel, distance) / self.cells[axis])
        return waves @ (weights * self.taps(distance, np)) * self.width / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lags(Facets):
    """The `Form` that interpolates an FFT of the image.

    Attributes:
        corner: The first cell of each sample's patch, counted from the edge of the margin.
        distance: Cells from the sample to the first cell under its kernel.
        turns: The phase at the middle pixel and the middle of `n_range`, and its change to the end of that range.
    """

    lattice: Lattice = field(metadata={"static": True})
    corner: Int[Array, "sample 2"]
    distance: Float[Array, "sample 2"]
    turns: Float[Array, "sample 2"]

    def cycles(self) -> Float[Array, "sample 2"]:
        """Each sample's spatial frequency along y and x, in cycles a pixel."""
        lattice = self.lattice
        dtype = self.distance.dtype
        origin = jnp.asarray(lattice.margin - lattice.lags // 2 * lattice.stride, dtype)
        return (self.corner.astype(dtype) - origin[None] - self.distance) / jnp.asarray(lattice.cells, dtype)[None]

    def view(self, targets: Targets, flux: Flux) -> PerDirection:
        patches = self._sum_planes(targets, flux, lambda patches, factor: patches * factor[:, None, None])
        return (_fft2(self._interpolate(patches)) * self._centring(patches)).reshape(len(patches), -1)

    def _fold(self, targets: Targets, product: PerDirection) -> Patches:
        patches = jax.ShapeDtypeStruct((len(product), self.lattice.patch, self.lattice.patch), product.dtype)
        lags = _fft2(product.reshape(-1, self.lattice.lags, self.lattice.lags) * self._centring(product))
        return jax.linear_transpose(self._interpolate, patches)(lags)[0]

    def _weigh(self, targets: Targets, kernels: tuple[Patches, ...], flux: Flux) -> list[Array]:
        return self._sum_planes(
            targets, flux, lambda patches, factor: [(patches * kernel).sum(axis=(1, 2)) * factor for kernel in kernels]
        )

    def _interpolate(self, patches: Patches) -> Complex[Array, "sample lag lag"]:
        """The sky's transform at each lag."""
        width = self.lattice.width
        stride = self.lattice.stride
        if width == 1:
            return patches[:, ::stride, ::stride]
        span = (self.lattice.lags - 1) * stride + 1
        for axis in (1, 2):
            taps = [self.lattice.taps(self.distance[:, axis - 1] + cell)[:, None, None] for cell in range(width)]
            terms = [
                scaled(jax.lax.slice_in_dim(patches, cell, cell + span, stride, axis), tap)
                for cell, tap in enumerate(taps)
            ]
            patches = sum(terms[1:], terms[0])
        return patches

    def _centring(self, like: Array) -> Complex[Array, "1 lag lag"]:
        """Turns the FFT of the lags, stored from the most negative, into values at `facet_positions`."""
        lags = self.lattice.lags
        along = np.exp(2j * np.pi * (lags // 2) * np.arange(lags) / lags) / lags
        return jnp.asarray(np.outer(along, along)[None], like.dtype)

    def _sum_planes(self, targets: Targets, flux: Flux, read: Callable[[Patches, Array], Any]) -> Any:
        """Σ read(patches, factor) over the planes in frequency and in n."""
        lattice = self.lattice
        dtype = flux.dtype
        if targets.pixels is not None:
            flux = jnp.zeros((len(flux), lattice.grid.size), dtype).at[:, targets.pixels].add(flux)
        images = jnp.asarray(flux).reshape(-1, *lattice.grid.shape)
        nodes = jnp.asarray(chebyshev_nodes(lattice.planes), dtype)
        plane_image = _plane_images(lattice, nodes)
        plane_weights = jnp.asarray(self.samples.plane_weights).T
        window = jax.lax.GatherDimensionNumbers(offset_dims=(1, 2), collapsed_slice_dims=(), start_index_map=(0, 1))

        def plane(index: Array) -> Any:
            spectral, node = jnp.divmod(index, lattice.planes)
            transform = _transform(lattice, images[spectral] * plane_image(node))
            patches = jax.lax.gather(transform, self.corner, window, (lattice.patch,) * 2, mode="promise_in_bounds")
            factor = jax.lax.complex(*rotation(self.turns[:, 0] + self.turns[:, 1] * nodes[node]))
            return read(patches, scaled(factor, plane_weights[spectral]))

        indices = jnp.arange(len(images) * lattice.planes, dtype=jnp.int32)
        if len(indices) == 1:
            return plane(indices[0])
        zero = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(plane, indices[0]))
        add = jax.checkpoint(lambda total, index: (jax.tree.map(jnp.add, total, plane(index)), None), prevent_cse=False)
        return jax.lax.scan(add, zero, indices)[0]


def facet_positions(support: int, period: int) -> Float[np.ndarray, "direction 2"]:
    """The (2s − 1)² field positions, spread over one period, whose screen values fix all the lags."""
    lags = 2 * support - 1
    return np.mgrid[:lags, :lags].reshape(2, -1).T * period / lags


def _fft2(values: Array) -> Array:
    return values if values.shape[-1] == 1 else jnp.fft.fft2(values)


def _plane_images(lattice: Lattice, nodes: Float[Array, " node"]) -> Callable[[Array], Float[Array, "y x"]]:
    """ℓ_r(n) by the barycentric formula, divided by the kernel's taper. It is 0 below the horizon."""
    grid = lattice.grid
    dtype = nodes.dtype
    l, m = (jnp.asarray(axis, dtype) for axis in grid.lm(np.arange(grid.shape[0]), np.arange(grid.shape[1])))
    radius2 = m[:, None] ** 2 + l[None] ** 2
    along_y, along_x = (jnp.asarray(lattice.taper(axis), dtype) for axis in (0, 1))
    correction = (radius2 < 1).astype(dtype) / jnp.outer(along_y, along_x)
    if lattice.planes == 1:
        return lambda node: correction
    low, high = n_range(grid)
    n = (-2 * radius2 / (1 + jnp.sqrt(jnp.maximum(1 - radius2, 0))) - low - high) / (high - low)
    n = jnp.clip(n, -1, 1)
    weights = jnp.asarray((-1.0) ** np.arange(lattice.planes), dtype) * jnp.sqrt(1 - nodes**2)

    def term(node: Array) -> Array:
        return weights[node] / jnp.where(n == nodes[node], 1e-20, n - nodes[node])

    indices = jnp.arange(lattice.planes, dtype=jnp.int32)
    scale = correction / jax.lax.scan(lambda total, node: (total + term(node), None), jnp.zeros_like(n), indices)[0]
    return lambda node: term(node) * scale


def _transform(lattice: Lattice, image: Float[Array, "y x"]) -> Complex[Array, "v u"]:
    """Σ image · exp(+2πi cell · pixel / cells) within the margin. The image is real, so half of it is a mirror."""
    along_y, along_x = lattice.margin
    half = image
    for axis, wanted in ((1, np.arange(along_x + 1)), (0, np.arange(-along_y, along_y + 1))):
        cells = lattice.cells[axis]
        recentre = np.exp(-2j * np.pi * wanted * (image.shape[axis] // 2) / cells).astype(complex_type(image.dtype))
        half = (jnp.fft.fft(half, cells)[:, (-wanted % cells).astype(np.int32)] * recentre[None]).T
    return jnp.concatenate([half[::-1, :0:-1].conj(), half], axis=1)
