"""The feeds' rotation against the sky, which a stored gain leaves out and other programs do not apply."""

import numpy as np
from jaxtyping import Complex

from jaxcal.data.observation import Layout
from jaxcal.data.parallactic import feed_angles, feed_orientations
from jaxcal.data.screens import Screens


def turns(screens: Screens) -> bool:
    """Whether the solve took the feeds to turn."""
    return bool((chain := screens.exact) and chain.rotated)


def feed_rotation(layout: Layout, screens: Screens) -> Complex[np.ndarray, "time antenna 2 2"]:
    """The matrices that multiply the gains of `screens` on the right, at the layout's times and for its antennas."""
    if screens.chain is None or screens.chain.feeds != "circular":
        return feed_orientations(layout).astype(complex)
    return np.exp(1j * feed_angles(layout)[..., None, None] * np.array([-1, 1])) * np.eye(2)
