"""Extended emission: the part of a solved sky that is an image, and not a list of components."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float

from jaxcal.data.grid import Grid, n_minus_one


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Diffuse:
    """Pixels with smooth spectra. With x = ln(ν / frequency), each is a point of exp(index·x) · Σ terms[t]·xᵗ Jy.

    Gains that vary with direction reach the pixels by polynomial interpolation between a few `nodes`:

        V[a, b] = Σ_k J_a(node k) · F[a, b](shape_k · image) · J_b(node k)ᴴ

    F is the Fourier sum with the w-term, and shape_k is 1 at node k and 0 at the others. J is the chain of gains
    without the terms that single sources have to themselves. Smearing is interpolated in the same way.

    Attributes:
        terms: Jy/pixel, of Stokes I alone or of I, Q, U and V. The first term of I is not negative.
        grid: A window of the sky's grid, with the same pixel size and tangent point.
        frequency: Hz.
        nodes: Pixel coordinates (y, x) on `grid`: 1, 3, 6, 10… of them, for polynomials of degree 0, 1, 2, 3…
    """

    terms: Float[np.ndarray, "stokes term y x"]
    grid: Grid = field(metadata={"static": True})
    frequency: float = field(metadata={"static": True})
    index: float = field(metadata={"static": True})
    nodes: Float[np.ndarray, "node 2"]

    @property
    def degree(self) -> int:
        """Of the polynomials that interpolate the gains."""
        return (math.isqrt(8 * len(self.nodes) + 1) - 3) // 2

    def spectra(self, frequency: Float[np.ndarray, " channel"]) -> Float[np.ndarray, "channel term"]:
        """What multiplies each of `terms` at these frequencies."""
        x = np.log(np.asarray(frequency, float) / self.frequency)
        return np.exp(self.index * x)[:, None] * np.vander(x, self.terms.shape[1], increasing=True)

    def shapes(self, pixels: Float[np.ndarray, "pixel 2"] | None = None) -> Float[np.ndarray, "node ..."]:
        """Each node's share of the gain at some pixel coordinates (y, x), or over the whole window. They sum to 1."""
        if pixels is None:
            every = np.indices(self.grid.shape).reshape(2, -1).T.astype(float)
            return self.shapes(every).reshape(-1, *self.grid.shape)
        at_nodes = polynomials(self.nodes, self.grid, self.degree)
        return np.linalg.inv(at_nodes) @ polynomials(pixels, self.grid, self.degree)

    def corner(self, grid: Grid) -> Float[np.ndarray, " 2"]:
        """Where the window's first pixel lies on the sky's `grid`."""
        return np.subtract(grid.reference_pixel, self.grid.reference_pixel)

    def field_position(self, pixels: Float[np.ndarray, "pixel 2"], grid: Grid) -> Float[np.ndarray, "pixel 2"]:
        """`Grid.field_position` on the sky's `grid`, of some of the window's pixel coordinates."""
        return grid.field_position(*(pixels + self.corner(grid)).T)

    def lmn(self, pixels: Float[np.ndarray, "pixel 2"]) -> Float[np.ndarray, "3 pixel"]:
        """l, m and n − 1 of some of the window's pixel coordinates."""
        l, m = self.grid.lm(*np.asarray(pixels).T)
        return np.stack([l, m, n_minus_one(l, m)])

    def node_directions(self) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
        """Right ascension and declination of the nodes, in radians."""
        return self.grid.radec(*np.asarray(self.nodes).T)


def polynomials(pixels: Float[np.ndarray, "pixel 2"], grid: Grid, degree: int) -> Float[np.ndarray, "shape pixel"]:
    """Products of Legendre polynomials across `grid`, up to a total `degree`, at pixel coordinates (y, x)."""
    along_y, along_x = np.polynomial.legendre.legvander((2 * np.asarray(pixels) / grid.shape - 1).T, degree)
    return np.stack([along_y[:, total - x] * along_x[:, x] for total in range(degree + 1) for x in range(total + 1)])
