"""Elliptical Gaussians: an envelope for each source and baseline, on a product of two antennas' factors."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.model.skies.block import Chunk, Matrices, by_source, outer, size_factors
from jaxcal.model.skies.components import Components
from jaxcal.model.skies.direct import sum_directly
from jaxcal.model.skies.enveloped import Envelopes, add_up, stacked, under_fixed_envelopes
from jaxcal.runtime.arithmetic import einsum

_NO_SIZE = 1e-30  # pixels²: single precision may round less to 0, which marks an empty place in a chunk


@dataclass(frozen=True)
class Gaussians:
    """The `Block` of the components that have a size."""

    width: int = 16
    sized: bool = True

    def takes(self, sky: Components, resolution: float) -> np.ndarray:
        return sky.variance > _NO_SIZE

    def stored(self, sky: Components) -> list[Components]:
        return [sky]

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        if chunk.misclosure is not None:
            return sum_directly(chunk)
        return under_fixed_envelopes(chunk, chunk.size.any(axis=0), True, resolving)


@dataclass(frozen=True)
class ExactGaussians(Gaussians):
    """With derivatives of every order in the size. `Gaussians` have only the first, and not under `vmap`."""

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        if chunk.misclosure is not None or chunk.averaging is not None:
            return sum_directly(chunk)
        size = jnp.where(chunk.size.any(axis=0, keepdims=True), chunk.size, _NO_SIZE)  # or it would count as empty
        return _exactly(chunk._replace(size=size))


def _envelopes(chunk: Chunk) -> Envelopes:
    return Envelopes.of(chunk, chunk.size.any(axis=0), True)


@jax.custom_jvp
def _exactly(chunk: Chunk) -> Matrices:
    return add_up(outer, [(by_source(chunk.left), by_source(chunk.right))], _envelopes(chunk))[0]


@_exactly.defjvp
def _vary_exactly(primals: tuple[Chunk], tangents: tuple[Chunk]) -> tuple[Matrices, Matrices]:
    """As in `under_fixed_envelopes`, but with nothing held, so that it can be differentiated again.

    Both changes are put on the first antenna, since a CPU transposes that product three times as fast.
    """
    (chunk,) = primals
    (change,) = tangents
    own, alongs, positions = size_factors(chunk, change.size)
    moved_left, moved_right = (
        tuple(step - own * part for step, part in zip(steps, parts, strict=True))
        for steps, parts in ((change.left, chunk.left), (change.right, chunk.right))
    )
    first = (*moved_left, *(2 * part * along for along in alongs for part in chunk.left))
    second = (*chunk.right, *(part * position for position in positions for part in chunk.right))
    pairs = [tuple(stacked(by_source(side)) for side in pair) for pair in ((first, second), (moved_right, chunk.left))]
    of_left, of_right = add_up(partial(einsum, "tcgja,tcgjb->tcgab"), pairs, _envelopes(chunk))
    return _exactly(chunk), of_left + of_right.swapaxes(-1, -2)
