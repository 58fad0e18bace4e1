"""Gains of their own for the brightest sources: those beyond the image, and those that a smooth screen misses."""

from collections.abc import Iterator

from jaxcal.gains.term import SPOTS, Group, Instrument


def sources(instrument: Instrument) -> Iterator[Group]:
    """An amplitude, and a phase that scales as 1/ν, about each spot, with corrections that the data must ask for."""
    for spot in range(SPOTS if instrument.degree else 0):
        yield Group("both", True, instrument.dispersive, spot, rank=2, limit=1.0)
        yield Group("both", False, instrument.smooth[0], spot, rank=2, limit=0.5)
        for phase in (False, True):
            yield from (Group("both", phase, profile, spot, rank=2, limit=0.3) for profile in instrument.smooth[1:2])
            if instrument.feeds > 1:
                yield Group("difference", phase, instrument.smooth[0], spot, rank=3, limit=0.1)
