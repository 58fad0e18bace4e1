"""A user's screens as gain terms, which can be stored and evaluated without the user's function."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.data.chain import GainTerm, Position, Shapes
from jaxcal.data.screens import fourier_basis, frequency_basis
from jaxcal.errors import InputError
from jaxcal.models import ScreenModel

PERIOD = 2
# Of the Fourier screens that stand beside the table.
_SUPPORT = 5
_TERMS = 3
_PEELING_WIDTH = 0.02  # σ in fields of view
_NEGLIGIBLE = 1e-6  # the rms of a spectral profile's part in the logarithm
_TOLERANCE = 0.01  # of the table towards the fitted directions, relative to the largest gain

Logarithms = Complex[np.ndarray, "interval antenna channel direction"]


def tabulate(
    screens: ScreenModel,
    parameters: Array,
    frequency: Array,
    sampled: Position,
    actual: Float[np.ndarray, "_ 2"],
    side: int,
) -> tuple[GainTerm, ...]:
    """Terms that follow the screens over the image, and match them towards the fitted directions.

    Those directions lie at `actual`, and the fit took their gains at `sampled`, which differs beyond the image.
    """
    table = Shapes.table(side)
    fitted = _gains(screens, parameters, frequency, sampled)
    try:
        gains = _gains(screens, parameters, frequency, table.nodes[:, :2])
    except (TypeError, ValueError):
        raise InputError("the screens exist only towards the fitted pixels; make them a function of position") from None
    # Interpolation needs a phase that is continuous from node to node, and from channel to channel.
    phase = np.angle(gains).reshape(*gains.shape[:3], side, side)
    phase[..., 0, 0] = np.unwrap(phase[..., 0, 0])
    phase[..., 0] = np.unwrap(phase[..., 0])
    logarithms = np.log(np.maximum(abs(gains), 1e-30)) + 1j * np.unwrap(phase).reshape(gains.shape)
    error = abs(np.exp(logarithms @ table.at(sampled)) - fitted).max() / abs(fitted).max()
    if not error < _TOLERANCE:
        raise InputError(f"a table of {side} × {side} misses the screens by {error:.0%}; give a larger side")
    terms = [_compressed(logarithms, table)]
    if len(beyond := actual[abs(actual).max(axis=1) > 0.5]):
        peeled = Shapes.peeled(np.column_stack([beyond, np.full(len(beyond), _PEELING_WIDTH)]))
        missing = logarithms @ (table.at(np.clip(beyond, -0.5, 0.5)) - table.at(beyond))
        terms.append(_compressed(missing @ np.linalg.pinv(peeled.at(beyond), rcond=1e-6), peeled))
    return tuple(terms)


def nearest_fourier(
    table: GainTerm, frequency: Float[np.ndarray, " channel"]
) -> Complex[np.ndarray, "interval antenna term mode"]:
    """Least squares on the table's nodes, for programs that read `Screens.coefficients`."""
    assert table.profiles is not None
    spectra = frequency_basis(min(_TERMS, len(frequency)), (frequency[0], frequency[-1]), frequency)
    waves = fourier_basis(_SUPPORT, PERIOD, table.shapes.nodes[:, :2])
    return np.linalg.pinv(spectra) @ np.exp(table.profiles @ table.coefficients) @ np.linalg.pinv(waves)


def _gains(screens: ScreenModel, parameters: Array, frequency: Array, position: Position) -> Logarithms:
    def one(own: Array) -> Array:
        gains = screens.function(own, jnp.asarray(position, own.dtype), frequency)
        return jnp.broadcast_to(gains, (len(frequency), len(position)))

    return np.asarray(jax.jit(jax.vmap(jax.vmap(one)))(parameters), complex)


def _compressed(logarithms: Logarithms, shapes: Shapes) -> GainTerm:
    """With as few spectral profiles as the values need: often one."""
    by_channel = np.moveaxis(logarithms, 2, 0).reshape(logarithms.shape[2], -1)
    power, profiles = np.linalg.eigh(by_channel @ by_channel.conj().T / by_channel.size)
    profiles = profiles[:, power >= min(_NEGLIGIBLE**2, power[-1])]
    return GainTerm("screen", "both", profiles.conj().T @ logarithms, profiles, shapes)
