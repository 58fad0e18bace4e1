"""Large, steady phases of a few antennas, such as the ionosphere gives to remote stations.

An image of the data as they came takes these up, by widening or splitting every source alike, and steps of the gains
then hardly move them. But an object's centroid is fixed by the short baselines. So against one point at each centroid,
such an antenna shows its phase, whatever the true shapes of a few of the objects are.
"""

import logging
from dataclasses import replace

import numpy as np

from jaxcal.model.skies.components import SIZE
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky import layers
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.sky.revision import extended_share, objects
from jaxcal.solver.start.alignment import Aligner
from jaxcal.solver.state import State

log = logging.getLogger(__name__)


def corrected(forward: Forward, empty: State, imaged: State) -> State | None:
    """A point for each object of `imaged`, with those phases; None if no antenna has one, or if most do."""
    sketch = forward.data.sketch
    sky = imaged.sky + patches(imaged.diffuse)
    in_image = layers.image_weight(forward, imaged.sky, imaged.diffuse)
    if in_image == 1 or extended_share(sketch, sky) > SETTINGS.dominant_object:  # structure would pass for phases
        return None
    label = objects(sky, SETTINGS.compact * sketch.resolution)
    points = sky.merged(np.unique(label, return_index=True)[1][label]).changed(SIZE, 0)
    state = replace(empty, sky=points[points.flux > 0])
    amplitudes, offsets = Aligner(forward, forward.evaluate(state, None), False).steady_gains()
    is_off = np.cos(offsets[:, 0]).mean(axis=0) < np.cos(SETTINGS.screen_step)
    log.debug("  %d antennas have large, steady phases", is_off.sum())
    if not 0 < is_off.mean() < 0.5:
        return None
    # A phase leaves an antenna's amplitude whole. Those that see little of the points' flux resolve the objects.
    resolves = np.median(amplitudes[is_off]) < SETTINGS.weak_amplitude * np.median(amplitudes)
    return None if resolves else replace(state, offsets=offsets * is_off)
