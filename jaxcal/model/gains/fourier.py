"""The screens of Repetti et al. (2017), which are linear in their coefficients, and so can be rough and strong."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from jaxcal.data.chain import Shapes
from jaxcal.model.gains.term import Group, Instrument

_HIGHEST_ORDER = 4  # of a mode that varies with frequency: its degree in direction, plus that in frequency


def usual_period(support: int) -> int:
    """A longer period suits smooth screens better, but leaves many modes nearly parallel over the image."""
    return 3 if support <= 5 else 2


@dataclass(frozen=True)
class FourierScreen:
    """A `Term`: the factor 1 + Σ coefficient · shape, with `support`² Fourier modes that repeat after `period` fields.

    The constant mode is left to the term `gain`.
    """

    support: int
    period: int

    @property
    def shapes(self) -> Shapes:
        """All of them. The first is the constant."""
        return Shapes.fourier(self.support, self.period)

    def __call__(self, instrument: Instrument) -> Iterator[Group]:
        degrees = self.shapes.nodes[:, :2].sum(axis=1)
        for degree, (order, profile) in product(range(1, 2 * self.support - 1), enumerate(instrument.smooth)):
            if not order or degree + order <= _HIGHEST_ORDER:
                shapes = Shapes("fourier", self.shapes.nodes[degrees == degree])
                yield from (Group("both", phase, profile, shapes, rank=1, limit=1.0) for phase in (False, True))
