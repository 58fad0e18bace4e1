"""The factor by which time and bandwidth smearing multiply each source on each baseline; see `data.smearing`.

It is sinc(x_a − x_b) · sinc(y_a − y_b), where x and y belong to single antennas. So the sines are needed only for each
antenna, and a baseline costs a dozen products and one division. That is exact however far the fringe turns.

With the spherical Bessel functions, sinc(x_a − x_b) = Σ (2n + 1) · jₙ(x_a) · jₙ(x_b). Such a series keeps the fast
matrix product of `Points`, but needs twenty terms or more where the fringe turns once or twice. So only its first
term or its first three are used, for the points that are too faint, or too near the centre, for the rest to show.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcal.data.smearing import Averaging
from jaxcal.model.skies.block import Chunk, hold_each
from jaxcal.runtime.arithmetic import rotation

# For the channel and then for the integration: half of the angle through which the phase turns, its cosine and sine.
Swings = tuple[Float[Array, "..."], ...]


def swings(chunk: Chunk) -> Swings:
    """Those of each row, as (source, time, channel, row). There are none if the data were not averaged."""
    if chunk.averaging is None:
        return ()
    averaging = _expanded(chunk.averaging, (1, 4))
    turns = averaging.turns(chunk.uvw[:, None], chunk.lmn[:, :, None, None, None])
    return tuple(part for own in turns for part in (math.pi * own, *rotation(own / 2)))


def between(first: Swings, second: Swings) -> Array:
    """The factor on the baselines between two sets of rows, which broadcast."""
    angles = []
    sines = []
    for start in (0, 3):
        angle, cos, sin = first[start : start + 3]
        other_angle, other_cos, other_sin = second[start : start + 3]
        angles.append(angle - other_angle)
        sines.append(sin * other_cos - cos * other_sin)
    return _sincs(angles, sines)


class BesselTerms(NamedTuple):
    """The first three terms of the series, for one chunk.

    Attributes:
        factors: Each term's, for each row. They are 0 for a source that `needs_all`.
        needs_three, needs_all: The sources for which one term is not enough but three are, and those that need more.
    """

    factors: tuple[Float[Array, "time channel 1 source row"], ...]
    needs_three: Bool[Array, " source"]
    needs_all: Bool[Array, " source"]


def series(chunk: Chunk) -> BesselTerms:
    """As far as the tolerance of the chunk's `averaging` allows."""
    chunk = jax.lax.stop_gradient(chunk)
    assert chunk.averaging is not None
    own = [jnp.moveaxis(part, 0, 2)[:, :, None] for part in swings(chunk)]
    j0_x, j1_x = _bessel(*own[:3])
    j0_y, j1_y = _bessel(*own[3:])
    factors = hold_each((j0_x * j0_y, math.sqrt(3) * j1_x * j0_y, math.sqrt(3) * j0_x * j1_y))
    # The whole series is 1 for a = b. What is left out errs on (a, b) by at most the geometric mean of the two lacks.
    lacks = 1 - factors[0] ** 2, jnp.abs(1 - factors[0] ** 2 - factors[1] ** 2 - factors[2] ** 2)
    left, right = (sum(part[:, :, :1] ** 2 for part in side) for side in (chunk.left, chunk.right))
    flux = jnp.sqrt(left * right / 2)
    of_one, of_three = ((lack * flux).mean(axis=-1).mean(axis=(0, 1, 2)) for lack in lacks)
    needs_all = of_three >= chunk.averaging.tolerance
    needs_three = ~needs_all & (of_one > chunk.averaging.tolerance)
    factors = tuple(jnp.where(needs_all[None, None, None, :, None], 0, part) for part in factors)
    return BesselTerms(factors, needs_three, needs_all)


def on_baselines(own: Swings) -> Float[Array, "... row row"]:
    """The factor on every pair of rows."""
    return between(tuple(part[..., :, None] for part in own), tuple(part[..., None, :] for part in own))


def with_misclosure(chunk: Chunk, lmn: Float[Array, " 3"]) -> Float[Array, "time channel row row"]:
    """One source's factor, where the UVW are not differences of the rows' positions."""
    assert chunk.averaging is not None and chunk.misclosure is not None
    uvw = chunk.uvw[..., None] - chunk.uvw[..., None, :] + chunk.misclosure
    turns = _expanded(chunk.averaging, (3, 4)).turns(uvw, lmn)
    return _sincs([math.pi * own for own in turns], [rotation(own / 2)[1] for own in turns])


def on_rows(chunk: Chunk) -> Float[Array, "source time channel row row"]:
    """Every source's factor at once, on any UVW."""
    if chunk.misclosure is None:
        return on_baselines(swings(chunk))
    return jax.vmap(partial(with_misclosure, chunk), 1)(chunk.lmn)


def _expanded(averaging: Averaging, axes: tuple[int, ...]) -> Averaging:
    spans, centres = (jnp.expand_dims(part, axes) for part in (averaging.spans, averaging.centres))
    return averaging._replace(spans=spans, centres=centres)


def _bessel(angle: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
    """j₀ and j₁. Near 0 the closed forms lose their precision, and Taylor's series take over."""
    square = angle * angle
    is_small = square < float(jnp.finfo(angle.dtype).eps) ** (1 / 3)
    inverse = 1 / jnp.where(is_small, 1, angle)
    j0 = jnp.where(is_small, 1 - square / 6 * (1 - square / 20), sin * inverse)
    return j0, jnp.where(is_small, angle / 3 * (1 - square / 10), (j0 - cos) * inverse)


def _sincs(angles: list[Array], sines: list[Array]) -> Array:
    """Π sin x / x, as Π (x · sin x + ε) / (x² + ε), which needs no branch at 0.

    That errs by up to ε / 6, and magnifies the sine's rounding by up to 1 / 2√ε. ε balances the two.
    """
    small = float(jnp.finfo(angles[0].dtype).eps) ** (2 / 3)
    x, y = angles
    sin_x, sin_y = sines
    return (x * sin_x + small) * (y * sin_y + small) / ((x * x + small) * (y * y + small))
