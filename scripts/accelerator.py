"""A jitted, single-precision refinement to copy. It runs on whatever device JAX finds.

It fits a solve's sky and gains again to several realisations of the noise at once. The scatter of a flux is what the
noise does to it, directly and through the gains. With a GPU or TPU, install the matching JAX, such as
`pip install "jax[cuda12]"`.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("vis", help="the data that were solved")
parser.add_argument("result", help="the output folder of that solve")
parser.add_argument("--realisations", type=int, default=8)
parser.add_argument("--steps", type=int, default=3)
arguments = parser.parse_args()
model, parameters = jaxcal.as_model(jaxcal.read_visibilities(arguments.vis), jaxcal.load(arguments.result))


@jax.jit
def refine(model: Any, parameters: Any, keys: jax.Array) -> jax.Array:
    """The fluxes that each realisation gives. The model is an argument, so that its data are not compiled in."""
    sigma = jnp.where(model.weight > 0, 2 * model.weight, jnp.inf) ** -0.5  # of the real part, and of the imaginary

    def one(key: jax.Array) -> jax.Array:
        noise = sigma[None] * jax.random.normal(key, (2, *sigma.shape), sigma.dtype)
        noisier = model.replace(vis=model.vis + jax.lax.complex(*noise))
        return jax.lax.scan(lambda point, _: (noisier.step(point), None), parameters, length=arguments.steps)[0].flux

    return jax.vmap(one)(keys)


flux = np.asarray(refine(model, parameters, jax.random.split(jax.random.key(0), arguments.realisations)))
print(f"On {jax.devices()[0]}, the brightest components in Jy: as solved, and as refined")
for row in np.argsort(-np.asarray(parameters.flux))[:10]:
    print(f"{model.names[row]}: {parameters.flux[row]:.5g}, {flux[:, row].mean():.5g} ± {flux[:, row].std(ddof=1):.2g}")
