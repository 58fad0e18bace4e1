"""Gains of their own for the brightest sources: those beyond the image, and those that a smooth screen misses."""

from collections.abc import Iterator

from jaxcal.gains.term import SPOTS, Group, Instrument


def sources(instrument: Instrument) -> Iterator[Group]:
    """An amplitude with a slope, and a phase that scales as 1/ν, about each spot."""
    for spot in range(SPOTS if instrument.degree else 0):
        yield Group("both", True, instrument.dispersive, spot, rank=2)
        yield from (Group("both", False, profile, spot, rank=2) for profile in instrument.smooth[:2])
        if instrument.feeds > 1:
            yield Group("difference", False, instrument.smooth[0], spot, rank=3)
