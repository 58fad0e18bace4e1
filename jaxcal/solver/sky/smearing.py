"""Whether the data are smeared, and by how much, from the apparent sizes of the bright sources.

A header may state widths that the data lack, as a simulator's does. So both are multiplied by factors, which are 0
until the data show otherwise. The residual alone cannot show it, because a smeared point is soon fitted as a Gaussian.
But smearing gives every source a least size and shape, which its place in the field fixes, and many sources are
points. So each source's size is carried to where the residual draws it, and compared with that of a smeared point.
This takes no pass over the data.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.screens import Screens
from jaxcal.data.smearing import sinc
from jaxcal.imaging.gridding import ROUGH, project
from jaxcal.model.skies.components import EE, EN, FLUX, NN, SIZE, Components, covariance
from jaxcal.solver.data.sketch import Sketch
from jaxcal.solver.gains import evidence
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.layers import is_compact
from jaxcal.solver.sky.revision import crowding
from jaxcal.solver.state import State
from jaxcal.units import SPEED_OF_LIGHT

log = logging.getLogger(__name__)
Factors = Float[np.ndarray, " 2"]  # of the stated channel width, and of the stated integration time
Sizes = Float[np.ndarray, "source 3"]

_FITTED = [FLUX, EE, EN, NN]
_AS_STATED = np.ones(2)
_TRIED = np.r_[0, 2 ** np.linspace(-2, 2, 17)]  # Hanning smoothing gives 2.6
_NEARBY = 1 + np.outer([-1, 1], [0.01, 0.02, 0.04, 0.08]).ravel()  # times the present factor
_CHANCES = {0.0: 1 / 3, 1.0: 1 / 2}  # of a factor, before the data are seen; the others share what is left
_TRUE_VARIANCES = 4.0 ** np.arange(-4, 3)  # of a resolved source, over the beam's
_SCATTER = np.diag([0.5, 0.25, 0.5])  # the covariance of a size's elements, if they may be off by half of its variance
_ITERATIONS = 3  # of Newton's method, for the size that a source is left with


def first_factors(forward: Forward, wanted: bool | None, earlier: Screens | None) -> Factors:
    """As the user said, or else as an earlier solve found."""
    if wanted is not None:
        return _AS_STATED * wanted * _is_stated(forward)
    found = earlier.smearing if earlier else None
    return np.zeros(2) if found is None else np.array([found.bandwidth_factor, found.time_factor])


def with_sketch(forward: Forward, state: State) -> Forward:
    """With the state's smearing in the sketch. A mosaic's stays without: most of its samples do not see a source."""
    data = forward.data
    sketch = data.sketch.smeared(forward.averaging(state.smearing))
    before, after = (own.averaging.spans if own.averaging else () for own in (data.sketch, sketch))
    return (
        forward
        if data.sensitivity or np.array_equal(before, after)
        else replace(forward, data=replace(data, sketch=sketch))
    )


def revised(forward: Forward, judged: State, state: State, sensitivity: float) -> State:
    """`state`, with the smearing that the sizes and the `slope` of `judged` show, and with sources that allow for it.

    `sensitivity` is the misfit's curvature in the flux of a point.
    """
    if not len(judged.record.variance) or not len(judged.sky) or not _is_stated(forward).any():
        return state
    factors = _shown(forward, judged, sensitivity)
    if np.array_equal(factors, state.smearing):
        return state
    sky = _refitted(state.sky, _sketch(forward, state.smearing), _sketch(forward, factors))
    return replace(state, sky=sky, smearing=factors)


def interpolation_error(
    forward: Forward, state: State, probes: Float[np.ndarray, "probe 2"], flux: Float[np.ndarray, " probe"]
) -> Callable[[Diffuse], float]:
    """The relative power of the error that some nodes leave in the image's smearing, judged at `probes`."""
    if state.diffuse is None or not state.smearing.any():
        return lambda _: 0.0
    sketch = _sketch(forward, state.smearing)
    diffuse = state.diffuse
    values = project(diffuse.grid, sketch.uvw, np.array([SPEED_OF_LIGHT]), diffuse.terms[0, 0], ROUGH)
    power = np.square(np.abs(values[:, 0]), dtype=float) + TINY
    exact = sketch.smearing(diffuse.lmn(probes))

    def error(own: Diffuse) -> float:
        missed = own.shapes(probes).T @ sketch.smearing(own.lmn(own.nodes)) - exact
        return float(np.average(missed**2 @ power / power.sum(), weights=flux))

    return error


def _is_stated(forward: Forward) -> np.ndarray:
    """Whether the data give a channel width, and an integration time, or steps that can stand for them."""
    averaging = forward.averaging(_AS_STATED)
    assert averaging is not None
    return averaging.spans.any(axis=1)


def _sketch(forward: Forward, factors: Factors) -> Sketch:
    """Under these factors. In a mosaic, a sample counts as much as its pointing sees of a source."""
    data = forward.data
    sketch = data.sketch.smeared(forward.averaging(factors))
    sensitivity = data.sensitivity
    if sensitivity is None:
        return sketch
    shares = sensitivity.shares.reshape(len(sensitivity.mosaic.pointings), -1).sum(axis=1)

    def beam(sky: Components) -> Float[np.ndarray, "component sample"]:
        l, m, _ = sky.lmn(data.grid)
        parts = np.stack([sensitivity.of_pointing(pointing, l, m) for pointing in range(len(shares))], axis=1)
        squares = parts / parts.sum(axis=1, keepdims=True) / np.maximum(shares, TINY)
        return np.sqrt(squares)[:, data.axes.layout.aims.index[sketch.time]]

    return replace(sketch, beam=beam)


def _shown(forward: Forward, state: State, sensitivity: float) -> Factors:
    """The most probable factors, if the odds for them against the present ones are high enough."""
    sketch = _sketch(forward, state.smearing)
    fit = (
        is_compact(state.sky, sketch.resolution)
        & (crowding(sketch, state.sky) < SETTINGS.smearing_crowding)
        & (state.sky.flux > 0)
    )
    rows = np.flatnonzero(fit)
    rows = rows[np.argsort(-sketch.power(state.sky[rows]), kind="stable")[: SETTINGS.smearing_sources]]
    if not len(rows):
        return state.smearing
    sky = state.sky[rows]
    inverse = _inverse_curvature(sketch, sketch.amplitudes(state.sky[rows]))

    # The gains have taken up a part of what a bright source's size lacks, so its step is that much longer.
    slope = state.slope[rows][:, _FITTED] / state.noise.variance
    slope[:, 0] *= sky.flux
    errors = inverse / (sensitivity * sky.flux**2)[:, None, None]
    step = -np.einsum("kpq,kq->kp", errors, slope)
    left = evidence.unmimicked(forward, state)[rows, None].clip(1e-3)
    growth = step[:, 1:] / np.maximum(1 + step[:, :1], 0.1) / left

    tried = [
        np.unique(np.r_[_TRIED, own, own * _NEARBY] * is_stated)
        for own, is_stated in zip(state.smearing, _is_stated(forward), strict=True)
    ]
    present = _places(tried, state.smearing)
    expected = _growth_of_points(sketch, _sketch(forward, _AS_STATED), sky, inverse, tried)
    # Sizes are compared to first order, so the further they are from those of points, the less exactly.
    apparent = sky.values[:, SIZE] + growth
    of_smearing = expected[:, present[0], present[1]] - expected[:, 0, 0]
    doubt = np.square(SETTINGS.size_error * apparent).sum(axis=1)
    doubt += np.square(SETTINGS.smeared_size_error * of_smearing).sum(axis=1)
    doubt += (SETTINGS.least_size_error * sketch.resolution**2) ** 2
    covariances = errors[:, 1:, 1:] / left[..., None] + doubt[:, None, None] * _SCATTER / _SCATTER.max()

    sizes = growth[:, None, None] - expected
    odds = _log_likelihood(sizes, covariances, sketch.resolution**2)
    for plain in {present, (0, 0), _places(tried, _AS_STATED)}:
        blurred = _log_likelihood_of_blur(sizes[:, plain[0], plain[1]], covariances, sketch.resolution**2)
        odds[plain] = np.logaddexp(odds[plain], np.log(SETTINGS.blurred_chance) + blurred)
    odds += _log_chances(tried[0])[:, None] + _log_chances(tried[1])
    best = np.unravel_index(odds.argmax(), odds.shape)
    factors = np.array([tried[0][best[0]], tried[1][best[1]]])
    gain = odds[best] - odds[present]
    log.debug("  %d sources favour smearing of %.3g and %.3g times the stated, by %.1f", len(rows), *factors, gain)
    needed = SETTINGS.smearing_change if state.smearing.any() else SETTINGS.switching
    return factors if gain > needed**2 / 2 else state.smearing


def _places(tried: list[np.ndarray], factors: Factors) -> tuple[int, int]:
    return int(np.abs(tried[0] - factors[0]).argmin()), int(np.abs(tried[1] - factors[1]).argmin())


def _basis(sketch: Sketch) -> Float[np.ndarray, "4 sample"]:
    """The derivatives of a source's log visibility in its log flux and its size."""
    return np.ascontiguousarray(sketch.factors[_FITTED].real)


def _inverse_curvature(
    sketch: Sketch, amplitudes: Float[np.ndarray, "source sample"]
) -> Float[np.ndarray, "source 4 4"]:
    """In those parameters, for a flux and a sensitivity of 1."""
    basis = _basis(sketch).astype(float)
    pairs = (basis[:, None] * basis).reshape(-1, basis.shape[1])
    curvature = (np.square(amplitudes, dtype=float) @ pairs.T).reshape(-1, 4, 4) / basis.shape[1]
    return np.linalg.inv(curvature + (1e-9 * np.diagonal(curvature, 0, 1, 2) + 1e-200)[..., None] * np.eye(4))


def _growth_of_points(
    sketch: Sketch, stated: Sketch, sky: Components, inverse: Float[np.ndarray, "source 4 4"], tried: list[np.ndarray]
) -> Float[np.ndarray, "source bandwidth time 3"]:
    """The step that each source's size would take, if the source were truly a point under each pair of factors."""
    basis = _basis(sketch)
    points = sketch.smeared(None).amplitudes(sky.changed(SIZE, 0))
    overlaps = sketch.amplitudes(sky) * points / basis.shape[1]
    steps = []
    for own_inverse, overlap, *turns in zip(inverse, overlaps, *stated.turns(sky.lmn(sketch.grid)), strict=True):
        in_channel, in_integration = (
            sinc(factors[:, None].astype(own.dtype) * own) for factors, own in zip(tried, turns, strict=True)
        )
        moments = in_channel @ ((basis * overlap)[:, None] * in_integration).mT
        steps.append(np.einsum("pq,qij->ijp", own_inverse, moments))
    flux, size = np.split(np.array(steps), [1], axis=-1)
    return size / np.maximum(flux, 1e-2)


def _log_likelihood(
    sizes: Float[np.ndarray, "source bandwidth time 3"], covariances: Float[np.ndarray, "source 3 3"], beam: float
) -> Float[np.ndarray, "bandwidth time"]:
    """Of the sources' true sizes as measured. Half of all sources are taken to be points, and the rest of any size."""
    variances = np.r_[0, beam * _TRUE_VARIANCES]
    shares = np.where(variances > 0, 0.5 / len(_TRUE_VARIANCES), 0.5)
    roots = np.linalg.cholesky(covariances[:, None] + variances[:, None, None] ** 2 * _SCATTER)
    offsets = sizes.reshape(len(sizes), 1, -1, 3) - variances[:, None, None] * [1, 0, 1]
    squares = np.square(offsets @ np.linalg.inv(roots).mT).sum(axis=-1)
    heights = np.log(shares) - np.log(np.diagonal(roots, 0, 2, 3)).sum(axis=-1)
    return special.logsumexp(heights[..., None] - squares / 2, axis=1).sum(axis=0).reshape(sizes.shape[1:3])


def _log_likelihood_of_blur(sizes: Sizes, covariances: Float[np.ndarray, "source 3 3"], beam: float) -> float:
    """If scattering or a restless atmosphere widens all sources alike. Any one's size may be that blur, if positive."""
    points = Components.of(*np.zeros((3, len(sizes))))
    blurs = covariance(*points.changed(SIZE, sizes).axes())
    each = _log_likelihood(sizes[:, None, None] - blurs[None, None], covariances, beam)
    return float(special.logsumexp(each, b=1 / len(sizes)))


def _log_chances(factors: Float[np.ndarray, " factor"]) -> Float[np.ndarray, " factor"]:
    other = (1 - sum(_CHANCES.values())) / (len(_TRIED) - len(_CHANCES))
    return np.log([_CHANCES.get(factor, other) for factor in factors.tolist()])


def _refitted(sky: Components, before: Sketch, after: Sketch) -> Components:
    """With the sizes and fluxes that come nearest, under the smearing `after`, to what the sources gave `before`."""
    basis = _basis(after)
    wanted = before.amplitudes(sky)
    resolved = sky.variance > 0
    for _ in range(_ITERATIONS):
        amplitudes = after.amplitudes(sky)
        moments = (amplitudes * wanted) @ basis.T / basis.shape[1]
        step = np.einsum("kpq,kq->kp", _inverse_curvature(after, amplitudes), moments)
        change = step[:, 1:] / np.maximum(step[:, :1], 0.1) * resolved[:, None]
        sky = sky.changed(SIZE, covariance(*sky.changed(SIZE, sky.values[:, SIZE] + change).axes()))
    amplitudes = after.amplitudes(sky).astype(float)
    return sky.scaled(np.maximum((amplitudes * wanted).sum(axis=1) / np.square(amplitudes).sum(axis=1), 0))
