"""Angles and shapes on an image's plane, and as they are on the sky at each source.

North at a source is not the image's north: the two differ by about ΔRA · sin(Dec). The SIN projection also
foreshortens a source along the line to the image's centre.
"""

import numpy as np
from jaxtyping import Float

from jaxcal.data.grid import Direction, tangent_axes

PerSource = Float[np.ndarray, " source"]
GaussianShapes = Float[np.ndarray, "source 3"]  # major and minor FWHM, and the major's angle from north through east
Matrices = Float[np.ndarray, "source 2 2"]


def image_north(ra: PerSource, dec: PerSource, centre: Direction) -> PerSource:
    """The position angle, at each source, of north at `centre` when that is carried along the great circle to it."""
    (nn, ne), (en, ee) = np.moveaxis(_projections(ra, dec, centre), 0, -1)
    return np.arctan2(ne - en, nn + ee)


def shapes_on_plane(shape: GaussianShapes, ra: PerSource, dec: PerSource, centre: Direction) -> GaussianShapes:
    """Gaussians on the sky, as the plane that touches it at `centre` shows them."""
    return _mapped(shape, _projections(ra, dec, centre))


def shapes_on_sky(shape: GaussianShapes, ra: PerSource, dec: PerSource, centre: Direction) -> GaussianShapes:
    """The inverse of `shapes_on_plane`."""
    return _mapped(shape, np.linalg.pinv(_projections(ra, dec, centre)))


def _projections(ra: PerSource, dec: PerSource, centre: Direction) -> Matrices:
    """From a step (north, east) on the sky at each source, to the step (m, l) on the plane."""
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros(len(ra))], axis=-1)
    north = np.stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)], axis=-1)
    return tangent_axes(centre)[1::-1] @ np.stack([north, east], axis=-1)


def _mapped(shape: GaussianShapes, matrices: Matrices) -> GaussianShapes:
    major, minor, angle = np.asarray(shape, float).T
    axes = np.array([[major * np.cos(angle), -minor * np.sin(angle)], [major * np.sin(angle), minor * np.cos(angle)]])
    directions, widths, _ = np.linalg.svd(matrices @ np.moveaxis(axes, -1, 0))
    turned = np.arctan2(directions[:, 1, 0], directions[:, 0, 0]) % np.pi
    return np.c_[widths, np.where(widths[:, 0] > 0, turned, 0)]
