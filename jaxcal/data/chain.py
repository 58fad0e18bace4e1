"""A solved gain as a product of named terms, in a form that can be stored and evaluated anywhere.

Each term adds to one of four fields over time, frequency, antenna and direction, and the Jones matrix is

    J = diag(exp(both + difference), exp(both − difference)) · [[1, leak_pq], [leak_qp, 1]]
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact

ELEMENTS = ("both", "difference", "leak_pq", "leak_qp")
Position = Float[np.ndarray, "direction 2"]
_MARGIN = 0.1  # fields of view beyond the image's edge, over which a polynomial fades to nothing


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Shapes:
    """Real functions of the position (y, x), in fields of view from the middle pixel.

    Attributes:
        kind: "polynomial": products of Legendre polynomials, with an rms of 1 over the image, whose degrees along
            y and x are a node's first two numbers. "spot": Gaussians of peak 1, with the nodes (y, x, σ).
            "table": the weights of bilinear interpolation on a regular grid, with the nodes (y, x, step).
    """

    kind: str = field(metadata={"static": True})
    nodes: Float[np.ndarray, "shape 3"]

    @staticmethod
    def polynomials(lowest: int, highest: int) -> "Shapes":
        """Those of these total degrees, in ascending order."""
        degrees = [(total - x, x, 0) for total in range(lowest, highest + 1) for x in range(total + 1)]
        return Shapes("polynomial", np.array(degrees, float).reshape(-1, 3))

    @staticmethod
    def table(side: int) -> "Shapes":
        """side × side nodes from edge to edge of the image, with x running fastest."""
        y, x = np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2, indexing="ij")
        return Shapes("table", np.stack([y.ravel(), x.ravel(), np.full(side**2, 1 / (side - 1))], axis=1))

    def __len__(self) -> int:
        return len(self.nodes)

    def at(self, position: Position) -> Float[np.ndarray, "shape direction"]:
        """Their values. Far beyond the image, only the constant polynomial and spots that lie there are not 0."""
        if self.kind == "spot":
            distance2 = np.square(position - self.nodes[:, None, :2]).sum(axis=-1)
            return np.exp(-distance2 / (2 * self.nodes[:, 2:] ** 2))
        within = np.clip(position, -0.5, 0.5)
        fade = np.clip(1 - np.abs(position - within).max(axis=1) / _MARGIN, 0, 1)
        if self.kind == "table":
            return np.maximum(1 - np.abs(within - self.nodes[:, None, :2]) / self.nodes[:, None, 2:], 0).prod(-1) * fade
        degrees = self.nodes[:, :2].astype(int)
        highest = int(degrees.max(initial=0))
        along = np.polynomial.legendre.legvander(2 * within.T, highest) * np.sqrt(2 * np.arange(highest + 1) + 1)
        return (along[0][:, degrees[:, 0]] * along[1][:, degrees[:, 1]]).T * fade ** (
            degrees.sum(axis=1, keepdims=True) > 0
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GainTerm:
    """Σ coefficients[t, a, p, s] · profiles[channel, p] · shapes[s](direction), added to one of `ELEMENTS`.

    Attributes:
        name: Such as "gain", "delay", "bandpass" or "screen". Several terms may share one.
        coefficients: An axis of length 1 stands for all intervals, or all antennas.
        profiles: At the chain's frequencies. None gives each channel a profile of its own.
    """

    name: str = field(metadata={"static": True})
    element: str = field(metadata={"static": True})
    coefficients: Inexact[np.ndarray, "#interval #antenna profile shape"]
    profiles: Inexact[np.ndarray, "channel profile"] | None
    shapes: Shapes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Chain:
    """Attributes:
    frequency: The solved channels, ascending, in Hz. Terms are linear between them and constant beyond.
    feeds: "linear" or "circular".
    rotated: Whether the feeds turn against the sky by the parallactic angle, which J leaves out.
    checksum: Of the `Screens.coefficients` that approximate this chain.
    """

    terms: tuple[GainTerm, ...]
    frequency: Float[np.ndarray, " channel"]
    feeds: str = field(default="linear", metadata={"static": True})
    rotated: bool = field(default=False, metadata={"static": True})
    checksum: int = field(default=0, metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        """The terms' names, each once."""
        return tuple(dict.fromkeys(term.name for term in self.terms))

    def fields(
        self, intervals: np.ndarray, antennas: int, position: Position, frequency: np.ndarray, only: str | None = None,
        elements: int = len(ELEMENTS), dtype: Any = complex,
    ) -> Complex[np.ndarray, "element interval channel antenna direction"]:  # fmt: skip
        """The first `elements` fields in some solution intervals, from every term or from those named `only`."""
        place = np.interp(frequency, self.frequency, np.arange(len(self.frequency)))
        below, above, share = np.floor(place).astype(int), np.ceil(place).astype(int), (place % 1)[:, None]
        total = np.zeros((elements, len(intervals), len(frequency), antennas, len(position)), dtype)
        zero = np.zeros((len(intervals), antennas, len(position)))
        for field_, element in zip(total, ELEMENTS, strict=False):
            screens: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}  # the terms of one profile add up first
            steady = np.zeros((), dtype)
            for term in (term for term in self.terms if term.element == element and only in (None, term.name)):
                own = term.coefficients[intervals] if len(term.coefficients) > 1 else term.coefficients
                shapes = term.shapes.at(position)
                if term.profiles is None:
                    own = (own[:, :, below] * (1 - share) + own[:, :, above] * share).swapaxes(1, 2)
                    steady = steady + (own @ shapes).astype(dtype)
                    continue
                profiles = (term.profiles[below] * (1 - share) + term.profiles[above] * share).astype(complex)
                for profile, part in zip(profiles.T, np.moveaxis(own, 2, 0), strict=True):
                    before = screens.get(profile.tobytes(), (profile, zero))[1]
                    screens[profile.tobytes()] = profile, before + part @ shapes
            if screens and field_.size:
                profiles, values = (
                    np.stack(parts, axis=1, dtype=dtype) for parts in zip(*screens.values(), strict=True)
                )
                flat = field_.reshape(*field_.shape[:2], -1)
                np.matmul(profiles, values.reshape(*values.shape[:2], -1), out=flat)
            field_ += steady
        return total


def jones_matrices(fields: Any) -> Complex[np.ndarray, "... 2 2"]:
    """J from the four fields, which are along the first axis."""
    both, difference, leak_pq, leak_qp = fields
    p, q = np.exp(both + difference), np.exp(both - difference)
    return np.stack([p, p * leak_pq, q * leak_qp, q], axis=-1).reshape(*p.shape, 2, 2)
