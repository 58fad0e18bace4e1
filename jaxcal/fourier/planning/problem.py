"""What the paper's methods are given: the data, the known sky as one vector, and the operators between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcal.data.grid import Grid
from jaxcal.data.observation import Layout, VisibilitySource
from jaxcal.data.result import Status
from jaxcal.data.schedule import Schedule
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky
from jaxcal.fourier.operators.planning import Planner
from jaxcal.fourier.planning.batches import BatchStore
from jaxcal.options import Options
from jaxcal.runtime.cluster import Batched, Cluster


@dataclass(frozen=True, eq=False)
class Solution:
    """What one of the paper's methods returns.

    Attributes:
        image: Jy at the reference frequency. The listed sources stay as they were known.
        chosen: The options that the solver chose from the data.
    """

    image: Float[np.ndarray, "y x"]
    screens: Screens
    residual: Float[np.ndarray, "y x"]
    status: Status
    objective: tuple[np.ndarray, ...]
    chosen: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """The data as one batch, and the known sky, for the paper's methods and `jaxcal.measure`.

    Attributes:
        known: Always with an image, a grid and a frequency.
    """

    source: VisibilitySource
    known: Sky
    options: Options
    planner: Planner
    schedule: Schedule
    cluster: Cluster
    batches: BatchStore

    @property
    def layout(self) -> Layout:
        return self.source.layout

    @property
    def grid(self) -> Grid:
        return self.planner.grid

    @property
    def band(self) -> tuple[float, float]:
        return float(self.layout.frequency[0]), float(self.layout.frequency[-1])

    @property
    def listed(self) -> int:
        """The sources that come before the pixels in a sky vector."""
        return len(self.known.sources or ())

    @cached_property
    def known_flux(self) -> Float[np.ndarray, " component"]:
        """The known sky at the reference frequency."""
        sources = self.known.sources
        frequency = np.array([self.known.frequency])
        return np.r_[sources.flux_at(frequency)[0] if sources else [], np.asarray(self.known.image).ravel()]

    @cached_property
    def samples(self) -> int:
        """Unflagged visibilities."""
        return int(self.planner.survey.samples.sum())

    @property
    def weight_scale(self) -> float:
        return self.batches.weight_scale

    @cached_property
    def solved(self) -> Bool[np.ndarray, "interval antenna"]:
        """Where data constrain the screens, for all the layout's antennas."""
        return np.logical_or.reduceat(self.planner.survey.active, self.schedule.intervals[:-1])

    @property
    def data(self) -> Batched:
        return self.batches.data

    def positions(self, components: Int[np.ndarray, " component"]) -> Float[np.ndarray, "component 2"]:
        """Where in the field the screens are sampled for the listed sources and some pixels."""
        pixels = self.grid.field_position(*np.unravel_index(components[self.listed :] - self.listed, self.grid.shape))
        return np.r_[self.planner.source_positions(self.known.sources), pixels] if self.known.sources else pixels

    def cast(self, tree: Any) -> Any:
        """Real or complex numbers and arrays in the solver's precision."""
        return jax.tree.map(lambda value: self.planner.cast(np.asarray(value) * 1.0), tree)

    def spectra(self, components: Int[np.ndarray, " component"]) -> Float[np.ndarray, "plane component"]:
        """The known spectrum of each component, as a multiple of its flux at the reference frequency."""
        known = self.known
        frequency = self.planner.spectrum.frequency
        spectra = np.ones((len(frequency), len(components)))
        pixel = components >= self.listed
        if known.spectral_index is not None:
            index = known.spectral_index.ravel()[components[pixel] - self.listed]
            spectra[:, pixel] = (frequency[:, None] / known.frequency) ** index
        if known.sources:
            flux = self.known_flux[: self.listed]
            spectra[:, ~pixel] = (known.sources.flux_at(frequency) / np.where(flux == 0, 1, flux))[
                :, components[~pixel]
            ]
        return spectra

    def screens(self, coefficients: Complex[np.ndarray, "interval antenna term mode"], period: int) -> Screens:
        """Fourier coefficients of the antennas that have data, as screens for all. The others get 1."""
        intervals, _, terms, modes = coefficients.shape
        full = np.zeros((intervals, len(self.layout.antenna_names), terms, modes), complex)
        full[:, :, 0, modes // 2] = 1
        full[:, self.planner.antennas] = coefficients
        support = round(modes**0.5)
        full = full.reshape(*full.shape[:3], support, support)
        spans = self.schedule.spans(self.layout)
        return Screens(full, spans, self.solved, self.layout.antenna_names, self.grid, period, self.band)
