"""Gains that vary smoothly over the field: the atmosphere, pointing errors and the beams' departures from the mean."""

from collections.abc import Iterator
from itertools import product

from jaxcal.data.chain import Shapes
from jaxcal.model.gains.term import Group, Instrument


def screen(instrument: Instrument) -> Iterator[Group]:
    """Polynomials in direction. The phase scales as 1/ν, with corrections that the data must ask for."""
    smooth = instrument.smooth
    for degree in range(1, instrument.degree + 1):
        shapes = Shapes.polynomials(degree, degree)
        rank = (degree + 1) // 2
        # A few radians, or a third of the amplitude, across the field; and less on each finer scale.
        limits = {True: 2.0 / degree**2, False: 0.2 / degree}
        yield Group("both", True, instrument.dispersive, shapes, rank, limits[True])
        yield Group("both", False, smooth[0], shapes, rank, limits[False])
        # Each correction is a small part of a mode that is itself small, so only the smoothest need them.
        for (order, profile), (phase, limit) in product(enumerate(smooth), limits.items()):
            if order and degree + order <= 4:
                yield Group("both", phase, profile, shapes, rank + order - 1, limit / 4)
            if instrument.feeds > 1 and degree + order <= 2:
                yield Group("difference", phase, profile, shapes, rank, limit / 4)
