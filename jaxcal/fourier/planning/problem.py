"""What a solver is given: the data in batches, the known sky as one vector, and the operators between them."""

from dataclasses import dataclass, replace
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
from jaxcal.data.sky import Sky, Sources
from jaxcal.fourier.operators.interface import Targets
from jaxcal.fourier.operators.planning import Basis, Planner, Recipe, round_up
from jaxcal.fourier.planning.batches import BatchStore
from jaxcal.options import Options
from jaxcal.priors import L1, Prior, Sara
from jaxcal.runtime.cluster import Batched, Cluster

_FEWEST_PIXELS = 128


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver returns.

    Attributes:
        flux: Jy at the reference frequency, for the known list's sources and then every pixel.
        index: Spectral indices to add to the known ones, if they were fitted.
        chosen: The options that the solver chose from the data.
    """

    flux: Float[np.ndarray, " component"]
    index: Float[np.ndarray, " component"] | None
    screens: Screens
    residual: Float[np.ndarray, "y x"]
    status: Status
    objective: tuple[np.ndarray, ...]
    chosen: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """Attributes:
    known: Always with an image, a grid and a frequency.
    memory: The limit on this process, in bytes.
    """

    source: VisibilitySource
    known: Sky
    options: Options
    planner: Planner
    schedule: Schedule
    cluster: Cluster
    memory: float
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
    def prior(self) -> Prior:
        prior = self.options.prior
        return {"l1": L1, "sara": Sara}[prior]() if isinstance(prior, str) else prior

    @cached_property
    def known_flux(self) -> Float[np.ndarray, " component"]:
        """The known sky at the reference frequency."""
        sources, frequency = self.known.sources, np.array([self.known.frequency])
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

    def operator(
        self, recipe: Recipe, pixels: Int[np.ndarray, " pixel"] | None, basis: Basis
    ) -> tuple[Batched, tuple[Targets, ...]]:
        """The forms and targets of an `Operator` on the known list's sources, then these pixels (None is all)."""
        recipes, targets = [recipe], [self.planner.pixel_targets(recipe, pixels, basis)]
        if self.known.sources:
            recipes.insert(0, self.planner.for_sources(self.known.sources))
            targets.insert(0, self.planner.source_targets(self.known.sources, basis))
        rounds = zip(*map(self.batches.form, recipes), strict=True)
        return [_together(fetches) for fetches in rounds], self.cluster.share(tuple(targets))

    def padded(self, pixels: Int[np.ndarray, " pixel"]) -> Int[np.ndarray, " component"]:
        """The listed sources and these ascending pixel components, the last repeated up to one of a few lengths."""
        length = max(round_up(len(pixels), 1), _FEWEST_PIXELS)
        filler = pixels[-1] if len(pixels) else self.listed
        return np.r_[np.arange(self.listed), pixels, np.full(length - len(pixels), filler)].astype(int)

    @staticmethod
    def first_of_each(components: Int[np.ndarray, " component"]) -> Bool[np.ndarray, " component"]:
        """False at the repeats that `padded` adds."""
        return np.diff(components, prepend=-1) != 0

    def positions(self, components: Int[np.ndarray, " component"]) -> Float[np.ndarray, "component 2"]:
        """Where in the field the screens are sampled for the listed sources and some pixels."""
        pixels = self.grid.field_position(*np.unravel_index(components[self.listed :] - self.listed, self.grid.shape))
        return np.r_[self.planner.source_positions(self.known.sources), pixels] if self.known.sources else pixels

    def cast(self, tree: Any) -> Any:
        """Real or complex numbers and arrays in the solver's precision."""
        return jax.tree.map(lambda value: self.planner.cast(np.asarray(value) * 1.0), tree)

    def spread_screens(self, values: Complex[np.ndarray, "interval ..."]) -> Batched:
        """Give each batch its intervals."""
        return self.cluster.spread(lambda batch: self.cast(self.schedule.part(values, batch)))

    def spectra(self, components: Int[np.ndarray, " component"]) -> Float[np.ndarray, "plane component"]:
        """The known spectrum of each component, as a multiple of its flux at the reference frequency."""
        known, frequency = self.known, self.planner.spectrum.frequency
        spectra, pixel = np.ones((len(frequency), len(components))), components >= self.listed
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

    def sky(self, flux: Float[np.ndarray, " component"], index: Float[np.ndarray, " component"] | None) -> Sky:
        """The `Sky` that a solver's vectors stand for."""
        known, listed, shape = self.known, self.listed, self.grid.shape
        spectral_index = known.spectral_index
        if index is not None:
            spectral_index = index[listed:].reshape(shape) + (0 if spectral_index is None else spectral_index)
        sources = known.sources and self._refined(
            known.sources, flux[:listed], None if index is None else index[:listed]
        )
        return replace(known, image=flux[listed:].reshape(shape), spectral_index=spectral_index, sources=sources)

    def _refined(self, sources: Sources, flux: np.ndarray, index: np.ndarray | None) -> Sources:
        """The list with new fluxes, and its spectra tilted by `index`."""
        before = self.known_flux[: self.listed]
        factor = flux / np.where(before == 0, 1, before)
        spectrum = sources.spectrum * np.where(sources.logarithmic, 1, factor)[:, None]
        if index is None:
            return replace(sources, flux=sources.flux * factor, spectrum=spectrum)
        spectrum = np.pad(
            spectrum, ((0, 0), (0, max(5 - spectrum.shape[1], 0) if not sources.logarithmic.all() else 1))
        )
        spectrum[:, 0] += index
        assert self.known.frequency is not None
        refined = sources.flux * factor * (sources.reference_frequency / self.known.frequency) ** index
        frequency = np.linspace(*self.band, 32)
        tilted = sources.flux_at(frequency) * factor * (frequency[:, None] / self.known.frequency) ** index
        for source in np.flatnonzero(~sources.logarithmic):  # a tilted polynomial must be fitted anew
            offset = frequency / sources.reference_frequency[source] - 1
            terms = np.linalg.lstsq(np.vander(offset, spectrum.shape[1] + 1, increasing=True), tilted[:, source])[0]
            refined[source], spectrum[source] = terms[0], terms[1:]
        return replace(sources, flux=refined, spectrum=spectrum)


def _together(fetches: tuple[Any, ...]) -> Any:
    return lambda: tuple(fetch() for fetch in fetches)
