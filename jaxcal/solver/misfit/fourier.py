"""The forward model for a sky of pixels under Fourier screens.

Such screens are too rough to interpolate between a few nodes. But they only convolve the sky's transform, so the
operators of `jaxcal.fourier` apply them exactly, and cheaply enough for the pixels to join the gains' step.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.grid import Grid
from jaxcal.data.observation import Layout, Observation, VisibilitySource
from jaxcal.data.schedule import Schedule
from jaxcal.fourier.operators.planning import Planner
from jaxcal.fourier.planning.batches import BatchStore
from jaxcal.model.gains.fourier import FourierScreen
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, LINEAR, Modes
from jaxcal.runtime.cluster import Batched, Kernel, sum_over_processes
from jaxcal.solver.data.arrays import Fitted
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.data.inspection import Products
from jaxcal.solver.misfit import fourier_kernels as kernels
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.forward import Evaluation, Forward, Vector
from jaxcal.solver.misfit.fourier_kernels import FourierGains, FourierTables
from jaxcal.solver.sky.pixel_sky import Members, PixelSky
from jaxcal.solver.state import State

_FEWEST_PIXELS = 128  # that a program is compiled for; larger ones have room for twice as many as the last


@dataclass(frozen=True, eq=False)
class Usable:
    """A `VisibilitySource` whose weights tell which samples the solver fits, in either hand."""

    source: VisibilitySource
    grid: Grid

    @property
    def layout(self) -> Layout:
        return self.source.layout

    def read(self, start: int, stop: int) -> Observation:
        block = self.source.read(start, stop)
        vis, weight = Products.of(block, self.grid).for_feeds(1)
        return Observation(block.layout, block.uvw, vis[..., 0], weight[..., 0])


def forms_for(source: Usable, planner: Planner, data: Dataset) -> BatchStore:
    """What builds the operator's forms for the batches of `data`."""
    times = len(source.layout.time)
    edges = np.minimum(np.arange(data.cluster.batches + 1) * data.batching.length, times)
    schedule = Schedule(np.arange(times + 1), edges)
    return BatchStore(source, replace(planner, antennas=data.axes.antennas), schedule, data.cluster)


class Operands(NamedTuple):
    """A state as the kernels take it.

    Attributes:
        members: The sources and pixels that the operator has.
        tangents: The derivatives of their flux in each of the operator's planes.
        flux: In those planes, with padding.
        model: M, for each batch.
    """

    members: Members
    tangents: Float[np.ndarray, "plane member parameter"]
    flux: Float[np.ndarray, "plane padded"]
    forms: Batched
    gains: Batched
    tables: FourierTables
    model: Batched


@dataclass(frozen=True, eq=False)
class PixelEvaluation(Evaluation):
    """An `Evaluation` whose gradient in the sky has a row for each of `operands.members`."""

    operands: Operands
    residual: Batched
    linearised: Batched | None


@dataclass(frozen=True, eq=False, kw_only=True)
class FourierForward(Forward):
    """A `Forward` whose term `screen` is a `FourierScreen`.

    Attributes:
        candidates: Dark pixels that the next step may light, as members of the sky.
    """

    pixels: PixelSky
    fourier: FourierScreen
    store: BatchStore
    candidates: Members = field(default_factory=lambda: np.zeros(0, int))

    def evaluate(self, state: State, weights: Batched | None, gradient: Scope = Scope.ALL) -> PixelEvaluation:
        """Components that the user did not list become pixels."""
        data = self.data
        state = self.pixels.adopted(state)
        operands = self._operands(state)
        shared = operands.tables, operands.flux
        batched = data.batches, weights or self._any_weights, operands.forms, operands.gains
        kept, misfit = data.cluster.sweep(kernels.subtract, *batched, shared=shared)
        residual, model = (_part(kept, index) for index in range(2))
        fitted: Batched = [lambda own=own: Fitted(own(), own()) for own in residual]  # type: ignore[misc]
        sky = np.zeros(operands.tangents.shape[1:])
        zero = Vector(np.zeros(state.by_time.values.shape), np.zeros(state.by_channel.values.shape), sky)
        placement = self.place(replace(state, diffuse=None))
        operands = operands._replace(model=model)
        at = PixelEvaluation(state, placement, fitted, float(misfit), zero, operands, residual, None)
        if weights is None or gradient in (Scope.NONE, Scope.SIZES):
            return at
        linearised = data.cluster.sweep(kernels.linearise, operands.forms, operands.gains, model, shared=shared)[0]
        at = replace(at, linearised=linearised)
        return replace(at, gradient=self.normal(at, weights, zero, of_residual=True))

    def compile_ahead(self, at: Evaluation, weights: Batched) -> None:
        """Nothing: its programs depend on the pixels that are found."""

    def normal(
        self, at: PixelEvaluation, weights: Batched, step: Vector, of_residual: bool = False, sky_moves: bool = True
    ) -> Vector:
        """The misfit's Gauss-Newton matrix times `step`; with `of_residual`, plus its gradient."""
        data = self.data
        operands = at.operands
        assert at.linearised is not None
        flux = np.zeros_like(operands.flux)
        flux[:, : len(step.sky)] = np.einsum("pmr,mr->pm", operands.tangents, step.sky)
        by_time = data.local(lambda times: data.cast(step.by_time[data.axes.interval_of[times]]))
        shared = operands.tables, *data.cast((self._by_channel(step.by_channel), flux, of_residual))
        batched = weights, at.residual, operands.forms, operands.gains, at.linearised, by_time
        to_times, (to_channels, to_flux) = self._by_interval(
            kernels.Normal(sky_moves), batched, shared, step.by_time.shape
        )
        return Vector(
            to_times,
            np.einsum("epm,cepa->cam", self.effects(self.modes[BY_CHANNEL]), to_channels),
            np.einsum("pmr,pm->mr", operands.tangents, to_flux[:, : len(step.sky)]),
        )

    def own_curvature(self, at: Evaluation, weights: Batched) -> tuple[np.ndarray, np.ndarray]:
        """The blocks of `kernels.own_curvature` for each interval, and its power for each channel and baseline."""
        assert isinstance(at, PixelEvaluation) and at.linearised is not None
        batched = weights, at.operands.forms, at.operands.gains, at.linearised
        shape = *at.state.noise.alive.shape, *[2 * len(self.places)] * 2
        return self._by_interval(kernels.own_curvature, batched, at.operands.tables, shape)

    def effects(self, modes: Modes) -> Float[np.ndarray, "element 2 mode"]:
        """What each mode adds to the fields, which for those of the Fourier screens is nothing."""
        mixing = np.pad(self.data.equation.mixing(), ((0, 0), (0, LINEAR)))
        return mixing[:, modes.part // 2][:, None] * (modes.part % 2 == np.arange(2)[:, None])

    @cached_property
    def places(self) -> Float[np.ndarray, "shape 2 mode"]:
        """1 at each mode's shape, and at its real or imaginary part. A mode without a screen has the first shape."""
        modes = self.modes[BY_TIME]
        known = self.fourier.shapes.nodes[:, :2]
        degrees = np.concatenate([group.shapes.nodes[:, :2] for group in modes.groups])  # type: ignore[union-attr]
        is_shape = (known[:, None] == degrees).all(axis=-1)
        return 1.0 * (is_shape[:, None] & (modes.part % 2 == np.arange(2)[:, None]))

    def _operands(self, state: State) -> Operands:
        data = self.data
        sky = self.pixels
        planner = self.store.planner
        modes = self.modes[BY_TIME]
        members = sky.members(state, self.candidates)
        tangents = sky.tangents(state, members, planner.spectrum.frequency)
        pixels = None if sky.is_whole(members) else _padded(members[sky.listed :] - sky.listed)
        count = sky.grid.size if pixels is None else len(pixels)
        flux = np.zeros((len(tangents), sky.listed + count), data.dtype)
        flux[:, : len(members)] = tangents[..., 0] * sky.values(state)[members, 0]

        recipe = planner.for_pixels(count, self.fourier.support, self.fourier.period)
        forms, targets = self.store.operator(recipe, pixels, sky.sources, self.fourier.shapes.periodic)
        arrays = modes.profiles.T, self.effects(modes), self.places * (modes.part >= LINEAR)
        tables = FourierTables(targets, *data.cluster.share(data.cast(arrays)))

        def gains(batch: int) -> FourierGains:
            intervals = data.axes.interval_of[data.batching.times_of(batch)]
            central = planner.cast(np.exp(self.central_fields(state, intervals)))
            return FourierGains(central, data.cast(state.by_time.values[intervals]))

        return Operands(members, tangents, flux, forms, data.cluster.distribute(gains), tables, [])

    def _by_interval(
        self, kernel: Kernel, batched: tuple[Batched, ...], shared: Any, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, Any]:
        """Sweep a kernel. Gives the sums in each interval of what it has for each time, and its other sums."""
        total = np.zeros(shape, self.data.dtype)

        def collect(times: slice, values: np.ndarray) -> None:
            self.data.axes.add_by_interval(total, times, values[: times.stop - times.start])

        summed = self.data.sweep(kernel, *batched, shared=shared, collect=collect)[1]
        return sum_over_processes(total), summed


def _padded(pixels: Int[np.ndarray, " pixel"]) -> Int[np.ndarray, " padded"]:
    length = max(2 ** (len(pixels) - 1).bit_length(), _FEWEST_PIXELS)
    return np.pad(pixels, (0, length - len(pixels)))


def _part(pairs: Batched, index: int) -> Batched:
    def fetch(own: Any) -> Any:
        return lambda: own()[index]

    return list(map(fetch, pairs))
