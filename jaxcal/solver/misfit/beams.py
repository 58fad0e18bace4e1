"""The primary beam in the kernels. Its tables depend on no source, so they are made once, and their size is planned."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcal.data.chain import MARGIN, GainTerm
from jaxcal.data.mosaic import BeamMaps
from jaxcal.model.equation import Fields
from jaxcal.runtime.arithmetic import einsum
from jaxcal.solver.data.arrays import Anchors, Host
from jaxcal.solver.data.dataset import Dataset


class When(NamedTuple):
    """Some times and channels: their indices in the whole observation, and 1 / λ."""

    time: Int[Array, " time"]
    interval: Int[Array, " time"]
    channel: Int[Array, "time channel"]
    waves: Float[Array, "time channel"]


class Departures(NamedTuple):
    """One field's beam: the `beam_terms`, which are tables over the image.

    Attributes:
        kind: Each antenna's row of `coefficients`.
    """

    coefficients: Float[Host, "interval side side kind profile"]
    profiles: Float[Host, "channel feed profile"]
    kind: Int[Host, " antenna"]

    @staticmethod
    def of(terms: tuple[GainTerm, ...], data: Dataset) -> "Departures | None":
        hands = min(data.equation.feeds, 2)
        signs = {"both": np.ones(hands), "difference": np.array([1, -1]) if hands == 2 else None}
        used = [(term, sign) for term in terms if (sign := signs[term.element]) is not None]
        if not used:
            return None
        coefficients = np.concatenate([term.coefficients for term, _ in used], axis=2, dtype=data.dtype)
        profiles = np.concatenate([np.asarray(term.profiles)[:, None] * sign[:, None] for term, sign in used], axis=2)
        kind = np.zeros(1, int)
        if coefficients.shape[1] > 1:
            coefficients, kind = np.unique(coefficients[:, data.axes.antennas], axis=1, return_inverse=True)
        side = round(coefficients.shape[-1] ** 0.5)
        tables = np.moveaxis(coefficients, -1, 1).reshape(len(coefficients), side, side, *coefficients.shape[1:3])
        return Departures(tables, data.cast(profiles), kind.ravel().astype(np.int32))

    def added(self, fields: Fields, anchors: Anchors, when: When) -> Fields:
        """`fields` with the beam, interpolated as `Shapes.at` does."""
        side = self.coefficients.shape[1]
        within = jnp.clip(anchors.position, -0.5, 0.5)
        fade = jnp.clip(1 - jnp.abs(anchors.position - within).max(axis=0) / MARGIN, 0, 1)
        place = (within + 0.5) * (side - 1)
        below = jnp.minimum(jnp.floor(place), side - 2)
        corners = below.astype(np.int32)[:, None] + np.arange(2, dtype=np.int32)[None, :, None]
        shares = jnp.stack([1 - (place - below), place - below], axis=1)
        interval = jnp.minimum(when.interval, len(self.coefficients) - 1)
        nearest = self.coefficients[interval[:, None, None, None], corners[0][None, :, None], corners[1][None, None]]
        amounts = einsum("tyxkdp,yk,xk->tkdp", nearest, shares[0], shares[1] * fade[None])
        amplitude = einsum("tcgp,tkdp->tcgkd", self.profiles[when.channel], amounts)
        return fields[0] + amplitude[..., self.kind], *fields[1:]


class MosaicTables(NamedTuple):
    """A mosaic's beams: the arrays of its `BeamMaps`, and `Mosaic.dish_axes` about the grid's centre."""

    voltage: Float[Host, "plane side side feed"]
    waves: Float[Host, " plane"]
    step: Float[Host, " kind"]
    axes: Float[Host, "time 2 3"]
    kind: Int[Host, " antenna"]

    @staticmethod
    def of(data: Dataset) -> "MosaicTables":
        assert data.sensitivity is not None
        mosaic = data.sensitivity.mosaic
        axes = mosaic.dish_axes(data.axes.layout, data.grid.centre)
        kind = mosaic.kind[data.axes.antennas] if len(mosaic.maps.step) > 1 else np.zeros(1)
        voltage, waves, step, axes = data.cast((mosaic.maps.voltage, mosaic.maps.waves, mosaic.maps.step, axes))
        return MosaicTables(voltage, waves, step, axes, kind.astype(np.int32))

    def added(self, fields: Fields, anchors: Anchors, when: When) -> Fields:
        """`fields` with each time's beam over the sensitivity. Anchors that have no sensitivity get no beam."""
        if anchors.log_sensitivity is None:
            return fields
        axes = self.axes[when.time]
        offsets = einsum("tox,xk->otk", axes, anchors.lmn.sum(axis=1)) + axes[:, :, 2].T[..., None]
        maps = BeamMaps(self.voltage, self.waves, self.step)
        both = maps.log_gain(offsets[0][:, None], offsets[1][:, None], when.waves[..., None], jnp)
        amplitude, phase = (jnp.moveaxis(part, -1, 2)[..., self.kind] for part in both)
        amplitude -= anchors.log_sensitivity[None, None, None, :, None] / 2
        return fields[0] + amplitude, fields[1] + phase, *fields[2:]
