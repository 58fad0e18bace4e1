"""The one interface to the measurement equation.

    V[t,c,a,b] = Σ_k d1[t,c,a](k) · conj(d2[t,c,b](k)) · x[c,k] · exp(2πi (u l_k + v m_k + w (n_k − 1)))

Visibilities are matrices over all ordered antenna pairs, Hermitian when d1 = d2. The sky is given at a few
frequencies, its planes, from which each channel is interpolated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxcal.runtime.arithmetic import Pair, contract, hermitian

Flux = Float[Array, "plane component"]
Gains = Complex[Array, "time channel antenna mode"]
Visibilities = Complex[Array, "time channel antenna antenna"]
Design = Complex[Array, "time channel antenna antenna mode"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Targets:
    """The sky components that one form predicts. They are the same for every time.

    Attributes:
        count: The number of components.
        basis: Each screen mode in each direction that the form samples.
        lmn: l, m and n − 1 of each component, for the forms that sum directly.
        extent: Gaussian sizes: the envelope of a visibility is exp(−|extent · (u, v)|²).
        pixels: Flat pixel indices, for the lag form. None means the whole image.
    """

    count: int = field(metadata={"static": True})
    basis: Inexact[Array, "mode direction"]
    lmn: Float[Array, "3 part component"] | None = None
    extent: Float[Array, "2 2 component"] | None = None
    pixels: Int[Array, " component"] | None = None

    def sample(self, gains: Complex[Array, "... mode"]) -> Pair:
        """Screens in each direction."""
        return contract("...s,sp->...p", gains, self.basis)


class Form(Protocol):
    """One way to evaluate the equation, holding the geometry of a run of times."""

    def view(self, targets: Targets, flux: Flux) -> Any:
        """All that depends on the sky alone."""

    def correlate(self, targets: Targets, view: Any, left: Gains, right: Gains) -> Visibilities: ...

    def design(self, targets: Targets, view: Any, right: Gains) -> Design: ...

    def kernel(self, targets: Targets, left: Gains, right: Gains | None) -> Any:
        """All that depends on the screens alone."""

    def apply(self, targets: Targets, kernel: Any, flux: Flux) -> Visibilities: ...

    def linearise(self, targets: Targets, flux: Flux, gains: Gains) -> Any:
        """What `half_jacobian` and `design_at` need."""

    def design_at(self, targets: Targets, point: Any) -> Design: ...

    def half_jacobian(self, targets: Targets, point: Any, flux: Flux | None, gains: Gains) -> Visibilities:
        """A matrix that, added to its conjugate transpose, is the derivative of V along (flux, gains)."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Operator:
    """The sum of forms, each with its own run of the sky's components.

    `left` and `right` are the coefficients of d1 and d2 in the targets' basis; a missing `right` is `left`.
    To vary the screens many times, keep `view`; to vary the sky many times, keep `kernel`.
    """

    forms: tuple[Form, ...]
    targets: tuple[Targets, ...]

    def predict(self, flux: Flux, left: Gains, right: Gains | None = None) -> Visibilities:
        """V."""
        return self.apply(self.kernel(left, right), flux)

    def view(self, flux: Flux) -> tuple[Any, ...]:
        """All that depends on the sky alone."""
        return tuple(form.view(targets, part) for form, targets, part in self._with(self._divide(flux)))

    def correlate(self, view: tuple[Any, ...], left: Gains, right: Gains) -> Visibilities:
        """V, from a view of the sky."""
        return _add([form.correlate(targets, part, left, right) for form, targets, part in self._with(view)])

    def design(self, view: tuple[Any, ...], right: Gains) -> Design:
        """The per-antenna matrices H, with V[t,c,a,b] = Σ_s H[t,c,a,b,s] · left[t,c,a,s]."""
        return _add([form.design(targets, part, right) for form, targets, part in self._with(view)])

    def kernel(self, left: Gains, right: Gains | None = None) -> tuple[Any, ...]:
        """All that depends on the screens alone."""
        return tuple(form.kernel(targets, left, right) for form, targets in zip(self.forms, self.targets, strict=True))

    def apply(self, kernel: tuple[Any, ...], flux: Flux) -> Visibilities:
        """V, from the screens' kernel. It is linear in `flux`."""
        parts = zip(self._with(kernel), self._divide(flux), strict=True)
        return _add([form.apply(targets, own, part) for (form, targets, own), part in parts])

    def adjoint(self, kernel: tuple[Any, ...], vis: Visibilities, planes: int = 1) -> Flux:
        """The adjoint of `apply` under the real inner product Re Σ conj(a)·b."""
        flux = jnp.zeros((planes, sum(targets.count for targets in self.targets)), vis.real.dtype)
        return adjoint_of(lambda flux: self.apply(kernel, flux), flux)(vis)[0]

    def linearise(self, flux: Flux, gains: Gains) -> tuple[Any, ...]:
        """What `jacobian` needs at (flux, gains), where d1 = d2."""
        return tuple(form.linearise(targets, part, gains) for form, targets, part in self._with(self._divide(flux)))

    def design_at(self, point: tuple[Any, ...]) -> Design:
        """`design`, at a point from `linearise`."""
        return _add([form.design_at(targets, part) for form, targets, part in self._with(point)])

    def jacobian(self, point: tuple[Any, ...], flux: Flux | None, gains: Gains) -> Visibilities:
        """The derivative of V at `point`, along the direction (flux, gains). A flux of None is 0, and cheaper."""
        fluxes: list[Any] = [None] * len(self.forms) if flux is None else self._divide(flux)
        parts = zip(self._with(point), fluxes, strict=True)
        half = _add([form.half_jacobian(targets, own, part, gains) for (form, targets, own), part in parts])
        return half + hermitian(half)

    def _with(self, parts: Any) -> Iterator[tuple[Form, Targets, Any]]:
        return zip(self.forms, self.targets, parts, strict=True)

    def _divide(self, flux: Flux) -> list[Flux]:
        counts = [targets.count for targets in self.targets]
        return [flux[:, sum(counts[:index]) : sum(counts[: index + 1])] for index in range(len(counts))]


def adjoint_of(linear: Callable[..., Array], *like: Array) -> Callable[[Array], tuple[Array, ...]]:
    """The adjoint of a real-linear map under Re Σ conj(a)·b. JAX gives the transpose, so conjugate it here."""
    transpose = jax.vjp(linear, *like)[1]
    return lambda value: tuple(part.conj() for part in transpose(value.conj()))


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
