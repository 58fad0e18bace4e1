"""The flux-screen gauge.

The data hardly tell d → g·d, x → x/|g|² from no change at all, and a prior that shrinks the screens would use
that freedom to inflate the fluxes. The gauge asks that the array's mean power response, the posterior mean of
|d|² over antennas and times, be the same wherever there is flux. It is a stiff penalty rather than a
constraint, so data that do tell can overrule it.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxcal.fourier.planning.modes import FourierModes
from jaxcal.fourier.planning.problem import Problem

Moment = Float[np.ndarray, "mode mode"]
_BINS = 32  # along each side of the field
_SECURE = 10.0  # the signal-to-noise ratio at which a direction counts for half


class Gauge:
    """stiffness · |departure|², where the departure of the power from flat is linear in the moment Σ z zᴴ."""

    def __init__(
        self,
        problem: Problem,
        modes: FourierModes,
        components: Int[np.ndarray, " component"],
        significance: Float[np.ndarray, " component"],
        stiffness: float,
        moment: Moment,
        uncertainty: Moment,
        spectral: bool,
    ) -> None:
        position, weight = _directions(problem.positions(components), significance)
        nodes, shares = np.polynomial.legendre.leggauss(modes.terms + 1)
        polynomials = modes.in_frequency((-1.0, 1.0), nodes)
        self._basis = polynomials.T[:, :, None] * modes.basis(position)[modes.table[1]][:, None]
        weight = shares[:, None] / 2 * weight

        # Only patterns that the screens can follow count; in frequency, only if the sky can follow them too.
        patterns = (self._basis[spectral | (modes.table[0] == 0)]).reshape(-1, weight.size)
        self._nodes = nodes
        self._basis, weight = self._basis.reshape(len(modes), -1), weight.ravel()
        patterns = (patterns - (patterns @ weight)[:, None]) * np.sqrt(weight)
        _, strengths, axes = np.linalg.svd(patterns, full_matrices=False)
        self._rows = axes[strengths > 0.1] * np.sqrt(weight)
        self._weight, self._uncertainty = weight, uncertainty
        self._screens, self._level = float(problem.solved.sum()), np.zeros(len(self._rows))
        self._stiffness = stiffness / (self.mean_power(moment) * self._screens) ** 2
        if not problem.known_flux.any():  # then nothing else sets the flux scale: make the mean power 1
            self._rows, self._level = np.vstack([self._rows, weight]), np.r_[self._level, self._screens]

    def mean_power(self, moment: Moment) -> float:
        """|d|², averaged over the directions that have flux."""
        return float(self._weight @ self._power(moment + self._uncertainty)) / self._screens

    def power_index(self, moment: Moment, band: tuple[float, float]) -> float:
        """The spectral index of that power."""
        weight = self._weight.reshape(len(self._nodes), -1)
        power = (weight * self._power(moment + self._uncertainty).reshape(weight.shape)).sum(axis=1) / weight.sum(
            axis=1
        )
        frequency = np.interp(self._nodes, [-1, 1], band)
        return float(np.polyfit(np.log(frequency / band[0]), np.log(power), 1, w=np.sqrt(weight.sum(axis=1)))[0])

    def value(self, moment: Moment) -> float:
        return float(self._stiffness * np.square(self._departure(moment)).sum())

    def gradient(self, moment: Moment) -> Moment:
        return self._pull(self._departure(moment))

    def curvature(self, change: Moment) -> Moment:
        """The change of `gradient`."""
        return self._pull(self._rows @ self._power(change))

    def _power(self, moment: Moment) -> np.ndarray:
        return (moment @ self._basis * self._basis).sum(axis=0)

    def _departure(self, moment: Moment) -> np.ndarray:
        return self._rows @ self._power(moment + self._uncertainty) - self._level

    def _pull(self, departure: np.ndarray) -> Moment:
        return 2 * self._stiffness * (self._basis * (departure @ self._rows)) @ self._basis.T


def _directions(position: Float[np.ndarray, "component 2"], significance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroid of the flux in each bin of the field, and weights that add up to 1."""
    bins = np.ravel_multi_index(np.floor((position.T + 0.5) * _BINS).astype(int), (_BINS, _BINS), mode="clip")
    total = np.bincount(bins, significance, 1)
    if not total.any():
        return np.zeros((1, 2)), np.ones(1)
    centroid = np.stack(
        [np.bincount(bins, significance * axis)[total > 0] / total[total > 0] for axis in position.T], 1
    )
    weight = 1 / (1 + (_SECURE / total[total > 0]) ** 2)
    return centroid, weight / weight.sum()
