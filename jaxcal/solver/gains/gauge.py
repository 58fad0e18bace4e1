"""What the data cannot tell apart, and how it is settled.

An amplitude that all antennas share at all times is the same as a brighter sky. If it is smooth in frequency, it is
the same as another spectrum. Such parts are moved into the sky, which changes no visibility. A phase that all
antennas share cancels, and is removed.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxcal.model.gains.modes import AMPLITUDE, FEED_PHASE, NONE_PEELED, PHASE
from jaxcal.model.skies import components as column
from jaxcal.solver.gains import polarisation
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.sky.patches import brightened
from jaxcal.solver.state import State


def centred(forward: Forward, state: State) -> State:
    """With the mean of the log amplitudes and of the leakages in the sky, and the mean phases gone."""
    state = polarisation.centred(forward, state)
    along_time, along_frequency = forward.modes
    alive = state.noise.alive
    by_time = state.by_time.values.copy()
    by_channel = state.by_channel.values.copy()
    count = len(along_time)
    antennas = alive.any(axis=0) / max(alive.any(axis=0).sum(), 1)
    for values, modes in ((by_time[..., :count], along_time), (by_channel, along_frequency)):
        cancels = (modes.part == PHASE) | ((modes.part == FEED_PHASE) & (forward.data.equation.feeds < 4))
        values[..., cancels] -= (antennas @ values[..., cancels])[:, None]
    mean = np.tensordot(alive / max(alive.sum(), 1), by_time[..., :count], 2)
    state = replace(
        state, by_time=replace(state.by_time, values=by_time), by_channel=replace(state.by_channel, values=by_channel)
    )
    return shifted(forward, state, mean, (antennas @ by_channel) @ (along_frequency.part == AMPLITUDE))


def shifted(
    forward: Forward, state: State, by_mode: Float[np.ndarray, " mode"], by_channel: Float[np.ndarray, " channel"]
) -> State:
    """Move log amplitudes from every antenna's gain into the sky, as far as the sources' spectra can follow them."""
    along_time, along_frequency = forward.modes
    sky = state.sky
    spectra = np.vander(forward.data.log_frequency, 1 + forward.spectral_terms, increasing=True)
    fit = np.linalg.pinv(spectra)
    is_on = state.by_time.level[: len(along_time)] > 0
    by_mode = by_mode * (forward.follows & (along_time.part == AMPLITUDE) & is_on)
    ripple = ((along_frequency.part == AMPLITUDE) & (state.by_channel.level > 0)).astype(float)
    smooth = fit @ by_channel * ripple.any()
    shapes = along_time.shapes(state.peeled_shapes, sky.field_position(forward.data.grid))
    change = 2 * ((shapes.T * by_mode) @ along_time.profiles @ fit.T + smooth)
    if (diffuse := state.diffuse) is not None:
        shapes = along_time.shapes(NONE_PEELED, diffuse.field_position(diffuse.nodes, forward.data.grid))
        diffuse = brightened(
            diffuse, 2 * ((shapes.T * by_mode) @ along_time.profiles @ fit.T + smooth), forward.data.log_frequency
        )
    columns = slice(column.INDEX, column.INDEX + forward.spectral_terms)
    by_mode = np.pad(by_mode, (0, state.by_time.values.shape[-1] - len(by_mode)))
    ripple = (spectra @ smooth)[:, None, None] * ripple / max(ripple.sum(), 1)
    return replace(
        state,
        sky=sky.changed(columns, sky.values[:, columns] + change[:, 1:]).scaled(np.exp(change[:, 0])),
        diffuse=diffuse,
        by_time=replace(state.by_time, values=state.by_time.values - by_mode),
        by_channel=replace(state.by_channel, values=state.by_channel.values - ripple),
    )
