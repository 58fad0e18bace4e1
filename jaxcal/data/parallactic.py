"""How dishes, dipoles and their feeds are turned against the sky. Nutation, aberration and UT1 − UTC are left out."""

import logging
import re

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.data.axes import Layout
from jaxcal.data.grid import tangent_axes

log = logging.getLogger(__name__)
_J2000 = 51544.5  # as a Modified Julian Date
_ECCENTRICITY2 = 0.00669438  # of the Earth's meridians
_SURFACE = (6.3e6, 6.4e6)  # metres from the Earth's centre
HIGHEST_DIPOLE_FREQUENCY = 1e9  # Hz; arrays that lie on the ground observe below this, and beam waveguides above
# They do not track, whatever mount their files name. OVRO-LWA writes the name of the site's old millimetre array.
_FIXED_ARRAYS = re.compile("LOFAR|AARTFAAC|NENUFAR|MWA|LWA|LEDA|OVRO.?MMA|SKA.?.?LOW|HERA|PAPER")
# For each alt-az mount, the multiples of the elevation and the azimuth by which its mirrors turn the feeds.
_ALT_AZ = {
    "": (0, 0),
    "alt-az": (0, 0),
    "alt-az+rotator": (0, 0),
    "alt-az+nasmyth-r": (1, 0),
    "alt-az+nasmyth-l": (-1, 0),
    "alt-az+bwg-r": (1, -1),
    "alt-az+bwg-l": (-1, 1),
}
_SPELLINGS = {"altaz": "alt-az", "alt_az": "alt-az", "azel": "alt-az", "az-el": "alt-az", "naismith": "nasmyth"}
_SYNONYMS = {"phased": "fixed", "xy": "x-y", "x_y": "x-y"}
_PARALLEL = 1e-3  # radians between two feeds' angles, within which a file is taken to give only the first

Orientations = Float[np.ndarray, "time antenna 2 2"]
Angles = Float[np.ndarray, "time antenna"]


def feed_orientations(layout: Layout, turning: bool = True) -> Orientations:
    """The matrices whose rows are each antenna's two feeds, as vectors along J2000 north and east at the phase centre.

    For feeds at the position angles θ and θ + 90° that is the rotation [[cos θ, sin θ], [−sin θ, cos θ]]. Linear feeds
    may have another angle between them, and fixed dipoles are foreshortened, with their mean power kept at 1.
    The matrix is the identity for an antenna whose position is unknown, and for all unless they are `turning`.
    """
    if not turning:
        return np.tile(np.eye(2), (len(layout.time), len(layout.antenna_names), 1, 1))
    if layout.products[0] == "RR":
        return _unit_vectors(feed_angles(layout)[..., None] + np.array([0, np.pi / 2]))
    first, second = _receptor_angles(layout)
    on_dishes = _unit_vectors(feed_angles(layout)[..., None] + np.stack([0 * first, second - first], axis=-1))
    on_ground = np.stack([_dipole(layout, first), _dipole(layout, second)], axis=-2)
    on_ground /= np.sqrt(np.square(on_ground).sum(axis=(-2, -1), keepdims=True) / 2)
    matrices = np.where(_is_fixed(layout)[:, None, None], on_ground, on_dishes)
    return np.where(_is_placed(layout)[:, None, None], matrices, np.eye(2))


def feed_angles(layout: Layout) -> Angles:
    """The position angle of each antenna's first feed, in radians from J2000 north through east.

    It is `dish_angles` plus the receptor's angle, plus what the mirrors of a Nasmyth focus or a beam waveguide add.
    It is 0 for an antenna whose position is unknown.
    """
    east, north, up = (_towards(layout, axis)[..., 2] for axis in _local_axes(layout))
    by_elevation, by_azimuth = np.array([_ALT_AZ.get(mount, (0, 0)) for mount in _mounts(layout)]).T
    mirrors = by_elevation * np.arcsin(up.clip(-1, 1)) + by_azimuth * np.arctan2(east, north)
    return (dish_angles(layout) + _receptor_angles(layout)[0] + mirrors) * _is_placed(layout)


def dish_angles(layout: Layout) -> Angles:
    """The position angle, at the phase centre, of each mount's fixed axis.

    That is the parallactic angle for an alt-az mount or one that is not named, and the angle of the east point for an
    X-Y mount. For an antenna that is fixed to the ground, it is the rotation that best takes the ground's north and
    east to the sky's. It is 0 for other mounts and for unknown positions.
    """
    mounts = np.array(_mounts(layout))
    east, north, up = (_towards(layout, axis) for axis in _local_axes(layout))
    angles = np.select(
        [np.isin(mounts, list(_ALT_AZ)), mounts == "x-y", mounts == "fixed"],
        [
            np.arctan2(up[..., 0], up[..., 1]),
            np.arctan2(east[..., 0], east[..., 1]),
            np.arctan2(north[..., 0] - east[..., 1], north[..., 1] + east[..., 0]),
        ],
    )
    return angles * _is_placed(layout)


def is_fixed_array(layout: Layout) -> bool:
    """Whether the antennas lie on the ground and do not track, going by the telescope's name or by their mounts."""
    return _has_fixed_name(layout) or set(_mounts(layout)) == {"fixed"}


def warn_of_unknown_orientations(layout: Layout) -> None:
    """Name the antennas in use whose feeds are taken not to turn, for want of a position or of a known mount."""
    known = np.isin(_mounts(layout), [*_ALT_AZ, "x-y", "fixed", "equatorial"]) & _is_placed(layout)
    unknown = [antenna for antenna in np.union1d(layout.antenna1, layout.antenna2) if not known[antenna]]
    if unknown and _is_placed(layout).any():
        log.warning(
            "The feeds of %s are taken not to turn, since the data give them no known mount or no place on the Earth. "
            "Correct the antenna table, or give --no-feed-rotation if the data have the rotation removed.",
            ", ".join(layout.antenna_names[antenna] for antenna in unknown[:8]) + ", ..." * (len(unknown) > 8),
        )


def _mounts(layout: Layout) -> list[str]:
    """In one spelling. A fixed array's are "fixed", unless "equatorial" says that its data are in the sky's frame."""
    mounts = []
    for mount in layout.mounts or [""] * len(layout.antenna_names):
        for other, usual in _SPELLINGS.items():
            mount = mount.replace(other, usual)
        mounts.append(_SYNONYMS.get(mount, mount))
    if _has_fixed_name(layout):
        return [mount if mount == "equatorial" else "fixed" for mount in mounts]
    return mounts


def _has_fixed_name(layout: Layout) -> bool:
    name = _FIXED_ARRAYS.search(layout.telescope.upper())
    return name is not None and (not name[0].endswith("MMA") or bool(layout.frequency[0] < HIGHEST_DIPOLE_FREQUENCY))


def _is_fixed(layout: Layout) -> Bool[np.ndarray, " antenna"]:
    return np.array(_mounts(layout)) == "fixed"


def _receptor_angles(layout: Layout) -> tuple[Float[np.ndarray, " antenna"], Float[np.ndarray, " antenna"]]:
    """Of the two linear feeds. Some programs write the first's angle twice; the second is then 90° further on."""
    first = np.zeros(len(layout.antenna_names))
    if layout.receptor_angle is not None:
        first += layout.receptor_angle
    second = first if layout.second_receptor_angle is None else np.asarray(layout.second_receptor_angle)
    return first, np.where(np.abs(np.sin(second - first)) < _PARALLEL, first + np.pi / 2, second)


def _unit_vectors(angle: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def _dipole(layout: Layout, azimuth: Float[np.ndarray, " antenna"]) -> Float[np.ndarray, "time antenna 2"]:
    """A level unit vector, projected on the sky's north and east."""
    east, north, _ = _local_axes(layout)
    return _towards(layout, np.sin(azimuth)[:, None] * east + np.cos(azimuth)[:, None] * north)[..., [1, 0]]


def _is_placed(layout: Layout) -> np.ndarray:
    radius = np.linalg.norm(layout.antenna_positions, axis=1)
    return (radius > _SURFACE[0]) & (radius < _SURFACE[1])


def _local_axes(layout: Layout) -> Float[np.ndarray, "3 antenna 3"]:
    """Earth-fixed unit vectors to each antenna's east, north and zenith, which is normal to the ellipsoid."""
    x, y, z = np.asarray(np.where(_is_placed(layout)[:, None], layout.antenna_positions, 1.0), float).T
    longitude = np.arctan2(y, x)
    latitude = np.arctan2(z / (1 - _ECCENTRICITY2), np.hypot(x, y))
    return np.stack([tangent_axes(place) for place in zip(longitude, latitude, strict=True)], axis=1)


def _towards(layout: Layout, axes: Float[np.ndarray, "antenna 3"]) -> Float[np.ndarray, "time antenna 3"]:
    """Earth-fixed vectors along east, north and the phase centre, by mean sidereal time and IAU 1976 precession."""
    days = np.asarray(layout.time, float) / 86400 - _J2000
    centuries = days / 36525
    sidereal = np.radians(280.46061837 + 360.98564736629 * days + 0.000387933 * centuries**2)
    zeta, z, theta = (
        np.radians((linear + square * centuries) * centuries / 3600)
        for linear, square in ((2306.2181, 0.30188), (2306.2181, 1.09468), (2004.3109, -0.42665))
    )
    of_date = (axes[:, 0] + 1j * axes[:, 1]) * np.exp(1j * (sidereal - z))[:, None]
    tilted = (of_date.real + 1j * axes[:, 2]) * np.exp(-1j * theta)[:, None]
    equatorial = (tilted.real + 1j * of_date.imag) * np.exp(-1j * zeta)[:, None]
    return np.stack([equatorial.real, equatorial.imag, tilted.imag], axis=-1) @ tangent_axes(layout.phase_centre).T
