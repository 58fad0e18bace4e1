"""The components in the kernels' order: each block's from the brightest, in chunks of the block's width."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcal.model.skies.components import Components, PerComponent
from jaxcal.solver.data.arrays import SkyChunks
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.settings import SETTINGS

_FEWEST_PLACES = 1024  # components that a program has room for; the next has room for all that a solve may hold


class Scope(Enum):
    """The sources that a gradient takes in. The gains' needs only the `STRONG` ones.

    `SIZES` tells which points should have a size. It leaves out the gains, and the sized sources that the joint step
    does not move, which their own step has just settled.
    """

    NONE = auto()
    STRONG = auto()
    ALL = auto()
    SIZES = auto()


@dataclass(frozen=True, eq=False)
class Chunks:
    """Where each component of one sky lies.

    Attributes:
        members: The components of each block.
        direct: Each block's chunks that are summed directly. The gridder predicts the others.
    """

    data: Dataset
    members: tuple[Int[np.ndarray, " member"], ...]
    direct: Int[np.ndarray, " block"]

    @staticmethod
    def of(data: Dataset, sky: Components, power: PerComponent, is_faint: Bool[np.ndarray, " component"]) -> "Chunks":
        """Faint components come last, in an order that no step changes.

        Each block's first chunk is direct even so, since the joint step moves it.
        """
        order = np.lexsort((-np.where(is_faint, np.arange(len(sky)), power), is_faint))
        members = tuple(order[own] for own in data.equation.members(sky[order], data.sketch.resolution))
        return Chunks(data, members, _counts(data, [len(own) - int(is_faint[own[1:]].sum()) for own in members]))

    @cached_property
    def bright(self) -> Int[np.ndarray, " direction"]:
        """The components of the first chunks; −1 is an empty place."""
        pairs = zip(self.members, _widths(self.data), strict=True)
        return np.concatenate([np.r_[own, np.full(width, -1)][:width] for own, width in pairs])

    @cached_property
    def faint(self) -> Int[np.ndarray, " faint"]:
        """The components beyond the `direct` chunks."""
        pairs = zip(self.members, self.direct * _widths(self.data), strict=True)
        return np.sort(np.concatenate([own[first:] for own, first in pairs]))

    def split(self, tree: Any) -> tuple[Any, ...]:
        """For each block, a pytree of (component, ...) arrays as (chunk, ..., source).

        There is room for one of only a few numbers of sources, since each is another compiled program.
        """
        places = _FEWEST_PLACES
        while places < sum(map(len, self.members)):
            places *= 16

        def of_block(own: np.ndarray, width: int) -> Any:
            def in_chunks(values: np.ndarray) -> np.ndarray:
                padded = np.zeros((places, *values.shape[1:]), self.data.dtype)
                padded[: len(own)] = values[own]
                return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, width, *values.shape[1:]), 1, -1))

            return jax.tree.map(in_chunks, tree)

        return tuple(map(of_block, self.members, _widths(self.data)))

    def added(self, parts: list[SkyChunks]) -> Float[np.ndarray, "component parameter"]:
        """The sum of some gradients, in the components' own order."""
        total = np.zeros((sum(map(len, self.members)), self.data.equation.parameters))
        for part in parts:
            for own, chunks in zip(self.members, part, strict=True):
                total[own] += np.swapaxes(chunks, 1, 2).reshape(-1, total.shape[1])[: len(own)]
        return total

    def in_gradient(self, scope: Scope, power: PerComponent) -> Int[np.ndarray, "2 block"]:
        """How many of each block's chunks `Evaluate` differentiates: as they are, and with the sizes of points."""
        blocks = self.data.equation.blocks
        chunks = np.zeros((2, len(blocks)), np.int32)
        if scope is Scope.NONE:
            return chunks
        least = -1.0  # the power of the faintest source that counts
        others = np.sort(np.delete(power, self.bright[self.bright >= 0]))
        if scope is Scope.STRONG and len(others):
            least = others[np.searchsorted(others.cumsum(), SETTINGS.unheard * others.sum())]
        for index, (members, block) in enumerate(zip(self.members, blocks, strict=True)):
            strong = np.count_nonzero(power[members] >= least)
            count = max(math.ceil(strong / block.width), min(len(members), 1))
            if scope is not Scope.SIZES:
                chunks[0, index] = count
            elif block.sized:
                chunks[0, index] = min(count, 1)
            else:
                chunks[1, index] = count
        return np.minimum(chunks, self.direct)


def _widths(data: Dataset) -> list[int]:
    return [block.width for block in data.equation.blocks]


def _counts(data: Dataset, sources: list[int]) -> Int[np.ndarray, " block"]:
    return np.ceil(np.divide(sources, _widths(data))).astype(np.int32)
