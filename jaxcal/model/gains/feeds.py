"""The difference between an antenna's two feeds, over time."""

from collections.abc import Iterator

from jaxcal.model.gains.term import Group, Instrument


def feeds(instrument: Instrument) -> Iterator[Group]:
    """An amplitude and a phase, each with a slope in frequency."""
    for profile in instrument.smooth[:2] if instrument.feeds > 1 else ():
        yield from (Group("difference", phase, profile) for phase in (False, True))
