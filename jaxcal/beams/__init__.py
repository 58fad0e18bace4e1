"""Primary beams: their patterns, their mean over an observation, and the gain terms that depart from that mean."""

from jaxcal.beams.choice import choose_beam, usual_beam
from jaxcal.beams.patterns import PrimaryBeam
from jaxcal.beams.tracking import beam_terms, mean_power, power_image

__all__ = ["PrimaryBeam", "beam_terms", "choose_beam", "mean_power", "power_image", "usual_beam"]
