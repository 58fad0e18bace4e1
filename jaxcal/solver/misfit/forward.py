"""From a `State` to the kernels' arrays, and from their results back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.chain import ELEMENTS, GainTerm
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.data.smearing import Averaging, Smearing
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, NONE_PEELED, Modes
from jaxcal.model.gains.term import EVERYWHERE, Instrument, Term
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.models import ScreenModel
from jaxcal.runtime.arithmetic import split
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.solver.data.arrays import Anchors, SkyChunks, Tables
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.gains.ionosphere import Neighbours
from jaxcal.solver.gains.smoothing import Coefficients
from jaxcal.solver.misfit.beams import Departures, MosaicTables
from jaxcal.solver.misfit.chunks import Chunks, Scope
from jaxcal.solver.misfit.gridded import Gridded, PullGridded, SubtractGridded, can_be_gridded
from jaxcal.solver.misfit.kernels import Curvature, Evaluate, Moving, Multiply, Slope
from jaxcal.solver.misfit.local_gains import Bandpass, GainLayout, GainSums
from jaxcal.solver.misfit.shares import node_places, with_shares
from jaxcal.solver.misfit.slopes import slopes_of
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.state import State

PerParameter = Float[np.ndarray, "component parameter"]


class Vector(NamedTuple):
    """A step or a gradient, for the modes along time and along frequency, and for the components."""

    by_time: Coefficients
    by_channel: Coefficients
    sky: PerParameter


@dataclass(frozen=True, eq=False)
class Placement:
    """A state as the kernels take it.

    Attributes:
        shapes: Each mode's, towards each component.
        power: Each component's mean |V|².
        signs: `Components.signs`, of the values that are used.
        gains, sky: The point at which the kernels work.
        batches: The data's, with the image's shares if there is one.
        node_shapes: Each mode's, towards the image's nodes and their padding.
        gridded: The faint components, if the gridder predicts any.
    """

    chunks: Chunks
    shapes: Float[np.ndarray, "mode component"]
    rest: Float[np.ndarray, " mode"]
    power: Float[np.ndarray, " component"]
    signs: PerParameter
    tables: Tables
    gains: Batched
    sky: SkyChunks
    batches: Batched
    node_shapes: Float[np.ndarray, "mode node"]
    gridded: Gridded | None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A state with its residual, and the misfit's value and gradient."""

    state: State
    placement: Placement
    fitted: Batched
    misfit: float
    gradient: Vector

    def with_record(self, **changes: Any) -> Self:
        """With some fields of its state's `Record` changed."""
        return replace(self, state=replace(self.state, record=replace(self.state.record, **changes)))


@dataclass(frozen=True, eq=False)
class Forward:
    """The model of one data set: it evaluates a `State`, and multiplies by the misfit's Gauss-Newton matrix.

    Attributes:
        spectral_terms: How many of the sources' index and curvature are fitted.
        beam: Fixed terms, by which one field's primary beam departs from its mean.
        screen: A user's term. Its parameters follow the modes along time.
        calibrators: The rows of the known list that give a polarisation. Their fractions of Q, U and V are held.
        mask: The pixels of the sky's grid in which extended emission may lie, if the user said.
    """

    data: Dataset
    terms: Mapping[str, Term]
    instrument: Instrument
    spectral_terms: int
    beam: tuple[GainTerm, ...] = ()
    screen: ScreenModel | None = None
    calibrators: tuple[int, ...] = ()
    mask: Bool[np.ndarray, "y x"] | None = None

    @cached_property
    def modes(self) -> tuple[Modes, Modes]:
        """Along time, and along frequency."""
        return Modes.of(self.terms, self.instrument)

    @property
    def custom(self) -> tuple[Any, int] | None:
        return None if self.screen is None else (self.screen.function, int(np.size(self.screen.rms)))

    @cached_property
    def gain_layout(self) -> GainLayout:
        return GainLayout(self.data, self.modes[BY_TIME], self.custom[1] if self.custom else 0)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.data.separations)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether a source's spectrum can follow each mode's profile."""
        spectra = np.vander(self.data.log_frequency, 1 + self.spectral_terms, increasing=True)
        profiles = self.modes[BY_TIME].profiles
        return np.abs(profiles @ (spectra @ np.linalg.pinv(spectra)).T - profiles).max(axis=1) < 1e-6

    def sensitivity(self, state: State) -> Sensitivity | None:
        """A mosaic's, by which the state's sky is the true one multiplied."""
        return self._widened(state.beam_width) if self.data.sensitivity else None

    def averaging(self, factors: Float[np.ndarray, " 2"]) -> Averaging | None:
        """For factors such as `State.smearing`."""
        layout = self.data.axes.layout
        return Averaging.of(Smearing.of(layout, factors), layout, self.data.grid.centre)

    def image_unit(self, state: State) -> float:
        """The Jy in one unit of the state's sky, where the primary beam is highest."""
        return self.data.unit / (sensitivity.peak if (sensitivity := self.sensitivity(state)) else 1.0)

    def terms_of(self, state: State) -> list[GainTerm]:
        """The built-in terms that a state has, in the stored form."""
        along_time, along_frequency = self.modes
        peeled = state.peeled_shapes
        offsets = [
            GainTerm(name if _is_flat(phase) else "delay", element, 1j * phase.T[None, :, :, None], None, EVERYWHERE)
            for name, element, phase in zip(("gain", "feeds"), ELEMENTS, state.offsets.swapaxes(0, 1), strict=False)
            if phase.any()
        ]
        tied = self.data.axes.tied
        of_modes = state.by_time.values[..., : len(along_time)]  # without a user's parameters
        terms = along_time.terms(of_modes, peeled, state.by_time.prior(tied[BY_TIME]))
        terms += offsets
        terms += along_frequency.terms(state.by_channel.values, peeled, state.by_channel.prior(tied[BY_CHANNEL]))
        terms += self._night_terms(state) if state.nights.values.size else []
        return sorted(terms, key=lambda term: [*self.terms, term.name].index(term.name))

    def place(self, state: State) -> Placement:
        data = self.data
        sky = state.sky
        modes = self.modes[BY_TIME]
        power = data.sketch.power(sky)
        position = sky.field_position(data.grid)
        chunks = Chunks.of(data, sky, power, (np.arange(len(sky)) < state.faint) & can_be_gridded(data, sky))
        shapes = modes.shapes(state.peeled_shapes, position)
        distinct = modes.shape_index.first
        share = np.sqrt(power) * ~np.isin(np.arange(len(sky)), chunks.bright)
        rest = shapes @ share / max(share.sum(), TINY)

        sensitivity = self.sensitivity(state)
        anchors = Anchors(
            lmn=np.moveaxis(split(sky.lmn(data.grid), data.dtype), 1, 0),
            shapes=shapes[distinct].T,
            position=position,
            log_sensitivity=np.log(sensitivity.at(*sky.lmn(data.grid)[:2])) if sensitivity else None,
            variations=state.variations.logs(sky) if len(state.variations) else None,
            slopes=slopes_of(state, modes, data.grid, sensitivity),
        )
        by_channel = data.log_frequency, data.axes.layout.frequency / SPEED_OF_LIGHT, self._profiles
        log_frequency, waves, profiles = map(data.batching.pad_channels, data.cast(by_channel))
        cell, constant, mean = data.cast((data.grid.cell, modes.constant[distinct], rest[distinct]))
        tables = Tables(log_frequency, waves, cell, profiles, constant, chunks.split(anchors), mean, chunks.direct)
        signs = sky.signs[:, : data.equation.parameters]
        values = chunks.split(signs * sky.changed(column.POSITION, 0).values[:, : signs.shape[1]])
        batches = data.batches
        node_shapes = shapes[:, :0]
        if (diffuse := state.diffuse) is not None:
            by_width = self._shares.setdefault(diffuse, {})
            key = (state.beam_width, *state.smearing)
            if key not in by_width:
                by_width[key] = with_shares(data, diffuse, state.accuracy, sensitivity, self.averaging(state.smearing))
            batches = by_width[key]
            nodes = np.resize(diffuse.field_position(diffuse.nodes, data.grid), (node_places(diffuse), 2))
            node_shapes = modes.shapes(NONE_PEELED, nodes)
            towards = Anchors(None, data.cast(node_shapes[distinct]), data.cast(nodes.T), None)
            tables = tables._replace(nodes=towards)
        if averaging := self.averaging(state.smearing):
            tolerance = SETTINGS.smearing_error * np.sqrt(state.noise.variance / (2 * data.samples))
            spans = data.batching.pad_channels(averaging.spans.T).T
            tables = tables._replace(averaging=data.cast(averaging._replace(spans=spans, tolerance=tolerance)))
        tables, values = data.cluster.share((tables, values))
        tables = tables._replace(beam=self._beam_of(state))
        gridded = self._gridded(sky[chunks.faint]) if len(chunks.faint) else None
        return Placement(
            chunks, shapes, rest, power, signs, tables, self._gains(state), values, batches, node_shapes, gridded
        )

    def evaluate(self, state: State, weights: Batched | None, gradient: Scope = Scope.ALL) -> Evaluation:
        """Without `weights`, only the residual is meaningful."""
        data = self.data
        placement = self.place(state)
        scope = gradient if weights else Scope.NONE
        every = np.arange(len(state.by_time.level))
        sums = GainSums(self.gain_layout, every)
        kernel = Evaluate(data.equation, self.custom, scope in (Scope.STRONG, Scope.ALL))
        batched = self._less_gridded(placement), self._tiles((1, 1)), placement.gains, weights or self._any_weights
        shared = placement.tables, placement.sky, placement.chunks.in_gradient(scope, placement.power)
        fitted, (misfit, to_sky) = data.sweep(kernel, *batched, shared=shared, collect=sums.add)
        slope = self._vector(placement, sums, to_sky)
        if placement.gridded and scope in (Scope.ALL, Scope.SIZES):
            pull = PullGridded(data.equation, None)
            to_shares = data.cluster.sweep(pull, data.batches, *batched[1:], fitted, shared=_of_gains(placement))[0]
            # The mean spectrum holds most of the evidence for a size, and each other term costs a transform.
            terms = 1 if scope is Scope.SIZES else placement.gridded.terms
            slope.sky[placement.chunks.faint] = placement.gridded.gradient(to_shares, terms)
        for part in slope if kernel.of_gains else [slope.sky]:  # zeros that are not touched take no memory
            part *= -1
        return Evaluation(state, placement, fitted, float(misfit), slope)

    def slope(self, state: State, fitted: Batched, weights: Batched) -> PerParameter:
        """The misfit's gradient in some components, which are the whole sky of `state`, for a residual of them all."""
        data = self.data
        placement = self.place(state)
        shared = placement.tables, placement.sky, Moving(placement.chunks.direct, np.int32(0))
        batched = data.batches, self._tiles((1, 1)), placement.gains, weights, fitted
        to_sky = data.cluster.sweep(Slope(data.equation, self.custom), *batched, shared=shared)[1]
        return -placement.signs * placement.chunks.added([to_sky])

    def multiply(self, at: Evaluation, weights: Batched, step: Vector, joint: bool) -> Vector:
        """The misfit's Gauss-Newton matrix times `step`. Along time, both hold only the active modes.

        If `joint`, the step is of the gains and of each block's first chunk. The other sources then count as one, which
        has the gains of their mean direction. Otherwise it is of all the direct sums, and holds no modes along time.
        """
        data = self.data
        placement = at.placement
        modes = at.state.by_time.active[: None if joint else 0]
        change = self.gain_layout.for_batches(
            modes, step.by_time[..., : len(modes)], joint * self._by_channel(step.by_channel)
        )
        sums = GainSums(self.gain_layout, modes)
        batched, tables, moving = self.operands(at, weights, joint)
        of_sky = placement.chunks.split(placement.signs * step.sky)
        shared = tables, placement.sky, data.cluster.share(of_sky), moving
        to_sky = data.sweep(Multiply(data.equation, self.custom), *batched, change, shared=shared, collect=sums.add)[1]
        return self._vector(placement, sums, [to_sky])

    def operands(self, at: Evaluation, weights: Batched, joint: bool) -> tuple[tuple[Batched, ...], Tables, Moving]:
        """What `Multiply` takes, besides the step. The image takes no part unless the gains move."""
        placement = at.placement
        counts = placement.chunks.direct
        tiles = self._tiles(self._gain_strides if joint else self._sky_strides(len(placement.power)))
        batched = placement.batches if joint else self.data.batches, tiles, placement.gains, weights, at.fitted
        return batched, placement.tables, Moving(np.minimum(counts, 1) if joint else counts, np.int32(joint))

    def compile_ahead(self, at: Evaluation, weights: Batched) -> None:
        """Start to compile the derivatives that every solve needs."""
        model = (self.data.equation, self.custom)
        sky = at.placement.sky
        ahead = self.data.cluster.compile_ahead
        batched, tables, moving = self.operands(at, weights, True)
        ahead(Slope(*model), *batched, shared=(tables, sky, moving))
        ahead(Multiply(*model), *batched, at.placement.gains, shared=(tables, sky, sky, moving))
        ahead(Curvature(*model), *batched, shared=(tables, sky))
        only_sizes = np.outer([0, 1], np.ones_like(moving.chunks)).astype(np.int32)
        ahead(Evaluate(*model, False), *batched[:-1], shared=(tables, sky, only_sizes))

    @property
    def thins_gains(self) -> bool:
        """Whether the joint step's matrix is from some of the channels only."""
        return self._gain_strides[1] > 1

    def curvature(
        self, at: Evaluation, weights: Batched, directions: Int[np.ndarray, " direction"]
    ) -> tuple[Float[np.ndarray, "interval antenna direction direction"], Float[np.ndarray, "channel antenna antenna"]]:
        """`kernels.Curvature`'s blocks for some of its directions, and its power for each channel and baseline."""
        data = self.data
        placement = at.placement
        antennas = len(self.data.axes.antennas)
        blocks = np.zeros((len(data.axes.spans), antennas, len(directions), len(directions)), data.dtype)
        power = np.zeros((data.batching.channels, antennas, antennas))

        def collect(times: slice, values: tuple[np.ndarray, np.ndarray]) -> None:
            count = times.stop - times.start
            data.axes.add_by_interval(blocks, times, values[0][:count].take(directions, 2).take(directions, 3))
            power[:] += data.batching.as_times(values[1])[:count].sum(axis=0)

        tiles = self._tiles((1, max(data.batching.channels // SETTINGS.curvature_channels, 1)))
        batched = placement.batches, tiles, placement.gains, weights, at.fitted
        data.sweep(
            Curvature(data.equation, self.custom), *batched, shared=(placement.tables, placement.sky), collect=collect
        )
        return sum_over_processes(blocks), sum_over_processes(power + power.mT)

    def central_fields(
        self, state: State, rows: Any, towards: Float[np.ndarray, " 2"] | None = None
    ) -> Complex[np.ndarray, "interval channel element antenna"]:
        """The kernels' `Fields` in some intervals, of the terms that are the same in all directions.

        With `towards`, a position in fields of view, the smooth screens there count too.
        """
        modes = self.modes[BY_TIME]
        shape = modes.constant if towards is None else modes.shapes(NONE_PEELED, towards[None])[:, 0]
        flat = np.flatnonzero((shape != 0) & (state.by_time.level[: len(modes)] > 0))
        profiles = self._profiles[..., modes.profile_index.of_mode[flat]] * shape[flat]
        fields = np.einsum("cepm,iam->icepa", profiles, state.by_time.values[rows][..., flat], optimize=True)
        fields += self._by_channel(state.by_channel.values)
        fields[:, :, :2, 1] += self._mixed(state.offsets)
        if state.nights.values.size:
            fields[:, :, :2] += state.by_night[self.data.axes.night_of[rows]]
        return fields[:, :, :, 0] + 1j * fields[:, :, :, 1]

    def effects(self, modes: Modes) -> Float[np.ndarray, "element 2 mode"]:
        """What each mode adds to the fields."""
        return self.data.equation.mixing()[:, modes.part // 2][:, None] * (modes.part % 2 == np.arange(2)[:, None])

    def _gridded(self, sky: Components) -> Gridded:
        """The last one again if its components are the same but for rounding, since its visibilities are costly."""
        last = self._last_gridded[0].sky.values if self._last_gridded else np.zeros(0)
        if last.shape != sky.values.shape or not np.allclose(last, sky.values, rtol=1e-9, atol=1e-12):
            self._last_gridded[:] = [Gridded(self.data, sky, 1 + self.spectral_terms)]
        return self._last_gridded[0]

    @cached_property
    def _last_gridded(self) -> list[Gridded]:
        return []

    def _less_gridded(self, placement: Placement) -> Batched:
        """Its batches, with the gridded components subtracted from the data."""
        if placement.gridded is None:
            return placement.batches
        data = self.data
        kernel = SubtractGridded(self.data.equation, None)
        batched = data.batches, self._tiles((1, 1)), placement.gains, placement.gridded.shares
        pairs = zip(
            placement.batches, data.cluster.sweep(kernel, *batched, shared=_of_gains(placement))[0], strict=True
        )
        return [lambda batch=batch, vis=vis: batch()._replace(vis=vis()) for batch, vis in pairs]  # type: ignore[misc]

    def _gains(self, state: State) -> Batched:
        modes = np.flatnonzero(state.by_time.values.any(axis=(0, 1)))
        bandpass = self._by_channel(state.by_channel.values)
        bandpass[:, :2, 1] += self._mixed(state.offsets)
        by_night = state.by_night if state.nights.values.size else None
        return self.gain_layout.for_batches(modes, state.by_time.values[..., modes], bandpass, by_night)

    @cached_property
    def _tiles(self) -> Callable[[tuple[int, int]], Batched]:
        """For some strides along time and frequency."""
        cluster = self.data.cluster
        batching = self.data.batching

        @cache
        def of(strides: tuple[int, int]) -> Batched:
            rounds = [fetch() for fetch in cluster.on_demand(partial(batching.tiles, strides=strides))]
            return [lambda own=own: own for own in rounds]  # type: ignore[misc]  # too small to be worth a file

        return of

    @property
    def _gain_strides(self) -> tuple[int, int]:
        return 1, max(len(self.data.log_frequency) // SETTINGS.hessian_channels, 1)

    def _sky_strides(self, components: int) -> tuple[int, int]:
        """Those that leave enough samples for a step of so many components."""
        data = self.data
        rows = max(SETTINGS.fewest_rows, SETTINGS.rows_per_source * components)
        return data.batching.strides(data.visibilities / rows, SETTINGS.fewest_times)

    @cached_property
    def _widened(self) -> Callable[[float], Sensitivity]:
        assert self.data.sensitivity is not None
        return lru_cache(3)(self.data.sensitivity.widened)

    def _beam_of(self, state: State) -> Departures | MosaicTables | None:
        tables = self._beam_tables
        sensitivity = self.sensitivity(state)
        if sensitivity and isinstance(tables, MosaicTables):
            return tables._replace(step=self.data.cluster.share(self.data.cast(sensitivity.mosaic.maps.step)))
        return tables

    @cached_property
    def _beam_tables(self) -> Departures | MosaicTables | None:
        data = self.data
        return data.cluster.share(MosaicTables.of(data) if data.sensitivity else Departures.of(self.beam, data))

    @cached_property
    def _shares(self) -> WeakKeyDictionary[Diffuse, dict[tuple[float, ...], Batched]]:
        return WeakKeyDictionary()

    @cached_property
    def _any_weights(self) -> Batched:
        return [lambda fetch=fetch: fetch().weight for fetch in self.data.batches]  # type: ignore[misc]

    @cached_property
    def _profiles(self) -> Float[np.ndarray, "channel element 2 profile"]:
        modes = self.modes[BY_TIME]
        distinct = modes.profile_index.first
        return self.data.cast(modes.profiles[distinct].T[:, None, None] * self.effects(modes)[..., distinct])

    def _night_terms(self, state: State) -> list[GainTerm]:
        hands = state.by_night[:, :, :, 0] + 1j * state.by_night[:, :, :, 1]
        elements = np.einsum("eh,ncha->enac", self.data.equation.mixing()[:2, :2], hands) / hands.shape[2]
        return [
            GainTerm(
                "bandpass", element, own.astype(np.complex64)[self.data.axes.night_of, ..., None], None, EVERYWHERE
            )
            for element, own in zip(ELEMENTS, elements, strict=False)
        ]

    def _mixed(self, offsets: np.ndarray) -> np.ndarray:
        hands = min(self.data.equation.feeds, 2)
        return self.data.equation.mixing()[:hands, :hands] @ offsets[:, :hands]

    def _by_channel(self, values: Coefficients) -> Bandpass:
        return np.einsum("epm,cam->cepa", self.effects(self.modes[BY_CHANNEL]), values)

    def _vector(self, placement: Placement, gains: GainSums, parts: list[SkyChunks]) -> Vector:
        sky = placement.chunks.added(parts)
        by_time, bandpass = gains.totals()
        by_channel = np.einsum("epm,cepa->cam", self.effects(self.modes[BY_CHANNEL]), bandpass)
        return Vector(by_time, by_channel, placement.signs * sky)


def _of_gains(placement: Placement) -> Tables:
    """Only the tables that the gains need, so that a program is not compiled anew when the sky grows."""
    return placement.tables._replace(anchors=(), nodes=None, averaging=None)


def _is_flat(by_channel: np.ndarray) -> bool:
    return not np.ptp(by_channel, axis=0).any()
