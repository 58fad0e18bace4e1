"""Time and bandwidth smearing: a visibility is the mean of the fringe over its channel and its integration.

Across the channel a baseline b = (u, v, w) grows by (Δν / ν)·b, and in the integration it turns about the pole p by
ω·Δt·(p × b). A source at s, when the correlator follows s₀, is therefore multiplied by

    sinc((Δν / ν) · b·(s − s₀)) · sinc(ω·Δt · (p × b)·(s − s₀)),    sinc(x) = sin(πx) / πx
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.axes import Layout
from jaxcal.data.grid import Direction, direction_cosines, tangent_axes
from jaxcal.units import SPEED_OF_LIGHT

EARTH_ROTATION = 7.292115e-5  # ω, in radians a second
Numbers = Any  # NumPy's arrays, or JAX's


@dataclass(frozen=True)
class Smearing:
    """How much the solved visibilities were averaged.

    Attributes:
        bandwidth_factor, time_factor: Multiply the channel width and the integration time that the data state.
            1 takes those at their word, and 0 is no averaging.
        channel_width, integration: In Hz and seconds, as the solved data had them. They stand in where data state none.
    """

    bandwidth_factor: float
    time_factor: float
    channel_width: float
    integration: float

    @staticmethod
    def of(layout: Layout, factors: Float[np.ndarray, " 2"]) -> "Smearing | None":
        """None if both factors are 0. Where the layout states no width, the least step along that axis stands in."""
        if not np.any(factors):
            return None
        width = _least_step(layout.frequency) if layout.channel_width is None else np.median(layout.channel_width)
        return Smearing(float(factors[0]), float(factors[1]), float(width), stated_integration(layout))

    def widths(self, layout: Layout) -> tuple[Float[np.ndarray, " channel"], float]:
        """The Hz and the seconds over which the samples of these data were averaged."""
        stated = self.channel_width if layout.channel_width is None else layout.channel_width
        hertz = self.bandwidth_factor * np.broadcast_to(stated, np.shape(layout.frequency))
        return hertz, self.time_factor * (layout.integration or self.integration)


class Averaging(NamedTuple):
    """A `Smearing` on the axes of some data, in the (l, m, n) frame of their UVW.

    Attributes:
        spans: Δν / ν and ω·Δt.
        centres: s₀, as (l, m, n − 1). It is taken to be where the dishes point. One may stand for all times.
        pole: p.
        tolerance: The rms error that a source's visibilities may have, if that makes them cheaper.
    """

    spans: Float[Numbers, "2 *channel"]
    centres: Float[Numbers, "3 *time"]
    pole: Float[Numbers, " 3"]
    tolerance: Float[Numbers, ""] = np.zeros(())

    @staticmethod
    def of(smearing: Smearing | None, layout: Layout, centre: Direction) -> "Averaging | None":
        """For UVW about `centre`."""
        if smearing is None:
            return None
        hertz, seconds = smearing.widths(layout)
        aims = layout.aims
        spans = np.stack([hertz / layout.frequency, np.full(len(hertz), EARTH_ROTATION * seconds)])
        centres = (direction_cosines(aims.directions[:, 0], aims.directions[:, 1], centre) - [0, 0, 1]).T
        return Averaging(spans, centres[:, aims.index] if len(aims) > 1 else centres, tangent_axes(centre)[:, 2])

    def at(self, time: Int[Numbers, "..."], channel: Int[Numbers, "..."]) -> "Averaging":
        """At these indices, which should broadcast against each other."""
        centres = self.centres[:, time.clip(0, self.centres.shape[1] - 1)]
        return self._replace(spans=self.spans[:, channel], centres=centres)

    def turns(self, uvw: Float[Numbers, "3 ..."], lmn: Float[Numbers, "3 ..."]) -> list[Numbers]:
        """How far the fringe turns across the channel, and in the integration. `uvw` is in wavelengths.

        After their first axis, the arguments and this tuple's arrays have the same rank, and broadcast.
        """
        turning = [self.pole[k - 2] * uvw[k - 1] - self.pole[k - 1] * uvw[k - 2] for k in range(3)]  # p × b
        each = []
        for span, change in zip(self.spans, (uvw, turning), strict=True):
            u, v, w = (span * part for part in change)
            at_centre = u * self.centres[0] + v * self.centres[1] + w * self.centres[2]
            each.append(u * lmn[0] + v * lmn[1] + w * lmn[2] - at_centre)
        return each

    def of_rows(
        self, time: Int[np.ndarray, " time"], uvw: Float[np.ndarray, "time baseline 3"],
        frequency: Float[np.ndarray, " channel"], lmn: Float[np.ndarray, " 3"],
    ) -> Float[np.ndarray, "time baseline channel"]:  # fmt: skip
        """The factor on the visibilities of one direction. `uvw` is in metres, and sets the precision."""
        one = self._replace(spans=np.ones((2, 1))).at(time[:, None], np.zeros((1, 1), int))
        delays = (own.astype(uvw.dtype)[..., None] for own in one.turns(np.moveaxis(uvw, -1, 0), lmn))
        spans = (self.spans * frequency / SPEED_OF_LIGHT).astype(uvw.dtype)
        in_channel, in_integration = (sinc(delay * span) for delay, span in zip(delays, spans, strict=True))
        return in_channel * in_integration


def sinc(turns: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """As `np.sinc`, which is several times slower in single precision."""
    angle = np.pi * np.abs(turns) + 1e-20
    return np.sin(angle) / angle


def stated_integration(layout: Layout) -> float:
    """In seconds. Where the layout states none, it is the least step between two times."""
    return float(layout.integration or _least_step(layout.time))


def _least_step(values: Float[np.ndarray, " _"]) -> float:
    return float(np.diff(values).min()) if len(values) > 1 else 0.0
