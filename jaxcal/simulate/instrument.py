"""The dishes, feeds and receivers: all that lies between the screens and the correlator."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.simulate.gains import Gains, beyond_image, drift

BEAM_WIDTH = 1.13  # the FWHM of a dish's power beam, in λ/D; a tapered dish's is wider than the Airy pattern's
RAW_DELAY = 2e-9  # seconds, rms
RAW_RIPPLE = 0.15

_HANDS = {"linear": ("X", "Y"), "circular": ("R", "L")}
_FROM_NORTH_AND_EAST = {"linear": np.eye(2), "circular": np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)}


@dataclass(frozen=True, eq=False)
class Hardware:
    """J = diag(receiver) · [[1, leak_pq], [leak_qp, 1]] · feeds · rotation · beam.

    J takes the field's components to the north and to the east, and gives the voltages of the two feeds.

    Attributes:
        feeds: "linear" or "circular".
        receiver: The gain of each feed, the same in all directions.
        leakage: leak_pq and leak_qp, each as a constant and slopes along y and x, for half a field of view.
        angle: Of the first feed, from north through east.
        dish: The diameter in metres, which sets a Gaussian beam; 0 is no beam.
    """

    feeds: str
    receiver: Complex[np.ndarray, "time channel antenna 2"]
    leakage: Complex[np.ndarray, "antenna 2 3"]
    angle: Float[np.ndarray, "time antenna"]
    frequency: Float[np.ndarray, " channel"]
    dish: float

    def products(self, count: int) -> tuple[str, ...]:
        """The names of 1, 2 or 4 correlations."""
        p, q = _HANDS[self.feeds]
        return {1: ("I",), 2: (p + p, q + q), 4: (p + p, p + q, q + p, q + q)}[count]

    def beam(self, grid: Grid, y: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "channel direction"]:
        """The power beam at pixel coordinates. It is 1 beyond the image, where sources have gains of their own."""
        radius = np.hypot(*grid.lm(y, x)) * ~beyond_image(grid.field_position(y, x))
        half_widths = 2 * np.outer(self.frequency / SPEED_OF_LIGHT, radius) * self.dish / BEAM_WIDTH
        return 0.5 ** (half_widths**2)

    def optics(
        self, screens: Gains, grid: Grid, y: np.ndarray, x: np.ndarray
    ) -> Iterator[Complex[np.ndarray, "channel antenna direction 2 2"]]:
        """At each time, J without the receivers but with the `screens`, towards pixel coordinates."""
        position = grid.field_position(y, x)
        beam = np.sqrt(self.beam(grid, y, x))[:, None]
        leak_pq, leak_qp = (self.leakage @ np.vstack([np.ones(len(y)), np.clip(2 * position.T, -1, 1)])).swapaxes(0, 1)
        leaky = _matrices(np.ones_like(leak_pq), leak_pq, leak_qp, np.ones_like(leak_pq))
        for angle, screen in zip(self.angle, screens.sample(position, self.frequency), strict=True):
            turned = _FROM_NORTH_AND_EAST[self.feeds] @ _matrices(
                np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
            )
            yield (screen * beam)[..., None, None] * (leaky @ turned[:, None])

    def jones(
        self, screens: Gains, grid: Grid, y: np.ndarray, x: np.ndarray
    ) -> Complex[np.ndarray, "time channel antenna direction 2 2"]:
        """J times the `screens`, from the sky's brightness in the feeds' own basis."""
        optics = np.stack(list(self.optics(screens, grid, y, x))) @ _FROM_NORTH_AND_EAST[self.feeds].conj().T
        return self.receiver[..., None, :, None] * optics


def receivers(
    rng: np.random.Generator,
    time: Float[np.ndarray, " time"],
    frequency: Float[np.ndarray, " channel"],
    antennas: int,
    *,
    feed_error: float,
    delay: float,
    ripple: float,
    raw: bool,
) -> Complex[np.ndarray, "time channel antenna 2"]:
    """The gains of the feeds. Each error is an rms.

    The logarithms of the two feeds' gains drift by ± `feed_error`, in amplitude and in phase. They share a `delay` in
    seconds and a complex `ripple` for each channel. With `raw` each feed also has any phase, and a large delay and
    bandpass of its own, and the data are in unknown units.
    """
    offset = (frequency - frequency.mean())[:, None, None]

    def bandpass(feeds: int, delay: float, ripple: float) -> np.ndarray:
        slope = 2j * np.pi * delay * rng.normal(size=(antennas, feeds))
        return slope * offset + ripple * complex_normal(rng, (len(frequency), antennas, feeds))

    split = feed_error * drift(rng, time, (1, antennas, 2)).view(complex)
    logarithm = np.concatenate([split, -split], axis=-1) + bandpass(1, delay, ripple)[None]
    if raw:
        level = rng.uniform(-3, 3) + rng.normal(0, 0.2, (antennas, 2)) + 2j * np.pi * rng.random((antennas, 2))
        logarithm += level + bandpass(2, RAW_DELAY, RAW_RIPPLE)
    return np.exp(logarithm)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex[np.ndarray, "..."]:
    """Circular Gaussian numbers with an rms of 1."""
    return rng.normal(0, np.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]


def _matrices(*elements: np.ndarray) -> np.ndarray:
    return np.stack(elements, axis=-1).reshape(*elements[0].shape, 2, 2)
