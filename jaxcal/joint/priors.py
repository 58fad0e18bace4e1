"""The priors of a `JointModel`, which are those of the solver's last cycle."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcal.joint.parameters import JointParameters
from jaxcal.joint.predictor import Structure
from jaxcal.priors import Sara
from jaxcal.solver.steps.sources import SkyPrior

Scalar = Float[Array, ""]
Terms = Float[Array, "stokes term y x"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ImagePrior:
    """Reweighted SARA on each plane of the image: Σ weights · |Ψᵀ · plane|, with the weights held.

    |c| is taken as √(c² + rounding²), so that the cost has second derivatives.
    """

    weights: Float[Array, "stokes term basis y x"]
    rounding: Scalar

    def penalty(self, image: Terms) -> Scalar:
        return (self.weights * (self._sizes(image) - self.rounding)).sum()

    def quadratic(self, image: Terms, step: Terms) -> Scalar:
        """The second-order term of the parabolas that touch `penalty` at `image`, and nowhere lie under it."""
        return (self.weights / self._sizes(image) * analyse(step) ** 2).sum() / 2

    def _sizes(self, image: Terms) -> Float[Array, "stokes term basis y x"]:
        return jnp.sqrt(analyse(image) ** 2 + self.rounding**2)


def analyse(image: Terms) -> Float[Array, "stokes term basis y x"]:
    """Ψᵀ of each plane."""
    return jax.vmap(jax.vmap(Sara().analyse))(image)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JointPrior:
    """The priors of the components and of the image. Those of the gains are in the `Structure`."""

    image: ImagePrior | None
    components: SkyPrior = field(metadata={"static": True})

    def penalty(self, structure: Structure, parameters: JointParameters) -> Scalar:
        """Their negative logarithm, up to a constant."""
        total = self.smooth_penalty(structure, parameters)
        return total if self.image is None or parameters.image is None else total + self.image.penalty(parameters.image)

    def smooth_penalty(self, structure: Structure, parameters: JointParameters) -> Scalar:
        """Without the image's."""
        total = self.components.penalty_of(structure.components.table(parameters), jnp)
        for free in filter(len, structure.free):
            total = total + free.prior.penalty(free.join(parameters.gains) - free.centre[None, None])
        return total


def image_prior(image: Float[np.ndarray, "stokes term y x"], sensitivity: float, beam: float) -> ImagePrior:
    """For data in which a point's flux has the curvature `sensitivity`, and a beam of so many pixels."""
    noise = float(sensitivity) ** -0.5
    floor = noise / beam
    reweighted = jax.vmap(jax.vmap(lambda plane: Sara(1 / noise).reweighted(plane, floor).weights))
    return ImagePrior(jax.jit(reweighted)(jnp.asarray(image)), jnp.asarray(floor / 10))
