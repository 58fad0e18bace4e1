"""Skies with a known bright part and an unknown faint one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError

_BLOB_SIGMA = 0.5  # pixels
_CONFUSION_ENERGY = 1e-5
_CONFUSION_SOURCES = 200  # in 128² pixels or more
BRIGHT_FLUX, FAINT_FLUX = (1.0, 0.05), (1e-2, 2e-4)  # Jy
_DENSEST_PACKING = 0.5  # squares dropped at random jam at 56% of the area


class SplitSky(NamedTuple):
    """The whole sky, what a solver is told of it, and the (y, x) pixels of the faint sources, if any."""

    truth: Sky
    known: Sky
    positions: Int[np.ndarray, "source 2"] | None


def three_level_sky(
    rng: np.random.Generator, grid: Grid, *, bright: int = 10, faint: int = 10, energy: float = 0.1
) -> SplitSky:
    """The paper's sky of 3 × 3 pixel Gaussians, whose fluxes differ by 10% within a level.

    The known level has an ℓ2 norm of 10, the faint one of `energy`, and the confusion level of 1e-5. The
    first two keep to the middle two thirds of the field. No sources overlap.
    """
    taken = np.zeros(grid.shape, bool)
    offsets = np.mgrid[-1:2, -1:2].reshape(2, -1).T
    blob = np.exp(-np.sum(offsets**2, axis=1) / (2 * _BLOB_SIGMA**2))
    image = np.zeros(grid.shape)

    def add_level(count: int, norm: float, margin: int) -> np.ndarray:
        centres = _scatter(rng, taken, count, margin, spacing=3)
        values = np.outer(rng.normal(1, 0.1, count), blob)
        image[tuple((centres[:, None] + offsets).T)] = norm * (values / np.linalg.norm(values)).T
        return centres

    margin = max(1, round(0.17 * min(grid.shape)))
    add_level(bright, 10.0, margin)
    known = image.copy()
    positions = add_level(faint, energy, margin)
    add_level(_CONFUSION_SOURCES * min(grid.size, 128**2) // 128**2, _CONFUSION_ENERGY, 1)
    return SplitSky(Sky(image, grid), Sky(known, grid), positions)


def point_field(
    rng: np.random.Generator,
    grid: Grid,
    frequency: float,
    *,
    bright: int = 10,
    faint: int = 150,
    spectral_index: tuple[float, float] = (0.0, 0.0),
    flux_error: float = 0.05,
) -> SplitSky:
    """A survey field of single pixels, with counts dN/dS ∝ 1/S within the bright and the faint ones.

    Indices are uniform over the range `spectral_index`. The known sky holds the bright sources, without their
    indices, and with fluxes that are off by the fraction `flux_error` (log-normal).
    """
    pixels = place_sources(rng, grid, bright + faint)
    flux = np.concatenate([np.geomspace(*BRIGHT_FLUX, bright), np.geomspace(*FAINT_FLUX, faint)])

    def image_of(values: np.ndarray) -> np.ndarray:
        image = np.zeros(grid.shape)
        image[tuple(pixels[: len(values)].T)] = values
        return image

    known = image_of(flux[:bright] * rng.lognormal(0, flux_error, bright))
    indices = image_of(rng.uniform(*spectral_index, len(flux))) if any(spectral_index) else None
    return SplitSky(Sky(image_of(flux), grid, indices, frequency), Sky(known, grid, None, frequency), pixels[bright:])


def place_sources(rng: np.random.Generator, grid: Grid, count: int) -> Int[np.ndarray, "source 2"]:
    """Random (y, x) pixels away from the edge, and up to ten pixels apart if there is room."""
    spacing = int(np.clip(np.sqrt(grid.size / max(count, 1)) / 2, 2, 10))
    return _scatter(rng, np.zeros(grid.shape, bool), count, min(grid.shape) // 16, spacing)


def extended_sky(image: ArrayLike, grid: Grid, *, kappa: float = 0.5) -> SplitSky:
    """Any image, fitted into `grid` with a peak of 1 Jy/pixel, whose brightest pixels are known.

    The ℓ2 norm of the rest is `kappa` times theirs, to the nearest pixel below. Blanks, and values under a
    millionth of the peak, become 0.
    """
    template = np.asarray(image)
    if template.ndim != 2 or template.dtype.kind not in "biuf" or not template.size or np.isinf(template).any():
        raise InputError("the image is not a 2-D array of finite numbers; give one plane, as (y, x)")
    zoom = min(np.divide(grid.shape, template.shape))
    along_y, along_x = (_overlap(new, old, zoom) for new, old in zip(grid.shape, template.shape, strict=True))
    sky = along_y @ np.nan_to_num(template) @ along_x.T
    if not sky.max() > 0:
        raise InputError("the image has no positive pixel at this size; give one that shows a source")
    sky /= sky.max()
    sky[sky < 1e-6] = 0
    order = np.argsort(-sky, axis=None, kind="stable")
    power = np.cumsum(sky.flat[order] ** 2)
    known = sky.copy()
    known.flat[order[1 + np.searchsorted(power, power[-1] / (1 + kappa**2)) :]] = 0
    return SplitSky(Sky(sky, grid), Sky(known, grid), None)


def galaxy(rng: np.random.Generator, size: int = 256) -> Float[np.ndarray, "y x"]:
    """An inclined two-armed spiral with a bulge and bright knots, on an empty background."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij", sparse=True)
    turned = (x + 1j * y) * np.exp(2j * np.pi * rng.random())
    disc = (turned.real + 1j * turned.imag / 0.65) / 0.8  # face on, with the rim at distance 1
    radius = abs(disc)
    winding = 2.5

    def arm_angle(distance: np.ndarray) -> np.ndarray:
        return winding * np.log(distance + 0.05)

    arms = np.cos(np.angle(disc) - arm_angle(radius)) ** 6 * np.tanh(6 * radius) ** 2
    image = np.exp(-((radius / 0.09) ** 2)) + (0.1 + 0.6 * arms) * np.exp(-radius / 0.5)
    distances = rng.uniform(0.2, 0.85, 24)
    angles = arm_angle(distances) + np.pi * rng.integers(2, size=24) + rng.normal(0, 0.12, 24)
    for knot in distances * np.exp(1j * angles):
        image += rng.uniform(0.1, 0.5) * np.exp(-((abs(disc - knot) / rng.uniform(0.025, 0.06)) ** 2))
    return image * np.maximum(1 - radius**4, 0) ** 2


def _overlap(new: int, old: int, zoom: float) -> Float[np.ndarray, "new old"]:
    """The share of each new pixel that each old one covers, with both axes centred."""
    edges = (np.arange(old + 1) - old / 2) * zoom + new / 2
    return np.diff(np.clip(edges - np.arange(new)[:, None], 0, 1))


def _scatter(
    rng: np.random.Generator, taken: np.ndarray, count: int, margin: int, spacing: int
) -> Int[np.ndarray, "source 2"]:
    """Random pixels, `spacing` apart along y or x, outside `taken`; their surroundings are added to it."""
    high = np.subtract(taken.shape, margin)
    pixels = list[tuple[int, int]]()
    fits = count * spacing**2 <= _DENSEST_PACKING * np.prod(high - margin + spacing - 1)
    for _ in range(100 * count + 1000 if fits else 0):
        if len(pixels) == count:
            break
        y, x = rng.integers(margin, high)
        if not taken[y, x]:
            taken[max(y - spacing + 1, 0) : y + spacing, max(x - spacing + 1, 0) : x + spacing] = True
            pixels.append((y, x))
    if len(pixels) < count:
        raise InputError(
            f"{count} more sources do not fit apart in {taken.shape[0]} × {taken.shape[1]} pixels; "
            "ask for fewer sources or a larger size"
        )
    return np.array(pixels, int).reshape(-1, 2)
