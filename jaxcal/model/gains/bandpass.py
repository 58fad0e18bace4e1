"""Each feed's amplitude and phase in each channel, for all times."""

from collections.abc import Iterator

from jaxcal.model.gains.term import Group, Instrument

_RANK = 0.75  # after the terms that are flat across the band, which can hold a steady gain; before any screen


def bandpass(instrument: Instrument) -> Iterator[Group]:
    """What the feeds share, and their difference."""
    for phase in (False, True):
        yield Group("both", phase, None, rank=_RANK)
        if instrument.feeds > 1:
            yield Group("difference", phase, None, rank=_RANK)
