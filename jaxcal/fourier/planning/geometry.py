"""Fringes that follow a measurement's `position` and `frequency`, so that their derivatives are whole."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcal.fourier.operators.components import AntennaProduct
from jaxcal.fourier.operators.facets import DirectSum
from jaxcal.fourier.operators.interface import Form, Operator, Targets


class Sampling(NamedTuple):
    """What an operator of direct sums was built for.

    Attributes:
        field: The image's height and width, in direction cosines.
    """

    position: Float[Array, "direction 2"]
    frequency: Float[Array, " channel"]
    field: Float[Array, " 2"]

    def follow(self, operator: Operator, position: Array, frequency: Array) -> Operator:
        """The operator for these positions and frequencies. Only the changes are rounded, and they are mostly 0."""
        shift = (position - self.position) * self.field[None]
        stretch = (frequency - self.frequency) / self.frequency
        shifts = jnp.split(shift, [operator.targets[0].count] * (len(operator.targets) - 1))
        return Operator(
            tuple(_stretched(form, stretch) for form in operator.forms), tuple(map(_shifted, operator.targets, shifts))
        )


def _shifted(targets: Targets, shift: Float[Array, "component 2"]) -> Targets:
    assert targets.lmn is not None
    l, m, below = targets.lmn.sum(axis=1)
    east = -shift[:, 1]
    north = shift[:, 0]
    n = 1 + below
    growth = east * (2 * l + east) + north * (2 * m + north)
    n = jnp.where(n == 0, 1, n)  # below the horizon
    sinking = growth / (n * (1 + jnp.sqrt(1 - growth / n**2)))
    return replace(targets, lmn=targets.lmn.at[:, -1].add(jnp.stack([east, north, -sinking])))


def _stretched(form: Form, stretch: Float[Array, " channel"]) -> Form:
    assert isinstance(form, AntennaProduct | DirectSum)
    own = (
        stretch[form.samples.slot % len(stretch), None] if isinstance(form, DirectSum) else stretch[None, :, None, None]
    )
    return replace(form, uvw=form.uvw.at[..., -1].add(own * form.uvw.sum(axis=-1)))
