"""Each antenna's change of phase across the band, over time: its clock, and the ionosphere above it."""

from collections.abc import Iterator

from jaxcal.gains.term import Group, Instrument


def delay(instrument: Instrument) -> Iterator[Group]:
    """A slope and its curvature. A delay of many turns is found by the start, and is held apart."""
    for profile in instrument.smooth[1:]:
        yield Group("both", True, profile)
