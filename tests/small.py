"""Small simulations with shared shapes, so that the tests compile few programs."""

from functools import cache

import jaxcal
from jaxcal import metrics
from jaxcal.simulate import simulate

FIELD = {
    "preset": "field",
    "antennas": 24,
    "times": 6,
    "channels": 2,
    "size": 128,
    "scale": 2.4e-5,
    "faint": 12,
    "noise": 3e-4,
}


@cache
def field(**changes):
    return simulate(**FIELD | changes)


@cache
def solved_field():
    return jaxcal.solve(field().observation, field().known)


def snr(result, simulation):
    return metrics.faint_snr(result.model, simulation.truth.image, simulation.known.image, smooth=1.3)
