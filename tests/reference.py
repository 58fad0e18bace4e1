"""Fringes and the paper's matrices, written out entry by entry and independent of the operators."""

import numpy as np

from jaxcal.data.observation import SPEED_OF_LIGHT


def fringes(observation, grid, y, x):
    """The visibilities of 1 Jy at each of these pixel coordinates, as (time, baseline, channel, source)."""
    l, m = (grid.shape[1] // 2 - np.asarray(x)) * grid.cell, (np.asarray(y) - grid.shape[0] // 2) * grid.cell
    delay = observation.uvw @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / SPEED_OF_LIGHT
    return np.exp(2j * np.pi * delay[:, :, None] * observation.layout.frequency[:, None])


class Written:
    """One time and channel of an observation, with every pixel's phase on every ordered antenna pair."""

    def __init__(self, observation, grid, support, period):
        layout = observation.layout
        a, b, count = layout.antenna1, layout.antenna2, len(layout.antenna_names)
        uvw, self.data, self.weight = (
            np.zeros((count, count, 3)),
            np.zeros((count, count), complex),
            np.zeros((count, count)),
        )
        uvw[a, b], uvw[b, a] = observation.uvw[0], -observation.uvw[0]
        self.data[a, b], self.data[b, a] = observation.vis[0, :, 0], observation.vis[0, :, 0].conj()
        self.weight[a, b] = self.weight[b, a] = observation.weight[0, :, 0]
        size = grid.shape[0]
        y, x = np.indices(grid.shape).reshape(2, -1) - size // 2
        l, m = -x * grid.cell, y * grid.cell
        delay = uvw @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1])
        self.phase = np.exp(2j * np.pi * delay * layout.frequency[0] / SPEED_OF_LIGHT)
        steps = range(-(support // 2), support // 2 + 1)
        self.waves = np.array([np.exp(2j * np.pi * (j * y + k * x) / (size * period)) for j in steps for k in steps])

    def h1(self, antenna, sky, u2):
        """V[antenna, :] = h1 · u1[antenna]."""
        return (u2 @ self.waves * self.phase[antenna] * sky.ravel()) @ self.waves.T

    def h2(self, antenna, sky, u1):
        """V[:, antenna] = h2 · u2[antenna]."""
        return (u1 @ self.waves * self.phase[:, antenna] * sky.ravel()) @ self.waves.T

    def g(self, u1, u2):
        """V.ravel() = g · sky.ravel()."""
        return ((u1 @ self.waves)[:, None] * (u2 @ self.waves) * self.phase).reshape(-1, self.waves.shape[1])


def flip(u):
    return u[..., ::-1].conj()
