"""Faint components beside a bright source, whose flux the gains towards that source are taking over.

Let ρ be the correlation of the two sources' visibilities, which is the PSF at their separation. Gains for each antenna
can then mimic all but the share (1 − ρ)² of the companion's power. The sky and the gains are stepped in turn, so a
cycle brings its flux only that share of the way. It would end at

    flux + residual / (1 − ρ)²

where the residual is read from the image, after the gains' step. With few antennas, the gains mimic a little more, so
this errs towards keeping it.
"""

import numpy as np
from jaxtyping import Bool
from scipy import ndimage
from scipy.spatial import KDTree

from jaxcal.imaging.restoring import Image
from jaxcal.model.skies.components import POSITION, Components
from jaxcal.solver.data.sketch import Sketch
from jaxcal.solver.settings import SETTINGS


def are_fading(sketch: Sketch, sky: Components, residual: Image, error: float) -> Bool[np.ndarray, " component"]:
    """Whether each is a companion that would end below the flux that is kept. `error` is that of a point's flux.

    One that is dropped wrongly, because the gains are less free than that, is found again.
    """
    fading, amplitude = np.zeros(len(sky), bool), np.sqrt(sketch.power(sky))
    position, is_inside = sky.values[:, POSITION], sky.inside(sketch.grid)
    brightest = np.argsort(-amplitude, kind="stable")[: SETTINGS.watched_objects]
    near = KDTree(position).query_ball_point(position[brightest], SETTINGS.lobe_surroundings * sketch.main_lobe)
    for source, others in zip(brightest, near, strict=True):
        own = np.array(others, int)
        own = own[is_inside[own] & (amplitude[own] < SETTINGS.faint_companion * amplitude[source])]
        if not len(own):
            continue
        visibilities = sketch.visibilities(sky[np.r_[source, own]])
        visibilities /= np.linalg.norm(visibilities, axis=1, keepdims=True)
        correlation = (visibilities[1:] @ visibilities[0].conj()).real.clip(0)
        unmimicked = np.maximum((1 - correlation) ** 2, SETTINGS.least_unmimicked)
        left = ndimage.map_coordinates(residual, sky[own].pixels(sketch.grid).T, order=1)
        fading[own] |= amplitude[own] + left / unmimicked < SETTINGS.keeping * error
    return fading
