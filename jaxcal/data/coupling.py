"""The part of a gain's prior that ties antennas to each other."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

Einsum = Callable[..., Any]
host_einsum: Einsum = partial(np.einsum, optimize=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Coupling:
    """For some modes, the prior's θᵀθ over the antennas becomes θᵀQθ. The other modes' antennas are independent.

    Attributes:
        modes: The places of those modes, ascending.
        excess: Q − 1 for each.
    """

    modes: Int[np.ndarray, " coupled"] = field(default_factory=lambda: np.zeros(0, int))
    excess: Float[np.ndarray, "coupled antenna antenna"] = field(default_factory=lambda: np.zeros((0, 0, 0)))

    @staticmethod
    def joined(parts: Iterable[tuple["Coupling", Int[np.ndarray, " _"]]]) -> "Coupling":
        """Of several sets of modes together. Each comes with the places that its modes go to."""
        pairs = [(places[part.modes], part.excess) for part, places in parts if len(part.modes)]
        if not pairs:
            return Coupling()
        modes, excess = (np.concatenate(column) for column in zip(*pairs, strict=True))
        return Coupling(np.sort(modes), excess[np.argsort(modes)])

    def times(self, values: Float[Any, "place antenna mode"], einsum: Einsum = host_einsum) -> Any:
        """Qθ."""
        if not len(self.modes):
            return values
        extra = einsum("cab,pbc->pac", self.excess.astype(values.dtype), values[..., self.modes])
        is_own = self.modes[:, None] == np.arange(values.shape[-1])[None]
        return values + einsum("pac,cm->pam", extra, is_own.astype(values.dtype))

    def diagonal(self, antennas: int, modes: int) -> Float[np.ndarray, "antenna mode"]:
        """Q[a, a]: how much firmer an antenna's prior is when its neighbours are known."""
        result = np.ones((antennas, modes))
        if len(self.modes):
            result[:, self.modes] += np.diagonal(self.excess, axis1=1, axis2=2).T
        return result

    def select(self, modes: Int[np.ndarray, " mode"]) -> "Coupling":
        """That of these modes, which ascend."""
        kept = np.isin(self.modes, modes)
        return Coupling(np.searchsorted(modes, self.modes[kept]), self.excess[kept]) if kept.any() else Coupling()

    def without(self, modes: Int[np.ndarray, " _"]) -> "Coupling":
        """With the antennas of these modes independent."""
        kept = ~np.isin(self.modes, modes)
        return Coupling(self.modes[kept], self.excess[kept]) if kept.any() else Coupling()

    def among(self, antennas: Int[np.ndarray, " antenna"], count: int) -> "Coupling":
        """With its antennas at these places among `count`, of which the others are independent."""
        if not len(self.modes):
            return self
        excess = np.zeros((len(self.modes), count, count))
        excess[:, antennas[:, None], antennas] = self.excess
        return replace(self, excess=excess)
