"""Coordinates in which the cost of a `JointModel` is nearly round, so that gradient methods converge.

A step of the parameters is L·z, where L·Lᵀ is roughly the inverse of the cost's Hessian. `curvature.py` makes L.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcal.joint.components import parameters_of
from jaxcal.joint.gains import FreeTerms
from jaxcal.joint.parameters import JointParameters
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.runtime.arithmetic import einsum, scaled

Coefficients = Float[Array, "place antenna mode"]


class Errors(NamedTuple):
    """Of the gains' coefficients, in a basis in which their prior has an rms of 1 and the data keep them apart.

    Attributes:
        shared: Takes the mean over the antennas with data, for the phases that cancel if all those have them; else 0.
    """

    scale: Coefficients
    shared: Float[Array, "1 antenna mode"]

    def times(self, z: Coefficients) -> Coefficients:
        """A phase that all antennas share has only its prior's error."""
        own = self.scale * z
        return own + jnp.sign(self.shared) * (self.shared * (z - own)).sum(axis=1, keepdims=True)


class TimeRoot(NamedTuple):
    """L for the coefficients along time.

    Attributes:
        waves: The eigenvectors of the prior's differences between intervals.
        vectors: For each wave, the combinations of modes that are the basis of `errors`.
    """

    waves: Float[Array, "place place"]
    vectors: Float[Array, "place mode mode"]
    errors: Errors


class ChannelRoot(NamedTuple):
    """L for the coefficients along frequency.

    Attributes:
        vectors: For each mode, the combinations of channels that are the basis of `errors`.
        undoing: The step of the modes along time, in all intervals, that best undoes a step in one channel.
    """

    vectors: Float[Array, "mode place place"]
    errors: Errors
    undoing: Float[Array, "mode place _"]


class ComponentRoot(NamedTuple):
    """L for groups of neighbouring components.

    Attributes:
        places: Of each group's unknowns, in a flat (component, parameter) array. Padding has rows of 0 in `roots`.
        coordinates: Likewise in z.
    """

    roots: Float[Array, "group unknown unknown"]
    places: Int[Array, "group unknown"]
    coordinates: Int[Array, "group unknown"]


class Compensation(NamedTuple):
    """The step of the gains that best undoes a step of the brightest components, which are in the first group.

    Attributes:
        tracks: In `TimeRoot.waves`, each antenna's sensitivity times 1, u and v.
        overlap: Of each mode with each of the first group's unknowns, along each track.
    """

    tracks: Float[Array, "place antenna 3"]
    overlap: Float[Array, "3 mode unknown"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Whitening:
    """L, in parts.

    Attributes:
        image: A filter for each term, over the cells of its real FFT, and then a factor for each pixel.
        damping: The curvature that keeps a Gauss-Newton step of each component within its linear range.
        flux: The solved fluxes.
        lengths: Of the parts of z: the components, the gains along time and along frequency, and the image.
    """

    components: ComponentRoot | None
    by_time: TimeRoot | None
    by_channel: ChannelRoot | None
    compensation: Compensation | None
    image: tuple[Float[Array, "term v u"], Float[Array, "stokes term y x"]] | None
    damping: Float[Array, "component parameter"]
    flux: Float[Array, " component"]
    lengths: tuple[int, ...] = field(metadata={"static": True})

    def step(
        self, free: tuple[FreeTerms, ...], like: JointParameters, z: Float[Array, " coordinate"]
    ) -> JointParameters:
        """L·z, at the parameters `like`."""
        of_components, of_time, of_channel, of_image = jnp.split(z, np.cumsum(self.lengths)[:-1].tolist())
        gains: dict[str, Array] = {}
        rows = jnp.zeros(self.damping.size, z.dtype)
        image = None
        if self.components is not None:
            groups = einsum("gij,gj->gi", self.components.roots, of_components[self.components.coordinates])
            rows = rows.at[self.components.places].add(groups)
        if self.by_channel is not None:
            own = self.by_channel.errors.times(of_channel.reshape(self.by_channel.errors.scale.shape))
            bandpass = einsum("mci,iam->cam", self.by_channel.vectors, own)
            gains |= free[BY_CHANNEL].split(bandpass)
        if self.by_time is not None:
            waves, vectors, errors = self.by_time
            own = errors.times(of_time.reshape(errors.scale.shape))
            if self.compensation is not None:
                pull = einsum("jm,wmi->wji", einsum("jmp,p->jm", self.compensation.overlap, groups[0]), vectors)
                own = own - errors.scale**2 * einsum("waj,wji->wai", self.compensation.tracks, pull)
            coefficients = einsum("tw,wam->tam", waves, einsum("wmi,wai->wam", vectors, own))
            if self.by_channel is not None:
                coefficients = coefficients - einsum("mcn,cam->an", self.by_channel.undoing, bandpass)[None]
            gains |= free[BY_TIME].split(coefficients)
        if self.image is not None and like.image is not None:
            spectrum = jnp.fft.rfft2(of_image.reshape(like.image.shape))
            image = self.image[1] * jnp.fft.irfft2(scaled(spectrum, self.image[0][None]), like.image.shape[2:])
        step = parameters_of(rows.reshape(self.damping.shape), like)
        # The gains undo a relative change of flux, so that must stay as it was at the solved fluxes.
        return step._replace(flux=step.flux * like.flux / self.flux, gains=gains, image=image)
