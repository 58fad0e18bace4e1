"""Gains of their own for the brightest sources: those beyond the image, and those that a smooth screen misses."""

from collections.abc import Iterator

from jaxcal.model.gains.term import SPOTS, Group, Instrument


def sources(instrument: Instrument) -> Iterator[Group]:
    """About each spot: the ionosphere's phase, a sidelobe's, which is the same in all channels, and an amplitude."""
    smooth = instrument.smooth
    for spot in range(SPOTS if instrument.degree else 0):
        for profile in [instrument.dispersive, smooth[0]][: len(smooth)]:
            yield Group("both", True, profile, spot, rank=2, limit=1.0)
        for profile, limit in zip(smooth, (0.5, 0.3), strict=False):
            yield Group("both", False, profile, spot, rank=2, limit=limit)
        for phase in (False, True) if instrument.feeds > 1 else ():
            yield Group("difference", phase, smooth[0], spot, rank=3, limit=0.1)
