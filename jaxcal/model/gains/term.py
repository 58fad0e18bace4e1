"""What the solver asks of a gain term: the groups of modes that it adds to the logarithm of the gain."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxcal.data.chain import Shapes

Profile = Float[np.ndarray, " channel"]
EVERYWHERE = Shapes.polynomials(0, 0)
MOST_PEELED = 24  # directions that can have gains of their own


@dataclass(frozen=True, eq=False)
class Group:
    """Modes that share a prior, and are switched on together. Each has a real coefficient for each antenna.

    Attributes:
        element: Which of the chain's `ELEMENTS` they add to.
        phase: Whether they add to its imaginary part, rather than to its real part.
        profile: How they vary with frequency, with a coefficient for each solution interval. None gives a
            coefficient for each channel instead, which holds for all times and directions.
        shapes: How they vary with direction: functions, or the number of one of the solver's peeled directions.
        rank: A group waits for those of lower rank, so that it takes only what they cannot.
        limit: The largest rms of a coefficient that an instrument could cause. Larger modes would mimic the sky.
    """

    element: Literal["both", "difference", "leak_pq", "leak_qp"]
    phase: bool
    profile: Profile | None
    shapes: Shapes | int = field(default=EVERYWHERE)
    rank: float = 0
    limit: float = np.inf

    @property
    def is_constant(self) -> bool:
        """Whether it is the same in all directions."""
        return not isinstance(self.shapes, int) and self.shapes.kind == "polynomial" and not self.shapes.nodes.any()

    @property
    def is_atmospheric(self) -> bool:
        """Whether it is a phase that depends on direction, which antennas near each other may share."""
        return self.phase and self.element == "both" and not self.is_constant and not self.is_linear

    @property
    def is_linear(self) -> bool:
        """Whether it is of a Fourier screen, and so adds to the gain itself, not to its logarithm."""
        return not isinstance(self.shapes, int) and self.shapes.kind == "fourier"


@dataclass(frozen=True, eq=False)
class Instrument:
    """What a term may know.

    Attributes:
        log_frequency: log(ν / ν₀) of each channel.
        feeds: The correlations that are fitted: 1, 2 or 4.
        degree: The highest total degree of a screen.
        frequency_terms: The most profiles that a mode may have.
    """

    log_frequency: Profile
    feeds: int
    degree: int
    frequency_terms: int

    @cached_property
    def smooth(self) -> list[Profile]:
        """Orthogonal polynomials in ln ν, with an rms of 1. The first is constant."""
        count = min(self.frequency_terms, len(self.log_frequency))
        return orthonormal(np.vander(self.log_frequency, count, increasing=True))

    @property
    def dispersive(self) -> Profile:
        """ν₀ / ν, as the ionosphere's phase varies."""
        return np.exp(-self.log_frequency) if len(self.smooth) > 1 else self.smooth[0]


def orthonormal(functions: Float[np.ndarray, "channel function"]) -> list[Profile]:
    """Each function less what the ones before it can make, with an rms of 1."""
    basis, triangle = np.linalg.qr(functions)
    return list((basis * np.copysign(1, np.diag(triangle))).T * np.sqrt(len(functions)))


Term = Callable[[Instrument], Iterable[Group]]
