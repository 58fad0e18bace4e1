"""The modes of all terms as tables, so that the solver's kernels need not know the terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.chain import ELEMENTS, GainPrior, GainTerm, Position, Shapes
from jaxcal.model.gains.term import MOST_PEELED, Group, Instrument, Term

PerMode = Int[np.ndarray, " mode"]
BY_TIME, BY_CHANNEL = range(2)  # the axis that a mode's coefficients run along
NONE_PEELED = Shapes.peeled(np.zeros((0, 3)))

# The values of `Modes.part`.
AMPLITUDE, PHASE = 0, 1  # of the gain that both feeds share
FEED_RATIO, FEED_PHASE = 2, 3  # of the difference between the feeds
LEAKAGE = 4  # the first of four: the real and imaginary parts of two leakages
LINEAR = 2 * len(ELEMENTS)  # the real part of a Fourier screen, which adds to no field


class Distinct(NamedTuple):
    """The kinds that the modes fall into: the first mode of each kind, and each mode's kind."""

    first: Int[np.ndarray, " kind"]
    of_mode: PerMode

    @staticmethod
    def of(rows: Float[np.ndarray, "mode _"]) -> "Distinct":
        return Distinct(*np.unique(rows, return_index=True, return_inverse=True, axis=0)[1:])


def share_of_hands(part: Int[np.ndarray, "*mode"] | int | np.integer) -> Float[np.ndarray, "*mode"]:
    """A leakage shows in one cross-hand, where a gain shows in two hands."""
    return np.where(part >= LEAKAGE, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes whose coefficients run along one axis: solution intervals, or channels.

    Attributes:
        names: The term of each group.
    """

    names: tuple[str, ...]
    groups: tuple[Group, ...]

    @staticmethod
    def of(terms: Mapping[str, Term], instrument: Instrument) -> tuple["Modes", "Modes"]:
        """Those along time, and those along frequency."""
        named = [(name, group) for name, term in terms.items() for group in term(instrument)]
        parts = ([pair for pair in named if (pair[1].profile is None) == static] for static in (False, True))
        time, channel = (Modes(tuple(name for name, _ in part), tuple(group for _, group in part)) for part in parts)
        return time, channel

    def __len__(self) -> int:
        return len(self.group)

    @cached_property
    def group(self) -> PerMode:
        """Each mode's group."""
        sizes = [1 if isinstance(group.shapes, int) else len(group.shapes) for group in self.groups]
        return np.repeat(np.arange(len(sizes)), np.array(sizes, int))

    @cached_property
    def part(self) -> PerMode:
        """The real field that each mode adds to: twice its element, plus 1 for the imaginary part."""
        return self.each(
            [(LINEAR if group.is_linear else 2 * ELEMENTS.index(group.element)) + group.phase for group in self.groups]
        )

    @cached_property
    def constant(self) -> np.ndarray:
        """Whether each mode is the same in all directions."""
        return self.each([group.is_constant for group in self.groups]) > 0

    @cached_property
    def limits(self) -> Float[np.ndarray, " group"]:
        """Each group's `Group.limit`."""
        return np.array([group.limit for group in self.groups])

    @cached_property
    def profiles(self) -> Float[np.ndarray, "mode channel"]:
        """For modes along time."""
        return np.array([group.profile for group in self.groups])[self.group]

    @cached_property
    def profile_index(self) -> Distinct:
        """The distinct pairs of part and profile."""
        return Distinct.of(np.c_[self.part, self.profiles])

    @cached_property
    def shape_index(self) -> Distinct:
        """The distinct shapes."""
        peeled = Shapes.peeled(np.c_[np.linspace(-0.4, 0.4, MOST_PEELED), np.zeros(MOST_PEELED), np.ones(MOST_PEELED)])
        probes = np.random.default_rng(0).uniform(-0.5, 0.5, (64, 2))  # equal here is equal everywhere
        return Distinct.of(self.shapes(peeled, probes).round(12))

    def each(self, by_group: Any) -> np.ndarray:
        """Whole numbers for each group, as one for each mode."""
        return np.array(by_group, int)[self.group]

    def shapes(self, peeled: Shapes, position: Position) -> Float[np.ndarray, "mode direction"]:
        """Each mode's shape. A peeled direction that is not placed yet is 0."""
        placed = np.pad(peeled.at(position), ((0, MOST_PEELED - len(peeled)), (0, 0)))
        values: dict[Any, np.ndarray] = {}
        rows = [np.zeros((0, len(position)))]
        for shapes in (group.shapes for group in self.groups):
            if isinstance(shapes, int):
                rows.append(placed[shapes, None])
            else:
                key = shapes.kind, shapes.nodes.tobytes()
                rows.append(values[key] if key in values else values.setdefault(key, shapes.at(position)))
        return np.concatenate(rows)

    def terms(
        self, coefficients: Float[np.ndarray, "place antenna mode"], peeled: Shapes, prior: GainPrior | None = None
    ) -> list[GainTerm]:
        """The groups that are not zero, in the stored form."""
        terms = []
        for number, (name, group) in enumerate(zip(self.names, self.groups, strict=True)):
            own = coefficients[..., self.group == number]
            unit = 1j if group.phase else 1.0
            if not own.any():
                continue
            shapes = Shapes.peeled(peeled.nodes[group.shapes, None]) if isinstance(group.shapes, int) else group.shapes
            its_prior = prior and prior.select(np.flatnonzero(self.group == number))
            if group.profile is None:
                terms.append(GainTerm(name, group.element, unit * own.swapaxes(0, 1)[None], None, shapes, its_prior))
            else:
                terms.append(
                    GainTerm(name, group.element, own[:, :, None], unit * group.profile[:, None], shapes, its_prior)
                )
        return terms
