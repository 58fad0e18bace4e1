"""The points and Gaussians of a `JointModel`: between a result's lists, the parameters and the equation's table."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sky, Sources
from jaxcal.errors import InputError
from jaxcal.joint.parameters import JointParameters
from jaxcal.model.equation import Equation
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components, covariance, rotation_unit

Table = Float[Array, "component parameter"]


@dataclass(frozen=True, eq=False)
class ComponentList:
    """The components that have flux: first those of `Sky.sources`, and then those of `Sky.components`.

    Attributes:
        solved: Their values in the result, at `frequency`.
        sized: Which are Gaussians.
        chunks: For each of the equation's blocks, its members in runs of one length; −1 is an empty place.
    """

    names: tuple[str, ...]
    solved: Components
    sized: Bool[np.ndarray, " component"]
    chunks: tuple[Int[np.ndarray, "_ _"], ...]
    grid: Grid
    frequency: float
    polarised: bool

    @staticmethod
    def of(sky: Sky, grid: Grid, frequency: float, channels: np.ndarray, equation: Equation) -> "ComponentList":
        lists = [part.select(part.flux != 0) for part in (sky.sources, sky.components) if part]
        names, solved = (), Components.of([], [], [])  # type: tuple[tuple[str, ...], Components]
        if lists:
            sources = lists[0].join(*lists[1:])
            names = sources.names
            solved = _components(sources, grid, frequency, channels)
        members = equation.members(solved, 0.0)
        chunks = tuple(_runs(own, block.width) for own, block in zip(members, equation.blocks, strict=True))
        sized = np.isin(np.arange(len(solved)), members[1])
        return ComponentList(names, solved, sized, chunks, grid, frequency, equation.feeds == 4)

    def parameters(self) -> JointParameters:
        """Those of the result, as NumPy arrays, without the gains and the image."""
        values = self.solved.values
        variances, angle = self.solved.axes()
        leaves: dict[str, Any] = {
            "flux": self.solved.flux,
            "position": np.zeros((len(values), 2)),
            "size": covariance(np.sqrt(variances), angle),
            "spectrum": values[:, column.SPECTRUM],
        }
        if self.polarised:
            leaves["polarisation"] = values[:, column.STOKES] / self.solved.flux[:, None]
            leaves["rotation_measure"] = values[:, column.ROTATION] / rotation_unit(self.frequency)
        return JointParameters(gains={}, **leaves)

    def table(self, parameters: JointParameters, xp: Any = jnp) -> Table:
        """The columns of `Components.values`, with offsets for the positions."""
        ee, en, nn = xp.where(self.sized[:, None], parameters.size, 0.0).T
        size = xp.stack([ee * ee + en * en, en * (ee + nn), nn * nn + en * en], axis=1)
        columns = [parameters.flux[:, None], parameters.spectrum, parameters.position, size]
        if parameters.polarisation is not None and parameters.rotation_measure is not None:
            columns.append(parameters.flux[:, None] * parameters.polarisation)
            columns.append(parameters.rotation_measure[:, None] * rotation_unit(self.frequency))
        return xp.concatenate(columns, axis=1)

    def field_position(self, offset: Float[Array, "component 2"]) -> Float[Array, "component 2"]:
        """As `Grid.field_position`, of components that have moved east and north."""
        ny, nx = self.grid.shape
        return self.solved.field_position(self.grid) + jnp.stack([offset[:, 1] / ny, -offset[:, 0] / nx], axis=1)

    def sources(self, parameters: JointParameters) -> Sources:
        """As one list. `parameters` are NumPy arrays."""
        table = np.array(self.table(parameters, np))
        table[:, column.POSITION] += self.solved.values[:, column.POSITION]
        moved = self.solved.changed(slice(table.shape[1]), table)
        return moved.to_sources(self.names, self.grid, self.frequency, self.polarised)

    def put(self, parameters: JointParameters, sky: Sky) -> Sky:
        """`sky`, which this list was made from, with new values in its two lists."""
        new = self.sources(parameters)
        start = 0
        lists = {}
        for name in ("sources", "components"):
            if old := getattr(sky, name):
                rows = np.flatnonzero(old.flux != 0)
                lists[name] = with_rows(old, rows, new.select(start + np.arange(len(rows))))
                start += len(rows)
        return replace(sky, **lists)  # type: ignore[arg-type]


def with_rows(sources: Sources, rows: np.ndarray, new: Sources) -> Sources:
    """`sources`, with `new` in place of some rows."""
    order = np.arange(len(sources))
    order[rows] = len(sources) + np.arange(len(rows))
    return sources.join(new).select(order)


def parameters_of(rows: Table, like: JointParameters) -> JointParameters:
    """`like`, with the components' leaves from an array that has them side by side, in the table's order."""
    leaves = {"flux": column.FLUX, "spectrum": column.SPECTRUM, "position": column.POSITION, "size": column.SIZE}
    if like.polarisation is not None:
        leaves |= {"polarisation": column.STOKES, "rotation_measure": column.ROTATION}
    return like._replace(**{name: rows[:, columns] for name, columns in leaves.items()})  # type: ignore[arg-type, index]


def _components(sources: Sources, grid: Grid, frequency: float, channels: np.ndarray) -> Components:
    """With each spectrum's own index and curvature at `frequency`, which few channels could not tell."""
    curvature = np.pad(sources.spectrum, ((0, 0), (0, 2)))[:, 1] * sources.logarithmic / math.log(10)
    spectrum = np.c_[sources.index_at(frequency), curvature]
    fitted = Components.from_sources(sources, grid, frequency, channels)
    x = np.log(channels / frequency)
    expected = fitted.flux * np.exp(np.c_[x, x**2] @ spectrum.T)
    wrong = ~np.isclose(expected, sources.flux_at(channels), 1e-6, 0).all(axis=0)
    if wrong.any():
        raise InputError(
            f"source {sources.names[wrong.argmax()]!r} is on the far side of the sky, or its spectrum is not a curved "
            "power law; leave it out, or give it a logarithmic spectrum of at most two terms"
        )
    return fitted.changed(column.SPECTRUM, spectrum)


def _runs(members: Int[np.ndarray, " member"], longest: int) -> Int[np.ndarray, "chunk source"]:
    count = math.ceil(len(members) / longest)
    length = math.ceil(len(members) / max(count, 1))
    return np.pad(members, (0, count * length - len(members)), constant_values=-1).reshape(count, length)
