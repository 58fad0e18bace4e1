"""The visibilities and the cost of a screen model and a sky model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxcal.fourier.operators.interface import Visibilities
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.models import ScreenModel, SkyModel
from jaxcal.objective import Scalar, misfit
from jaxcal.runtime.newton import dot


class Parameters(NamedTuple):
    """The unknowns of a sky model and of a screen model."""

    sky: Float[Array, " parameter"]
    screens: Float[Array, "interval antenna screen_parameter"]


class Fit(NamedTuple):
    """The parameters at which a fit ended, and their cost.

    Attributes:
        flux: The sky model's value.
        converged: If not, neither the parameters nor gradients through them can be trusted.
    """

    parameters: Parameters
    flux: Float[Array, "*channel pixel"]
    cost: Scalar
    converged: Bool[Array, ""]


def predict(measurement: Measurement, screens: ScreenModel, sky: SkyModel, parameters: Parameters) -> Visibilities:
    """The model's visibilities."""
    return measurement.predict(
        flux_of(measurement, sky, parameters.sky), gains_of(measurement, screens, parameters.screens)
    )


def cost(measurement: Measurement, screens: ScreenModel, sky: SkyModel, parameters: Parameters) -> Scalar:
    """What `fit` minimises, within the sky's bounds."""
    residual = predict(measurement, screens, sky, parameters) - measurement.vis
    priors = dot(parameters, over_variance(screens, sky, parameters)) / 2 + (sky.slope * parameters.sky).sum()
    return misfit(measurement, residual) / 2 + priors


def screen_of(measurement: Measurement, screens: ScreenModel, parameters: Array) -> Complex[Array, "channel direction"]:
    """The gains of one antenna in one interval."""
    gains = screens.function(parameters, measurement.position, measurement.frequency)
    shape = len(measurement.frequency), len(measurement.position)
    return jnp.broadcast_to(gains, shape).astype(measurement.vis.dtype)


def gains_of(
    measurement: Measurement, screens: ScreenModel, parameters: Array
) -> Complex[Array, "interval channel antenna direction"]:
    """The gains of all."""
    return jax.vmap(jax.vmap(partial(screen_of, measurement, screens)))(parameters).swapaxes(1, 2)


def flux_of(measurement: Measurement, sky: SkyModel, parameters: Array) -> Float[Array, "*channel pixel"]:
    """The pixels' fluxes, before their known spectra."""
    return sky.function(parameters, measurement.known, measurement.frequency)


def over_variance(screens: ScreenModel, sky: SkyModel, vector: Parameters) -> Parameters:
    """Each parameter over the variance of its prior."""
    return Parameters(vector.sky * jnp.asarray(sky.rms) ** -2, vector.screens * jnp.array(screens.rms, ndmin=3) ** -2)
