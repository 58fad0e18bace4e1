"""Match the solved sky with the user's model, whose components need not correspond one to one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.model.skies.components import POSITION, Components
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS


class Match(NamedTuple):
    """The flux in a soft aperture about each of the model's brightest components, its `centres`.

    Attributes:
        found: What each solved component adds to each aperture.
        listed: The same, of each of the model's.
    """

    centres: Components
    found: Float[np.ndarray, "centre solved"]
    listed: Float[np.ndarray, "centre known"]

    def seen(self, least: float) -> Bool[np.ndarray, " centre"]:
        """Whether the flux found in each aperture is above this share of the greatest."""
        flux = self.found.sum(axis=1)
        return flux > least * flux.max()


def matched(forward: Forward, sky: Components, known: Components) -> Match:
    """The centres are on the image, if any of the model is."""
    inside = known.inside(forward.data.grid)
    centres = known[inside] if inside.any() else known
    centres = centres[np.argsort(-centres.flux)[: SETTINGS.compared_sources]]
    found, listed = (overlap(centres, each, forward.data.sketch.resolution) * each.flux for each in (sky, known))
    return Match(centres, found, listed)


def overlap(centres: Components, sources: Components, resolution: float) -> Float[np.ndarray, "centre source"]:
    """The share of each source's flux that a soft aperture about each centre takes in."""
    offset = centres.values[:, None, POSITION] - sources.values[:, POSITION]
    aperture = (SETTINGS.comparison_blur * resolution) ** 2 + 4 * centres.variance[:, None]
    width = aperture + sources.variance
    return aperture / width * np.exp(-np.square(offset).sum(axis=-1) / (2 * width))
