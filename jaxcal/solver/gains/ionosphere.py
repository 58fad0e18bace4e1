"""An ionosphere that neighbouring antennas share.

Two antennas that are d apart look through nearly the same turbulence. The mean square difference of a mode is then

    D(d) ∝ own + (1 − own) · f(d) / mean f,    f(d) = 1 − exp(−(d / L)^(5/3))

`own` is the share that each antenna has to itself, and L the distance at which antennas become independent. Both are
learnt for each group of modes, by one step of expectation-maximisation in a cycle. An instrument's phases give `own`
= 1, and are left independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import helmert

from jaxcal.data.coupling import Coupling
from jaxcal.solver.gains.smoothing import Coefficients, PerMode, Posterior
from jaxcal.solver.settings import SETTINGS

Pairs = Float[np.ndarray, "antenna antenna"]
_KOLMOGOROV = 5 / 3


class Tie(NamedTuple):
    """A `Coupling`'s Q, and the log determinant of its part for the differences between antennas."""

    precision: Pairs
    log_determinant: float


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The ties that the array's separations allow. All give the antennas the same mean variance."""

    separations: Pairs

    @cached_property
    def _ties(self) -> list[Tie]:
        count = len(self.separations)
        apart = self.separations[self.separations > 0]
        if count < SETTINGS.fewest_antennas or not len(apart):
            return []
        differences = helmert(count)
        ties = []
        shortest = np.quantile(apart, SETTINGS.shortest_shared)
        for length in np.geomspace(shortest, apart.max(), SETTINGS.shared_lengths):
            shared = np.exp(-((self.separations / length) ** _KOLMOGOROV))
            variances, vectors = np.linalg.eigh(differences @ shared @ differences.T)
            variances = np.maximum(variances, 0)
            vectors = differences.T @ vectors
            for own in SETTINGS.unshared:
                mixed = own + (1 - own) * variances / variances.mean()
                ties.append(Tie((vectors / mixed) @ vectors.T + 1 / count, -np.log(mixed).sum()))
        return ties

    def learn(
        self, posterior: Posterior, values: Coefficients, groups: list[Int[np.ndarray, " _"]]
    ) -> tuple[Coupling, PerMode]:
        """The coupling of some `groups` of modes, and the factor by which it changes each mode's precisions."""
        places, antennas, count = values.shape
        centring = np.eye(antennas) - 1 / antennas
        parts = []
        factor = np.ones(count)
        for modes in groups if groups and self._ties else ():
            moments = centring @ posterior.moments(values, modes) @ centring
            moments /= np.trace(moments)
            squares = np.array([np.vdot(tie.precision, moments) for tie in self._ties])
            # Twice the rise of the expected log prior over that of independent antennas, each at its best scale.
            rises = np.array([tie.log_determinant for tie in self._ties]) - (antennas - 1) * np.log(squares)
            best = rises.argmax()
            factor[modes] += sum(np.vdot(excess, moments) for excess in posterior.coupling.select(modes[:1]).excess)
            if places * len(modes) * rises[best] > SETTINGS.switching**2:
                excess = self._ties[best].precision - np.eye(antennas)
                parts.append((Coupling(np.arange(len(modes)), np.array([excess] * len(modes))), modes))
                factor[modes] /= squares[best]
        return Coupling.joined(parts), factor
