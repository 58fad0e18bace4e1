"""Each antenna's change of phase across the band, over time: its clock, and the ionosphere above it."""

from collections.abc import Iterator

import numpy as np

from jaxcal.model.gains.term import Group, Instrument, orthonormal


def delay(instrument: Instrument) -> Iterator[Group]:
    """Phases that go as ν and as 1/ν, less their mean. A delay of many turns is found by the start, and held apart."""
    powers = [(-1) ** (order + 1) * ((order + 1) // 2) for order in range(len(instrument.smooth))]
    for profile in orthonormal(np.exp(np.outer(instrument.log_frequency, powers)))[1:]:
        yield Group("both", True, profile)
