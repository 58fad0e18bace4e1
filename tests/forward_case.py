"""A tiny forward model with a random state, for tests of the default solver's mathematics."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import jaxcal
from jaxcal.io.scratch import spill_to_disk
from jaxcal.model.equation import Equation
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.gains.term import MOST_PEELED
from jaxcal.model.skies import components
from jaxcal.runtime.job import Job
from jaxcal.simulate import simulate
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.setup import set_up
from jaxcal.solver.start import first_state
from jaxcal.solver.steps.objective import Objective

pytestmark = pytest.mark.usefixtures("unoptimised")

EQUATIONS = {
    "stokes-i": Equation(1),
    "not-closing": Equation(1, closes=False),
    "two-hands": Equation(2),
    "linear": Equation(4),
    "circular": Equation(4, circular=True),
}
TINY = {"antennas": 5, "times": 4, "channels": 4, "size": 64, "scale": 2e-4, "bright": 3, "faint": 3, "outside": 1}


def simulated(equation):
    polarised = {"polarised": 0.5, "rotation_measure": 20.0} if equation.feeds == 4 else {}
    feeds = "circular" if equation.circular else "linear"
    return simulate(preset="survey", **TINY, **polarised, correlations=equation.feeds, feeds=feeds, interval=3000.0)


class Case:
    """A forward model, and a state with every mode switched on at random; if `flat`, none that has a direction."""

    def __init__(self, equation, flat):
        simulation, rng = simulated(equation), np.random.default_rng(0)
        self.observation, self.grid = simulation.observation, simulation.truth.grid
        if not equation.closes:
            uvw = self.observation.uvw
            self.observation = replace(self.observation, uvw=uvw + rng.normal(0, 5, uvw.shape))
        chosen = {1: {}, 2: {"terms": "feeds"}, 4: {"stokes": "IQUV", "feed_rotation": True}}[equation.feeds]
        self.options = jaxcal.Options(precision="double", accuracy=1e-10, support=3, **chosen)
        self.forward = forward = set_up(
            self.observation, self.grid, simulation.truth, self.options, None, None, Job(spill_to_disk)
        )[0]
        assert forward.data.equation == equation
        self.sources, data = simulation.truth.sources, forward.data
        sky = components.Components.from_sources(
            self.sources, self.grid, data.frequency, self.observation.layout.frequency
        )
        peeled = np.c_[rng.uniform(-0.8, 0.8, (MOST_PEELED, 2)), np.full(MOST_PEELED, 0.2)]
        state = replace(first_state.blank(forward), sky=sky.scaled(1 / data.unit), peeled=peeled)

        def random(series):
            values = rng.normal(0.02, 0.03, series.values.shape)
            return replace(series, values=values).switched_on(np.arange(len(series.level)), 0.1, True)

        self.state = replace(state, by_time=random(state.by_time), by_channel=random(state.by_channel))
        self.state.by_time.values[..., ~forward.modes[BY_TIME].constant] *= not flat

    def residual(self, state):
        """(time, baseline, channel, product), in Jy."""
        data = self.forward.data
        parts = [data.unpack(fitted.residual) for _, fitted in data.rows(self.forward.evaluate(state, None).fitted)]
        return data.unit * np.concatenate(parts).swapaxes(1, 2)

    def objective(self):
        weighting = noise.weighting(self.forward, self.forward.evaluate(self.state, None), self.state.noise, False)
        return Objective.of(self.forward, weighting, self.state.sky)

    def direction(self, part):
        """A random step in one of the three parts of the unknowns. Points stay points."""
        state, rng = self.state, np.random.default_rng(1)
        sky = rng.normal(size=(len(state.sky), self.forward.data.equation.parameters))
        sky[state.sky.variance == 0, components.SIZE] = 0
        step = rng.normal(size=state.by_time.values.shape), rng.normal(size=state.by_channel.values.shape), sky
        return Vector(*(values * (name == part) for name, values in zip(Vector._fields, step, strict=True)))

    def moved(self, step, length):
        state, columns = self.state, slice(step.sky.shape[1])
        return replace(
            state,
            by_time=replace(state.by_time, values=state.by_time.values + length * step.by_time),
            by_channel=replace(state.by_channel, values=state.by_channel.values + length * step.by_channel),
            sky=state.sky.changed(columns, state.sky.values[:, columns] + length * step.sky),
        )


case = cache(lambda name, flat=False: Case(EQUATIONS[name], flat))


def dot(first, second):
    return sum(np.vdot(a, b) for a, b in zip(first, second, strict=True))
