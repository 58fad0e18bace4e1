"""The three compiled functions that `jaxcal.paper` exports."""

import jax

from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.paper.cycles import cycle, run_cycles
from jaxcal.paper.start import initialise
from jaxcal.paper.state import Info, Settings, State


@jax.jit
def init(measurement: Measurement, settings: Settings | None = None) -> State:
    """The paper's start: a solve with one gain for each antenna, whose image is dropped, kept or thresholded.

    It also scales to the data whatever `settings` leave open. At support 1 that solve is left to `step`.
    """
    return initialise(measurement, settings or Settings())[0]


@jax.jit
def step(measurement: Measurement, state: State) -> tuple[State, Info]:
    """One cycle: projected gradient steps on U1 and U2 in turn, then forward-backward steps on ε."""
    return cycle(measurement, state)


@jax.jit
def run(measurement: Measurement, settings: Settings | None = None) -> tuple[State, Info]:
    """`init`, then `step` until the objective settles or `settings.cycles` have run."""
    settings = settings or Settings()
    state, start = initialise(measurement, settings)
    return run_cycles(measurement, state, settings.cycles, start)
