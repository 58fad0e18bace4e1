"""Each feed's amplitude and phase in each channel, for all times."""

from collections.abc import Iterator

from jaxcal.model.gains.term import Group, Instrument


def bandpass(instrument: Instrument) -> Iterator[Group]:
    """What the feeds share, and their difference."""
    for phase in (False, True):
        yield Group("both", phase, None)
        if instrument.feeds > 1:
            yield Group("difference", phase, None)
