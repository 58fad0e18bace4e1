"""What the paper's algorithm is told, what it carries from cycle to cycle, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxcal.objective import Box, Scalar, Stack
from jaxcal.options import Options
from jaxcal.priors import Prior

CYCLES = 50


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Fields that `jaxcal.Options` also has mean the same. The numbers may be traced; None scales one to the data.

    Attributes:
        prior: r, as `objective` takes it. None is ‖ε‖₁.
        cycles: The most that `init` and `run` each make.
        stefcal: Solve for each antenna's screen exactly, as the paper's baselines do. The objective may then rise.
        callback: Called on the host after each cycle, with the residual's power over the data's.
    """

    eta: ArrayLike | None = None
    nu: ArrayLike | None = None
    theta: ArrayLike | None = None
    tolerance: ArrayLike | None = None
    convergence: ArrayLike | None = None
    prior: Prior | None = None
    box: str = field(default="wide", metadata={"static": True})
    cycles: int = field(default=CYCLES, metadata={"static": True})
    stefcal: bool = field(default=False, metadata={"static": True})
    callback: Callable[[Any], None] | None = field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        # JAX also builds this class from tracers and placeholders, which cannot be checked.
        names = "eta", "nu", "theta", "tolerance", "convergence"
        numbers: dict[str, Any] = {
            name: value for name in names if isinstance(value := getattr(self, name), float | int)
        }
        Options(box=self.box, cycles=self.cycles, **numbers)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Plan:
    """The constants of a run of cycles.

    Attributes:
        screen_box, sky_box: D and E, which `theta` and `tolerance` set.
        significance: η follows the residual down, to this many times the noise of h's gradient.
        convergence: ζ.
        transfer: The Fourier transform of the PSF; None if the sky is a list of pixels.
        screen_iterations: J_cyc − 1.
        screen_steps: J_U; 0 solves each antenna's problem exactly, as StEFCal does.
    """

    screen_box: Box
    sky_box: Box
    theta: Scalar
    tolerance: Scalar
    significance: Scalar
    convergence: Scalar
    prior: Prior | None
    transfer: Float[Array, "v u"] | None
    screen_iterations: int = field(metadata={"static": True})
    screen_steps: int = field(metadata={"static": True})
    callback: Callable[[Any], None] | None = field(metadata={"static": True})


class Warm(NamedTuple):
    """The prior's warm start, and the running estimate of GF's leading singular vector."""

    prox: Any
    leading: Float[Array, "*sky"]


class State(NamedTuple):
    """The arguments of `objective`, and what else the next cycle needs.

    Attributes:
        epsilon: The sky is `measurement.known + epsilon`.
        eta: As the last cycle used it. Unless it was given, it starts infinite and falls with the residual.
        objective: After the last cycle; infinite before the first.
        warm, plan: The solver's own.
    """

    epsilon: Float[Array, "*sky"]
    u1: Stack
    u2: Stack
    eta: Scalar
    nu: Scalar
    objective: Scalar
    warm: Warm
    plan: Plan


class Info(NamedTuple):
    """From `run`, `objective` and `eta` have a value for every cycle; those after the last that ran repeat it.

    Attributes:
        cycles: How many ran.
        converged: The last changed the objective by less than the fraction ζ.
        diverged: A cycle gave no finite objective, and was undone.
        start: From `run`, the record of the solve within `init`. None at support 1.
    """

    objective: Float[Array, "*cycle"]
    eta: Float[Array, "*cycle"]
    cycles: Int[Array, ""]
    converged: Bool[Array, ""]
    diverged: Bool[Array, ""]
    start: "Info | None" = None
