"""The feeds' rotation against the sky, which a stored gain leaves out and other programs do not apply."""

import numpy as np
from jaxtyping import Complex

from jaxcal.data.observation import Layout
from jaxcal.data.parallactic import feed_angles
from jaxcal.data.screens import Screens


def turns(screens: Screens) -> bool:
    """Whether the solve took the feeds to turn."""
    return bool((chain := screens.exact) and chain.rotated)


def feed_rotation(layout: Layout, screens: Screens) -> Complex[np.ndarray, "time antenna 2 2"]:
    """The matrices that multiply the gains of `screens` on the right, at the layout's times and for its antennas."""
    angle, circular = feed_angles(layout), screens.chain is not None and screens.chain.feeds == "circular"
    cos, sin = np.cos(angle), np.sin(angle)
    elements = [cos - 1j * sin, 0 * cos, 0 * cos, cos + 1j * sin] if circular else [cos, sin, -sin, cos]
    return np.stack(elements, axis=-1).reshape(*angle.shape, 2, 2).astype(complex)
