"""What each feed picks up of the other's polarisation."""

from collections.abc import Iterator
from itertools import product

from jaxcal.data.chain import Shapes
from jaxcal.model.gains.term import Group, Instrument


def leakage(instrument: Instrument) -> Iterator[Group]:
    """A part for each channel, one that varies in time, and a screen."""
    if instrument.feeds < 4:
        return
    for element, phase in product(("leak_pq", "leak_qp"), (False, True)):
        yield Group(element, phase, None)  # type: ignore[arg-type]
        for degree in range(min(instrument.degree, 2) + 1):
            shapes = Shapes.polynomials(degree, degree)
            yield Group(element, phase, instrument.smooth[0], shapes, rank=degree)  # type: ignore[arg-type]
