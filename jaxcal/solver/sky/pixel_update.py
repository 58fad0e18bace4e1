"""A sky of pixels: its start, and which pixels a cycle may light."""

import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxcal.data.chain import Shapes
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky
from jaxcal.imaging.gridding import ROUGH
from jaxcal.imaging.restoring import Image
from jaxcal.model.gains.modes import BY_TIME, LINEAR, PHASE
from jaxcal.solver.gains import gauge
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Evaluation
from jaxcal.solver.misfit.fourier import FourierForward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.detection import Finder
from jaxcal.solver.sky.images import Imager, corrected
from jaxcal.solver.sky.pixel_prior import PixelPrior
from jaxcal.solver.sky.update import Revision
from jaxcal.solver.start import first_state
from jaxcal.solver.start.alignment import Aligner
from jaxcal.solver.state import State
from jaxcal.solver.steps.pixel_objective import PixelObjective
from jaxcal.solver.steps.pixel_system import WindowedPsf
from jaxcal.solver.steps.sources import SkyPrior

log = logging.getLogger(__name__)


def start(
    forward: FourierForward, empty: State, finder: Finder, dirty: Image, sensitivity: float, smooth: bool
) -> State:
    """The known sky with gains that fit it. Without one, the brightest peaks of the data's own image."""
    listed, image = forward.pixels.model
    if forward.pixels.has_model:
        known = replace(empty, sky=listed, diffuse=image)
        return Aligner(forward, forward.evaluate(known.scaled(1 / forward.data.unit), None), smooth).align().state
    first = first_state.brightest_peaks(forward, empty, empty.sky, finder, dirty, sensitivity)
    first = forward.pixels.adopted(first)
    state = first_state.from_image(forward, empty, first, smooth)
    if first.has_sky and dirty.max() < SETTINGS.coherent_peak * dirty.std():
        as_they_came = _explained(forward, first)
        if as_they_came < SETTINGS.artefacts * _explained(forward, state):  # the peaks are those of random phases
            first = empty
            state = first_state.from_image(forward, empty, empty, smooth)
    if first.has_sky or not state.has_sky:
        return state
    # Free phases make a point out of any noise.
    return (
        state
        if _explained(forward, state) > SETTINGS.pixel_start_gain * state.noise.alive.sum() / forward.data.samples
        else empty
    )


def _explained(forward: FourierForward, state: State) -> float:
    """The share of the data's power that a state's image accounts for."""
    return 1 - first_state.misfit(forward, state) / first_state.misfit(forward, replace(state, diffuse=None))


def from_screens(forward: FourierForward, empty: State, sky: Sky, screens: Screens, smooth: bool) -> State:
    """The state that is nearest to a sky of pixels under any scalar screens."""
    data = forward.data
    modes = forward.modes[BY_TIME]
    series = empty.by_time
    position = Shapes.table(forward.fourier.support + 2).nodes[:, :2]
    y, x = (position * data.grid.shape + np.array(data.grid.shape) // 2).T
    gains = screens.gains(y, x, data.axes.layout.frequency)[screens.interval_of(data.axes.spans.mean(axis=1))]
    coefficients = gains[:, :, data.axes.antennas] @ np.linalg.pinv(forward.fourier.shapes.at(position))
    logs = np.log(coefficients[..., 0])
    coefficients /= coefficients[..., :1]
    coefficients[..., 0] = logs.real + 1j * np.unwrap(np.unwrap(logs.imag, axis=1), axis=0)
    # The profiles of each shape are orthonormal.
    scalar = forward.places * ((modes.part <= PHASE) | (modes.part >= LINEAR)) / len(data.log_frequency)
    parts = np.stack([coefficients.real, coefficients.imag], axis=-1)
    values = np.einsum("icasp,spm,mc->iam", parts, scalar, modes.profiles, optimize=True)
    variance = (np.bincount(modes.group, np.mean(values**2, axis=(0, 1))) / np.bincount(modes.group))[modes.group]
    on = variance > SETTINGS.floor
    series = replace(series, values=values * on).switched_on(np.flatnonzero(on), variance[on], smooth)
    listed, image = forward.pixels.layers(sky)
    return replace(empty, sky=listed, diffuse=image, by_time=series).scaled(1 / data.unit)


def revise(
    forward: FourierForward, at: Evaluation, weighting: noise.Weighting, finder: Finder
) -> tuple[PixelObjective, Revision]:
    """A cycle's objective. While the pixels are fitted as a list, the peaks of the residual image join that."""
    sky = forward.pixels
    data = forward.data
    state = at.state
    residual = corrected(forward, at, weighting.weights)
    missing = 0.0 if len(state.record.variance) else np.inf
    if not missing and not sky.is_whole(sky.members(state, forward.candidates)):
        state = _pruned(forward, state, SETTINGS.keeping * _sensitivity(state, weighting) ** -0.5)
        # A false pixel costs little, since the next step puts it out; so only new modes of the gains are waited for.
        settled = state.record.pending <= SETTINGS.many_modes * data.samples
        none = state.sky[:0]
        image = finder.imager.image(residual, accuracy=ROUGH)
        asymmetry = SETTINGS.asymmetry.when(settled)
        found = finder.find(image, _sensitivity(state, weighting), 2.0 * data.samples, none, np.zeros(0), asymmetry)
        new = found.every if settled else found.sure
        y, x = np.clip(np.rint(new.pixels(sky.grid)), 0, np.array(sky.grid.shape) - 1).astype(int).T
        new = new[_image(forward, state)[y, x] == 0]
        log.debug("  %d pixels are new", len(new))
        record = replace(state.record, structure=found.fall / max(len(found.sure), 1) * bool(len(new)))
        state = sky.adopted(replace(state, sky=state.sky + new, record=record))
    state = gauge.centred(forward, state) if state.has_sky else state
    return objective_of(forward, state, weighting, Imager(data, residual)), Revision(state, missing)


def objective_of(forward: FourierForward, state: State, weighting: noise.Weighting, imager: Imager) -> PixelObjective:
    """With the sky's penalties reweighted about this state."""
    sky = forward.pixels
    data = forward.data
    brightness = None
    if not sky.is_whole(sky.members(state, forward.candidates)):
        unknown = sky.known_values[sky.listed :, 0].reshape(sky.grid.shape) == 0
        counted = credited(_image(forward, state), unknown, SETTINGS.detection * _sensitivity(state, weighting) ** -0.5)
        brightness = np.r_[np.zeros(sky.listed), counted.ravel()]
        forward = replace(forward, candidates=np.flatnonzero(brightness))
    prior = PixelPrior.of(sky, data, state, brightness, weighting.total, noise.absorbed(forward, state), imager)
    psf = WindowedPsf(imager.weighted("natural", 0.0))
    unused = SkyPrior.of(forward, state.sky, weighting.total)
    return PixelObjective(forward=forward, weighting=weighting, prior=unused, pixels=prior, psf=psf, first=state)


def _sensitivity(state: State, weighting: noise.Weighting) -> float:
    """By the residual's own variance. That of the weights lags, and a source must be found while the priors count."""
    variance = state.record.variance[-1:].min(initial=state.noise.variance)
    return weighting.total * state.noise.variance / float(variance)


def _pruned(forward: FourierForward, state: State, least: float) -> State:
    """Without the unknown pixels that have less than this flux within two pixels of them."""
    sky = forward.pixels
    values = forward.pixels.values(state)
    nearby = ndimage.convolve(_image(forward, state), np.ones((5, 5)), mode="constant").ravel()
    values[sky.listed :, 0] *= (nearby >= least) | (sky.known_values[sky.listed :, 0] > 0)
    return sky.with_values(state, values)


def _image(forward: FourierForward, state: State) -> Image:
    return forward.pixels.values(state)[forward.pixels.listed :, 0].reshape(forward.pixels.grid.shape)


def credited(image: Image, unknown: Bool[np.ndarray, "y x"], threshold: float) -> Float[np.ndarray, "y x"]:
    """The flux that each pixel counts as, when ℓ1 is reweighted.

    That is its own, unless a far brighter one is near. But the 3 × 3 pixels about a new peak count as the peak. Screens
    can mimic most of a source's width or of a small shift, so the residual never asks for those pixels. Only a joint
    step, given all of them at no charge, can tell the true shape and place.
    """
    own = image * (image >= SETTINGS.companion * ndimage.maximum_filter(image, 5))
    is_peak = (own > threshold) & (image == ndimage.maximum_filter(image, 3)) & unknown
    return np.maximum(own, ndimage.maximum_filter(image * is_peak, 3))
