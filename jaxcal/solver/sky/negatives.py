"""Negative sources, such as an earlier subtraction leaves. Unless they are fitted, the gains take up half of each.

They are components whose origin is `NEGATIVE`. The result leaves them in the residual.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from jaxcal.imaging.restoring import Image
from jaxcal.model.skies.components import FWHM, NEGATIVE, POSITION, Components
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.detection import Finder
from jaxcal.solver.state import State


def found(finder: Finder, residual: Image, state: State, sensitivity: float, chi2: float) -> Components:
    """The deepest point, if it stands out of the whole residual image and lies on empty sky.

    A trough beside a source, or within the image's window, is an error of that emission's model.
    """
    sky = state.sky
    sketch = finder.imager.data.sketch
    if not len(sky) or -residual.min() < SETTINGS.asymmetry.unsettled * residual.max():
        return sky[:0]
    deepest = finder.find(-residual, sensitivity, chi2, sky, np.zeros(len(sky)), SETTINGS.asymmetry.unsettled).sure[:1]
    distance, near = KDTree(sky.values[:, POSITION]).query(deepest.values[:, POSITION])
    alone = distance > SETTINGS.beside * FWHM * np.sqrt(sky.variance[near] + sketch.resolution**2)
    if state.diffuse is not None:
        alone &= ~deepest.inside(state.diffuse.grid)
    deepest = deepest[alone & (deepest.variance <= sketch.resolution**2)]
    return replace(deepest, origin=np.full(len(deepest), NEGATIVE))
