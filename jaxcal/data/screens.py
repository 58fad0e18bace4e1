"""Direction-dependent gain screens, and their bases in direction and frequency."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxcal.data.grid import Grid


def fourier_basis(
    support: int, period: int, position: Float[np.ndarray, "direction 2"]
) -> Complex[np.ndarray, "mode direction"]:
    """exp(2πi (j·y + k·x) / period) for j, k = −(support // 2) … support // 2, with k running fastest.

    `position` is (y, x) in fields of view, as `Grid.field_position` gives it.
    """
    modes = np.mgrid[:support, :support].reshape(2, -1).T - support // 2
    return np.exp(2j * np.pi / period * modes @ position.T)


def frequency_basis(
    terms: int, band: tuple[float, float], frequency: Float[np.ndarray, " channel"]
) -> Float[np.ndarray, "channel term"]:
    """Legendre polynomials over `band`, held at their edge values outside it."""
    low, high = band
    scaled = (2 * np.asarray(frequency) - low - high) / (high - low) if high > low else np.zeros(len(frequency))
    return np.polynomial.legendre.legvander(np.clip(scaled, -1, 1), terms - 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Screens:
    """One scalar gain screen for each solution interval and antenna.

        d[t, a](position, ν) = Σ coefficients[t, a, n, j, k] · Pₙ(ν) · exp(2πi (j·y + k·x) / period)

    The gains corrupt: V_ab = Σ d_a · conj(d_b) · sky · phase. See `fourier_basis` and `frequency_basis`.

    Attributes:
        intervals: The first and last time stamp of each solution interval, ascending, in seconds.
        solved: False where no data constrained the screen.
        grid: The image whose field of view the screens span.
        period: The screens repeat after this many fields of view.
        band: The lowest and highest frequency solved, in Hz.
    """

    coefficients: Complex[np.ndarray, "interval antenna term support support"]
    intervals: Float[np.ndarray, "interval 2"]
    solved: Bool[np.ndarray, "interval antenna"]
    antenna_names: tuple[str, ...] = field(metadata={"static": True})
    grid: Grid = field(metadata={"static": True})
    period: int = field(metadata={"static": True})
    band: tuple[float, float] = field(metadata={"static": True})

    @property
    def support(self) -> int:
        """Fourier coefficients along each side."""
        return self.coefficients.shape[-1]

    def interval_of(self, time: Float[np.ndarray, " time"]) -> np.ndarray:
        """The index of the interval that holds, or is nearest to, each time."""
        return np.searchsorted((self.intervals[:-1, 1] + self.intervals[1:, 0]) / 2, time)

    def gains(
        self, y: Float[np.ndarray, " direction"], x: Float[np.ndarray, " direction"], frequency: np.ndarray
    ) -> Complex[np.ndarray, "interval channel antenna direction"]:
        """The screens at pixel coordinates of `grid`, which may be fractional, and at frequencies in Hz."""
        position = self.grid.field_position(np.atleast_1d(y), np.atleast_1d(x))
        in_frequency = frequency_basis(self.coefficients.shape[2], self.band, np.atleast_1d(frequency))
        flat = self.coefficients.reshape(*self.coefficients.shape[:3], -1)
        return np.einsum("cn,tanp->tcap", in_frequency, flat @ fourier_basis(self.support, self.period, position))
