"""The pixel solver's state between cycles, and its form as plain arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.fourier.planning.problem import Problem
from jaxcal.pixel.evidence import Smoothness
from jaxcal.runtime.cluster import Batched

_SCALARS = ("whole", "rung", "age", "variance", "sky_change", "eta")


class Carried(NamedTuple):
    """The last residual, and `kernels.curvature` with the sensitivity at which it was found."""

    residual: Batched
    blocks: Batched
    sensitivity: float


@dataclass(frozen=True, eq=False)
class PixelState:
    """All that a cycle depends on.

    Attributes:
        sky: Flux, and spectral index if it is fitted, of every component.
        z: The screens' coefficients in the modes of `rung`.
        whole: Whether the solver works on the whole image, rather than on its lit pixels.
        age: Cycles spent on this rung.
        misfit: The residual's variance after each cycle.
        variance, eta: The last cycle's σ² and η.
        sky_change: The last cycle's change of the sky, relative to its unknown part.
        objective: Its values in each stage.
        carried: What the next cycle can reuse. It is too large to store, so only a state without it can be.
    """

    sky: Float[np.ndarray, "row component"]
    z: Batched
    smoothness: Smoothness
    whole: bool
    rung: int = 0
    age: int = 0
    misfit: tuple[float, ...] = ()
    variance: float = 1.0
    sky_change: float = 1.0
    eta: float = 0.0
    objective: tuple[tuple[float, float], ...] = ()
    carried: Carried | None = None

    def to_arrays(self, problem: Problem) -> dict[str, np.ndarray]:
        """Every process must call this."""
        values = {name: getattr(self, name) for name in (*_SCALARS, "sky", "misfit", "objective")}
        values |= vars(self.smoothness) | {"z": problem.schedule.join(problem.cluster.gather(self.z))}
        return {name: np.asarray(value) for name, value in values.items()}

    @staticmethod
    def from_arrays(problem: Problem, arrays: dict[str, np.ndarray]) -> "PixelState":
        return PixelState(
            sky=arrays["sky"],
            z=problem.spread_screens(arrays["z"]),
            smoothness=Smoothness(float(arrays["mean"]), arrays["level"], arrays["roughness"], arrays["determined"]),
            misfit=tuple(arrays["misfit"].tolist()),
            objective=tuple(map(tuple, arrays["objective"].tolist())),
            **{name: arrays[name].item() for name in _SCALARS},
        )
