"""The visibilities of `JointParameters`, from the solver's measurement equation, a few times at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcal.data.smearing import Averaging
from jaxcal.joint.components import ComponentList
from jaxcal.joint.gains import FreeTerms, GainTables, ShapeValues
from jaxcal.joint.image import ImageOperator, UvPlaces
from jaxcal.joint.parameters import JointParameters
from jaxcal.model.diffuse import unit_sources
from jaxcal.model.equation import Equation, Fields, Geometry, correlate, direction_change
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.model.skies import smeared
from jaxcal.model.skies.block import Matrices, outer
from jaxcal.model.skies.components import POSITION
from jaxcal.runtime.arithmetic import scaled, split
from jaxcal.solver.data.arrays import Anchors
from jaxcal.solver.misfit.beams import MosaicTables, When

_recomputed = partial(jax.checkpoint, prevent_cse=False)  # a gradient then keeps only the inputs of a loop's body


class Snapshots(NamedTuple):
    """What is fixed of each time.

    Attributes:
        uvw: The antennas' positions in wavelengths, `split`.
        misclosure: In metres; None if it is negligible.
        time, interval: The time's index in the observation, and its solution interval.
        factor: Turns a visibility about the grid's centre into one about the phase centre; 0 where there is no UVW.
    """

    uvw: Float[Array, "*time 3 part channel antenna"]
    misclosure: Float[Array, "*time 3 antenna antenna"] | None
    orientation: Float[Array, "*time antenna 2 2"]
    time: Int[Array, " *time"]
    interval: Int[Array, " *time"]
    factor: Complex[Array, "*time baseline #channel"]
    places: UvPlaces | None


@dataclass(frozen=True, eq=False)
class Structure:
    """All that selects a compiled program.

    Attributes:
        free: The terms along time, and along frequency, whose coefficients are parameters.
        entries: For each baseline and product, the flat indices of (a, b) and of (b, a) in the equation's matrices.
        block: The times for which the image is transformed at once. This bounds the working memory.
        run: The times for which the components are summed at once. It divides `block`.
    """

    equation: Equation
    components: ComponentList
    free: tuple[FreeTerms, FreeTerms]
    entries: Int[np.ndarray, "2 baseline product"]
    block: int
    run: int


class _Chunks(NamedTuple):
    """Chunks of one block's components. `lmn` is where they were solved. An empty place has the `member` −1."""

    lmn: Float[Array, "*chunk 3 part source"]
    values: Float[Array, "*chunk parameter source"]
    shapes: ShapeValues
    member: Int[Array, "*chunk source"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Predictor:
    """The forward model for one observation.

    Attributes:
        log_frequency: ln(ν / ν₀).
        waves: 1 / λ, in 1/m.
        beams: A mosaic's, towards the components.
        averaging: None unless the data are smeared.
    """

    sampling: Snapshots
    log_frequency: Float[Array, " channel"]
    waves: Float[Array, " channel"]
    gains: GainTables
    image: ImageOperator | None
    beams: MosaicTables | None
    averaging: Averaging | None
    structure: Structure = field(metadata={"static": True})

    def each_time(
        self, parameters: JointParameters, variation: Array, function: Callable[..., Array], *data: Array
    ) -> Array:
        """`function(visibilities, *data)` at each time, along a leading axis. `data` have one of times too.

        `variation` multiplies the components' fluxes, and is (time or 1, channel or 1, component).
        """
        times = len(self.sampling.interval)
        length = self.structure.block
        sources = self._sources(parameters)
        by_time, by_channel = (self._coefficients(parameters, axis) for axis in (BY_TIME, BY_CHANNEL))
        bandpass = self.gains.bandpass(by_channel)

        def at_time(inputs: tuple[Any, ...]) -> Array:
            sampling, coefficients, own_variation, transforms, own_data = inputs
            fields = partial(self.gains.fields, self.gains.screens(coefficients), bandpass, sampling.interval)
            geometry = self._geometry(sampling)
            values = self._of_components(sampling, geometry, fields, sources, own_variation)
            if transforms is not None:
                values = values + self._of_image(geometry, fields, transforms)
            return function(values.swapaxes(0, 1) * sampling.factor[..., None], *own_data)

        def in_block(start: Int[Array, ""]) -> Array:
            take = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=length)
            sampling, own_data = jax.tree.map(take, (self.sampling, data))
            own_variation = take(variation) if len(variation) > 1 else jnp.repeat(variation, length, axis=0)
            transforms = None
            if self.image is not None and parameters.image is not None:
                transforms = self.image.transform(parameters.image, sampling.places)
            inputs = sampling._replace(places=None), by_time[sampling.interval], own_variation, transforms, own_data
            return jax.lax.map(_recomputed(at_time), inputs, batch_size=self.structure.run)

        # The last block starts early, so that all have one length.
        starts = np.minimum(np.arange(0, times, length, dtype=np.int32), times - length)
        blocks = jax.lax.map(_recomputed(in_block), jnp.asarray(starts))
        before = blocks[:-1].reshape(-1, *blocks.shape[2:])
        return jnp.concatenate([before, blocks[-1, len(before) - times :]])

    def _coefficients(self, parameters: JointParameters, axis: int) -> Float[Array, "place antenna mode"]:
        free = self.structure.free[axis]
        return free.join(parameters.gains) if len(free) else jnp.zeros((1, 1, 0), self.waves.dtype)

    def _sources(self, parameters: JointParameters) -> dict[int, _Chunks]:
        """For each of the equation's blocks that has members."""
        components = self.structure.components
        lmn = split(components.solved.lmn(components.grid), self.waves.dtype).swapaxes(1, 2)
        shapes = self.gains.towards(components.field_position(parameters.position), peeled=True)
        each = jnp.asarray(lmn), components.table(parameters).T, shapes

        def chunked(members: np.ndarray) -> _Chunks:
            index = members.astype(np.int32)
            lmn, values, shapes = jax.tree.map(lambda part: jnp.moveaxis(part[..., index], -2, 0), each)
            return _Chunks(lmn, values, shapes, jnp.asarray(index))

        return {block: chunked(members) for block, members in enumerate(components.chunks) if members.size}

    def _geometry(self, sampling: Snapshots) -> Geometry:
        """Of one time."""
        misclosure = sampling.misclosure
        if misclosure is not None:
            misclosure = misclosure[:, None, None] * self.waves[None, None, :, None, None]
        cell = jnp.asarray(self.structure.components.grid.cell, self.waves.dtype)
        averaging = self.averaging and self.averaging.at(sampling.time[None, None], np.arange(len(self.waves))[None])
        return Geometry(
            sampling.uvw[:, :, None], misclosure, self.log_frequency[None], sampling.orientation[None], cell, averaging
        )

    def _of_components(
        self,
        sampling: Snapshots,
        geometry: Geometry,
        fields: Callable[[ShapeValues], Fields],
        sources: dict[int, _Chunks],
        variation: Float[Array, "#channel component"],
    ) -> Complex[Array, "_ baseline product"]:
        equation = self.structure.equation
        channels, antennas = geometry.uvw.shape[-2:]
        rows = antennas * (2 if equation.feeds == 4 else 1)
        total = jnp.zeros((1, channels, 2 if equation.feeds == 2 else 1, rows, rows), self.waves.dtype)
        for block, chunks in sources.items():

            def add(total: Matrices, chunk: _Chunks, block: int = block) -> tuple[Matrices, None]:
                spectra = jnp.where(chunk.member[None] >= 0, variation[:, chunk.member], 0)
                spectra = jnp.broadcast_to(spectra, (channels, len(chunk.member)))
                arguments = geometry, chunk.lmn, chunk.values, self._with_beams(fields(chunk.shapes), sampling, chunk)
                return total + correlate(equation, equation.blocks[block], *arguments, spectra=spectra), None

            total = jax.lax.scan(_recomputed(add), total, chunks)[0]
        return self._baselines(total[0])

    def _with_beams(self, fields: Fields, sampling: Snapshots, chunk: _Chunks) -> Fields:
        if self.beams is None:
            return fields
        lmn = chunk.lmn.sum(axis=1)
        lmn += direction_change(lmn, chunk.values[POSITION] * self.structure.components.grid.cell)
        towards = Anchors(lmn[:, None], None, None, jnp.zeros_like(lmn[0]))  # the sky is the true one
        channel = jnp.arange(len(self.waves))[None]
        return self.beams.added(
            fields, towards, When(sampling.time[None], sampling.interval[None], channel, self.waves[None])
        )

    def _of_image(
        self,
        geometry: Geometry,
        fields: Callable[[ShapeValues], Fields],
        transforms: Complex[Array, "channel baseline node stokes"],
    ) -> Complex[Array, "channel baseline product"]:
        """Each node is a source of 1 Jy at the centre for each Stokes parameter, times the image's transform."""
        assert self.image is not None
        shapes = self.gains.towards(self.image.position, peeled=False)
        chunk = unit_sources(self.structure.equation, geometry, fields(shapes))
        nodes, stokes = transforms.shape[2:]
        matrices = jnp.moveaxis(outer(chunk.left, chunk.right)[0], 2, 0)
        matrices = matrices.reshape(nodes, -1, *matrices.shape[1:])[:, :stokes]
        if geometry.averaging is not None:
            matrices *= smeared.on_rows(chunk._replace(lmn=self.image.lmn))[:, :, :, None]
        unit = self._baselines(matrices)
        return (unit * jnp.moveaxis(transforms, (2, 3), (0, 1))[..., None]).sum(axis=(0, 1))

    def _baselines(self, matrices: Float[Array, "*each group row row"]) -> Complex[Array, "*each baseline product"]:
        """As `Equation.unpack`."""
        flat = matrices.reshape(*matrices.shape[:-3], -1)
        upper, lower = (flat[..., index] for index in self.structure.entries)
        return scaled(jax.lax.complex(upper + lower, upper - lower), 0.5)


def matrix_entries(
    equation: Equation, first: np.ndarray, second: np.ndarray, antennas: int
) -> Int[np.ndarray, "2 baseline product"]:
    """`Structure.entries`, found by unpacking matrices that hold their own indices."""
    shape = equation.pack(np.zeros((len(first), equation.feeds)), first, second, antennas).shape
    values = equation.unpack(np.arange(np.prod(shape), dtype=float).reshape(shape), first, second)
    return np.stack([values.real + values.imag, values.real - values.imag]).astype(np.int32)
