"""A real basis for the screens that is orthonormal over the field and ordered by smoothness.

With a period above 1 the Fourier modes are nearly parallel over the field. Gram-Schmidt on 1, sin, cos, sin 2,
… along each axis turns them into functions much like Legendre polynomials, whose degree is their place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from jaxcal.data.screens import frequency_basis

_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(96))
_HIGHEST_DISPERSIVE_DEGREE = 2


@dataclass(frozen=True)
class FourierModes:
    """Products of a spatial shape and a Legendre polynomial in frequency. The first mode is the constant 1.

    Attributes:
        complete: Span all the Fourier coefficients. Otherwise keep the shapes of total degree below `support`,
            and let only the smoothest vary in frequency.
    """

    support: int
    period: int
    terms: int
    complete: bool

    @cached_property
    def shapes(self) -> Int[np.ndarray, "shape 2"]:
        """The degrees along y and x."""
        degrees = np.mgrid[: self.support, : self.support].reshape(2, -1).T
        degrees = degrees[np.argsort(degrees.sum(axis=1), kind="stable")]
        return degrees if self.complete else degrees[degrees.sum(axis=1) < self.support]

    @cached_property
    def table(self) -> Int[np.ndarray, "3 mode"]:
        """Each mode's term in frequency, shape, and total degree."""
        term, shape = np.mgrid[: self.terms, : len(self.shapes)].reshape(2, -1)
        degree = self.shapes.sum(axis=1)[shape]
        return np.stack([term, shape, degree])[:, (term == 0) | (degree <= _HIGHEST_DISPERSIVE_DEGREE) | self.complete]

    @cached_property
    def groups(self) -> Int[np.ndarray, " mode"]:
        """Modes of one term and degree share their prior."""
        return np.unique(self.table[[0, 2]], axis=1, return_inverse=True)[1]

    def __len__(self) -> int:
        return self.table.shape[1]

    def basis(self, position: Float[np.ndarray, "direction 2"]) -> Float[np.ndarray, "shape direction"]:
        """The shapes at field positions."""
        along_y, along_x = self._along(position[:, 0]), self._along(position[:, 1])
        return along_y[self.shapes[:, 0]] * along_x[self.shapes[:, 1]]

    def in_frequency(self, band: tuple[float, float], frequency: np.ndarray) -> Float[np.ndarray, "channel mode"]:
        """Each mode's polynomial."""
        return frequency_basis(self.terms, band, frequency)[:, self.table[0]]

    def to_fourier(self, coefficients: Inexact[np.ndarray, "... mode"]) -> Complex[np.ndarray, "... term fourier"]:
        """The same screens in the basis of `Screens`."""
        term, shape, _ = self.table
        along_y, along_x = (self._fourier[degree] for degree in self.shapes[shape].T)
        change = np.zeros((len(self), self.terms, self.support**2), complex)
        change[np.arange(len(self)), term] = (along_y[:, :, None] * along_x[:, None]).reshape(len(self), -1)
        return np.tensordot(coefficients, change, 1)

    def multiplication(self, factor: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "mode mode"]:
        """Multiplies the screens by a smooth function of frequency, given on the band as −1 to 1."""
        term, shape, _ = self.table
        polynomials = self.in_frequency((-1.0, 1.0), 2 * _NODES)
        return (
            (shape[:, None] == shape) * (polynomials.T * _WEIGHTS * factor(2 * _NODES) @ polynomials) * (2 * term + 1)
        )

    def projection(self, other: "FourierModes") -> Float[np.ndarray, "mode other"]:
        """Turns coefficients of these modes into the nearest of `other`."""
        overlap = self._along(_NODES) * _WEIGHTS @ other._along(_NODES).T
        (own_y, own_x), (other_y, other_x) = self.shapes[self.table[1]].T, other.shapes[other.table[1]].T
        same_term = self.table[0][:, None] == other.table[0]
        return same_term * overlap[np.ix_(own_y, other_y)] * overlap[np.ix_(own_x, other_x)]

    @cached_property
    def _fourier(self) -> Complex[np.ndarray, "degree harmonic"]:
        """The orthonormal functions of one axis, as Fourier coefficients."""
        middle, sinusoids = self.support // 2, np.zeros((self.support, self.support), complex)
        sinusoids[0, middle] = 1
        for harmonic in range(1, middle + 1):
            sinusoids[2 * harmonic - 1 : 2 * harmonic + 1, [middle - harmonic, middle + harmonic]] = [[1j, -1j], [1, 1]]
        triangle = np.linalg.qr(((sinusoids @ self._waves(_NODES)).real * np.sqrt(_WEIGHTS)).T).R
        return np.linalg.solve(triangle.T * np.sign(np.diag(triangle)), sinusoids)

    def _waves(self, position: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi / self.period * np.outer(np.arange(self.support) - self.support // 2, position))

    def _along(self, position: np.ndarray) -> Float[np.ndarray, "degree direction"]:
        return (self._fourier @ self._waves(position)).real
