"""Choose the cheapest exact form for a sky and its data, and build it on the host."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.fft import next_fast_len

from jaxcal.data.grid import Grid, direction_cosines, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.sky import Sources
from jaxcal.data.statistics import Survey, antenna_uvw
from jaxcal.errors import InputError
from jaxcal.fourier.operators.components import AntennaProduct
from jaxcal.fourier.operators.facets import DirectSum, Entries
from jaxcal.fourier.operators.interface import Form, Targets
from jaxcal.fourier.operators.lags import Lags, Lattice, chebyshev_nodes, facet_positions, n_range, nodes_needed
from jaxcal.runtime.arithmetic import complex_type, split

DEFAULT_ACCURACY = 1e-4
MAX_W_PLANES = 1000
_STEEPEST_INDEX = 3.0
_SMALL_PLANE = 400  # cells a side

Basis = Callable[[Float[np.ndarray, "direction 2"]], Inexact[np.ndarray, "mode direction"]]
Recipe = Literal["components", "direct"] | Lattice  # which form to build


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The frequencies of the sky's planes, and the matrix that interpolates them to the channels."""

    frequency: Float[np.ndarray, " plane"]
    mix: Float[np.ndarray, "channel plane"]

    @staticmethod
    def flat(channels: Float[np.ndarray, " channel"]) -> "Spectrum":
        """One plane, at the middle of the band."""
        return Spectrum(np.array([(channels[0] + channels[-1]) / 2]), np.ones((len(channels), 1)))

    @staticmethod
    def smooth(channels: Float[np.ndarray, " channel"], accuracy: float) -> "Spectrum":
        """Enough planes to interpolate any likely power law, in log frequency."""
        half_range = math.log(channels[-1] / channels[0]) / 2
        count = nodes_needed(_STEEPEST_INDEX * half_range, accuracy)
        if count >= len(channels):
            return Spectrum(channels, np.eye(len(channels)))
        middle = math.sqrt(channels[0] * channels[-1])
        nodes = chebyshev_nodes(count)
        at_nodes, at_channels = (
            np.polynomial.chebyshev.chebvander(x, count - 1) for x in (nodes, np.log(channels / middle) / half_range)
        )
        return Spectrum(middle * np.exp(nodes * half_range), at_channels @ np.linalg.inv(at_nodes))


@dataclass(frozen=True, eq=False)
class Planner:
    """Builds forms and targets as NumPy pytrees, with the same shapes for every run of times.

    Attributes:
        survey: Of all the data that the forms will serve.
        antennas: The layout's antennas that the visibility matrices hold.
        dtype: The real floating-point type.
    """

    grid: Grid
    survey: Survey
    antennas: Int[np.ndarray, " antenna"]
    spectrum: Spectrum
    accuracy: float
    dtype: np.dtype

    def lattice(self, support: int = 1, period: int = 1, accuracy: float | None = None) -> Lattice:
        """The lag form's uv plane for screens of this support and period."""
        accuracy = accuracy or self.accuracy
        shape = np.array(self.grid.shape)
        period = period if support > 1 else 1
        if math.pi * self.survey.off_lattice.max() < accuracy / 10:
            cells = shape * period
            width = 1
        else:
            lean = support == 1 and accuracy >= 1e-4
            cells = np.array([next_fast_len(int(1.5 * size) + 1) for size in shape]) if lean else shape * max(period, 2)
            width = math.ceil(math.log(6 / accuracy) / (math.pi * math.sqrt(1 - (shape / cells).max())))
        u, v, w = self.survey.extent.max(axis=0)
        low, high = n_range(self.grid)
        planes = nodes_needed(math.pi * w * (high - low), accuracy)
        if planes > MAX_W_PLANES:
            raise InputError(
                f"this field and these baselines need {planes} w-planes, and the limit is {MAX_W_PLANES}; "
                "use a smaller image or a shorter uv range"
            )
        # Similar data should share one compiled program: keep all of a small plane, and sixteenths of a large one.
        cycles = np.array([v, u]) * self.grid.cell if cells.max() > _SMALL_PLANE else 0.5
        farthest = np.ceil(np.minimum(np.ceil(cycles * 16 + 1e-9), 8) / 16 * cells)
        stride = max(int(cells[0] // (shape[0] * period)), 1)
        return Lattice(self.grid, _pair(cells), _pair(farthest), width, 2 * support - 1, stride, planes)

    def for_pixels(self, count: int, support: int, period: int) -> Recipe:
        """The cheapest form for `count` pixels, by their costs in nanoseconds a sample on a CPU core."""
        lattice = self.lattice(support, period)
        samples = max(int(self.survey.samples.sum()), 1)
        entries = len(self.survey.samples) * len(self.spectrum.mix) * len(self.antennas) ** 2
        planes = lattice.planes * len(self.spectrum.frequency)
        costs: dict[Recipe, float] = {
            lattice: planes * (5 * lattice.patch**2 + 20 * math.prod(lattice.cells) / samples) + 10 * support**2,
            "direct": 8.0 * count,
        }
        if self.for_points() == "components":
            costs["components"] = entries / samples * count * (0.15 + (10 + 0.1 * support**2) / len(self.antennas))
        return min(costs, key=costs.__getitem__)

    def for_points(self) -> Recipe:
        """The form that sums directly over pixels."""
        radius = (math.hypot(*self.grid.shape) / 2 + math.hypot(*self.grid.offset)) * self.grid.cell
        return "components" if self._closes(radius) else "direct"

    def for_sources(self, sources: Sources) -> Recipe:
        """The form that keeps a list's positions and shapes exact."""
        radius = np.hypot(*direction_cosines(sources.ra, sources.dec, self.grid.centre)[:, :2].T).max()
        return "components" if self._closes(radius) and not sources.shape[:, :2].any() else "direct"

    def pixel_targets(self, recipe: Recipe, pixels: Int[np.ndarray, " pixel"] | None, basis: Basis) -> Targets:
        """Targets for flat pixel indices, or for the whole image."""
        if isinstance(recipe, Lattice):
            period = recipe.cells[0] // (self.grid.shape[0] * recipe.stride)
            sampled = self.cast(basis(facet_positions(recipe.lags // 2 + 1, period)))
            if pixels is None:
                return Targets(self.grid.size, sampled)
            return Targets(len(pixels), sampled, pixels=self.cast(pixels))
        y, x = np.unravel_index(np.arange(self.grid.size) if pixels is None else pixels, self.grid.shape)
        l, m = self.grid.lm(y, x)
        visible = l**2 + m**2 < 1
        sampled = self.cast(basis(self.grid.field_position(y, x)) * visible)
        return Targets(len(l), sampled, self._directions(np.stack([l, m, n_minus_one(l, m)])))

    def source_positions(self, sources: Sources) -> Float[np.ndarray, "source 2"]:
        """Field positions. A source beyond the image sees the screens at the nearest edge."""
        return np.clip(self.grid.field_position(*self.grid.pixel(sources.ra, sources.dec)), -0.5, 0.5)

    def source_targets(self, sources: Sources, basis: Basis) -> Targets:
        """Targets for a list."""
        l, m, n = direction_cosines(sources.ra, sources.dec, self.grid.centre).T
        position = self.source_positions(sources)
        extent = None
        if sources.shape[:, :2].any():
            major, minor, angle = sources.shape_about(self.grid.centre).T
            axes = [major * np.array([np.sin(angle), np.cos(angle)]), minor * np.array([np.cos(angle), -np.sin(angle)])]
            extent = self.cast(np.array(axes) * np.pi / math.sqrt(4 * math.log(2)))
        lmn = np.stack([l, m, np.where(n > 0, n_minus_one(l, m), n - 1)])
        return Targets(len(sources), self.cast(basis(position)), self._directions(lmn), extent)

    def form(self, recipe: Recipe, observation: Observation, capacity: int | None = None) -> Form:
        """The form for the unflagged samples of an observation, whose number is padded to `capacity`."""
        layout = observation.layout
        usable = observation.weight > 0
        waves = layout.frequency / SPEED_OF_LIGHT
        mix = self.cast(self.spectrum.mix)
        if recipe == "components":
            positions = antenna_uvw(layout, observation.uvw, observation.weight.max(axis=2) > 0)[:, self.antennas]
            return AntennaProduct(self._split(positions[:, None] * waves[:, None, None]), mix)

        time, channel, baseline = np.nonzero(usable.swapaxes(1, 2))
        padding = (0, max(capacity or 1, len(time)) - len(time))
        uvw = np.pad(observation.uvw[time, baseline] * waves[channel, None], (padding, (0, 0)))
        first, second = (np.searchsorted(self.antennas, end[baseline]) for end in (layout.antenna1, layout.antenna2))
        shape = (len(layout.time), len(waves), len(self.antennas))
        slot = np.pad(time * len(waves) + channel, padding, constant_values=shape[0] * shape[1])
        samples = Entries(
            shape, self.cast(slot), self.cast(np.pad(first, padding)), self.cast(np.pad(second, padding)), mix
        )
        return self._lags(recipe, samples, uvw) if isinstance(recipe, Lattice) else DirectSum(samples, self._split(uvw))

    def matrices(self, observation: Observation, values: Inexact[np.ndarray, "time baseline channel"]) -> Any:
        """Values of an observation's baselines as Hermitian (time, channel, antenna, antenna) matrices."""
        layout = observation.layout
        count = len(self.antennas)
        kept = np.isin(layout.antenna1, self.antennas) & np.isin(layout.antenna2, self.antennas)
        first, second = (np.searchsorted(self.antennas, end[kept]) for end in (layout.antenna1, layout.antenna2))
        values = self.cast(values[:, kept].swapaxes(1, 2))
        result = np.zeros((*values.shape[:2], count, count), values.dtype)
        result[:, :, second, first] = values.conj()
        result[:, :, first, second] = values
        return result

    def _lags(self, lattice: Lattice, samples: Entries, uvw: Float[np.ndarray, "sample 3"]) -> Lags:
        u, v, w = uvw.T
        cycles = np.stack([v, -u], axis=1) * self.grid.cell
        cell = (cycles - cycles.round()) * lattice.cells
        first = np.floor(cell - lattice.width / 2 + 1)
        corner = first + lattice.margin - lattice.lags // 2 * lattice.stride
        l, m = self.grid.lm(self.grid.shape[0] // 2, self.grid.shape[1] // 2)
        low, high = n_range(self.grid)
        turns = np.stack([(u * l + v * m + w * (low + high) / 2) % 1, w * (high - low) / 2], axis=1)
        return Lags(samples, lattice, *map(self.cast, (corner.astype(int), first - cell, turns)))

    def _closes(self, radius: float) -> bool:
        return 2 * math.pi * self.survey.misclosure.max() * radius < self.accuracy

    def _directions(self, lmn: Float[np.ndarray, "3 component"]) -> Any:
        return self._split(lmn).swapaxes(1, 2)

    def _split(self, values: np.ndarray) -> Any:
        return split(values, self.dtype)

    def cast(self, array: np.ndarray) -> Any:
        """In the solver's precision."""
        kind = array.dtype.kind
        return array.astype(np.int32 if kind in "iu" else complex_type(self.dtype) if kind == "c" else self.dtype)


def round_up(count: int, bits: int) -> int:
    """To a few significant bits, so that similar lengths share one compiled program."""
    step = 2 ** max(count.bit_length() - bits, 0)
    return -(-count // step) * step


def _pair(values: np.ndarray) -> tuple[int, int]:
    return int(values[0]), int(values[1])
