"""A jitted, single-precision solve to copy. It runs on whatever device JAX finds.

It runs the paper's algorithm on several noise realisations at once. With a GPU or TPU, install the matching JAX,
such as `pip install "jax[cuda12]"`, and raise the sizes.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal
from jaxcal import paper
from jaxcal.objective import Measurement
from jaxcal.simulate import simulate

simulation = simulate(sky="field", antennas=40, size=64, support=3, spread=0.02, faint=6, flux_error=0.0)
pixels = np.argwhere(simulation.truth.image)  # as a catalogue would give them; leave out to solve for the whole image
measurement = jaxcal.measure(simulation.observation, simulation.known, support=3, pixels=pixels)


@jax.jit
def solve(measurement: Measurement, keys: jax.Array) -> tuple[paper.State, paper.Info]:
    """The data are an argument, so that they are not compiled into the program."""

    def one(key: jax.Array) -> tuple[paper.State, paper.Info]:
        noise = jnp.triu(1e-3 * jax.random.normal(key, measurement.vis.shape, jnp.complex64), 1)
        return paper.run(measurement.replace(vis=measurement.vis + noise + noise.mT.conj()))

    return jax.vmap(one)(keys)


state, info = solve(measurement, jax.random.split(jax.random.key(0), 4))
faint = np.asarray(measurement.known) == 0
print(f"{jax.devices()[0]}: converged {info.converged} after {info.cycles} cycles")
print("true mJy: ", np.round(1e3 * simulation.truth.image[tuple(pixels.T)][faint], 2))
print("found mJy:", np.round(1e3 * np.mean(np.asarray(state.epsilon, float), axis=0)[faint], 2))
