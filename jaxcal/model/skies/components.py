"""The solver's table of points and Gaussians, in the units of the image grid."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxcal.data.grid import Grid, direction_cosines, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.data.sky import Sources

# The columns of `Components.values`. With x = log(ν / ν₀), the flux density is FLUX · exp(INDEX·x + CURVATURE·x²).
# Q, U and V follow the same spectrum, and Q + iU turns by ROTATION · ((ν₀ / ν)² − 1).
FLUX, INDEX, CURVATURE, EAST, NORTH, EE, EN, NN, Q, U, V, ROTATION = range(12)
SPECTRUM = slice(INDEX, EAST)
POSITION = slice(EAST, EE)
SIZE = slice(EE, Q)
STOKES = slice(Q, ROTATION)
FLUXES = FLUX, Q, U, V  # in which the visibilities are linear
# The `origin` of a component that is in no list.
FOUND = -1
FROM_IMAGE = -2
NEGATIVE = -3
FWHM = math.sqrt(8 * math.log(2))
PerComponent = Float[np.ndarray, " component"]


@dataclass(frozen=True, eq=False)
class Components:
    """Points and Gaussians, with a row of `values` for each.

    Attributes:
        values: Positions are l and m in pixels, and sizes their covariance.
        origin: A component's row in the known list, `FOUND`, `FROM_IMAGE`, or `NEGATIVE` if its flux is subtracted.
        pinned: Held at its position, until the data ask for another.
    """

    values: Float[np.ndarray, "component 12"]
    origin: Int[np.ndarray, " component"]
    pinned: Bool[np.ndarray, " component"]

    @classmethod
    def of(cls, flux: Any, east: Any, north: Any, variance: Any = 0.0, origin: Any = FOUND) -> Self:
        """Round, unpolarised components with flat spectra."""
        values = np.zeros((len(flux), ROTATION + 1))
        for column, value in {FLUX: flux, EAST: east, NORTH: north, EE: variance, NN: variance}.items():
            values[:, column] = value
        return cls(values, np.full(len(flux), origin, int), np.zeros(len(flux), bool))

    @classmethod
    def from_sources(cls, sources: Sources, grid: Grid, frequency: float, channels: np.ndarray) -> Self:
        """The nearest to a list over these channels, at the reference `frequency`. The far sky gets no flux."""
        l, m, n = direction_cosines(sources.ra, sources.dec, grid.centre).T
        spectra = sources.flux_at(np.r_[frequency, channels])
        x = np.log(channels / frequency)
        table = cls.of(spectra[0] * (n > 0), l / grid.cell, m / grid.cell, origin=np.arange(len(sources)))
        ratio = np.divide(spectra[1:], spectra[0], out=np.ones_like(spectra[1:]), where=spectra[1:] * spectra[0] > 0)
        table.values[:, SPECTRUM] = np.linalg.lstsq(np.stack([x, x**2], axis=1), np.log(ratio), 1e-3)[0].T
        shape = sources.shape_about(grid.centre)
        table.values[:, SIZE] = covariance((shape[:, :2] / FWHM / grid.cell) ** 2, shape[:, 2])
        if sources.polarisation is not None:
            table.values[:, STOKES] = sources.stokes_at(np.array([frequency]))[0, :, 1:]
        if sources.rotation_measure is not None:
            table.values[:, ROTATION] = sources.rotation_measure * rotation_unit(frequency)
        return table

    def to_sources(self, names: tuple[str, ...], grid: Grid, frequency: float, polarised: bool = False) -> Sources:
        """The same components as a list."""
        variances, angle = self.axes()
        values = self.values
        ra, dec = grid.radec(*self.pixels(grid).T)
        fractions = values[:, STOKES] / np.where(self.flux == 0, 1, self.flux)[:, None]
        return Sources(
            names, ra, dec, self.flux, np.c_[np.sqrt(variances) * FWHM * grid.cell, angle],
            values[:, SPECTRUM] * [1, math.log(10)], np.ones(len(self), bool), np.full(len(self), frequency),
            *((fractions, values[:, ROTATION] / rotation_unit(frequency)) if polarised else ()),
        )  # fmt: skip

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(*(getattr(self, spec.name)[chosen] for spec in fields(self)))

    def __add__(self, other: Self) -> Self:
        parts = ((getattr(self, spec.name), getattr(other, spec.name)) for spec in fields(self))
        return type(self)(*map(np.concatenate, parts))

    def changed(self, columns: Any, values: Any) -> Self:
        """A copy with other values in some columns."""
        table = self.values.copy()
        table[:, columns] = values
        return replace(self, values=table)

    def scaled(self, factor: Any) -> Self:
        """A copy with every Stokes parameter multiplied by `factor`."""
        linear = [FLUX, Q, U, V]
        return self.changed(linear, self.values[:, linear] * np.reshape(factor, (-1, 1)))

    @property
    def flux(self) -> PerComponent:
        return self.values[:, FLUX]

    @property
    def signs(self) -> Float[np.ndarray, "component 12"]:
        """What multiplies `values` in the measurement equation: −1 for the Stokes parameters of a negative source."""
        return np.where(
            (self.origin == NEGATIVE)[:, None] & np.isin(np.arange(ROTATION + 1), [FLUX, Q, U, V]), -1.0, 1.0
        )

    @property
    def variance(self) -> PerComponent:
        """The mean of the two axes' variances; 0 for a point."""
        return (self.values[:, EE] + self.values[:, NN]) / 2

    def axes(self) -> tuple[Float[np.ndarray, "component 2"], PerComponent]:
        """The variances along the major and minor axes, and the major's angle from north through east."""
        ee, en, nn = self.values[:, SIZE].T
        excess = np.hypot((nn - ee) / 2, en)
        return np.maximum(self.variance[:, None] + excess[:, None] * [1, -1], 0), np.arctan2(2 * en, nn - ee) / 2

    def pixels(self, grid: Grid) -> Float[np.ndarray, "component 2"]:
        """Fractional (y, x)."""
        return self.values[:, [NORTH, EAST]] * [1, -1] + grid.reference_pixel

    def field_position(self, grid: Grid) -> Float[np.ndarray, "component 2"]:
        """As `Grid.field_position`."""
        return grid.field_position(*self.pixels(grid).T)

    def inside(self, grid: Grid) -> Bool[np.ndarray, " component"]:
        """Whether each lies on the image."""
        pixels = self.pixels(grid)
        return ((pixels >= -0.5) & (pixels < np.array(grid.shape) - 0.5)).all(axis=1)

    def lmn(self, grid: Grid) -> Float[np.ndarray, "3 component"]:
        """l, m and n − 1."""
        l, m = self.values[:, POSITION].T * grid.cell
        return np.stack([l, m, n_minus_one(l, m)])

    def merged(self, label: Int[np.ndarray, " component"]) -> Self:
        """The components that share a label, which is the row of one of them, as one with the same moments.

        The scatter of their positions adds to its size, and that of their indices to its curvature.
        """
        kept, group = np.unique(label, return_inverse=True)

        def total(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(kept), values.shape[1]))
            np.add.at(sums, group, values)
            return sums

        weight = np.abs(self.flux)[:, None]
        weight += total(weight)[group] == 0
        weight /= total(weight)[group]
        values = total(weight * self.values)
        lone = np.bincount(group) == 1
        values[lone] = self.values[kept[lone]]
        east, north = (self.values[:, POSITION] - values[group, POSITION]).T
        values[:, SIZE] += total(weight * np.stack([east**2, east * north, north**2], axis=1))
        values[:, [CURVATURE]] += total(weight * (self.values - values[group])[:, [INDEX]] ** 2) / 2
        values[:, [FLUX, Q, U, V]] = total(self.values[:, [FLUX, Q, U, V]])
        return type(self)(values, self.origin[kept], self.pinned[kept] & lone)


def covariance(variances: Real[np.ndarray, "component 2"], angle: PerComponent) -> Float[np.ndarray, "component 3"]:
    """The inverse of `Components.axes`."""
    major, minor = variances.T
    sin = np.sin(angle)
    cos = np.cos(angle)
    return np.stack([major * sin**2 + minor * cos**2, (major - minor) * sin * cos, major * cos**2 + minor * sin**2], 1)


def rotation_unit(frequency: float) -> float:
    """ROTATION for a rotation measure of 1 rad/m²: Q + iU turns through twice the angle of polarisation."""
    return 2 * (SPEED_OF_LIGHT / frequency) ** 2
