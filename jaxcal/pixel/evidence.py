"""The screens' prior, estimated from the data by maximising its evidence."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcal.fourier.planning.modes import FourierModes
from jaxcal.fourier.planning.problem import Problem
from jaxcal.pixel.kernels import Totals, Uncertainty

PerMode = Float[np.ndarray, " mode"]
_LARGEST_UPDATE = 10.0


@dataclass(frozen=True)
class Smoothness:
    """The screens' Gaussian prior; `kernels` gives its form.

    Attributes:
        mean: Of the first mode. The others have mean 0.
        determined: The share of each mode's coefficients that the data, not the prior, fix.
    """

    mean: float
    level: PerMode
    roughness: PerMode
    determined: PerMode

    @staticmethod
    def guess(modes: FourierModes, gain: float, variance: float, smooth_time: bool) -> "Smoothness":
        """A free overall gain, and shapes whose power adds up to variance · gain²."""
        term, _, degree = modes.table
        share = (1.0 if modes.period == 1 else 3.0) ** -degree * 10.0**-term
        level = np.r_[1.0, share[1:].sum() / (variance * share[1:])] / gain**2
        return Smoothness(gain, level, level * smooth_time, np.zeros(len(modes)))

    def promoted(self, old: FourierModes, new: FourierModes, guess: "Smoothness") -> "Smoothness":
        """Keep what was learnt of the groups that `new` shares with `old`."""
        shared, own = np.nonzero((new.table[[0, 2], :, None] == old.table[[0, 2], None]).all(axis=0))
        level, roughness = guess.level.copy(), guess.roughness.copy()
        level[shared], roughness[shared] = self.level[own], self.roughness[own]
        return Smoothness(self.mean, level, roughness, guess.determined)

    def updated(self, problem: Problem, modes: FourierModes, totals: Totals, posterior: Uncertainty) -> "Smoothness":
        """One Fellner-Schall step: each precision becomes the freedom that it removes over its sum of squares."""
        lengths, antennas = np.diff(problem.schedule.windows), len(problem.planner.antennas)
        eigenvalues = np.concatenate([4 * np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in lengths])[:, None]
        prior = antennas / (self.level + self.roughness * eigenvalues)
        free_level = self.level * (prior.sum(axis=0) - posterior.spread)
        free_roughness = self.roughness * ((prior * eigenvalues).sum(axis=0) - posterior.change)
        count = lengths.sum() * antennas
        ceiling = 1e10 * count / np.trace(totals.moment)

        def step(precision: PerMode, freedom: PerMode, squares: ArrayLike) -> PerMode:
            pooled, total = (np.bincount(modes.groups, part)[modes.groups] for part in (freedom, squares))
            wanted = np.where((total > 0) & (pooled > 0), pooled / np.where(total > 0, total, 1), precision)
            return np.clip(wanted, precision / _LARGEST_UPDATE, np.minimum(precision * _LARGEST_UPDATE, ceiling))

        return Smoothness(
            mean=float(totals.gain) / count,
            level=step(self.level, free_level, totals.spread),
            roughness=step(self.roughness, free_roughness, totals.change),
            determined=np.clip((free_level + free_roughness) / count, 0, 1),
        )

    def describe(self, modes: FourierModes) -> dict[str, list[float]]:
        """For each degree of shape: the prior's rms without smoothing, and the intervals that it smooths over."""
        term, _, degree = modes.table
        first = np.unique(degree[term == 0], return_index=True)[1]
        return {
            "screen_rms_by_degree": (self.level[first] ** -0.5).tolist(),
            "screen_coherence_by_degree": np.sqrt(self.roughness / self.level)[first].tolist(),
        }

    def scaled(self, factor: float) -> "Smoothness":
        """The prior of screens multiplied by `factor`."""
        return replace(
            self, mean=self.mean * factor, level=self.level / factor**2, roughness=self.roughness / factor**2
        )
