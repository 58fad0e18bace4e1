"""Direction-dependent gain screens, and their bases in direction and frequency."""

import logging
from dataclasses import dataclass, field, replace
from functools import lru_cache
from zlib import crc32

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Real
from numpy.typing import ArrayLike, DTypeLike

from jaxcal.data.chain import Chain, jones_matrices
from jaxcal.data.grid import Grid
from jaxcal.data.mosaic import Mosaic
from jaxcal.data.smearing import Smearing
from jaxcal.errors import InputError

log = logging.getLogger(__name__)


def fourier_basis(
    support: int, period: int, position: Float[np.ndarray, "direction 2"]
) -> Complex[np.ndarray, "mode direction"]:
    """exp(2πi (j·y + k·x) / period) for j, k = −(support // 2) … support // 2, with k running fastest.

    `position` is (y, x) in fields of view, as `Grid.field_position` gives it.
    """
    modes = np.mgrid[:support, :support].reshape(2, -1).T - support // 2
    return np.exp(2j * np.pi / period * modes @ position.T)


def frequency_basis(
    terms: int, band: tuple[float, float], frequency: Real[np.ndarray, " channel"]
) -> Float[np.ndarray, "channel term"]:
    """Legendre polynomials over `band`, held at their edge values outside it."""
    low, high = band
    scaled = (2 * np.asarray(frequency) - low - high) / (high - low) if high > low else np.zeros(len(frequency))
    return np.polynomial.legendre.legvander(np.clip(scaled, -1, 1), terms - 1)


def checksum(coefficients: np.ndarray) -> int:
    """Tells whether a program has changed the coefficients since a chain was attached to them."""
    return crc32(np.ascontiguousarray(coefficients, complex).data)


@lru_cache(16)
def _warn_of_edited_coefficients(original: int, terms: tuple[str, ...]) -> None:
    """Once for each chain."""
    log.warning(
        "The screens' coefficients have been edited, so they are used in place of the solved terms (%s). They hold no "
        "bandpass, leakage or difference between the feeds. To keep those, edit `screens.chain` instead.",
        ", ".join(terms),
    )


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
        chain: The terms that were solved. They are then the gains, and may be edited; `coefficients` are only the
            nearest screens to their product. If you put other values in `coefficients`, those are the gains instead.
        mosaic: The beams of a mosaic, whose sky is the true one. Predictions apply them too; the methods here do not.
        smearing: That which the solved data showed. Predictions apply it too.
    """

    coefficients: Complex[np.ndarray, "interval antenna term support support"]
    intervals: Float[np.ndarray, "interval 2"]
    solved: Bool[np.ndarray, "interval antenna"]
    antenna_names: tuple[str, ...] = field(metadata={"static": True})
    grid: Grid = field(metadata={"static": True})
    period: int = field(metadata={"static": True})
    band: tuple[float, float] = field(metadata={"static": True})
    chain: Chain | None = None
    mosaic: Mosaic | None = None
    smearing: Smearing | None = field(default=None, metadata={"static": True})

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms whose product is the gain."""
        return chain.names if (chain := self.exact) else ("screen",)

    @property
    def form(self) -> str:
        """Whether the Jones matrices are "scalar", "diagonal" or "full"."""
        elements = {term.element for term in chain.terms} if (chain := self.exact) else set()
        return "full" if elements & {"leak_pq", "leak_qp"} else "diagonal" if "difference" in elements else "scalar"

    @property
    def support(self) -> int:
        """Fourier coefficients along each side."""
        return self.coefficients.shape[-1]

    def interval_of(self, time: Float[np.ndarray, " time"]) -> np.ndarray:
        """The index of the interval that holds, or is nearest to, each time."""
        return nearest_interval(self.intervals, time)

    def gains(
        self, y: Real[np.ndarray, " direction"], x: Real[np.ndarray, " direction"], frequency: np.ndarray
    ) -> Complex[np.ndarray, "interval channel antenna direction"]:
        """The screens at pixel coordinates of `grid`, which may be fractional, and at frequencies in Hz.

        Where the feeds differ, this is the geometric mean of the two.
        """
        position = self._position(y, x)
        everything = np.arange(len(self.coefficients))
        if chain := self.exact:
            return np.exp(
                chain.fields(everything, len(self.antenna_names), position, np.atleast_1d(frequency), None, 1)[0]
            )
        return self._fourier(everything, position, np.atleast_1d(frequency))

    def jones(
        self, y: ArrayLike, x: ArrayLike, frequency: ArrayLike, time: ArrayLike | None = None, term: str | None = None
    ) -> Complex[np.ndarray, "time channel antenna direction 2 2"]:
        """As `gains`, but a matrix over the two feeds: of all `terms` together, or of the one named `term`.

        Without `time`, there is one for each interval. Between intervals, a chain's amplitudes and phases are
        interpolated, and Fourier screens are those of the nearest.
        """
        self._check(term)
        if self.exact:
            return jones_matrices(self.fields(y, x, frequency, time, term))
        intervals = np.arange(len(self.coefficients)) if time is None else self.interval_of(np.atleast_1d(time))
        return self._fourier(intervals, self._position(y, x), np.atleast_1d(frequency))[..., None, None] * np.eye(2)

    def fields(
        self, y: ArrayLike, x: ArrayLike, frequency: ArrayLike, time: ArrayLike | None = None, term: str | None = None,
        elements: int = 4, dtype: DTypeLike = complex,
    ) -> Complex[np.ndarray, "element time channel antenna direction"]:  # fmt: skip
        """What `jones` is made of: the log gain that the feeds share, half of its difference, and the two leakages."""
        self._check(term)
        position = self._position(y, x)
        frequency = np.atleast_1d(frequency)
        chain = self.exact
        time = self.intervals[:, 0] if time is None else np.atleast_1d(time)
        if chain is None:
            both = np.log(self._fourier(self.interval_of(time), position, frequency) + 1e-300)
            return np.stack([both, *[0 * both] * (elements - 1)])
        place = np.interp(time, self.intervals.ravel(), np.repeat(np.arange(len(self.intervals)), 2))
        before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
        fields = chain.fields(before, len(self.antenna_names), position, frequency, term, elements, dtype)
        if (after > before).any():
            change = chain.fields(after, len(self.antenna_names), position, frequency, term, elements, dtype) - fields
            change[0].imag = np.angle(np.exp(1j * change[0].imag))
            share = np.where(self.solved[after], np.where(self.solved[before], (place % 1)[:, None], 1), 0)
            fields += share[:, None, :, None] * change
        return fields

    @property
    def exact(self) -> Chain | None:
        """`chain`, unless `coefficients` have been changed since."""
        if self.chain is None or self.chain.checksum == checksum(self.coefficients):
            return self.chain
        _warn_of_edited_coefficients(self.chain.checksum, self.chain.names)
        return None

    def _check(self, term: str | None) -> None:
        if term is not None and term not in self.terms:
            raise InputError(f"the gains have no term {term!r}; choose from {', '.join(self.terms)}")

    def _position(self, y: ArrayLike, x: ArrayLike) -> Float[np.ndarray, "direction 2"]:
        return self.grid.field_position(np.atleast_1d(y), np.atleast_1d(x))

    def _fourier(self, intervals: np.ndarray, position: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        chosen = np.asarray(self.coefficients)[intervals]
        in_frequency = frequency_basis(chosen.shape[2], self.band, frequency)
        waves = fourier_basis(self.support, self.period, position)
        return np.einsum("cn,tanp->tcap", in_frequency, chosen.reshape(*chosen.shape[:3], -1) @ waves)


def chain_only(screens: Screens) -> Screens:
    """The same gains, without the `coefficients` that approximate a chain. Each use would take their checksum anew."""
    if (chain := screens.exact) is None:
        return screens
    none = screens.coefficients[:, :, :0]
    return replace(screens, coefficients=none, chain=replace(chain, checksum=checksum(none)))


def without_peeled(screens: Screens) -> Screens:
    """Without the terms that single sources have to themselves, which extended emission does not see."""
    if (chain := screens.exact) is None:
        return screens
    terms = tuple(term for term in chain.terms if not term.shapes.is_peeled)
    return replace(screens, chain=replace(chain, terms=terms))


def nearest_interval(spans: Float[np.ndarray, "interval 2"], time: Float[np.ndarray, " time"]) -> np.ndarray:
    """The index of the span, given by its start and end, that holds or is nearest to each time."""
    return np.searchsorted((spans[:-1, 1] + spans[1:, 0]) / 2, time)
