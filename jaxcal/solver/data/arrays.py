"""The arrays that the fast solver's kernels take and give."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxcal.model.skies.block import Matrices
from jaxcal.runtime.programs import record

Host = Any  # a NumPy array before it is sent to a device, and a JAX array there


class Batch(NamedTuple):
    """Attributes:
    weight: Negative on the rows that are held out.
    uvw: The antennas' positions in wavelengths, `split`.
    misclosure: In metres; None if it is negligible.
    baselines: UVW in metres, for imaging.
    time, interval: Indices in the whole observation.
    shares: The visibilities of an image without gains, as `model.diffuse` takes them.
    """

    vis: Float[Host, "time channel group row row"]
    weight: Float[Host, "time channel group row row"]
    uvw: Float[Host, "time channel 3 part antenna"]
    misclosure: Float[Host, "time 3 antenna antenna"] | None
    baselines: Float[Host, "time baseline 3"]
    orientation: Float[Host, "time antenna 2 2"]
    time: Int[Host, " time"]
    interval: Int[Host, " time"]
    shares: Float[Host, "share time channel antenna antenna"] | None = None


class Anchors(NamedTuple):
    """What is fixed of one block's sources. Chunks run from the brightest.

    Attributes:
        shapes: The screens' shapes towards each source.
        position: In fields of view.
        log_sensitivity: A mosaic's, towards each source.
        variations: `Variations.logs`, if any source varies.
        slopes: The derivatives of the first four for a pixel east and one north, along an axis after the chunks'.
    """

    lmn: Float[Host, "chunk 3 part source"] | Any
    shapes: Float[Host, "chunk shape source"]
    position: Float[Host, "chunk 2 source"]
    log_sensitivity: Float[Host, "chunk source"] | None
    variations: tuple[Float[Host, "chunk interval source"], Float[Host, "chunk channel source"]] | None = None
    slopes: Any = None


class Tables(NamedTuple):
    """Attributes:
    placing: 1 at each mode's profile and shape.
    profiles: What each profile adds to the fields.
    rest: The mean of the shapes over the sources beyond each block's first chunk.
    counts: The chunks of each block that hold sources.
    beam: The tables of `misfit.beams`, if there is a primary beam.
    nights: Each interval's night, and what each night adds to the fields of the hands, if that is anything.
    nodes: Those of the image, if there is one, as a single chunk.
    """

    log_frequency: Float[Host, " channel"]
    waves: Float[Host, " channel"]
    cell: Float[Host, ""]
    placing: Float[Host, "mode profile shape"]
    profiles: Float[Host, "channel element 2 profile"]
    anchors: tuple[Anchors, ...]
    rest: Float[Host, " shape"]
    counts: Int[Host, " block"]
    beam: Any = None
    nights: tuple[Int[Host, " interval"], Float[Host, "night channel hand 2 antenna"]] | None = None
    nodes: Anchors | None = None


@record
class Unknowns(NamedTuple):
    """A point, a step or a gradient."""

    by_time: Float[Host, "interval antenna mode"]
    by_channel: Float[Host, "channel element 2 antenna"]
    sky: tuple[Float[Host, "chunk parameter source"], ...]


@record
class Fitted(NamedTuple):
    """Data minus model, and the part of the model that is beyond each block's first chunk."""

    residual: Matrices
    rest: Matrices


def hand_matrices(matrices: Matrices, antennas: int) -> Float[Array, "time channel hand antenna antenna"]:
    """Stokes I, or the parallel hands."""
    if matrices.shape[-1] == antennas:
        return matrices
    return jnp.concatenate([matrices[..., :antennas, :antennas], matrices[..., antennas:, antennas:]], axis=2)


def both_hands(matrices: Matrices, antennas: int) -> Float[Array, "time channel antenna antenna"]:
    """The sum of `hand_matrices`."""
    return reduce(jnp.add, jnp.unstack(hand_matrices(matrices, antennas), axis=2))


def as_complex(matrices: Array) -> Complex[Array, "..."]:
    """V from Z."""
    mirror = matrices.swapaxes(-1, -2)
    return jax.lax.complex(matrices + mirror, matrices - mirror) / 2
