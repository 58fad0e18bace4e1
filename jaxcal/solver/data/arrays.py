"""The arrays that the default solver's kernels take and give."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxcal.data.smearing import Averaging
from jaxcal.runtime.programs import record

Host = Any  # a NumPy array before it is sent to a device, and a JAX array there


# Real matrices as in `Block`. The leading axes are the slots in a kernel's batch, and (time, channel) elsewhere.
Samples = Float[Array, "*sample group row row"]
SkyChunks = tuple[Float[Host, "chunk parameter source"], ...]  # a point, step or gradient of each block's sources


class Batch(NamedTuple):
    """The data of some consecutive times. `Batching` says how the kernels' form differs from the host's.

    Attributes:
        weight: Negative on the rows that are held out.
        uvw: The antennas' positions in wavelengths, `split`.
        misclosure: In metres; None if it is negligible.
        baselines: UVW in metres, for imaging.
        time, interval: Indices in the whole observation.
        shares: The visibilities of an image without gains, as `model.diffuse` takes them. Only kernels get them.
    """

    vis: Float[Host, "*sample group row row"]
    weight: Float[Host, "*sample group row row"]
    uvw: Float[Host, "*sample 3 part antenna"]
    misclosure: Float[Host, "time 3 antenna antenna"] | None
    baselines: Float[Host, "time baseline 3"]
    orientation: Float[Host, "time antenna 2 2"]
    time: Int[Host, " time"]
    interval: Int[Host, " time"]
    shares: Float[Host, "share slot antenna antenna"] | None = None


class Tiles(NamedTuple):
    """The slots of a batch that a kernel visits, a few at a time.

    Attributes:
        time: Within the batch.
        repeats: The number of slots that each stands for: 0 for padding, and above 1 in a thinned batch.
        count: The tiles that are not all padding.
    """

    slot: Int[Host, "tile sample"]
    time: Int[Host, "tile sample"]
    channel: Int[Host, "tile sample"]
    repeats: Int[Host, "tile sample"]
    count: Int[Host, ""]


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
    """What all batches share of a state. The axes of channels are padded.

    Attributes:
        profiles: What each profile adds to the fields.
        constant: 1 at the shape that is the same in all directions.
        rest: The mean of the shapes over the sources beyond each block's first chunk.
        counts: The chunks of each block that are summed directly.
        beam: The tables of `misfit.beams`, if there is a primary beam.
        nodes: Those of the image, if there is one, as a single chunk.
        averaging: None unless the data are smeared.
    """

    log_frequency: Float[Host, " channel"]
    waves: Float[Host, " channel"]
    cell: Float[Host, ""]
    profiles: Float[Host, "channel element 2 profile"]
    constant: Float[Host, " shape"]
    anchors: tuple[Anchors, ...]
    rest: Float[Host, " shape"]
    counts: Int[Host, " block"]
    beam: Any = None
    nodes: Anchors | None = None
    averaging: Averaging | None = None


@record
class BatchGains(NamedTuple):
    """A batch's part of a point, a step or a gradient of the gains. `GainLayout` gives the rows."""

    by_time: Float[Host, "time row antenna"]
    bandpass: Float[Host, "slot element 2 antenna"]


@record
class Fitted(NamedTuple):
    """Data minus model, and the part of the model that is beyond each block's first chunk."""

    residual: Samples
    rest: Samples


def hand_matrices(matrices: Samples, antennas: int) -> Float[Array, "*sample hand antenna antenna"]:
    """Stokes I, or the parallel hands."""
    if matrices.shape[-1] == antennas:
        return matrices
    return jnp.concatenate([matrices[..., :antennas, :antennas], matrices[..., antennas:, antennas:]], axis=-3)


def both_hands(matrices: Samples, antennas: int) -> Float[Array, "*sample antenna antenna"]:
    """The sum of `hand_matrices`."""
    return reduce(jnp.add, jnp.unstack(hand_matrices(matrices, antennas), axis=-3))


def as_complex(matrices: Array) -> Complex[Array, "..."]:
    """V from Z."""
    mirror = matrices.swapaxes(-1, -2)
    return jax.lax.complex(matrices + mirror, matrices - mirror) / 2
