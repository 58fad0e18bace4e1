"""The steps for a sky of pixels under Fourier screens.

Rough screens can mimic much of any change of the sky. So the pixels join the gains' step, as bright components do.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, LINEAR, PHASE
from jaxcal.solver.gains.information import Information, along_frequency
from jaxcal.solver.gains.smoothing import Coefficients
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.chunks import Scope
from jaxcal.solver.misfit.forward import Evaluation
from jaxcal.solver.misfit.fourier import FourierForward, PixelEvaluation
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.pixel_prior import PixelPrior
from jaxcal.solver.state import State
from jaxcal.solver.steps.objective import Objective, Outcome
from jaxcal.solver.steps.pixel_system import PixelSystem, WindowedPsf, common_pattern, deconvolved, is_plain_gain

log = logging.getLogger(__name__)
_ROUNDING = 1e-5  # of the curvature's diagonal: a block of fewer baselines than modes is singular but for rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class PixelObjective(Objective):
    """An `Objective` whose sky has the penalties `pixels`, in place of the components' `prior`.

    Attributes:
        first: The state with which the cycle began.
        anchor, amplitude_slope: In a joint step, the state at its start, and `_amplitude_slope` there.
    """

    forward: FourierForward
    pixels: PixelPrior
    psf: WindowedPsf
    first: State
    anchor: State | None = None
    amplitude_slope: Coefficients | float = 0.0

    def value(self, at: Evaluation) -> float:
        state = at.state
        tied = self.forward.data.axes.tied
        values = state.by_time.values[..., state.by_time.active]
        of_gains = state.by_time.penalty(tied[BY_TIME]) + state.by_channel.penalty(tied[BY_CHANNEL])
        if self.anchor is not None:
            of_gains += np.vdot(values, common_pattern(self.forward, self.anchor, values)) / 2
            of_gains += np.sum(self.amplitude_slope * (state.by_time.values - self.anchor.by_time.values))
        return at.misfit + float(of_gains) + self.pixels.penalty(self.forward.pixels.values(state))

    def information(self, at: Evaluation) -> tuple[Information, Information]:
        """An antenna's amplitude, its phase and its screen share one block, since on a compact sky they are alike."""
        forward = self.forward
        modes = self.forward.modes[BY_TIME]
        blocks, pairs = forward.own_curvature(at, self.weighting.weights)
        in_frequency = along_frequency(forward, pairs)
        part = np.where((modes.part <= PHASE) | (modes.part >= LINEAR), LINEAR, modes.part)
        overlap = (modes.profiles * in_frequency.band) @ modes.profiles.T * (part[:, None] == part)
        overlap[np.diag_indices(len(modes))] *= 1 + _ROUNDING
        along_time = replace(
            in_frequency, blocks=blocks, shapes=forward.places.T.reshape(len(modes), -1), overlap=overlap,
            faint=0 * overlap, sensitivity=self.weighting.sensitivity, group=modes.group, part=part,
            tied=forward.data.axes.tied[BY_TIME],
        )  # fmt: skip
        return along_time, in_frequency

    def tempered(self, at: Evaluation) -> Evaluation:
        """The model is linear in every flux, so none can spoil the linearisation."""
        return at

    def joint_step(
        self, at: Evaluation, information: tuple[Information, Information], damping: float,
        gradient: Scope = Scope.ALL, of_sky: float = 0.0,
    ) -> Outcome:  # fmt: skip
        """Move the gains and the sky together."""
        assert isinstance(at, PixelEvaluation)
        absorbed = noise.absorbed(self.forward, at.state)
        sky = self.forward.pixels
        is_whole = sky.is_whole(at.operands.members)
        pixels_move = absorbed > SETTINGS.gains_mimic or not is_whole
        # Flux goes as the gains squared, so a pull on the gains of twice the sky's own leaves the scale where it is.
        most = 0.0 if not sky.has_model else 2 * self.pixels.shrinking(sky.values(at.state)) if is_whole else np.inf
        own = replace(self, anchor=at.state, amplitude_slope=_amplitude_slope(self.forward, at.state, most))
        outcome = own.step(at, information, damping, gradient, pixels_move)
        state = outcome.at.state
        # Until the weights have caught up with the residual, a slow step does not show that the fit is at rest.
        caught_up = (state.noise.variance < SETTINGS.variance_lag * state.record.variance[-1:]).any()
        above_noise = (state.record.variance[-1:] > SETTINGS.setback * state.noise.thermal).any()
        tells_little = absorbed > SETTINGS.gains_absorb and not above_noise
        steady = outcome.at.misfit > SETTINGS.steady * at.misfit and 1 - state.record.last_gain > SETTINGS.steady
        is_slow = tells_little or (caught_up and steady)
        return outcome._replace(at=outcome.at.with_record(sky_change=self._change(state) if is_slow else np.inf))

    def sky_step(
        self, at: Evaluation, damping: float, gradient: Scope = Scope.ALL, fluxes_only: bool = False
    ) -> Outcome:
        """Move the listed sources, and the pixels if they are few, under the gains as they are."""
        assert isinstance(at, PixelEvaluation)
        return self.step(at, (), damping, gradient, not self.forward.pixels.is_whole(at.operands.members))

    def image_step(self, at: Evaluation, gauged: Callable[[State], State], gradient: Scope = Scope.ALL) -> Outcome:
        """Move the pixels, under the gains as they are. A whole image takes a minor cycle under r itself."""
        assert isinstance(at, PixelEvaluation)
        sky = self.forward.pixels
        if not sky.is_whole(at.operands.members):
            return self.sky_step(at, 0.0, gradient)
        values = sky.values(at.state)
        slope = at.gradient.sky + self.pixels.exact.smooth_gradient(values)
        change = deconvolved(self.pixels, values, slope, self.psf, self.weighting.total) - values
        exact = replace(self, pixels=self.pixels.exact)
        expected = abs(np.vdot(slope, change)) / 2
        return exact.search(at, lambda length: self._moved(at.state, values + length * change), expected, 0.0, gradient)

    def step(
        self, at: PixelEvaluation, information: tuple[Information, ...], damping: float, gradient: Scope,
        pixels_move: bool,
    ) -> Outcome:  # fmt: skip
        """One Gauss-Newton step; the arguments are those of `PixelSystem`."""
        tilted = replace(at, gradient=at.gradient._replace(by_time=at.gradient.by_time + self.amplitude_slope))
        system = PixelSystem(
            self.forward, tilted, self.weighting, self.pixels, self.psf, information, damping, pixels_move
        )
        step, expected = system.solve()

        def take(length: float) -> State:
            change = system.widened(step)
            state = at.state
            of_times = _straightened(self.forward, length * change.by_time, system.active[BY_TIME])
            by_time = replace(state.by_time, values=state.by_time.values + of_times)
            by_channel = replace(state.by_channel, values=state.by_channel.values + length * change.by_channel)
            values = self.forward.pixels.values(state)
            values[at.operands.members] += length * step.sky
            return self._moved(replace(state, by_time=by_time, by_channel=by_channel), values)

        return self.search(at, take, expected, damping, gradient)

    def _moved(self, state: State, values: Float[np.ndarray, "every parameter"]) -> State:
        values[:, 0] = np.clip(values[:, 0], self.pixels.lower, self.pixels.upper)
        return self.forward.pixels.with_values(state, values)

    def _change(self, state: State) -> float:
        """That of the unknown pixels since the cycle began, at the array's resolution and relative to their size."""
        sky = self.forward.pixels
        resolution = self.forward.data.sketch.resolution
        unknown = (sky.values(own)[:, 0] * (sky.known_values[:, 0] == 0) for own in (self.first, state))
        old, new = (ndimage.gaussian_filter(own[sky.listed :].reshape(sky.grid.shape), resolution) for own in unknown)
        return float(np.linalg.norm(new - old) / (np.linalg.norm(new) + TINY))


def _amplitude_slope(forward: FourierForward, state: State, most: float) -> Coefficients:
    """What the screens' prior would add to the gradient in the log amplitudes, if it were on the whole gain's modes.

    On the modes relative to the amplitude, it rewards a high amplitude under a screen that is low towards the sky.
    The slopes add up to no more than `most`: any excess would brighten the unknown sky against the known.
    """
    series = state.by_time
    modes = forward.modes[BY_TIME]
    alive = state.noise.alive
    values = (series.values * (modes.part >= LINEAR))[..., series.active]
    slope = (values * series.gradient(values, forward.data.axes.tied[BY_TIME])).sum(axis=-1)
    log.debug("    the screens pull at the amplitudes with %.4g, of at most %.4g", np.vdot(slope, alive), most)
    slope -= max(np.vdot(slope, alive) - most, 0) / max(alive.sum(), 1)
    return (slope * alive)[..., None] * is_plain_gain(modes, 0)


def _straightened(forward: FourierForward, change: Coefficients, active: np.ndarray) -> Coefficients:
    """The change of the coefficients that moves each antenna's whole gain in a straight line, as the step meant it to.

    Towards a few sources, the screen can undo the logarithmic gain. A long step that way would leave the valley.
    """
    modes = forward.modes[BY_TIME]
    is_on = np.isin(np.arange(len(modes)), active)
    amplitude, phase = (is_plain_gain(modes, part) & is_on for part in (0, 1))
    factor = 1 + (change @ amplitude + 1j * (change @ phase))[..., None]
    real, imag = modes.part == LINEAR, modes.part == LINEAR + 1
    screens = (change[..., real] + 1j * change[..., imag]) / factor
    result = change.copy()
    result[..., amplitude] = np.log(np.abs(factor))
    result[..., phase] = np.angle(factor)
    result[..., real] = screens.real
    result[..., imag] = screens.imag
    return result * is_on
