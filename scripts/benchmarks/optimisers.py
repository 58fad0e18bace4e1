"""optax's Adam and L-BFGS on h + ηr + νp, beside the pixel and paper methods, on the paper's point sources."""

import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import jaxcal
from benchmarks.common import header, row
from jaxcal import metrics
from jaxcal.objective import Measurement, objective, screen_box, sigma, sky_box, stack
from jaxcal.simulate import Simulation, simulate

ETA, NU = 2e-3, 2000.0  # the paper's, doubled as our h is
SKY_UNIT = 0.1  # optimisers step equally in all variables, so ε is in units that make its curvature like the screens'


def run(folder: Path, arguments: Namespace) -> None:
    toy = {"antennas": 12, "size": 64, "support": 3, "bright": 3, "faint": 2} if arguments.quick else {}
    simulation, steps = simulate(**toy, seed=arguments.seed), 3 if arguments.quick else 500
    options = {"support": simulation.scenario.support, "period": 1, "cycles": 2 if arguments.quick else None}
    solvers = {
        "pixel": lambda: jaxcal.solve(simulation.observation, simulation.known, method="pixel", **options).model,
        "paper": lambda: jaxcal.solve(simulation.observation, simulation.known, method="paper", **options).model,
        f"Adam, {steps} steps": partial(
            _optimise, simulation, optax.adam(optax.cosine_decay_schedule(3e-3, steps)), steps
        ),
        f"L-BFGS, {steps} steps": partial(_optimise, simulation, optax.lbfgs(linesearch=None), steps),
    }
    header("", "SNR", "Found", "Time with compiling", "Over the first")
    truth, known, first = simulation.truth.image, simulation.known.image, None
    for name, solver in list(solvers.items())[2 * arguments.quick :]:
        start = time.perf_counter()
        model, seconds = solver(), time.perf_counter() - start
        snr, found = metrics.faint_snr(model, truth, known), metrics.success_rate(model, known, simulation.positions)
        first = first or seconds
        row([name, f"{snr:.1f} dB", f"{found:.0%}", f"{seconds:.0f} s", f"{seconds / first:.1f}"])


def _optimise(simulation: Simulation, optimiser: optax.GradientTransformation, steps: int) -> np.ndarray:
    """From one gain for each antenna, as the paper's second step starts."""
    observation, known, support = simulation.observation, simulation.known, simulation.scenario.support
    gains = jaxcal.solve(observation, known, method="pixel", support=1, cycles=1).screens.coefficients[:, :, 0, 0]
    with jax.enable_x64(True):
        u = stack(np.pad(gains, [(0, 0), (0, 0), (support**2 // 2,) * 2]))
        measurement = jaxcal.measure(observation, known, support=support)
        return known.image + SKY_UNIT * np.asarray(_descend(measurement, u, optimiser, steps))


@partial(jax.jit, static_argnames=("optimiser", "steps"))
def _descend(measurement: Measurement, u: jax.Array, optimiser: optax.GradientTransformation, steps: int) -> jax.Array:
    sky, screens = sky_box(measurement.known), screen_box(u.shape[-1], 0.2, 2.0)

    def cost(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        return objective(measurement, SKY_UNIT * point[0], point[1], sigma(point[1]), eta=ETA, nu=NU)

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        point, state = carry
        to_sky, to_screens = jax.grad(cost)(point)
        held = (point[0] <= sky.lower) & (to_sky > 0) | (sky.upper == 0)
        updates, state = optimiser.update((to_sky * ~held, to_screens), state, point)
        epsilon, u = optax.apply_updates(point, updates)
        return ((sky.project(epsilon), screens.project(u)), state), None

    start = 0 * measurement.known, u
    return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0][0]
