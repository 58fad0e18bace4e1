"""Gains of their own for the brightest sources: those beyond the image, and those that a smooth screen misses."""

from collections.abc import Iterator

from jaxcal.model.gains.term import MOST_PEELED, Group, Instrument


def sources(instrument: Instrument) -> Iterator[Group]:
    """In each peeled direction: the ionosphere's phase, a sidelobe's achromatic phase, and an amplitude."""
    smooth = instrument.smooth
    for direction in range(MOST_PEELED if instrument.degree else 0):
        for profile in [instrument.dispersive, smooth[0]][: len(smooth)]:
            yield Group("both", True, profile, direction, rank=2, limit=1.0)
        for profile, limit in zip(smooth, (0.5, 0.3), strict=False):
            yield Group("both", False, profile, direction, rank=2, limit=limit)
        for phase in (False, True) if instrument.feeds > 1 else ():
            yield Group("difference", phase, smooth[0], direction, rank=3, limit=0.1)
