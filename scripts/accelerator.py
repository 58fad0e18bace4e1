"""A jitted, single-precision solve to copy. It runs on whatever device JAX finds.

It fits faint fluxes and an ionosphere for several noise realisations at once. With a GPU or TPU, install the
matching JAX, such as `pip install "jax[cuda12]"`, and raise the sizes.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal
from jaxcal import fitting, models
from jaxcal.objective import Measurement
from jaxcal.simulate import simulate

simulation = simulate(preset="field", screens="ionosphere", antennas=24, times=2, channels=1, size=128, faint=6)
pixels = np.argwhere(simulation.truth.image)  # where the sources are, as a catalogue would say
measurement = jaxcal.measure(simulation.observation, simulation.known, pixels=pixels)
screens = models.ionosphere(degree=2, rms=0.3, reference_frequency=1.312e9)


@jax.jit
def solve(measurement: Measurement, keys: jax.Array) -> fitting.Fit:
    """The data are an argument, so that they are not compiled into the program."""

    def one(key: jax.Array) -> fitting.Fit:
        noise = jnp.triu(1e-3 * jax.random.normal(key, measurement.vis.shape, jnp.complex64), 1)
        data = measurement.replace(vis=measurement.vis + noise + noise.mT.conj())
        return fitting.fit(data, screens, models.fluxes(data.known))

    return jax.vmap(one)(keys)


result = solve(measurement, jax.random.split(jax.random.key(0), 4))
faint = np.asarray(measurement.known) == 0
print(f"{jax.devices()[0]}: converged {result.converged}")
print("true mJy: ", np.round(1e3 * simulation.truth.image[tuple(pixels.T)][faint], 1))
print("found mJy:", np.round(1e3 * np.mean(np.asarray(result.flux, float), axis=0)[faint], 1))
