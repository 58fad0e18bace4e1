"""The gains' Gaussian prior along one axis, time or frequency, and its estimate from the data.

    ½ Σ level · θ[i]²  +  ½ Σ roughness · (θ[i] − θ[i − 1])²

Each group of modes has its own two precisions, and may tie the antennas together (`ionosphere`). A group that is
switched off has θ = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import cho_solve_banded, cholesky_banded

from jaxcal.data.chain import GainPrior
from jaxcal.data.coupling import Coupling
from jaxcal.solver.settings import SETTINGS

Coefficients = Float[np.ndarray, "place antenna mode"]
PerMode = Float[np.ndarray, " mode"]
Blocks = Float[np.ndarray, "place antenna mode mode"]


@dataclass(frozen=True, eq=False)
class Series:
    """Coefficients along one axis, with their prior.

    Attributes:
        level: 0 for a mode that is switched off.
        determined: The share of each mode's coefficients that the data, not the prior, fix.
    """

    values: Coefficients
    level: PerMode
    roughness: PerMode
    determined: PerMode
    coupling: Coupling = field(default_factory=Coupling)

    @staticmethod
    def off(places: int, antennas: int, modes: int) -> "Series":
        return Series(np.zeros((places, antennas, modes)), *np.zeros((3, modes)))

    @property
    def active(self) -> Int[np.ndarray, " mode"]:
        """The modes that are switched on."""
        return np.flatnonzero(self.level)

    @property
    def freedom(self) -> float:
        """The effective number of coefficients that are fitted."""
        return float(self.determined.sum() * self.values[..., :1].size)

    def switched_on(self, modes: np.ndarray, variance: float | np.ndarray, smooth: bool) -> "Series":
        """With these modes of about this variance."""
        level = self.level.copy()
        roughness = self.roughness.copy()
        level[modes] = 1 / variance
        roughness[modes] = level[modes] * smooth
        determined = self.determined.copy()
        determined[modes] = SETTINGS.first_determined
        return replace(self, level=level, roughness=roughness, determined=determined)

    def switched_off(self, modes: Bool[np.ndarray, " mode"]) -> "Series":
        if not self.level[modes].any():
            return self
        parts = (np.where(modes, 0, part) for part in (self.values, self.level, self.roughness, self.determined))
        values, level, roughness, determined = parts
        return Series(values, level, roughness, determined, self.coupling.without(np.flatnonzero(modes)))

    def is_only_noise(self, tied: Bool[np.ndarray, " place"]) -> Bool[np.ndarray, " mode"]:
        """Whether each mode's coefficients are smaller than noise alone would make them.

        If the data determine the share γ of n coefficients, twice their penalty is γn for a signal that suits the
        prior, and at most γ(1 − γ)n for noise. Learning the prior would shrink such a mode too, but only slowly.
        """
        values = self.values[..., self.active]
        twice = np.zeros(len(self.level))
        twice[self.active] = (values * self.gradient(values, tied)).sum(axis=(0, 1))
        measured = self.determined != SETTINGS.first_determined
        return measured & (twice < self.determined * (1 - self.determined) * self.values[..., :1].size)

    def gradient(self, values: Coefficients, tied: Bool[np.ndarray, " place"]) -> Coefficients:
        """The prior's, at `values` of the active modes. It is also the product with its Hessian."""
        active = self.active
        values = self.coupling.select(active).times(values)
        result = self.level[active] * values
        change = np.diff(values, axis=0) * (tied[1:, None, None] * self.roughness[active])
        result[1:] += change
        result[:-1] -= change
        return result

    def prior(self, tied: Bool[np.ndarray, " place"]) -> GainPrior:
        return GainPrior(self.level, self.roughness, tied, self.coupling)

    def penalty(self, tied: Bool[np.ndarray, " place"]) -> float:
        return float(self.prior(tied).select(self.active).penalty(self.values[..., self.active]))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The precision of some modes for each antenna, with the others held.

    It is dense at one place, and diagonal between successive places.
    """

    curvature: Blocks
    level: PerMode
    roughness: PerMode
    tied: Bool[np.ndarray, " place"]
    coupling: Coupling = field(default_factory=Coupling)

    @cached_property
    def _firmness(self) -> Float[np.ndarray, "antenna mode"]:
        return self.coupling.diagonal(*self.curvature.shape[1:3])

    @cached_property
    def _link(self) -> Float[np.ndarray, "antenna mode"]:
        """The prior's precision between two tied places, less its sign."""
        return self._firmness * self.roughness

    @cached_property
    def _diagonal(self) -> Coefficients:
        ties = 1.0 * self.tied + np.r_[self.tied[1:], False]
        of_data = np.diagonal(self.curvature, 0, 2, 3).astype(float) * (1 + 1e-6)  # it was summed in single precision
        return of_data + self._firmness * self.level + ties[:, None, None] * self._link

    def _blocks(self, places: Int[np.ndarray, " _"]) -> Blocks:
        """The precision at some places. All of them would take as much memory again as the curvature."""
        blocks = self.curvature[places].astype(float, copy=False)
        modes = np.arange(len(self.level))
        blocks[..., modes, modes] = self._diagonal[places]
        return blocks

    @cached_property
    def _layers(self) -> list[Int[np.ndarray, " _"]]:
        """The first place of each run of tied ones, then the second, and so on. Runs are independent of each other."""
        places = np.arange(len(self.tied))
        depth = places - np.maximum.accumulate(np.where(self.tied, 0, places))
        return np.split(np.argsort(depth, kind="stable"), np.bincount(depth).cumsum()[:-1])

    def solver(self) -> Callable[[Coefficients], Coefficients]:
        """Multiplies by the inverse. Antenna by antenna, the matrix is a band."""
        places, antennas, modes = self._diagonal.shape
        band = np.zeros((antennas, places, modes, modes + 1))
        band[..., 0] = self._diagonal.swapaxes(0, 1)
        for offset in range(1, modes):
            band[..., : modes - offset, offset] = np.diagonal(self.curvature, -offset, 2, 3).swapaxes(0, 1)
        band[:, :-1, :, modes] = -(self.tied[1:, None] * self._link[:, None])
        factor = cholesky_banded(band.reshape(-1, modes + 1).T, overwrite_ab=True, lower=True, check_finite=False)

        def solve(right: Coefficients) -> Coefficients:
            flat = cho_solve_banded(
                (factor, True), right.swapaxes(0, 1).reshape(factor.shape[1], -1), check_finite=False
            )
            return flat.reshape(antennas, places, *right.shape[2:]).swapaxes(0, 1)

        return solve

    def halves(self) -> Blocks:
        """The inverse of the Cholesky factor of each block that eliminating forwards leaves."""
        halves = np.zeros(self.curvature.shape)
        for depth, places in enumerate(self._layers):
            before = halves[places - 1] * (self._link[:, None] * (depth > 0))
            halves[places] = np.linalg.inv(np.linalg.cholesky(self._blocks(places) - before.mT @ before))
        return halves

    @cached_property
    def covariance(self) -> tuple[Blocks, Coefficients]:
        """The inverse's blocks (i, i), and the diagonals of its blocks (i, i + 1)."""
        inverse = np.empty(self.curvature.shape)
        cross = np.zeros(self._diagonal.shape)
        for depth, places in enumerate(self._layers):
            eliminated = self._link[:, :, None] * self._link[:, None] * inverse[places - 1] if depth else 0
            inverse[places] = np.linalg.inv(self._blocks(places) - eliminated)
        for places in self._layers[:0:-1]:
            gain = inverse[places - 1] * self._link[:, None]
            between = gain @ inverse[places]
            inverse[places - 1] += between @ gain.mT
            cross[places - 1] = np.diagonal(between, 0, 2, 3)
        return inverse, cross

    @cached_property
    def _variances(self) -> tuple[Float[np.ndarray, "antenna mode"], Float[np.ndarray, "antenna mode"]]:
        """Of the coefficients, and of their changes between tied places, each summed over the places."""
        covariance, cross = self.covariance
        variance = np.diagonal(covariance, 0, 2, 3)
        of_change = self.tied[1:, None, None] * (variance[1:] + variance[:-1] - 2 * cross[:-1])
        return variance.sum(axis=0), of_change.sum(axis=0)

    def moments(self, values: Coefficients, modes: Int[np.ndarray, " _"]) -> Float[np.ndarray, "antenna antenna"]:
        """The expected Σ θθᵀ of some modes, with each term weighted as in the prior."""
        own = values[..., modes]
        series = own, self.tied[1:, None, None] * np.diff(own, axis=0)
        total = np.zeros((values.shape[1],) * 2)
        for precision, terms, variance in zip((self.level, self.roughness), series, self._variances, strict=True):
            total += np.tensordot(precision[modes] * terms, terms, ((0, 2), (0, 2)))
            total += np.diag(variance[:, modes] @ precision[modes])
        return total

    def learn(self, values: Coefficients, group: Int[np.ndarray, " mode"]) -> tuple[PerMode, PerMode, PerMode]:
        """The level, roughness and determined share after one step up the evidence (Fellner and Schall).

        Each precision becomes the freedom that it removes, over its sum of squares.
        """
        places, antennas, _ = values.shape
        tied = self.tied[1:, None, None]
        variance, of_change = ((self._firmness * part).sum(axis=0) for part in self._variances)
        lengths = np.diff(np.r_[np.flatnonzero(~self.tied), places])
        eigenvalues = np.concatenate([4 * np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in lengths])[:, None]
        prior = antennas / (self.level + self.roughness * eigenvalues)
        free_level = self.level * (prior.sum(axis=0) - variance)
        free_roughness = self.roughness * ((prior * eigenvalues).sum(axis=0) - of_change)

        def step(precision: PerMode, freedom: PerMode, terms: Coefficients) -> PerMode:
            squares = (terms * self.coupling.times(terms)).sum(axis=(0, 1))
            pooled, total = (np.bincount(group, part)[group] for part in (freedom, squares))
            wanted = np.divide(pooled, total, out=precision.copy(), where=(total > 0) & (pooled > 0))
            return np.clip(wanted, precision / SETTINGS.largest_update, precision * SETTINGS.largest_update)

        level = step(self.level, free_level, values)
        roughness = step(self.roughness, free_roughness, tied * np.diff(values, axis=0))
        determined = np.clip((free_level + free_roughness) / (places * antennas), 0, 1)
        # Beyond a few lengths of the axis, all coherence is alike.
        return level, np.minimum(roughness, level * (10 * places) ** 2), determined
