"""A beam as it turns during an observation: its mean, and each time's departure from the mean."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcal.beams.patterns import PrimaryBeam, by_size
from jaxcal.data.chain import GainTerm, Shapes
from jaxcal.data.grid import Grid, direction_cosines
from jaxcal.data.mosaic import FLOOR, array_angle
from jaxcal.data.observation import Layout

_ANGLE_BIN = np.radians(5)  # times this close in angle are averaged as one, which errs in second order only
_ACCURACY = 2e-4  # rms, of a log gain: what the table and the profiles may each leave out
_TABLE_SIDES = (9, 17, 33)
_FREQUENCY_NODES = 32
_PROBE_TIMES = 8
_IMAGE_NODES = 257


def mean_power(beam: PrimaryBeam, layout: Layout, l: ArrayLike, m: ArrayLike, frequency: ArrayLike) -> np.ndarray:
    """The mean of voltage² over both feeds and the layout's times: apparent flux over true flux.

    l and m are about the pointing, and broadcast with `frequency`.
    """
    angles = np.zeros(1) if beam.is_round else array_angle(layout, layout.time)
    _, group, count = np.unique(np.rint(angles / _ANGLE_BIN), return_inverse=True, return_counts=True)
    means = np.bincount(group, angles) / count
    shares = count / len(angles)
    powers = (np.square(beam.voltage(l, m, frequency, angle)).mean(axis=-1) for angle in means)
    return np.asarray(sum(share * power for share, power in zip(shares, powers, strict=True)))


def power_image(beam: PrimaryBeam, layout: Layout, grid: Grid, frequency: float) -> Float[np.ndarray, "y x"]:
    """`mean_power` at every pixel. A large image is interpolated from a coarser one."""
    from scipy.interpolate import RectBivariateSpline  # slow to import

    y, x = (np.linspace(0, side - 1, min(side, _IMAGE_NODES)) for side in grid.shape)
    power = mean_power(beam, layout, *_offsets(layout, grid, y[:, None], x), frequency)
    if power.shape == grid.shape:
        return power
    spline = RectBivariateSpline(y, x, power, kx=min(3, len(y) - 1), ky=min(3, len(x) - 1))
    return np.maximum(spline(*map(np.arange, grid.shape)), 0)


def beam_terms(beam: PrimaryBeam, layout: Layout, grid: Grid, times: ArrayLike) -> tuple[GainTerm, ...]:
    """log(voltage / √mean_power) over the image, with one interval for each of `times` (seconds).

    A sky seen through these terms is the apparent one. Each feed has ½ log((voltage² + ε) / (mean_power + ε)), which
    stays bounded at the nulls. A term that would be 0 is left out, so that equal dishes with a round beam have none.
    An axis of intervals or of antennas has length 1 where they are all alike.
    """
    _, scales, kind = by_size(beam, len(layout.antenna_names))
    if beam.is_round and len(scales) == 1:
        return ()
    angles = np.zeros(1) if beam.is_round else array_angle(layout, np.atleast_1d(times))
    channels = layout.frequency
    rows = kind if len(scales) > 1 else [0]
    nodes = channels[np.unique(np.linspace(0, len(channels) - 1, _FREQUENCY_NODES).round().astype(int))]
    probes = np.unique(np.quantile(angles, np.linspace(0, 1, _PROBE_TIMES), method="nearest"))
    shapes = _table(beam, layout, grid, probes)
    departure = _Departure(beam, layout, grid, shapes.nodes[:, :2], nodes)
    # The profiles are the leading singular vectors, over frequency, at a few of the angles.
    bases = []
    for probed in np.concatenate([departure.at(angle) for angle in probes], axis=-1):
        vectors, strengths, _ = np.linalg.svd(probed, full_matrices=False)
        left_out = np.sqrt(np.cumsum(strengths[::-1] ** 2)[::-1] / probed.size)
        bases.append(vectors[:, left_out > _ACCURACY] * np.sqrt(len(nodes)))
    fitted = [
        [basis.T @ values / len(nodes) for basis, values in zip(bases, departure.at(angle), strict=True)]
        for angle in angles
    ]
    return tuple(
        GainTerm(
            "beam",
            element,
            np.reshape(coefficients, (len(angles), basis.shape[1], len(scales), -1)).swapaxes(1, 2)[:, rows],
            np.stack([np.interp(channels, nodes, profile) for profile in basis.T], axis=1),
            shapes,
        )
        for element, basis, coefficients in zip(("both", "difference"), bases, zip(*fitted, strict=True), strict=True)
        if basis.size
    )


class _Departure:
    """The fields "both" and "difference" at some positions (in fields of view) and frequencies.

    The positions are repeated for each kind of dish.
    """

    def __init__(
        self, beam: PrimaryBeam, layout: Layout, grid: Grid, position: np.ndarray, frequency: np.ndarray
    ) -> None:
        y, x = (side // 2 + side * along for side, along in zip(grid.shape, position.T, strict=True))
        self._pattern, scales, _ = by_size(beam, len(layout.antenna_names))
        l, m = _offsets(layout, grid, y, x)
        self._place = np.outer(scales, l).ravel(), np.outer(scales, m).ravel(), frequency[:, None]
        self._mean = np.tile(mean_power(beam, layout, l, m, frequency[:, None]), len(scales))[..., None] + FLOOR

    def at(self, angle: float) -> Float[np.ndarray, "element frequency position"]:
        logs = np.log((np.square(self._pattern.voltage(*self._place, angle)) + FLOOR) / self._mean) / 2
        return np.stack([logs[..., 0] + logs[..., 1], logs[..., 0] - logs[..., 1]]) / 2


def _table(beam: PrimaryBeam, layout: Layout, grid: Grid, angles: np.ndarray) -> Shapes:
    """The coarsest table that is accurate midway between its nodes, at the top of the band; or else the finest."""
    for side in _TABLE_SIDES[:-1]:
        table = Shapes.table(side)
        finer = Shapes.table(2 * side - 1).nodes[:, :2]
        departure = _Departure(beam, layout, grid, finer, layout.frequency[-1:])
        exact = np.concatenate([departure.at(angle)[:, 0] for angle in angles]).reshape(-1, len(finer))
        at_nodes = exact.reshape(len(exact), 2 * side - 1, -1)[:, ::2, ::2].reshape(len(exact), -1)
        if np.sqrt(np.mean(np.square(at_nodes @ table.at(finer) - exact))) < _ACCURACY:
            return table
    return Shapes.table(_TABLE_SIDES[-1])


def _offsets(layout: Layout, grid: Grid, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lmn = direction_cosines(*grid.radec(y, x), layout.aims.direction(0))
    return lmn[..., 0], lmn[..., 1]
