"""A solved sky and its gains as a pure JAX model of the data."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxcal.data.result import Result
from jaxcal.errors import InputError
from jaxcal.joint import refinement
from jaxcal.joint.gains import describe
from jaxcal.joint.parameters import JointParameters
from jaxcal.joint.predictor import Predictor
from jaxcal.joint.priors import JointPrior, Scalar
from jaxcal.joint.result import Origin, assemble
from jaxcal.joint.whitening import Whitening
from jaxcal.runtime.arithmetic import power, scaled

Products = Complex[Array, "time baseline channel product"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JointModel:
    """The data, and the solver's forward model and objective, with its structure held. `jaxcal.as_model` makes one.

    It is a pytree. Pass it into a jitted function as an argument, so that its data are not compiled into the program.
    All its methods but `result` are pure JAX.

    Attributes:
        vis: In Jy. The products are those that were solved: Stokes I, the two parallel hands, or pp, pq, qp and qq.
        weight: Inverse variances, with the solve's outliers weighted down; 0 for a sample that is left out.
        variation: Multiplies each component's flux at each time and channel. It is 1 unless you replace it.
    """

    vis: Products
    weight: Float[Array, "time baseline channel product"]
    variation: Float[Array, "#time #channel component"]
    predictor: Predictor = field(repr=False)
    prior: JointPrior = field(repr=False)
    whitening: Whitening = field(repr=False)
    origin: Origin = field(repr=False, metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        """Of the components."""
        return self.predictor.structure.components.names

    @property
    def modes(self) -> dict[str, tuple[str, ...]]:
        """For each key of the parameters' `gains`, what each of its modes is."""
        return describe(self.predictor.structure.free)

    @property
    def unknowns(self) -> int:
        """The length of the vector that `moved` takes."""
        return sum(self.whitening.lengths)

    def replace(
        self, *, vis: ArrayLike | None = None, weight: ArrayLike | None = None, variation: ArrayLike | None = None
    ) -> "JointModel":
        """A copy with other data, weights or variation. Each axis of `variation` but the last may have length 1."""
        times, _, channels, _ = self.vis.shape
        changes: dict[str, Any] = {}
        for name, value in {"vis": vis, "weight": weight, "variation": variation}.items():
            if value is not None:
                changes[name] = jnp.asarray(value, getattr(self, name).dtype)
                allowed = [self.vis.shape]
                if name == "variation":
                    allowed = [(t, c, len(self.names)) for t in (times, 1) for c in (channels, 1)]
                if changes[name].shape not in allowed:
                    raise InputError(f"{name} has shape {changes[name].shape}; give it the shape {allowed[0]}")
        return replace(self, **changes)

    def correlations(self, parameters: JointParameters) -> Products:
        """The model of `vis`, for every sample that has a UVW."""
        return _correlations(self.predictor, self._checked(parameters), self.variation)

    def predict(self, parameters: JointParameters) -> Complex[Array, "time baseline channel"]:
        """Stokes I, as `jaxcal.predict` gives it."""
        products = self.correlations(parameters)
        return scaled(products[..., 0] + products[..., -1], 0.5)

    def misfit(self, parameters: JointParameters) -> Scalar:
        """Σ weight · |vis − correlations|², which is the negative log likelihood. It is about 1 for each sample."""
        return _misfit(self.predictor, self._checked(parameters), self.variation, self.vis, self.weight)

    def cost(self, parameters: JointParameters) -> Scalar:
        """The negative log posterior: `misfit`, plus the priors of the gains, the components and the image."""
        return self.misfit(parameters) + self._penalty(parameters)

    def moved(self, parameters: JointParameters, z: Float[Array, " unknown"]) -> JointParameters:
        """The parameters after a step `z`, in coordinates in which `cost` is nearly round, with errors of about 1.

        The errors of the parameters themselves span many decades, and are strongly correlated. So give an optimiser
        or a sampler `z`, from `jnp.zeros(model.unknowns)`. It moves only what the solver could fit, and is linear
        but for the fluxes, which it multiplies.
        """
        if jnp.shape(z) != (self.unknowns,):
            raise InputError(f"z has shape {jnp.shape(z)}; give a vector of length model.unknowns, {self.unknowns}")
        return refinement.moved(parameters, self.whitening.step(self.predictor.structure.free, parameters, z))

    def step(self, parameters: JointParameters) -> JointParameters:
        """One Gauss-Newton step of the sky and the gains together. It raises `cost` by no more than its rounding.

        No flux changes its sign, and no pixel of the image becomes negative.

        Its derivatives are those of the minimum, by the implicit function theorem: 0 in `parameters`, and
        −H⁻¹ ∂(gradient) in the model's arrays. They are first derivatives, and right once the steps have converged.
        """
        return _step(self, self._checked(parameters))

    def result(self, parameters: JointParameters) -> Result:
        """The solved result with this sky and these gains, and new images. This cannot be traced."""
        parameters = self._checked(parameters)
        residual = np.asarray(self.vis - self.correlations(parameters))
        cost = float((np.asarray(self.weight) * np.abs(residual) ** 2).sum() + self._penalty(parameters))
        if not np.isfinite(cost):
            raise InputError("the cost of these parameters is not finite; give those of a fit that did not diverge")
        parameters = jax.tree.map(partial(np.asarray, dtype=float), parameters)
        variation = np.asarray(self.variation, float)
        weight = np.asarray(self.weight, float)
        return assemble(self.origin, self.predictor.structure, parameters, variation, weight, residual, cost)

    def _penalty(self, parameters: JointParameters) -> Scalar:
        return _penalty(self.prior, self.predictor.structure, self._checked(parameters))

    def _checked(self, parameters: JointParameters) -> JointParameters:
        """In the model's precision. Indexing in JAX would pass over a wrong shape in silence."""
        expected, given = (
            {jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}
            for tree in (self.origin.parameters, parameters)
        )
        for name in sorted(expected.keys() | given.keys()):
            if expected.get(name) != given.get(name):
                raise InputError(
                    f"parameters{name} has shape {given.get(name)}, and this model's has {expected.get(name)}; "
                    "start from the parameters that came with the model, and use jax.vmap for a batch"
                )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.weight.dtype), parameters)


@jax.jit
def _correlations(predictor: Predictor, parameters: JointParameters, variation: Array) -> Products:
    return predictor.each_time(parameters, variation, lambda values: values)


@jax.jit
def _misfit(predictor: Predictor, parameters: JointParameters, variation: Array, vis: Array, weight: Array) -> Scalar:
    def of_one_time(values: Array, vis: Array, weight: Array) -> Scalar:
        return (weight * power(vis - values)).sum()

    return predictor.each_time(parameters, variation, of_one_time, vis, weight).sum()


_penalty = jax.jit(JointPrior.penalty, static_argnums=1)
_step = jax.jit(refinement.step)
