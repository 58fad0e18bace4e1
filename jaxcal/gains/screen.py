"""Gains that vary smoothly over the field: the atmosphere, pointing errors and the beams' departures from the mean."""

from collections.abc import Iterator

from jaxcal.data.chain import Shapes
from jaxcal.gains.term import Group, Instrument


def screen(instrument: Instrument) -> Iterator[Group]:
    """Polynomials in direction. The phase scales as 1/ν, with corrections that the data must ask for."""
    smooth = instrument.smooth
    for degree in range(1, instrument.degree + 1):
        shapes, rank = Shapes.polynomials(degree, degree), (degree + 1) // 2
        yield Group("both", True, instrument.dispersive, shapes, rank)
        yield Group("both", False, smooth[0], shapes, rank)
        # Each correction is a small part of a mode that is itself small, so only the smoothest need them.
        for order, profile in enumerate(smooth):
            if order and degree + order <= 4:
                yield from (Group("both", phase, profile, shapes, rank + order - 1) for phase in (False, True))
            if instrument.feeds > 1 and degree + order <= 2:
                yield from (Group("difference", phase, profile, shapes, rank) for phase in (False, True))
