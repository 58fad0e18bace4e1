"""The priors of a `JointModel`, which are those of the solver's last cycle."""

from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcal.joint.parameters import JointParameters
from jaxcal.joint.predictor import Structure
from jaxcal.priors import Sara
from jaxcal.runtime.arithmetic import einsum
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.deconvolution import reweighted
from jaxcal.solver.steps.sources import SkyPrior

Scalar = Float[Array, ""]
Terms = Float[Array, "stokes term y x"]
_ROUNDING = 0.05  # δ, in units of the cost
_FAINTEST = 1e-3  # of the noise: an empty pixel counts as this bright, so that its other terms have some rms


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ImagePrior:
    """Reweighted SARA on the first term of Stokes I, Σ |weights · Ψᵀ·image|, and a Gaussian on each other term.

    |c| is taken as √(c² + δ²) − δ, which differs from it by less than δ, so that the cost has second derivatives.

    Attributes:
        beam: Both priors are of the image times this: a mosaic's combined beam, or 1.
    """

    weights: Float[Array, "basis y x"]
    precision: Terms
    beam: Float[Array, "#y #x"]

    def penalty(self, image: Terms) -> Scalar:
        return (jnp.hypot(self._weighted(image), _ROUNDING) - _ROUNDING).sum() + self._squares(image) / 2

    def quadratic(self, image: Terms, step: Terms) -> Scalar:
        """The second-order term of the parabolas that touch `penalty` at `image`, and nowhere lie under it."""
        of_sara = self._weighted(step) ** 2 / jnp.hypot(self._weighted(image), _ROUNDING)
        return (of_sara.sum() + self._squares(step)) / 2

    def _weighted(self, image: Terms) -> Float[Array, "basis y x"]:
        return self.weights * Sara().analyse(self.beam * image[0, 0])

    def _squares(self, image: Terms) -> Scalar:
        return (self.precision * (self.beam[None, None] * image) ** 2).sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JointPrior:
    """The priors of the components and of the image. Those of the gains are in the `Structure`.

    Attributes:
        beam: As that of the `ImagePrior`, towards each component.
    """

    image: ImagePrior | None
    beam: Float[Array, " #component"]
    components: SkyPrior = field(metadata={"static": True})

    def penalty(self, structure: Structure, parameters: JointParameters) -> Scalar:
        """Their negative logarithm, up to a constant."""
        total = self.smooth_penalty(structure, parameters)
        return total if self.image is None or parameters.image is None else total + self.image.penalty(parameters.image)

    def smooth_penalty(self, structure: Structure, parameters: JointParameters) -> Scalar:
        """Without the image's."""
        apparent = parameters._replace(flux=self.beam * parameters.flux)
        total = self.components.penalty_of(structure.components.table(apparent), jnp)
        for free in filter(len, structure.free):
            total = total + free.prior.penalty(free.join(parameters.gains) - free.centre[None, None], einsum)
        return total


def image_prior(
    image: Float[np.ndarray, "stokes term y x"],
    beam: Float[np.ndarray, "#y #x"],
    residual: Float[np.ndarray, "y x"],
    density: Float[np.ndarray, "v u"],
    sensitivity: float,
) -> ImagePrior:
    """As the solver's next cycle would set it, with NumPy arrays.

    Args:
        residual: Minus the misfit's gradient in the first term of Stokes I, times `beam`.
        density: The misfit's curvature in that term, in each cell of its real FFT.
        sensitivity: Its curvature in one pixel.
    """
    noise = sensitivity**-0.5
    image = beam * image
    weights = _sara_weights(image[0, 0] / noise, residual * noise, density / sensitivity)
    precision = np.empty(image.shape)
    precision[:] = (SETTINGS.image_term_rms * np.maximum(image[0, 0], _FAINTEST * noise)) ** -2
    precision[0, 0] = 0
    return ImagePrior(*cast(Any, (np.asarray(weights) / noise, precision, beam)))


@jax.jit
def _sara_weights(image: Array, residual: Array, density: Array) -> Any:
    return reweighted(image, residual, density, (...,), jnp.asarray(SETTINGS.image_threshold)).weights
