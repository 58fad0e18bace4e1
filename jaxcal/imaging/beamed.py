"""Visibilities of an image that each of a mosaic's pointings sees through its own beam, and the adjoint."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import linalg

from jaxcal.data.grid import Grid
from jaxcal.data.mosaic import Mosaic
from jaxcal.imaging.gridding import Rows, back_project, project

_NODES_PER_RADIUS = 192  # of a beam's map; between them its power errs by under 2e-4
_STEEPNESS = 3.0  # about the most that a beam, with a spectrum, grows with each derivative in ln ν
_SPECTRAL_ERROR = 10.0  # times the accuracy, for a bound that lies about that far above the usual error
Window = tuple[slice, slice]


@dataclass(frozen=True)
class CoarseGrid:
    """Every `stride`-th pixel of a grid, between which a beam is interpolated."""

    grid: Grid
    stride: int

    @staticmethod
    def of(grid: Grid, radius: float) -> "CoarseGrid":
        """For a beam whose map has this radius."""
        return CoarseGrid(grid, max(int(radius / _NODES_PER_RADIUS / grid.cell), 1))

    def lm(self, window: Window = (slice(None), slice(None))) -> list[np.ndarray]:
        """Direction cosines of the nodes that span a window."""
        y, x = (np.arange(own[0] // self.stride, own[-1] // self.stride + 2) for own in self._pixels(window))
        return list(np.broadcast_arrays(*self.grid.lm(self.stride * y[:, None], self.stride * x)))

    def enlarged(self, values: np.ndarray, window: Window = (slice(None), slice(None))) -> Float[np.ndarray, "y x"]:
        """Values at `lm` of a window, at each of its pixels."""
        values = values.astype(np.float32)
        for pixels in self._pixels(window):
            below, share = np.divmod(pixels, self.stride)
            below -= below[0]
            share = (share / self.stride).astype(np.float32)[:, None]
            values = (values[below] * (1 - share) + values[below + 1] * share).T
        return values

    def _pixels(self, window: Window) -> list[np.ndarray]:
        return [np.arange(side)[kept] for side, kept in zip(self.grid.shape, window, strict=True)]


@dataclass(frozen=True, eq=False)
class BeamedGridder:
    """V = F(B(ν) · Σ spectra[ν, t] · terms[t]), where B is the `Mosaic.power` of each row's subset.

    The product is formed at a few of the channels, and is a polynomial in ln ν between them.

    Attributes:
        sensitivity: If the image is the true sky times this, rather than the true sky.
    """

    mosaic: Mosaic
    grid: Grid
    frequency: Float[np.ndarray, " channel"]
    sensitivity: Float[np.ndarray, "y x"] | None = None
    _beams: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, init=False)

    def project(
        self,
        uvw: Rows,
        subsets: Int[np.ndarray, " row"],
        terms: Float[np.ndarray, "term y x"],
        spectra: Float[np.ndarray, "channel term"],
        accuracy: float,
    ) -> Complex[np.ndarray, "row channel"]:
        """The visibilities. `uvw` is in metres, about the grid's tangent point."""
        values = np.zeros((len(uvw), len(self.frequency)), complex)
        terms = terms if self.sensitivity is None else terms / self.sensitivity
        for rows, window, part, beam, node, channels, shares in self._passes(subsets, spectra, accuracy, 1):
            image = beam * np.tensordot(spectra[node], terms[:, *window], 1)
            values[np.ix_(rows, channels)] += shares * project(
                part, uvw[rows], self.frequency[channels], image, accuracy
            )
        return values

    def back_project(
        self,
        uvw: Rows,
        subsets: Int[np.ndarray, " row"],
        values: Inexact[np.ndarray, "row channel"],
        spectra: Float[np.ndarray, "channel term"],
        accuracy: float,
    ) -> Float[np.ndarray, "term y x"]:
        """The adjoint of `project`. However rough it is, it uses enough channels to tell the terms apart."""
        terms = np.zeros((spectra.shape[1], *self.grid.shape))
        for rows, window, part, beam, node, channels, shares in self._passes(subsets, spectra, accuracy, len(terms)):
            own = values[np.ix_(rows, channels)] * shares
            image = beam * back_project(part, uvw[rows], self.frequency[channels], own, accuracy=accuracy)
            terms[:, *window] += spectra[node, :, None, None] * image
        return terms if self.sensitivity is None else terms / self.sensitivity

    def tabulated(
        self, subsets: Int[np.ndarray, " subset"], spectra: Float[np.ndarray, "channel term"], accuracy: float
    ) -> tuple[Float[np.ndarray, "subset node y x"], Int[np.ndarray, " node"], Float[np.ndarray, "channel node"]]:
        """What `project` uses: each subset's beam in a few channels, those channels, and every channel's shares."""
        nodes = self._interpolation(accuracy, 1)[0]
        beams = np.zeros((len(subsets), len(nodes), *self.grid.shape))
        weights = np.zeros((len(spectra), len(nodes)))
        for rows, window, _, beam, node, channels, shares in self._passes(subsets, spectra, accuracy, 1):
            place = nodes.tolist().index(node)
            beams[rows, place, *window] = beam
            weights[channels, place] = shares
        return beams, nodes, weights

    def _passes(self, subsets: np.ndarray, spectra: np.ndarray, accuracy: float, least: int) -> Iterator[tuple]:
        """For each transform: its rows, window, grid, beam and channel, and the channels that take shares of it."""
        nodes, weights = self._interpolation(accuracy, least)
        coarse = CoarseGrid.of(self.grid, self.mosaic.maps.radius(self.frequency[-1]))
        for subset in np.unique(subsets).tolist():
            if not (covered := self.mosaic.window(subset, self.grid, self.frequency[0])):
                continue
            window, part = covered
            rows = np.flatnonzero(subsets == subset)
            for node, weight in zip(nodes, weights, strict=True):
                if (subset, node) not in self._beams:
                    pointing, pair = divmod(subset, len(self.mosaic.pairs))
                    l, m = self.mosaic.offsets(pointing, self.grid.centre, *coarse.lm(window))
                    power = self.mosaic.power(self.mosaic.pairs[pair], l, m, self.frequency[node])
                    self._beams[subset, node] = power.astype(np.float32)
                channels = np.flatnonzero(np.abs(weight) > 1e-9)
                shares = (weight * spectra[:, 0] / spectra[node, 0])[channels]
                yield rows, window, part, coarse.enlarged(self._beams[subset, node], window), node, channels, shares

    def _interpolation(
        self, accuracy: float, least: int
    ) -> tuple[Int[np.ndarray, " node"], Float[np.ndarray, "node channel"]]:
        """The channels at which the product is formed, by QR with pivoting, and their Lagrange polynomials."""
        x = np.log(self.frequency)
        half = np.ptp(x) / 2
        count = min(least, len(x))
        while (
            count < len(x) and 2 * (_STEEPNESS * half / 2) ** count / math.factorial(count) > _SPECTRAL_ERROR * accuracy
        ):
            count += 1
        basis = np.polynomial.chebyshev.chebvander((x - x[0]) / (half or 1) - 1, count - 1).T
        nodes = linalg.qr(basis, mode="r", pivoting=True)[1][:count]
        return nodes, np.linalg.solve(basis[:, nodes], basis)
