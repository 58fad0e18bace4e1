"""The unknowns of a `JointModel`."""

from typing import NamedTuple

from jaxtyping import Array, Float


class JointParameters(NamedTuple):
    """Real arrays that hold the sky and the gains. A part that the result lacks is None.

    The components are in the order of `JointModel.names`. With x = ln(ν / ν₀), where ν₀ is the sky's frequency, a
    component has flux · exp(spectrum[0] · x + spectrum[1] · x²) Jy.

    Attributes:
        position: East and north of where the result has each component, in pixels. Offsets should stay small.
        size: A Gaussian's σ in pixels, as a symmetric matrix: east-east, east-north and north-north. Its square
            is the covariance, so (σ, 0, σ) is round. A point stays a point, whatever its row holds.
        gains: For each term's name, the coefficients that add to the logarithm of the gain. They are
            (interval, antenna, mode), or (channel, antenna, mode); `JointModel.modes` says what each mode is.
        polarisation: Q/I, U/I and V/I at ν₀.
        rotation_measure: In rad/m².
        image: The `terms` of the sky's `diffuse` emission, in Jy/pixel.
    """

    flux: Float[Array, " component"]
    position: Float[Array, "component 2"]
    size: Float[Array, "component 3"]
    spectrum: Float[Array, "component 2"]
    gains: dict[str, Float[Array, "_ antenna _"]]
    polarisation: Float[Array, "component 3"] | None = None
    rotation_measure: Float[Array, " component"] | None = None
    image: Float[Array, "stokes term y x"] | None = None
