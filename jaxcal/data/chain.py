"""A solved gain as a product of named terms, in a form that can be stored and evaluated anywhere.

Each term adds to one of four fields over time, frequency, antenna and direction, and the Jones matrix is

    J = diag(exp(both + difference), exp(both − difference)) · [[1, leak_pq], [leak_qp, 1]]

Terms whose shapes are Fourier series are linear instead: together they add log(1 + their sum) to `both`.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxcal.data.coupling import Coupling, Einsum, host_einsum

ELEMENTS = ("both", "difference", "leak_pq", "leak_qp")
Position = Float[np.ndarray, "direction 2"]
MARGIN = 0.1  # fields of view beyond the image's edge, over which a polynomial fades to nothing
_QUADRATURE = np.polynomial.legendre.leggauss(96)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Shapes:
    """Real functions of the position (y, x), in fields of view from the middle pixel.

    Attributes:
        kind: "polynomial": products of Legendre polynomials, with an rms of 1 over the image, whose degrees along
            y and x are a node's first two numbers. "spot": Gaussians of peak 1, with the nodes (y, x, σ).
            "table": the weights of bilinear interpolation on a regular grid, with the nodes (y, x, step).
            "fourier": products of 1, sin, cos, sin 2… along y and x, made orthonormal over the image in that order,
            with the nodes (place along y, place along x, period). Beyond the image they are as at its nearest edge.
    """

    kind: str = field(metadata={"static": True})
    nodes: Float[np.ndarray, "shape 3"]

    @staticmethod
    def polynomials(lowest: int, highest: int) -> "Shapes":
        """Those of these total degrees, in ascending order."""
        degrees = [(total - x, x, 0) for total in range(lowest, highest + 1) for x in range(total + 1)]
        return Shapes("polynomial", np.array(degrees, float).reshape(-1, 3))

    @staticmethod
    def peeled(nodes: Float[np.ndarray, "shape 3"]) -> "Shapes":
        """Narrow Gaussians about sources that have gains of their own, as in peeling."""
        return Shapes("spot", nodes)

    @staticmethod
    def table(side: int) -> "Shapes":
        """side × side nodes from edge to edge of the image, with x running fastest."""
        y, x = np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2, indexing="ij")
        return Shapes("table", np.stack([y.ravel(), x.ravel(), np.full(side**2, 1 / (side - 1))], axis=1))

    @staticmethod
    def fourier(support: int, period: int) -> "Shapes":
        """Those that span support × support Fourier modes, in ascending order of their total degree."""
        degrees = np.mgrid[:support, :support].reshape(2, -1).T
        degrees = degrees[np.argsort(degrees.sum(axis=1), kind="stable")]
        return Shapes("fourier", np.c_[degrees, np.full(len(degrees), float(period))])

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def is_peeled(self) -> bool:
        return self.kind == "spot"

    def periodic(self, position: Position) -> Float[np.ndarray, "shape direction"]:
        """The values of Fourier shapes, as they repeat beyond the image."""
        degrees = self.nodes[:, :2].astype(int)
        along_y, along_x = (_sinusoids(axis, degrees.max() + 1, self.nodes[0, 2]) for axis in position.T)
        return along_y[degrees[:, 0]] * along_x[degrees[:, 1]]

    def at(self, position: Float[Any, "direction 2"], xp: Any = np) -> Float[np.ndarray, "shape direction"]:
        """Their values. Far beyond the image, only the constant polynomial and the Gaussians there are not 0.

        With `jax.numpy` for `xp`, they can be differentiated in the position.
        """
        if self.is_peeled:
            distance2 = xp.square(position[None] - self.nodes[:, None, :2]).sum(axis=-1)
            return xp.exp(-distance2 / (2 * self.nodes[:, 2:] ** 2))
        within = xp.clip(position, -0.5, 0.5)
        if self.kind == "fourier":
            return self.periodic(within)
        fade = xp.clip(1 - xp.abs(position - within).max(axis=1) / MARGIN, 0, 1)[None]
        if self.kind == "table":
            steps = xp.abs(within[None] - self.nodes[:, None, :2]) / self.nodes[:, None, 2:]
            return xp.maximum(1 - steps, 0).prod(axis=-1) * fade
        degrees = self.nodes[:, :2].astype(np.int32)
        along = _legendre(2 * within, int(degrees.max(initial=0)), xp)
        products = along[degrees[:, 0], :, 0] * along[degrees[:, 1], :, 1]
        return xp.where(degrees.any(axis=1, keepdims=True), products * fade, products)


def _legendre(x: Position, highest: int, xp: Any) -> Float[np.ndarray, "degree direction 2"]:
    """The polynomials up to a degree, each with an rms of 1 between −1 and 1."""
    values = [xp.ones_like(x), x]
    for degree in range(2, highest + 1):
        values.append((values[-1] * x * (2 * degree - 1) - values[-2] * (degree - 1)) / degree)
    return xp.stack([values[degree] * math.sqrt(2 * degree + 1) for degree in range(highest + 1)])


def _sinusoids(x: Float[np.ndarray, " direction"], count: int, period: float) -> Float[np.ndarray, "degree direction"]:
    """With a period above 1, plain sinusoids are nearly parallel over the image. These are much like Legendre's."""

    def plain(x: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi / period * np.outer((np.arange(count) + 1) // 2, x)
        return np.where(np.arange(count)[:, None] % 2, np.sin(angle), np.cos(angle))

    nodes, weights = _QUADRATURE
    triangle = np.linalg.qr((plain(nodes / 2) * np.sqrt(weights / 2)).T).R
    return np.linalg.solve(triangle.T * np.sign(np.diag(triangle)), plain(x))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GainPrior:
    """The Gaussian prior of some modes' coefficients θ along one axis: solution intervals, or channels.

        ½ Σ level · θ[i]²  +  ½ Σ roughness · (θ[i] − θ[i − 1])²

    Attributes:
        tied: Whether each place is in the scan, or the window, of the one before. If not, their difference is free.
        coupling: Turns each square into a quadratic form over the antennas, for the modes that neighbours share.
    """

    level: Float[np.ndarray, " mode"]
    roughness: Float[np.ndarray, " mode"]
    tied: Bool[np.ndarray, " place"]
    coupling: Coupling = field(default_factory=Coupling)

    def penalty(self, values: Float[Any, "place antenna mode"], einsum: Einsum = host_einsum) -> Any:
        """The sum above, for NumPy's arrays, or for JAX's with its `einsum`."""
        coupled = self.coupling.times(values, einsum)
        changes = (values[1:] - values[:-1]) * self.tied[1:, None, None].astype(values.dtype)
        of_level = (self.level * (values * coupled).sum(axis=(0, 1))).sum()
        return (of_level + (self.roughness * (changes * (coupled[1:] - coupled[:-1])).sum(axis=(0, 1))).sum()) / 2

    def select(self, modes: Int[np.ndarray, " mode"]) -> "GainPrior":
        """That of these modes, which ascend."""
        return GainPrior(self.level[modes], self.roughness[modes], self.tied, self.coupling.select(modes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GainTerm:
    """Σ coefficients[t, a, p, s] · profiles[channel, p] · shapes[s](direction), added to one of `ELEMENTS`.

    Attributes:
        name: Such as "gain", "delay", "bandpass" or "screen". Several terms may share one.
        coefficients: An axis of length 1 stands for all intervals, or all antennas.
        profiles: At the chain's frequencies. None gives each channel a profile of its own.
        prior: That which the solver learnt, with a mode for each shape. None for a term that it did not fit.
    """

    name: str = field(metadata={"static": True})
    element: str = field(metadata={"static": True})
    coefficients: Inexact[np.ndarray, "#interval #antenna profile shape"]
    profiles: Inexact[np.ndarray, "channel profile"] | None
    shapes: Shapes
    prior: GainPrior | None = None

    def coefficients_in(self, intervals: np.ndarray) -> Inexact[np.ndarray, "#interval #antenna profile shape"]:
        """Those of some intervals; one row that stands for all stays one."""
        return self.coefficients[intervals] if len(self.coefficients) > 1 else self.coefficients


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Chain:
    """All the terms of a solved gain.

    Attributes:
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

    @property
    def has_fourier_screens(self) -> bool:
        """Whether any term is linear in Fourier shapes."""
        return any(term.shapes.kind == "fourier" for term in self.terms)

    def fields(
        self, intervals: np.ndarray, antennas: int, position: Position, frequency: np.ndarray, only: str | None = None,
        elements: int = len(ELEMENTS), dtype: Any = complex,
    ) -> Complex[np.ndarray, "element interval channel antenna direction"]:  # fmt: skip
        """The first `elements` fields in some solution intervals, from every term or from those named `only`."""
        chosen = [term for term in self.terms if only in (None, term.name)]
        where = intervals, antennas, position, frequency
        total = self._summed([term for term in chosen if term.shapes.kind != "fourier"], *where, elements, dtype)
        if linear := [term for term in chosen if term.shapes.kind == "fourier"]:
            total[0] += np.log(1 + self._summed(linear, *where, 1, dtype)[0])
        return total

    def _summed(
        self, terms: list[GainTerm], intervals: np.ndarray, antennas: int, position: Position, frequency: np.ndarray,
        elements: int, dtype: Any,
    ) -> Complex[np.ndarray, "element interval channel antenna direction"]:  # fmt: skip
        place = np.interp(frequency, self.frequency, np.arange(len(self.frequency)))
        below = np.floor(place).astype(int)
        above = np.ceil(place).astype(int)
        share = (place % 1)[:, None]
        # Antennas run fastest in memory, as the forward model needs them.
        total = np.zeros((elements, len(intervals), len(frequency), len(position), antennas), dtype)
        for field_, element in zip(total, ELEMENTS, strict=False):
            screens: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}  # the terms of one profile add up first
            steady = np.zeros((), dtype)
            for term in (term for term in terms if term.element == element):
                own = term.coefficients_in(intervals)
                shapes = _values_of(term.shapes, position, total.real.dtype)
                if term.profiles is None:
                    own = own[:, :, below] * (1 - share) + own[:, :, above] * share
                    steady = steady + _expanded(shapes, own.transpose(0, 2, 3, 1), dtype)
                    continue
                profiles = (term.profiles[below] * (1 - share) + term.profiles[above] * share).astype(dtype)
                for profile, part in zip(profiles.T, own.transpose(2, 0, 3, 1), strict=True):
                    if profile.tobytes() not in screens:
                        screens[profile.tobytes()] = profile, np.zeros_like(field_[:, 0])
                    screen = screens[profile.tobytes()][1]
                    screen += _expanded(shapes, part, dtype)
            if screens and field_.size:
                profiles, values = (np.stack(parts, axis=1) for parts in zip(*screens.values(), strict=True))
                flat = field_.reshape(*field_.shape[:2], -1)
                np.matmul(profiles, values.reshape(*values.shape[:2], -1), out=flat)
            if steady.ndim:
                field_ += steady
        return total.mT


def _values_of(shapes: Shapes, position: Position, dtype: np.dtype) -> Float[np.ndarray, "#direction shape"]:
    """`Shapes.at`, transposed. One row stands for all if they are equal."""
    values = shapes.at(position).T
    if (values == values[:1]).all():
        values = values[:1]
    # A peeled source's Gaussian falls to subnormal numbers, on which a CPU is very slow.
    return np.where(np.abs(values) < np.finfo(dtype).eps ** 2, 0, values).astype(dtype)


def _expanded(
    shapes: Float[np.ndarray, "direction shape"], coefficients: Inexact[np.ndarray, "... shape antenna"], dtype: Any
) -> Complex[np.ndarray, "... direction antenna"]:
    """shapes @ coefficients, as a real product, which is half the work of a complex one."""
    return (shapes @ np.ascontiguousarray(coefficients, dtype).view(shapes.dtype)).view(dtype)


def jones_matrices(fields: Any) -> Complex[np.ndarray, "... 2 2"]:
    """J from the four fields, which are along the first axis."""
    both, difference, leak_pq, leak_qp = fields
    p, q = np.exp(both + difference), np.exp(both - difference)
    return np.stack([p, p * leak_pq, q * leak_qp, q], axis=-1).reshape(*p.shape, 2, 2)
