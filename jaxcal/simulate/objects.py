"""Extended objects, as points so close together that no baseline parts them.

An object is a function of position that gives its brightness and spectral index. Positions are complex numbers, with
the object's long axis from −1 to 1 along the real one. The points lie on a lattice that is turned against the pixels.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sources

Place: TypeAlias = Complex[np.ndarray, " point"]
Values: TypeAlias = Float[np.ndarray, " point"]
Picture: TypeAlias = Callable[[np.random.Generator, Place], tuple[Values, Values]]

_WAVES = 48  # in a random texture
_FAINTEST = 1e-3  # of the brightest point; fainter ones are left out
_CORE_SHARE = 0.04  # of a radio galaxy's flux


def shell(rng: np.random.Generator, place: Place) -> tuple[Values, Values]:
    """A supernova remnant: a dented hollow sphere in projection, crossed by filaments whose spectra are flatter."""
    dents = _texture(rng, np.exp(1j * np.angle(place)), 1, 4)
    radius = abs(place) / (0.9 + 0.05 * np.tanh(dents))
    hollow = rng.uniform(0.7, 0.9)
    depth = np.sqrt(np.maximum(1 - radius**2, 0)) - np.sqrt(np.maximum(hollow**2 - radius**2, 0))
    filaments = np.exp(-abs(_texture(rng, place, 3, 12)) / 0.2)
    brightness = depth * np.exp(0.5 * _texture(rng, place, 1, 5)) * (1 + 2 * filaments)
    return brightness, -0.6 + 0.2 * filaments + 0.08 * _texture(rng, place, 1, 4)


def lobes(rng: np.random.Generator, place: Place) -> tuple[Values, Values]:
    """A radio galaxy: two mottled lobes that end in hot spots and steepen towards the middle, and one jet."""
    along = place.real
    across = place.imag - rng.uniform(-0.15, 0.15) * np.sin(np.pi * along)
    width = rng.uniform(0.25, 0.4)
    depth = np.sqrt(np.maximum(1 - ((abs(along) - 0.55) / 0.43) ** 2 - (across / width) ** 2, 0))
    plasma = depth * (0.3 + abs(along)) * np.exp(0.4 * _texture(rng, place, 5, 25))
    hot_spots = 6 * np.exp(-np.hypot(abs(along) - 0.85, across) / 0.04)
    jet = np.exp(-abs(across) / 0.02) * (along > 0) * (along < 0.85) * (1 + 0.5 * np.cos(25 * along))
    brightness = (plasma + hot_spots + jet) * np.where(along > 0, 1, rng.uniform(0.4, 1))
    ageing = 0.7 * np.maximum(0.85 - abs(along), 0) * plasma / np.maximum(plasma + hot_spots + jet, 1e-30)
    return brightness, -0.6 - ageing


PICTURES: dict[str, Picture] = {"remnant": shell, "radio_galaxy": lobes}


def extended_object(
    rng: np.random.Generator,
    kind: str,
    grid: Grid,
    frequency: float,
    *,
    flux: float,
    length: float,
    centre: Float[np.ndarray, " 2"],
    spacing: float = 1.0,
) -> Sources:
    """One of `PICTURES` at a random angle, as points that are named `kind`.0, `kind`.1 and so on.

    `length`, the (y, x) `centre` and the points' `spacing` are in pixels. A radio galaxy also has a flat-spectrum core.
    """
    steps = max(int(np.ceil(length / 2 / spacing)), 4)
    axis = np.arange(-steps, steps + 1) / steps
    place = (axis + 1j * axis[:, None]).ravel()
    brightness, index = PICTURES[kind](rng, place)
    lit = brightness > _FAINTEST * brightness.max()
    place = place[lit]
    index = index[lit]
    share = brightness[lit] / brightness[lit].sum()
    if kind == "radio_galaxy":
        place = np.append(place, 0)
        share = np.append((1 - _CORE_SHARE) * share, _CORE_SHARE)
        index = np.append(index, 0)
    offset = place * length / 2 * np.exp(2j * np.pi * rng.random())
    return points(kind, grid, centre[0] + offset.imag, centre[1] + offset.real, flux * share, index, frequency)


def points(name: str, grid: Grid, y: Values, x: Values, flux: Values, index: Values, frequency: float) -> Sources:
    """Unpolarised points with power-law spectra, at pixel coordinates."""
    return Sources(
        tuple(f"{name}.{number}" for number in range(len(flux))),
        *grid.radec(y, x),
        flux=flux,
        shape=np.zeros((len(flux), 3)),
        spectrum=index[:, None],
        logarithmic=np.ones(len(flux), bool),
        reference_frequency=np.full(len(flux), frequency),
    )


def is_part_of_object(name: str) -> bool:
    """Whether a source of this name is one of an extended object's points."""
    kind, _, number = name.partition(".")
    return kind in PICTURES and number.isdecimal()


def _texture(rng: np.random.Generator, place: Place, lowest: float, highest: float) -> Values:
    """A random field of unit variance, with equal power in each octave between two wavenumbers."""
    waves = np.geomspace(lowest, highest, _WAVES) * np.exp(2j * np.pi * rng.random(_WAVES))
    phases = np.outer(place, waves.conj()).real + rng.uniform(0, 2 * np.pi, _WAVES)[None]
    return np.sqrt(2 / _WAVES) * np.cos(phases).sum(axis=1)
