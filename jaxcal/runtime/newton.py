"""Conjugate gradients for a Gauss-Newton step, on any pytree of NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

Linear = Callable[[Any], Any]
_OVERSTATED = 4.0  # the factor by which a fair preconditioner may overstate the fall that is left


class _Search(NamedTuple):
    """The iteration's state. `fall` is that of the quadratic so far, and `last` that of the last iteration."""

    count: Any
    step: Any
    residual: Any
    direction: Any
    energy: Any
    fall: Any
    last: Any


def host_loop(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    """`jax.lax.while_loop` in Python, for a body that reads data from disk or runs on several threads."""
    while going(carry):
        carry = body(carry)
    return carry


def conjugate_gradients(
    multiply: Linear,
    precondition: Linear,
    right: Any,
    *,
    iterations: int,
    forcing: float,
    negligible: float = 0.0,
    confirming: bool = True,
    loop: Callable[..., Any] = jax.lax.while_loop,
) -> tuple[Any, Any, Any]:
    """Minimise ½ x·multiply(x) − right·x. Returns x, the fall of that quadratic, and the iterations taken.

    It stops when as many iterations again, at the last one's rate, would add less than `negligible`, plus the share
    `forcing` of the fall so far. But one iteration may gain little where the next gains much, so it goes on while the
    preconditioner expects far more than that. Unless it is `confirming`, it also stops as soon as the preconditioner
    expects less, which saves an iteration but may be too soon where the preconditioner is poor.
    """

    def going(search: _Search) -> Any:
        least = forcing * search.fall + negligible
        is_gaining = (search.count * search.last >= least) | (search.energy / 2 >= _OVERSTATED * least)
        is_gaining &= confirming | (search.energy / 2 >= least)
        return (search.count < iterations) & (search.energy > 0) & ((search.count == 0) | is_gaining)

    def iterate(search: _Search) -> _Search:
        product = multiply(search.direction)
        curvature = dot(search.direction, product)
        convex = (curvature > 0).astype(curvature.dtype)
        length = convex * search.energy / (convex * curvature + (1 - convex))
        residual = add(search.residual, -length, product)
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        last = length * search.energy / 2
        return _Search(
            search.count + 1, add(search.step, length, search.direction), residual,
            add(preconditioned, energy / search.energy, search.direction), energy * convex,
            search.fall + last, last,
        )  # fmt: skip

    direction = precondition(right)
    energy = dot(right, direction)
    zero = jax.tree.map(lambda part: 0 * part, right)
    search = loop(going, iterate, _Search(0 * energy, zero, right, direction, energy, 0 * energy, 0 * energy))
    return search.step, search.fall, search.count


def reorthogonalised(precondition: Linear, most: int) -> Linear:
    """`precondition` for one run of `conjugate_gradients` on the host, with its first residuals kept out of the later.

    They are orthogonal in exact arithmetic. But a few stiff directions come back by rounding, and magnify it.
    """
    earlier: list[tuple[Any, Any, Any]] = []

    def apply(residual: Any) -> Any:
        for old, preconditioned, energy in earlier:
            residual = add(residual, -dot(residual, preconditioned) / energy, old)
        result = precondition(residual)
        if len(earlier) < most and (energy := dot(residual, result)) > 0:
            earlier.append((residual, result, energy))
        return result

    return apply


def dot(a: Any, b: Any) -> Any:
    """The inner product of two pytrees."""
    return sum((first * second).sum() for first, second in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def add(a: Any, factor: Any, b: Any) -> Any:
    """a + factor · b."""
    return jax.tree.map(lambda first, second: first + factor * second, a, b)
