"""Point sources: one matrix product for each time and channel."""

from dataclasses import dataclass

import numpy as np

from jaxcal.runtime.arithmetic import einsum
from jaxcal.skies.block import Chunk, Matrices, hold_each, with_size_columns
from jaxcal.skies.components import Components
from jaxcal.skies.direct import sum_directly


@dataclass(frozen=True)
class Points:
    """A `Block`."""

    width: int = 32
    sized: bool = False

    def takes(self, sky: Components, resolution: float) -> np.ndarray:
        return np.ones(len(sky), bool)

    def stored(self, sky: Components) -> list[Components]:
        return [sky]

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """The derivative in size tells whether a point should become a Gaussian."""
        if chunk.misclosure is not None:
            return sum_directly(chunk)
        left, right = with_size_columns(chunk) if resolving else (chunk.left, chunk.right)
        products = [einsum("tcgka,tcgkb->tcgab", *pair) for pair in zip(*map(hold_each, (left, right)), strict=True)]
        return sum(products[1:], products[0])
