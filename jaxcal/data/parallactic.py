"""How dishes and their feeds are turned against the sky."""

import numpy as np
from jaxtyping import Float

from jaxcal.data.axes import Layout
from jaxcal.data.grid import tangent_axes

_J2000 = 51544.5  # as a Modified Julian Date
_ECCENTRICITY2 = 0.00669438  # of the Earth's meridians
_SURFACE = (6.3e6, 6.4e6)  # metres from the Earth's centre
_DIPOLE_ARRAYS = ("LOFAR", "MWA", "LWA")  # they do not track, whatever mount their files name
_NASMYTH = {"alt-az+nasmyth-r": 1, "alt-az+nasmyth-l": -1}


def feed_angles(layout: Layout) -> Float[np.ndarray, "time antenna"]:
    """The position angle of each antenna's first feed, in radians from J2000 north through east.

    It is `dish_angles` plus the receptor's angle, and plus or minus the elevation at a Nasmyth focus. It is 0 for
    an antenna whose position is unknown.
    """
    zenith = _towards(layout, _verticals(layout))
    sign = np.array([_NASMYTH.get(mount, 0) for mount in _mounts(layout)])
    receptor = 0.0 if layout.receptor_angle is None else layout.receptor_angle
    return (dish_angles(layout) + receptor + sign * np.arcsin(zenith[..., 2].clip(-1, 1))) * _is_placed(layout)


def dish_angles(layout: Layout) -> Float[np.ndarray, "time antenna"]:
    """The position angle, at the phase centre, of each mount's fixed axis.

    That is the parallactic angle for an alt-az or unknown mount, and the angle of the east point for an X-Y mount.
    It is 0 for other mounts and for unknown positions. Nutation, aberration and UT1 − UTC are left out.
    """
    mounts, axis = np.array(_mounts(layout)), _verticals(layout)
    axis = np.where((mounts == "x-y")[:, None], np.cross([0, 0, 1], axis), axis)
    east, north, _ = np.moveaxis(_towards(layout, axis), -1, 0)
    turns = np.array([mount in ("", "x-y") or mount.startswith("alt-az") for mount in mounts])
    return np.where(turns & _is_placed(layout), np.arctan2(east, north), 0.0)


def _mounts(layout: Layout) -> list[str]:
    antennas = len(layout.antenna_names)
    if any(name in layout.telescope.upper() for name in _DIPOLE_ARRAYS):
        return ["fixed"] * antennas
    return [mount.replace("altaz", "alt-az").replace("alt_az", "alt-az") for mount in layout.mounts or [""] * antennas]


def _is_placed(layout: Layout) -> np.ndarray:
    radius = np.linalg.norm(layout.antenna_positions, axis=1)
    return (radius > _SURFACE[0]) & (radius < _SURFACE[1])


def _verticals(layout: Layout) -> Float[np.ndarray, "antenna 3"]:
    """Unit normals of the ellipsoid."""
    normal = np.where(_is_placed(layout)[:, None], layout.antenna_positions, 1.0) / [1, 1, 1 - _ECCENTRICITY2]
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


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
