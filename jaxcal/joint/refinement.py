"""One Gauss-Newton step of a `JointModel`, with the derivatives of the point that such steps converge to."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array

from jaxcal.joint.components import parameters_of
from jaxcal.joint.parameters import JointParameters
from jaxcal.runtime.arithmetic import power, scaled
from jaxcal.runtime.newton import add, conjugate_gradients
from jaxcal.solver.settings import SETTINGS

if TYPE_CHECKING:
    from jaxcal.joint.model import JointModel

Linear = Callable[[JointParameters], JointParameters]
_SHORTENING = 0.3  # of a step that raised the cost
_TRIALS = 6
_FORCING = 1e-3  # of the fall so far, that as many iterations of conjugate gradients again must be expected to bring
_MOST_ITERATIONS = 1000  # of conjugate gradients, for a derivative


@jax.custom_jvp
def step(model: "JointModel", point: JointParameters) -> JointParameters:
    """See `JointModel.step`."""
    before, gradient = jax.value_and_grad(model.cost)(point)
    whiten, transposed = _whitening(model, point, gradient)
    limits: dict[str, Any] = {"iterations": SETTINGS.iterations, "forcing": _FORCING}
    downhill = jax.tree.map(jnp.negative, gradient)
    move = conjugate_gradients(
        _gauss_newton(model, point), lambda vector: whiten(transposed(vector)), downhill, **limits
    )[0]
    # Each residual is rounded as its visibility is, and those errors add at random.
    of_residuals = jnp.sqrt((model.weight * power(model.vis)).sum() * jnp.abs(before) / model.vis.size)
    rounding = 10 * jnp.finfo(before.dtype).eps * (jnp.abs(before) + of_residuals)

    def shorten(search: tuple[Array, Array]) -> tuple[Array, Array]:
        length = _SHORTENING * search[0]
        return length, model.cost(_bounded(point, move, length)) <= before + rounding

    def is_open(search: tuple[Array, Array]) -> Array:
        return ~search[1] & (search[0] > _SHORTENING ** (_TRIALS - 1.5))

    length, found = jax.lax.while_loop(is_open, shorten, (jnp.full_like(before, 1 / _SHORTENING), jnp.bool_(False)))
    return jax.tree.map(partial(jnp.where, found), _bounded(point, move, length), point)


@partial(step.defjvp, symbolic_zeros=True)
def _of_the_minimum(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[JointParameters, JointParameters]:
    """At the minimum the gradient g is 0 whatever the model, so the minimum changes by −H⁻¹ ∂g."""
    model = primals[0]
    point = step(*primals)
    leaves, structure = jax.tree.flatten(model)
    changes = jax.tree.leaves(tangents[0])
    varying = {place: leaves[place] for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)}
    if not varying:
        return point, jax.tree.map(jnp.zeros_like, point)

    def gradient_of(own: dict[int, Array]) -> JointParameters:
        changed = jax.tree.unflatten(structure, [own.get(place, leaf) for place, leaf in enumerate(leaves)])
        return jax.grad(changed.cost)(point)

    gradient, change = jax.jvp(gradient_of, (varying,), ({place: changes[place] for place in varying},))
    whiten, transposed = _whitening(model, point, gradient)

    def hessian(z: Array) -> Array:
        return transposed(jax.jvp(jax.grad(model.cost), (point,), (whiten(z),))[1])

    def solve(multiply: Callable[[Array], Array], right: Array) -> Array:
        """To a small residual, since the fall of the quadratic can pause long before a weak direction is found."""
        return cg(multiply, right, tol=float(jnp.finfo(right.dtype).eps) ** 0.6, maxiter=_MOST_ITERATIONS)[0]

    return point, whiten(-jax.lax.custom_linear_solve(hessian, transposed(change), solve, symmetric=True))


def _gauss_newton(model: "JointModel", point: JointParameters) -> Linear:
    """Products with 2 JᴴWJ, plus the curvature of the priors and the damping."""
    of_priors = jax.grad(partial(model.prior.smooth_penalty, model.predictor.structure))
    damping = parameters_of(model.whitening.damping, jax.tree.map(jnp.zeros_like, point))

    def multiply(vector: JointParameters) -> JointParameters:
        change = jax.jvp(model.correlations, (point,), (vector,))[1]
        product = jax.vjp(model.correlations, point)[1](scaled(change.conj(), 2 * model.weight))[0]
        product = add(product, 1.0, jax.jvp(of_priors, (point,), (vector,))[1])
        if model.prior.image is not None:
            of_image = jax.grad(model.prior.image.quadratic, 1)(point.image, vector.image)
            product = product._replace(image=product.image + of_image)
        return add(product, 1.0, jax.tree.map(jnp.multiply, damping, vector))

    return multiply


def _whitening(
    model: "JointModel", point: JointParameters, gradient: JointParameters
) -> tuple[Callable[[Array], JointParameters], Callable[[JointParameters], Array]]:
    """L and Lᵀ of the whitening, but 0 for a pixel that is at 0 and would go below."""

    def within(vector: JointParameters) -> JointParameters:
        if vector.image is None or point.image is None or gradient.image is None:
            return vector
        free = (point.image[0, 0] > 0) | (gradient.image[0, 0] < 0)
        return vector._replace(image=vector.image.at[0, 0].set(jnp.where(free, vector.image[0, 0], 0)))

    def whiten(z: Array) -> JointParameters:
        return within(model.whitening.step(model.predictor.structure.free, point, z))

    pull_back = jax.vjp(whiten, jnp.zeros(model.unknowns, point.flux.dtype))[1]
    return whiten, lambda vector: pull_back(vector)[0]


def moved(point: JointParameters, move: JointParameters, length: Array | float = 1.0) -> JointParameters:
    """point + length · move to first order. A flux changes in its logarithm, as the gains that can undo it do."""
    change = length * move.flux / jnp.where(point.flux == 0, jnp.inf, point.flux)
    return add(point, length, move)._replace(flux=point.flux * jnp.exp(change))


def _bounded(point: JointParameters, move: JointParameters, length: Array) -> JointParameters:
    """`moved`, with no negative pixel, and no flux changed by more than a factor of e."""
    most = jnp.abs(point.flux) / length
    new = moved(point, move._replace(flux=jnp.clip(move.flux, -most, most)), length)
    return new if new.image is None else new._replace(image=new.image.at[0, 0].max(0))
