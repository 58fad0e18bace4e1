"""How strongly to penalise the sky, which pixels to light, and the step on the whole image."""

import math
from dataclasses import replace

import numpy as np

from jaxcal.fourier.dirty import imager
from jaxcal.fourier.planning.problem import Problem
from jaxcal.imaging.restoring import convolve
from jaxcal.pixel import kernels, minor
from jaxcal.pixel.sky_terms import BRIGHT, PerComponent, SkySubset, SkyTerms, faint
from jaxcal.pixel.stage import Point, Stage
from jaxcal.priors import L1, Sara

TOLERANCE = 0.1
_DETECTION = 5.0  # the threshold on a lone pixel, in units of the image noise
_DIFFUSE = 3.0  # likewise on the whole image
_WAVELET = 1.0  # likewise on a wavelet coefficient
_REWEIGHTING = 10.0  # the size of a wavelet coefficient, in units of its noise, that halves its weight
_GAUGE_STIFFNESS = 300.0  # for each determined coefficient; the prior's pull then biases a corner's flux by under 1%
_PERIODIC_STIFFNESS = 50.0  # g·d leaves the band of a screen of period 1, so the data tell much of its gauge
_GAUSSIAN_AREA = math.pi / math.log(16)


def tolerance(problem: Problem) -> float:
    return TOLERANCE if problem.options.tolerance is None else problem.options.tolerance


def penalties(selection: SkySubset, point: Point, expected: PerComponent, variance: float, absorbed: float) -> SkyTerms:
    """The sky's terms, reweighted so that they vanish on `expected` flux that is far above the noise.

    The screens fit the share `absorbed` of the noise, so the misfit's gradient holds only the rest.
    """
    problem, curvature = selection.problem, float(point.totals.sensitivity)
    prior, listed, noise, eta = problem.prior, problem.listed, curvature**-0.5, problem.options.eta
    gradient_noise = math.sqrt(1 - absorbed) / noise
    stiffness = _PERIODIC_STIFFNESS if problem.options.period == 1 else _GAUGE_STIFFNESS
    stiffness *= max(absorbed * problem.samples, len(problem.planner.antennas))
    terms = SkyTerms(selection, imager(problem, "natural"), curvature, tolerance(problem), stiffness, 0 * expected)
    given = None if eta is None else eta * problem.weight_scale / (2 * variance)
    beam = imager(problem, "briggs").beam
    if isinstance(prior, L1):
        strength = (_DIFFUSE if selection.whole else _DETECTION) * gradient_noise if given is None else given
        if selection.whole:
            brightness = convolve(terms.image(expected), beam, problem.grid).ravel()
        else:
            pixels = problem.positions(selection.components) * problem.grid.shape
            brightness = (expected * ~minor.outshone(pixels, expected, beam.minor / problem.grid.cell))[listed:]
        weights = np.broadcast_to(prior.weights, problem.grid.shape).flat[selection.components[listed:] - listed]
        slope = np.r_[np.zeros(listed), strength * weights / (1 + np.abs(brightness) / noise)]
        return replace(terms, slope=slope * (selection.known == 0), strength=strength)

    # Noise is correlated over a beam, and each of the nine bases takes a third of an amplitude.
    width = math.sqrt(max(_GAUSSIAN_AREA * beam.major * beam.minor, problem.grid.cell**2)) / problem.grid.cell
    rounding = noise / width / 3
    if isinstance(prior, Sara):
        prior = Sara(prior.weights, iterations=1) if problem.options.prior == "sara" else prior
        prior = prior.reweighted(terms.image(expected), _REWEIGHTING * rounding)
    strength = _WAVELET * gradient_noise * width / 3 if given is None else given
    return replace(terms, prior=prior, strength=strength, rounding=rounding)


def likely_flux(
    problem: Problem, flux: PerComponent, point: Point, absorbed: float, bright_only: bool
) -> tuple[PerComponent, float]:
    """`flux` with the pixels that the residual image asks for, and the share of the residual that they explain.

    With `bright_only`, leave out what could be an artefact of screens that are not yet fitted.
    """
    sharp, sensitivity = imager(problem, "briggs"), float(point.totals.sensitivity)
    residual, flux = sharp.image(point.residual), flux.copy()
    spread = 1.4826 * float(np.median(np.abs(residual.ravel()[:: residual.size // 30011 | 1])))
    threshold = _DETECTION * max(spread, math.sqrt((1 - absorbed) / sensitivity))
    image = flux[problem.listed :].reshape(residual.shape)
    unknown = np.asarray(problem.known.image) == 0
    found = minor.propose(residual, sharp.correlation, image, threshold, max(int(np.count_nonzero(image)), 256))
    image.flat[found.pixels] = found.flux
    if bright_only:
        image[(image < BRIGHT * flux.max()) & unknown] = 0
    else:
        near = minor.around_resolved_peaks(image, unknown, _DETECTION * sensitivity**-0.5)
        np.maximum.at(flux, problem.listed + near.pixels, near.flux)
    return flux, found.explained * sensitivity / (2 * problem.samples)


def change(problem: Problem, old: PerComponent, new: PerComponent, whole: bool) -> float:
    """The change of the unknown sky relative to its size. A whole image is compared at the beam's resolution."""
    pixels = np.flatnonzero((old != 0) | (new != 0)) if not whole else slice(problem.listed, None)
    skies = [flux[pixels] * faint(problem.known_flux[pixels], new[pixels]) for flux in (old, new)]
    if whole:
        beam = imager(problem, "briggs").beam
        skies = [convolve(sky.reshape(problem.grid.shape), beam, problem.grid) for sky in skies]
    return float(np.linalg.norm(skies[1] - skies[0]) / np.max([*map(np.linalg.norm, skies), 1e-300]))


def whole_image_step(stage: Stage, point: Point) -> tuple[Point, tuple[float, float]]:
    """From the exact gradient, minimise with the PSF as the Hessian, and search along the result."""
    evaluator, sky = stage.evaluator, stage.sky
    problem, flux = evaluator.problem, point.parameters[0]
    shared = evaluator.model, evaluator.flux(point.parameters)
    _, to_flux = problem.cluster.sweep(
        kernels.sky_gradient, problem.data, evaluator.forms, point.residual, point.z, shared=shared
    )
    gradient = (evaluator.selection.tangents(point.parameters)[0] * to_flux).sum(axis=0)
    gradient += sky.slope + sky.precision * (flux - evaluator.selection.known)
    transfer = problem.cast(sky.curvature * sky.imager.transfer)
    model = minor.Quadratic(
        sky.image(flux), sky.image(gradient), transfer, *map(sky.image, (sky.precision, *sky.bounds))
    )
    step = np.zeros_like(point.parameters)
    step[0, problem.listed :] = (
        np.ravel(minor.minimise(model, sky.prior, problem.cast(sky.strength))) - flux[problem.listed :]
    )
    return stage.descend(point, step, lambda length: point.z)
