"""True gain screens: band-limited ones, and physical ones that lie in no Fourier basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike
from scipy.special import j0

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError

Position: TypeAlias = Float[np.ndarray, "direction 2"]
Snapshots: TypeAlias = Iterator[Complex[np.ndarray, "#channel antenna direction"]]

IONOSPHERE_RMS = (0.5, 0.2, 0.08)
POINTING_RMS = 0.065
AMPLITUDE_RMS = 0.05
TIMESCALE = 1700.0
LAYER_HEIGHT = 350e3  # metres
DIFFRACTIVE_SCALE = 7e3  # metres
WIND = 25.0  # m/s
OWN_GAIN_RMS = 0.15 + 0.6j  # of the logarithm's real and imaginary parts

_SINUSOIDS = 32  # in each random drift
_EDDIES = 256  # the plane waves of a turbulent layer
_EDDY_SIZES = 1e3, 1e6  # the range of their lengths, in metres


@dataclass(frozen=True)
class Gains:
    """Screens as a function. Multiply two to apply both.

    `sample(position, frequency)` yields the gains of each time, as (channel or 1, antenna, direction).
    `position` is (y, x) in fields of view, as `Grid.field_position` gives it, and `frequency` is in Hz.
    """

    sample: Callable[[Position, Float[np.ndarray, " channel"]], Snapshots]

    def __mul__(self, other: "Gains") -> "Gains":
        def sample(position: Position, frequency: np.ndarray) -> Snapshots:
            pairs = zip(self.sample(position, frequency), other.sample(position, frequency), strict=True)
            return (first * second for first, second in pairs)

        return Gains(sample)

    def at(
        self, grid: Grid, y: ArrayLike, x: ArrayLike, frequency: ArrayLike
    ) -> Complex[np.ndarray, "time channel antenna direction"]:
        """The gains at pixel coordinates of `grid`, which may be fractional."""
        channels = np.atleast_1d(frequency)
        gains = np.stack(list(self.sample(grid.field_position(y, x).reshape(-1, 2), channels)))
        return gains * np.ones((len(channels), 1, 1), complex)


def band_limited(rng: np.random.Generator, times: int, antennas: int, support: int = 7, spread: float = 0.05) -> Gains:
    """The paper's screens: support × support Fourier coefficients, drawn anew for each time and antenna.

    Real and imaginary parts have the standard deviation `spread`, around ±1 at the centre and 0 elsewhere.
    """
    if support < 1 or support % 2 == 0:
        raise InputError(f"support is {support}; give an odd number, so that a screen has a centre")
    parts = rng.normal(0, spread, (times, antennas, support**2, 2))
    parts[:, :, support**2 // 2] += rng.choice([-1.0, 1.0], (times, antennas, 2))
    kernels = parts.view(complex)[..., 0]

    def sample(position: Position, frequency: np.ndarray) -> Snapshots:
        along_y, along_x = np.exp(2j * np.pi * (np.arange(support)[:, None] - support // 2) * position.T[:, None])
        waves = (along_y[:, None] * along_x).reshape(support**2, -1)
        return ((kernel @ waves)[None] for kernel in kernels)

    return Gains(sample)


def ionosphere(
    rng: np.random.Generator,
    time: Float[np.ndarray, " time"],
    antennas: int,
    reference_frequency: float,
    *,
    rms: ArrayLike = IONOSPHERE_RMS,
) -> Gains:
    """A phase that is quadratic across the field, falls as 1/ν, and drifts independently above each antenna.

    `rms` is in radians at `reference_frequency`, for the constant, each slope and each curvature term, with
    the edge of the field at distance 1. The correlation over Δt seconds is exp(−Δt² / 2·TIMESCALE²).
    """
    terms = drift(rng, time, (antennas, 6)) * np.repeat(rms, [1, 2, 3])

    def sample(position: Position, frequency: np.ndarray) -> Snapshots:
        y, x = 2 * position.T
        shapes = np.stack([np.ones_like(x), y, x, y * x, x**2 - y**2, x**2 + y**2 - 2 / 3])
        dispersion = reference_frequency / frequency[:, None, None]
        return (np.exp(1j * dispersion * (now @ shapes)) for now in terms)

    return Gains(sample)


def troposphere(
    rng: np.random.Generator,
    time: Float[np.ndarray, " time"],
    antennas: int,
    reference_frequency: float,
    *,
    rms: float,
    timescale: float,
) -> Gains:
    """A phase that is the same in all directions and grows as ν, with this `rms` in radians at `reference_frequency`.

    It drifts over `timescale` seconds, and a tenth of its variance drifts ten times as fast.
    """
    slow, fast = (drift(rng, time * speed * TIMESCALE / timescale, (antennas, 1)) for speed in (1, 10))
    phases = rms * (np.sqrt(0.9) * slow + np.sqrt(0.1) * fast)

    def sample(position: Position, frequency: np.ndarray) -> Snapshots:
        ratio = frequency[:, None, None] / reference_frequency
        return (np.exp(1j * ratio * now) * np.ones(len(position)) for now in phases)

    return Gains(sample)


def turbulent_layer(
    rng: np.random.Generator,
    time: Float[np.ndarray, " time"],
    enu: Float[np.ndarray, "antenna 3"],
    reference_frequency: float,
    field: float,
    *,
    rms: float = 1.0,
) -> Gains:
    """One frozen Kolmogorov layer that blows across the array, so that neighbours see nearly the same phase.

    At `reference_frequency`, rays that pierce it DIFFRACTIVE_SCALE apart differ by `rms` radians; the phase falls as
    1/ν. `field` is the field of view in radians. The screen above the array's centre, which no data show, is removed.
    """
    wavenumber = 2 * np.pi / np.geomspace(*_EDDY_SIZES, _EDDIES)
    variance = wavenumber ** (-5 / 3)
    variance *= rms**2 / np.sum(variance * (1 - j0(wavenumber * DIFFRACTIVE_SCALE)))
    heading, start = 2 * np.pi * rng.random((2, _EDDIES))
    north = wavenumber * np.cos(heading)
    east = wavenumber * np.sin(heading)
    rate = WIND * wavenumber * np.cos(heading - 2 * np.pi * rng.random())
    ground = (enu - enu.mean(axis=0))[:, :2] @ np.stack([east, north])
    above = np.sqrt(variance) * np.expm1(1j * ground)

    def sample(position: Position, frequency: np.ndarray) -> Snapshots:
        towards = np.exp(1j * LAYER_HEIGHT * field * np.column_stack([north, -east]) @ position.T)
        dispersion = reference_frequency / frequency[:, None, None]
        for elapsed in time - time[0]:
            yield np.exp(1j * dispersion * (above * np.exp(1j * (start + rate * elapsed)) @ towards).real)

    return Gains(sample)


def sidelobes(rng: np.random.Generator, time: Float[np.ndarray, " time"], antennas: int, sources: Position) -> Gains:
    """Drifting gains, one set for each of the `sources` beyond the image. Within the image the gain is 1."""
    real, imaginary = np.moveaxis(drift(rng, time, (1, antennas, len(sources), 2)), -1, 0)
    own = OWN_GAIN_RMS.real * real + 1j * OWN_GAIN_RMS.imag * imaginary

    def sample(position: Position, frequency: np.ndarray) -> Snapshots:
        nearest = np.linalg.norm(position[:, None] - sources, axis=-1).argmin(axis=1)
        return (np.exp(now[..., nearest] * beyond_image(position)) for now in own)

    return Gains(sample)


def beyond_image(position: Position) -> Bool[np.ndarray, " direction"]:
    """Whether each position is off the image."""
    return abs(position).max(axis=-1) > 0.5


def pointing_errors(
    rng: np.random.Generator,
    time: Float[np.ndarray, " time"],
    antennas: int,
    reference_frequency: float,
    *,
    rms: float = POINTING_RMS,
    width: float = 0.9,
    apparent: bool = True,
) -> Gains:
    """The voltage beam exp(−|position − offset|² / 2σ²), with an offset that drifts for each antenna.

    `rms`, the offset along each axis, and `width`, σ at `reference_frequency`, are in fields of view; σ falls
    as 1/ν. With `apparent` the well-pointed beam is divided out, so that the sky stands for the apparent one.
    """
    offsets = rms * drift(rng, time, (antennas, 2))

    def sample(position: Position, frequency: np.ndarray) -> Snapshots:
        sharpness = (frequency[:, None, None] / reference_frequency / width) ** 2 / 2
        nominal = np.sum(position**2, axis=-1) * apparent
        return (np.exp(sharpness * (nominal - np.sum((position - now[:, None]) ** 2, -1))) for now in offsets)

    return Gains(sample)


def amplitude_drift(
    rng: np.random.Generator,
    time: Float[np.ndarray, " time"],
    antennas: int,
    *,
    rms: float = AMPLITUDE_RMS,
) -> Gains:
    """A gain that is the same in all directions, and whose logarithm drifts with this `rms`."""
    amplitudes = np.exp(rms * drift(rng, time, (1, antennas, 1)))
    return Gains(lambda position, _: (now * np.ones(len(position)) for now in amplitudes))


def drift(rng: np.random.Generator, time: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Independent smooth processes of unit variance, (time, *shape), as sums of random sinusoids."""
    elapsed = (np.asarray(time) - time[0]) / TIMESCALE
    total = np.zeros((len(elapsed), *shape))
    for _ in range(_SINUSOIDS):
        total += np.cos(np.multiply.outer(elapsed, rng.normal(size=shape)) + rng.uniform(0, 2 * np.pi, shape))
    return total * np.sqrt(2 / _SINUSOIDS)
