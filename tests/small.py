"""Small simulations with shared shapes, so that the tests compile few programs.

The default solver compiles anew for each number of antennas and feeds, and for fewer than three channels.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

import jaxcal
from jaxcal import metrics
from jaxcal.data.correlations import Correlations, stokes_i
from jaxcal.io.scratch import spill_to_disk
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.runtime.job import Job
from jaxcal.simulate import simulate
from jaxcal.solver.setup import set_up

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
SURVEY = {
    "preset": "survey",
    "antennas": 24,
    "times": 8,
    "interval": 600.0,
    "channels": 4,
    "size": 192,
    "scale": 2.4e-5,
    "bright": 5,
    "faint": 15,
    "outside": 0,
    "noise": 2e-3,
}
solve_pixels = partial(jaxcal.solve, method="pixel")


@cache
def field(**changes):
    return simulate(**FIELD | changes)


@cache
def solved_field():
    return jaxcal.solve(field().observation, field().known)


@cache
def solved_pixels():
    return solve_pixels(field().observation, field().known)


@cache
def survey(**changes):
    return simulate(**SURVEY | changes)


def extended_survey(**changes):
    """The survey with a remnant of 1 Jy, 40 pixels across. Give `remnant=0.0, radio_galaxy=1.0` for lobes instead."""
    return survey(**{"remnant": 1.0} | changes)


def polarised_survey():
    return survey(correlations=4, polarised=0.2, rotation_measure=10.0, leakage=0.02, interval=1800.0)


def set_up_survey(observation=None, terms=None, **changes):
    """The forward model of the survey, or of other data on its grid. It compiles nothing."""
    simulation = survey(**changes)
    observation, grid = observation or simulation.observation, simulation.truth.grid
    return set_up(observation, grid, simulation.known, jaxcal.Options(terms=terms), None, None, Job(spill_to_disk))[0]


def solve_survey(observation=None, known=None, **options):
    """The usual survey's data and model, unless others are given."""
    grid = {"size": SURVEY["size"], "scale": SURVEY["scale"]}
    return jaxcal.solve(observation or survey().observation, known or survey().known, **grid | options)


@cache
def solved_survey(**changes):
    return solve_survey(survey(**changes).observation, survey(**changes).known)


def with_correlations(observation, vis):
    """With these visibilities of each product in place of its own."""
    weight = observation.by_product()[1]
    vis = vis * (weight > 0)
    return replace(observation, vis=stokes_i(vis, weight)[0], correlations=Correlations(vis, weight))


def survey_with(sources):
    """The survey's observation with more sources, which are seen through the gains that were solved without them."""
    observation = survey().observation
    added = predict_coherencies(observation, replace(survey().known, sources=sources), solved_survey().screens, 1e-6)
    return with_correlations(observation, observation.by_product()[0] + np.diagonal(added, 0, -2, -1))


def score(result, simulation=None):
    simulation = simulation or survey()
    return metrics.score(result.model, simulation.apparent, simulation.known, frequency=result.sky.frequency)


def nearest(sources, others):
    """For each of `sources`, the index of the nearest of `others`, and its offset to the east and north in radians."""
    east = (others.ra - sources.ra[:, None]) * np.cos(sources.dec[:, None])
    offset = np.stack([east, others.dec - sources.dec[:, None]], axis=-1)
    index = np.linalg.norm(offset, axis=-1).argmin(axis=1)
    return index, offset[np.arange(len(index)), index]


def snr(result, simulation):
    return metrics.faint_snr(result.model, simulation.truth.image, simulation.known.image, smooth=1.3)
