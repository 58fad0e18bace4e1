"""Measure `jaxcal.as_model` on a solved field: its accuracy, the cost of a gradient, and two refinements."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcal
from jaxcal.joint.model import JointModel
from jaxcal.joint.parameters import JointParameters


def seconds(*calls: Callable[[], Any]) -> np.ndarray:
    """The least CPU time of each, over five rounds. They take turns, so that a busy machine slows all alike."""
    times = np.zeros((5, len(calls)))
    for place in np.ndindex(times.shape):
        start = time.process_time()
        jax.block_until_ready(calls[place[1]]())
        times[place] = time.process_time() - start
    return times.min(axis=0)


def disturbed(parameters: JointParameters, seed: int) -> JointParameters:
    """With each flux, and each antenna's amplitude and phase in each interval, moved by 1% rms."""
    rng, gain = np.random.default_rng(seed), parameters.gains["gain"]
    gain = gain.at[..., :2].add(rng.normal(0, 0.01, gain[..., :2].shape))
    flux = parameters.flux * (1 + rng.normal(0, 0.01, parameters.flux.shape))
    return parameters._replace(flux=flux, gains=parameters.gains | {"gain": gain})


@jax.jit
def l_bfgs_step(model: JointModel, start: JointParameters, z: jax.Array, state: Any) -> tuple[jax.Array, Any]:
    def cost(z: jax.Array) -> jax.Array:
        return model.cost(model.moved(start, z))

    value, gradient = optax.value_and_grad_from_state(cost)(z, state=state)
    change, state = optax.lbfgs().update(gradient, state, z, value=value, grad=gradient, value_fn=cost)
    return z + change, state


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vis")
    parser.add_argument("result")
    parser.add_argument("--iterations", type=int, default=100, help="of L-BFGS")
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    observation, result = jaxcal.read_visibilities(arguments.vis), jaxcal.load(arguments.result)
    model, parameters = jaxcal.as_model(observation, result)
    expected = jaxcal.predict(observation, result.sky, result.screens, 1e-7)
    error = np.abs(np.asarray(model.predict(parameters)) - expected).max() / np.abs(expected).max()
    print(f"{model.unknowns} unknowns; the largest error is {error:.1e} of the largest visibility")

    gradient = jax.jit(lambda model, point: jax.grad(model.cost)(point)).lower(model, parameters).compile()
    of_prediction, of_gradient = seconds(lambda: model.predict(parameters), lambda: gradient(model, parameters))
    memory: Any = gradient.memory_analysis()
    print(
        f"prediction {of_prediction:.3f} s, gradient {of_gradient:.3f} s and {memory.temp_size_in_bytes / 1e6:.1f} MB"
    )

    def report(name: str, point: JointParameters) -> None:
        print(f"{name}: χ² is {model.misfit(point) / model.misfit(parameters):.4f} times the solver's", flush=True)

    start, z = disturbed(parameters, arguments.seed), jnp.zeros(model.unknowns)
    report("disturbed", start)
    state = optax.lbfgs().init(z)
    for iteration in range(1, arguments.iterations + 1):
        z, state = l_bfgs_step(model, start, z, state)
        if iteration % 5 == 0:
            report(f"{iteration} iterations of L-BFGS", model.moved(start, z))

    @jax.jit
    def refine(model: JointModel, start: JointParameters) -> JointParameters:
        return jax.lax.scan(lambda point, _: (model.step(point),) * 2, start, length=arguments.steps)[1]

    points = refine(model, start)
    for step in range(arguments.steps):
        report(f"{step + 1} scanned steps", jax.tree.map(lambda leaf, step=step: leaf[step], points))


if __name__ == "__main__":
    main()
