"""Revise which sources there are, from one residual: reshape, merge and prune the old ones, and add the new."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from jaxcal.data.diffuse import Diffuse
from jaxcal.imaging.gridding import ROUGH
from jaxcal.imaging.restoring import Image
from jaxcal.model.skies.components import INDEX, NEGATIVE, Components
from jaxcal.solver.gains import evidence
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Evaluation
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky import deblending, faraday, layers, negatives, promotion
from jaxcal.solver.sky.detection import Finder
from jaxcal.solver.sky.images import corrected
from jaxcal.solver.sky.revision import Reviser, extended_share
from jaxcal.solver.state import State
from jaxcal.solver.steps.objective import Objective

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Revision:
    """A state with its sources revised.

    Attributes:
        missing: The fall of χ² that sky could still bring, as far as the residual image shows. Screens could mimic it.
        suspect: The place of a bright object whose components fit it badly.
    """

    state: State
    missing: float
    suspect: deblending.Position | None = None


def revise(objective: Objective, at: Evaluation, finder: Finder, settled: bool) -> Revision:
    """`settled` tells whether the gains are so good that peaks between negative sidelobes may be believed."""
    forward = objective.forward
    weighting = objective.weighting
    state = at.state
    data = forward.data
    record = state.record
    chi2 = 2.0 * data.samples / state.noise.redundancy
    unexplained = noise.unexplained(forward, state)
    reviser = Reviser(data.sketch, state.sky, weighting.total, unexplained)
    slope = state.slope / state.noise.variance
    old, expected = reviser.reshaped(slope, settled, evidence.unmimicked(forward, state))

    residual = corrected(forward, at, weighting.weights)
    image = finder.imager.image(residual, accuracy=ROUGH)
    power = data.sketch.power(old)
    doubt = SETTINGS.artefacts * unexplained / 4 * np.sqrt(power / max(power.sum(), TINY))
    found = finder.find(image, weighting.total, chi2, old, expected, SETTINGS.asymmetry.when(settled), doubt=doubt)
    large = extended_share(data.sketch, old)
    # Doubtful peaks are the sky's own where they explain too much of the misfit to be artefacts.
    real = found.doubtful > SETTINGS.artefacts * max(unexplained / 4, record.pending * (1 - large))
    new = found.every if real else found.sure

    if state.is_deeper:
        new += finder.find_beyond(residual, image, old)
        if data.equation.feeds == 4 and forward.spectral_terms > 1:
            old = faraday.with_rotation(data, old, residual, forward.calibrators)
        record = replace(record, searched=state.noise.variance)

    compact = layers.is_compact(new, data.sketch.resolution)
    beyond = np.zeros(len(new), bool) if state.diffuse is None else ~new.inside(state.diffuse.grid)
    of_wide = weighting.total * data.sketch.power(new[~compact & beyond]).sum()
    new = new.scaled(np.where(compact, 1, SETTINGS.wide_share))
    new = new.changed(INDEX, objective.prior.mean[INDEX] * bool(forward.spectral_terms))
    error = weighting.total**-0.5
    merged = replace(reviser, sky=old[old.origin != NEGATIVE]).merged()
    sky = replace(reviser, sky=merged).pruned(found.roughness, image if settled else None)
    negative = replace(reviser, sky=old[old.origin == NEGATIVE]).pruned(found.roughness)
    if found.peak**2 > SETTINGS.structure:
        negative += negatives.found(finder, image, state, weighting.total, chi2)
    log.debug("  %d components are new, and %d are merged or dropped", len(new), len(old) - len(sky))
    stuck = not len(new) and unexplained > chi2 / 2
    tolerance = error * np.sqrt(SETTINGS.artefacts * unexplained)
    sky, diffuse = layers.handed_over(forward, sky, state.diffuse, error, stuck, tolerance)
    if diffuse is not None:
        diffuse = layers.grown(forward, diffuse, new)
        if settled:  # until then, artefacts of the gains light the edges
            diffuse = layers.uncut(forward, diffuse, error)
        new = new[layers.stands_out(forward, new, diffuse, error) | ~new.inside(diffuse.grid)]
    if diffuse is not None and settled:
        points, diffuse = _from_image(finder, image, diffuse, sky + new, weighting.total, chi2)
        sky += points
    sky += new
    sky += negative if len(sky) else negative[:0]

    # Over a large object, screens can mimic whatever of its structure is still missing.
    missing = max(found.doubtful, extended_share(data.sketch, sky) * unexplained, of_wide)
    of_shapes = (expected - doubt)[old.variance > 0].max(initial=0)
    record = replace(record, structure=max(found.fall / max(len(found.sure), 1), of_shapes))
    suspect = deblending.roughest(forward, sky, weighting.total, found.roughness) if settled else None
    return Revision(replace(state, sky=sky, diffuse=diffuse, record=record), missing, suspect)


def _from_image(
    finder: Finder, residual: Image, diffuse: Diffuse, others: Components, sensitivity: float, chi2: float
) -> tuple[Components, Diffuse]:
    """The points in the image that are none of the `others`, and the image without them."""
    sketch = finder.imager.data.sketch
    least = 2 * SETTINGS.detection * sensitivity**-0.5
    sharp, diffuse = promotion.sharp_peaks(sketch, diffuse, others, least)
    others += sharp

    def find(image: Image) -> Components:
        return finder.find(image, sensitivity, chi2, others, np.zeros(len(others)), SETTINGS.asymmetry.settled).sure

    blurred, diffuse = promotion.blurred_points(sketch, diffuse, residual, finder.imager.psf, find, least)
    log.debug("  %d sharp and %d blurred points leave the image", len(sharp), len(blurred))
    return sharp + blurred, diffuse
