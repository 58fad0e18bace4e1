"""A mosaic's beams as maps, and its combined sensitivity, which makes the noise even over the image."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxcal.beams.patterns import PrimaryBeam, by_size
from jaxcal.data.grid import Grid
from jaxcal.data.mosaic import MAP_RADIUS, BeamMaps, Mosaic, array_angle
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout
from jaxcal.imaging.beamed import BeamedGridder, CoarseGrid

_SIDE = 385  # pixels of a map; between them a voltage errs by 1e-4
_MEAN_SIDE = 193  # likewise of the mean over the band, which only weights the pointings
_PLANES = 8  # of a beam whose shape changes with frequency
_ANGLES = 8
_KEPT_GRIDDERS = 2  # the image's window, and that with its padding
_FREQUENCIES = 8  # at which the band is sampled for that mean


def mosaic_of(beam: PrimaryBeam, layout: Layout, feeds: int) -> Mosaic:
    """`beam` as the maps that the solver and predictions use. With one of `feeds`, it is the mean of the two."""
    pattern, scales, kind = by_size(beam, len(layout.antenna_names))
    planes = layout.frequency[:1]
    angles = np.zeros(1)
    if not pattern.is_round:
        planes = np.linspace(layout.frequency[0], layout.frequency[-1], min(_PLANES, len(layout.frequency)))
        turning = np.unwrap(array_angle(layout, layout.time))
        angles = np.unique(np.quantile(turning, (np.arange(_ANGLES) + 0.5) / _ANGLES, method="nearest"))
    step = MAP_RADIUS * pattern.width / (_SIDE // 2)
    offset = (np.arange(_SIDE) - _SIDE // 2) * step
    voltage = np.array([pattern.voltage(offset / own, offset[:, None] / own, own) for own in planes])
    if pattern.is_round or feeds == 1:
        voltage = voltage.mean(axis=-1, keepdims=True)
    voltage[:, [0, -1]] = voltage[:, :, [0, -1]] = 0
    maps = BeamMaps(voltage.astype(np.float32), planes / SPEED_OF_LIGHT, step / SPEED_OF_LIGHT / scales)
    return Mosaic(maps, kind, angles, layout.aims, turns=not pattern.is_round)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """S = √(Σ share · B²), where B is the beam of one of the `Mosaic.subsets`, averaged over the band.

    The solver's sky is the true sky times S. A subset sees that sky through B / S, whose mean square is 1 everywhere,
    so that its images have even noise.

    Attributes:
        grid: Directions are (l, m) about its centre.
        shares: Each subset's share of the data's weight.
        frequency: Those that stand for equal shares of it, in Hz.
        is_adjustable: Whether the beam's width is to be fitted.
    """

    mosaic: Mosaic
    grid: Grid
    shares: Float[np.ndarray, " subset"]
    frequency: Float[np.ndarray, " node"]
    is_adjustable: bool = False
    _gridders: dict[Grid, BeamedGridder] = field(default_factory=dict, init=False)
    _at_nodes: dict[Grid, np.ndarray] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        mosaic: Mosaic, grid: Grid, shares: np.ndarray, frequency: np.ndarray, by_channel: np.ndarray
    ) -> "Sensitivity":
        """From the weight of each subset and of each channel."""
        marks = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
        channels = np.searchsorted(by_channel.cumsum() / by_channel.sum(), marks)
        return Sensitivity(mosaic, grid, shares / shares.sum(), frequency[channels])

    def widened(self, factor: float) -> "Sensitivity":
        """With a beam that is wider by this factor."""
        maps = replace(self.mosaic.maps, step=factor * self.mosaic.maps.step)
        return self if factor == 1 else replace(self, mosaic=replace(self.mosaic, maps=maps))

    def at(self, l: np.ndarray, m: np.ndarray) -> np.ndarray:
        """S in some directions."""
        return np.sqrt(sum(self.of_pointing(pointing, l, m) for pointing in range(len(self.mosaic.pointings))))

    def of_pointing(self, pointing: int, l: np.ndarray, m: np.ndarray) -> np.ndarray:
        """One pointing's part of S²."""
        pairs = len(self.mosaic.pairs)
        subsets = [own for own in range(pointing * pairs, (pointing + 1) * pairs) if self.shares[own]]
        return sum((self.shares[own] * self.beam(own, l, m) ** 2 for own in subsets), np.zeros(np.shape(l)))

    def beam(self, subset: int, l: np.ndarray, m: np.ndarray) -> np.ndarray:
        """B in some directions."""
        pointing, pair = divmod(subset, len(self.mosaic.pairs))
        east, north = self.mosaic.offsets(pointing, self.grid.centre, l, m)
        pixels = np.array([north, east]) / self._cell + _MEAN_SIDE // 2
        return ndimage.map_coordinates(self._means[pair], pixels, order=1, mode="nearest")

    def over(self, grid: Grid) -> Float[np.ndarray, "y x"]:
        """S at every pixel of a grid that has the same tangent point."""
        return self._coarse(grid).enlarged(self._on_nodes(grid))

    @cached_property
    def peak(self) -> float:
        """The highest S, on the image or at a pointing."""
        return float(
            max(self._on_nodes(self.grid).max(), self.at(*self.mosaic.pointings.offsets(self.grid.centre).T).max())
        )

    def back_project(
        self, grid: Grid, subsets: Int[np.ndarray, " row"], image_of: Callable[[Grid, np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "y x"]:
        """Σ (B / S) · image_of(window, rows) over the subsets, each on the window of `grid` that its beam covers."""
        total = np.zeros(grid.shape, np.float32)
        coarse = self._coarse(grid)
        for subset in np.unique(subsets[self.shares[subsets] > 0]):
            if window := self.mosaic.window(subset, grid, self.frequency[0]):
                inner, part = window
                beam = coarse.enlarged(self.beam(subset, *coarse.lm(inner)), inner)
                total[inner] += beam * image_of(part, subsets == subset)
        return total / self.over(grid)

    def gridder(self, grid: Grid, frequency: Float[np.ndarray, " channel"]) -> BeamedGridder:
        """For an image of the solver's sky. The last few are kept, with the beams that they have worked out."""
        if grid not in self._gridders:
            for old in list(self._gridders)[: 1 - _KEPT_GRIDDERS]:
                del self._gridders[old]
            self._gridders[grid] = BeamedGridder(self.mosaic, grid, frequency, self.over(grid))
        return self._gridders[grid]

    def _coarse(self, grid: Grid) -> CoarseGrid:
        return CoarseGrid.of(grid, self.mosaic.maps.radius(self.frequency[0]))

    def _on_nodes(self, grid: Grid) -> np.ndarray:
        if grid not in self._at_nodes:
            self._at_nodes[grid] = self.at(*self._coarse(grid).lm())
        return self._at_nodes[grid]

    @cached_property
    def _cell(self) -> float:
        return self.mosaic.maps.radius(self.frequency[0]) / (_MEAN_SIDE // 2)

    @cached_property
    def _means(self) -> list[Float[np.ndarray, "y x"]]:
        """B about the pointing, for each pair of kinds."""
        m, l = (np.indices((_MEAN_SIDE, _MEAN_SIDE)) - _MEAN_SIDE // 2) * self._cell
        nodes, counts = np.unique(self.frequency, return_counts=True)
        return [
            np.average([self.mosaic.power(pair, l, m, node) for node in nodes], axis=0, weights=counts)
            for pair in self.mosaic.pairs
        ]
