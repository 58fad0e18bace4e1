"""How the gains towards a source change as it moves, which is a part of the gradient in its position."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.grid import Grid
from jaxcal.model.gains.modes import Modes
from jaxcal.model.skies.components import POSITION
from jaxcal.solver.data.arrays import Anchors
from jaxcal.solver.state import State

_STEP = 1e-6  # pixels: far below the scale of any screen or beam, and far above the rounding of double precision


def slopes_of(state: State, modes: Modes, grid: Grid, sensitivity: Sensitivity | None) -> Anchors:
    """The derivatives of the sources' `Anchors` for a pixel east and one north, as (component, 2, ...)."""
    count = len(state.sky)
    steps = _STEP * np.eye(3, 2, -1)
    sky = state.sky[np.tile(np.arange(count), 3)]  # where they are, to the east, and to the north
    sky = sky.changed(POSITION, sky.values[:, POSITION] + np.repeat(steps, count, axis=0))
    lmn = sky.lmn(grid)
    position = sky.field_position(grid)
    shapes = modes.shapes(state.peeled_shapes, position)[modes.shape_index.first]
    log_sensitivity = np.log(sensitivity.at(*lmn[:2])) if sensitivity else None

    def differences(values: np.ndarray) -> np.ndarray:
        here, east, north = np.split(values, 3)
        return np.stack([east - here, north - here], axis=1) / _STEP

    return jax.tree.map(differences, Anchors(lmn.T[:, :, None], shapes.T, position, log_sensitivity))


def moved(anchors: Anchors, offset: Float[Array, "2 source"]) -> Anchors:
    """One chunk's anchors, to first order in the sources' offsets east and north."""
    assert anchors.slopes is not None

    def shifted(value: Array, slope: Array) -> Array:
        return value + (slope * jnp.expand_dims(offset, range(1, slope.ndim - 1))).sum(axis=0)

    here = Anchors(anchors.lmn.sum(axis=1, keepdims=True), anchors.shapes, anchors.position, anchors.log_sensitivity)
    return jax.tree.map(shifted, here, anchors.slopes)._replace(variations=anchors.variations)


def change_with_position(
    function: Callable[[Array], Float[Array, "... source antenna"]], position: Float[Array, "source 2"]
) -> Float[Array, "... source antenna"]:
    """Zeros that have the derivative of a user's `function` in `position`, or none where that is not finite.

    A function of the distance from the centre has no derivative there, and one NaN would spoil every step.
    """
    fixed = jax.lax.stop_gradient(position)
    units = (jnp.zeros_like(fixed).at[:, axis].set(1) for axis in range(2))
    slopes = jnp.stack([jax.jvp(function, (fixed,), (unit,))[1] for unit in units])
    return _first_order(jax.lax.stop_gradient(jnp.where(jnp.isfinite(slopes), slopes, 0)), position)


@jax.custom_jvp
def _first_order(slopes: Float[Array, "2 ... source antenna"], position: Float[Array, "source 2"]) -> Array:
    return jnp.zeros_like(slopes[0])


@_first_order.defjvp
def _vary(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    slopes = primals[0]
    change = tangents[1].T[..., None]
    return jnp.zeros_like(slopes[0]), (slopes * jnp.expand_dims(change, range(1, slopes.ndim - 2))).sum(axis=0)
