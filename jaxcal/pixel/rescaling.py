"""Move a power law in frequency between sky and screens. No visibility changes, so it needs no line search."""

import math
from dataclasses import replace

import numpy as np

from jaxcal.fourier.planning.modes import FourierModes
from jaxcal.fourier.planning.problem import Problem
from jaxcal.pixel import kernels
from jaxcal.pixel.gauge import Gauge, Moment
from jaxcal.pixel.sky_terms import scale_weights
from jaxcal.pixel.sky_update import tolerance
from jaxcal.pixel.state import PixelState

_SMALLEST_TILT = 0.003  # the screens' polynomials follow a tilt only nearly, so small ones are not worth it


def rescaled(problem: Problem, modes: FourierModes, state: PixelState, gauge: Gauge, moment: Moment) -> PixelState:
    """Make the known fluxes and spectra right on average. What is not known follows from a mean power of 1."""
    known = np.flatnonzero(problem.known_flux > 0)
    weights = scale_weights(problem.known_flux[known])
    tilt = 0.0
    if len(state.sky) > 1 and modes.terms > 1:
        by_known = problem.known.has_spectra and len(known)
        tilt = (
            weights * problem.known_flux[known] @ state.sky[1, known]
            if by_known
            else -gauge.power_index(moment, problem.band)
        )
        tilt = float(np.clip(tilt, -1, 1)) * (abs(tilt) > _SMALLEST_TILT)
    if len(known):
        factor = float(weights @ state.sky[0, known]) if tolerance(problem) else 1.0
    else:
        factor = 1 / gauge.mean_power(moment)
    if (factor == 1 and not tilt) or not factor > 0:
        return state

    def amplitude(place: np.ndarray) -> np.ndarray:
        return np.sqrt(factor * (np.interp(place, [-1, 1], problem.band) / problem.known.frequency) ** tilt)

    z, _ = problem.cluster.sweep(kernels.transform, state.z, shared=problem.cast(modes.multiplication(amplitude)))
    sky = np.r_[state.sky[:1] / factor, state.sky[1:] - tilt * (state.sky[0] != 0)]
    smoothness = state.smoothness.scaled(math.sqrt(factor))
    return replace(state, sky=sky, z=z, smoothness=smoothness, carried=None if tilt else state.carried)
