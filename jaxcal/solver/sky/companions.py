"""Faint components beside a bright source, whose flux the gains towards that source are taking over.

Let ρ be the correlation of the two sources' visibilities, which is the PSF at their separation. Gains for each antenna
can then mimic all but the share (1 − ρ)² of the companion's power. The sky and the gains are stepped in turn, so a
cycle brings its flux only that share of the way. It would end at

    flux + residual / (1 − ρ)²

where the residual is read from the image, after the gains' step. With few antennas, the gains mimic a little more, so
this errs towards keeping it.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from jaxcal.imaging.restoring import Image
from jaxcal.model.skies.components import POSITION, Components, PerComponent
from jaxcal.solver.data.sketch import Sketch
from jaxcal.solver.settings import SETTINGS, TINY


def coming_losses(sketch: Sketch, sky: Components, residual: Image) -> PerComponent:
    """The flux that each component is still to lose to the gains of a brighter one. It is 0 for all but companions."""
    losses = np.zeros(len(sky))
    amplitude = np.sqrt(sketch.power(sky))
    position = sky.values[:, POSITION]
    is_inside = sky.inside(sketch.grid)
    brightest = np.argsort(-amplitude, kind="stable")[: SETTINGS.watched_objects]
    near = KDTree(position).query_ball_point(position[brightest], SETTINGS.lobe_surroundings * sketch.main_lobe)
    for source, others in zip(brightest, near, strict=True):
        own = np.array(others, int)
        own = own[is_inside[own] & (amplitude[own] < SETTINGS.faint_companion * amplitude[source])]
        if not len(own):
            continue
        overlaps = sketch.flux_curvature(sky[np.r_[source, own]])
        correlation = overlaps[0, 1:].clip(0) / np.sqrt(overlaps[0, 0] * np.diag(overlaps)[1:] + TINY)
        unmimicked = np.maximum((1 - correlation) ** 2, SETTINGS.least_unmimicked)
        left = ndimage.map_coordinates(residual, sky[own].pixels(sketch.grid).T, order=1)
        losses[own] = np.maximum(losses[own], -left / unmimicked * sky.flux[own] / (amplitude[own] + TINY))
    return losses
