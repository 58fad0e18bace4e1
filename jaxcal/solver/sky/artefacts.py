"""What errors of the gains towards the bright sources could pass for in the sky."""

from dataclasses import dataclass

import numpy as np

from jaxcal.model.skies.components import Components, PerComponent
from jaxcal.solver.data.sketch import Sketch
from jaxcal.solver.settings import SETTINGS


def shared_out(chi2: float, power: PerComponent) -> PerComponent:
    """Of a χ² that errors of the gains cause, the part that false structure beside each source could take up."""
    return SETTINGS.artefacts * chi2 * np.sqrt(power / max(power.sum(), 1e-300))


@dataclass(frozen=True, eq=False)
class Companions:
    """The false companions that the brightest sources could have.

    Attributes:
        bright: Those sources.
        chi2: What errors of the gains towards each of them could pass off as structure.
    """

    sketch: Sketch
    bright: Components
    chi2: PerComponent

    @staticmethod
    def of(sketch: Sketch, sky: Components, excess: float) -> "Companions":
        """`excess` is the part of χ² that is beyond the thermal noise. Without it, no companion is false."""
        power = sketch.power(sky)
        rows = np.argsort(-power, kind="stable")[: SETTINGS.artefact_sources if excess > 0 else 0]
        return Companions(sketch, sky[rows], shared_out(excess, power)[rows])

    def least_fall(self, sky: Components) -> PerComponent:
        """The fall of χ² that each component must bring to be believed.

        What a far fainter one can take up goes as the square of the natural PSF at its offset from the bright source.
        """
        if not len(self.bright) or not len(sky):
            return np.zeros(len(sky))
        psf = (self._unit(sky) @ self._unit(self.bright).conj().T).real
        is_faint = self.sketch.power(sky)[:, None] < SETTINGS.artefact_flux**2 * self.sketch.power(self.bright)
        is_beside = psf > SETTINGS.artefact_psf
        return (is_faint * is_beside * psf**2 * self.chi2).max(axis=1) * (sky.origin < 0)

    def _unit(self, sky: Components) -> np.ndarray:
        """Each component's visibilities, scaled to a norm of 1."""
        values = self.sketch.visibilities(sky)
        return values / (np.linalg.norm(values, axis=1, keepdims=True) + np.float32(1e-30))
