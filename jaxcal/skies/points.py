"""Point sources: one matrix product for each time and channel."""

from dataclasses import dataclass

from jaxcal.runtime.arithmetic import einsum
from jaxcal.skies.block import Chunk, Matrices, hold_each, with_size_columns


@dataclass(frozen=True)
class Points:
    """Needs UVW that are differences of antenna positions."""

    width: int = 32

    def correlate(self, chunk: Chunk, resolving: bool) -> Matrices:
        """See `Block`. The derivative in size tells whether a point should become a Gaussian."""
        left, right = with_size_columns(chunk) if resolving else (chunk.left, chunk.right)
        products = [einsum("tcgka,tcgkb->tcgab", *pair) for pair in zip(*map(hold_each, (left, right)), strict=True)]
        return sum(products[1:], products[0])
