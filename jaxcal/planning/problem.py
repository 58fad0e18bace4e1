"""What a solver is given: the data in batches, the known sky as one vector, and the operators between them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxcal.data.grid import Grid
from jaxcal.data.observation import Layout, Observation, VisibilitySource
from jaxcal.data.result import Status
from jaxcal.data.schedule import Schedule
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky, Sources
from jaxcal.data.statistics import rephase
from jaxcal.operators.interface import Targets, Visibilities
from jaxcal.operators.planning import Basis, Planner, Recipe, round_up
from jaxcal.options import Options
from jaxcal.priors import L1, Prior, Sara
from jaxcal.runtime.cluster import Cluster, Spread

_FEWEST_PIXELS = 128


class MatrixBatch(NamedTuple):
    """The data of some solution intervals. Weights are multiplied by `Problem.weight_scale`.

    Attributes:
        present: 0 where an interval is padding.
        tied: 1 where an interval shares its window with the one before.
    """

    vis: Visibilities
    weight: Float[Array, "time channel antenna antenna"]
    present: Float[Array, " interval"]
    tied: Float[Array, " interval"]

    def by_interval(self, values: Array) -> Array:
        """(time, ...) as (interval, time within it, ...)."""
        return values.reshape(len(self.tied), -1, *values.shape[1:])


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
    imagers: dict[tuple[str, float], Any] = field(default_factory=dict)
    _forms: dict[Recipe, Spread] = field(default_factory=dict)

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

    @cached_property
    def weight_scale(self) -> float:
        """Makes weight · |vis|² about 1, whatever the units."""
        return self.samples / float(self.planner.survey.weight.sum()) / self.planner.survey.typical_amplitude**2

    @cached_property
    def solved(self) -> Bool[np.ndarray, "interval antenna"]:
        """Where data constrain the screens, for all the layout's antennas."""
        return np.logical_or.reduceat(self.planner.survey.active, self.schedule.intervals[:-1])

    @cached_property
    def data(self) -> Spread:
        def build(batch: int) -> MatrixBatch:
            observation, planner = self._read(batch), self.planner
            return MatrixBatch(
                planner.matrices(observation, observation.vis),
                planner.matrices(observation, observation.weight * self.weight_scale),
                self.cast(self.schedule.times(batch)[:: self.schedule.solint] >= 0),
                self.cast(self.schedule.tied(batch)),
            )

        return self.cluster.spread(build)

    def form(self, recipe: Recipe) -> Spread:
        """Each batch's form. Those last used are kept."""
        if recipe not in self._forms:
            counts = np.r_[0, self.planner.survey.samples.cumsum()][self.schedule.intervals[self.schedule.batches]]
            capacity = round_up(int(np.diff(counts).max()), 4)
            self._forms[recipe] = self.cluster.spread(
                lambda batch: self.planner.form(recipe, self._read(batch), capacity)
            )
        self._forms[recipe] = self._forms.pop(recipe)
        if len(self._forms) > 4:
            del self._forms[next(iter(self._forms))]
        return self._forms[recipe]

    def operator(
        self, recipe: Recipe, pixels: Int[np.ndarray, " pixel"] | None, basis: Basis
    ) -> tuple[Spread, tuple[Targets, ...]]:
        """The forms and targets of an `Operator` on the known list's sources, then these pixels (None is all)."""
        recipes, targets = [recipe], [self.planner.pixel_targets(recipe, pixels, basis)]
        if self.known.sources:
            recipes.insert(0, self.planner.for_sources(self.known.sources))
            targets.insert(0, self.planner.source_targets(self.known.sources, basis))
        rounds = zip(*map(self.form, recipes), strict=True)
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

    def spread_screens(self, values: Complex[np.ndarray, "interval ..."]) -> Spread:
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

    def _read(self, batch: int) -> Observation:
        times = self.schedule.times(batch)
        start = max(int(times[0]), 0)
        read = cross_correlations(rephase(self.source.read(start, max(int(times.max()), start) + 1), self.grid)[0])
        places, present = np.maximum(times - start, 0), (times >= 0)[:, None, None]
        layout = replace(read.layout, time=read.layout.time[places], scan=read.layout.scan[places])
        return Observation(layout, read.uvw[places], read.vis[places] * present, read.weight[places] * present)


def cross_correlations(observation: Observation) -> Observation:
    """The observation with autocorrelations flagged, and zeros under every flag."""
    layout, vis, weight = observation.layout, observation.vis, observation.weight
    usable = (layout.antenna1 != layout.antenna2)[:, None] & (weight > 0) & np.isfinite(vis) & np.isfinite(weight)
    return replace(observation, vis=np.where(usable, vis, 0), weight=np.where(usable, weight, 0))


def _together(fetches: tuple[Any, ...]) -> Any:
    return lambda: tuple(fetch() for fetch in fetches)
