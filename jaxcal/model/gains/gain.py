"""Each antenna's amplitude and phase over time, the same in all directions."""

from collections.abc import Iterator

from jaxcal.model.gains.term import Group, Instrument


def gain(instrument: Instrument) -> Iterator[Group]:
    """A phase, and an amplitude that is smooth in frequency."""
    yield Group("both", True, instrument.smooth[0])
    for profile in instrument.smooth:
        yield Group("both", False, profile)
