"""Lower every compiled program of a solve for CUDA and TPU. Nothing here runs on either."""

import jax
import numpy as np
import pytest
from lowering import check, shapes
from small import field, polarised_survey, solve_pixels, solve_survey, survey

import jaxcal
from jaxcal import fitting, models, paper
from jaxcal.priors import Sara
from jaxcal.runtime import cluster
from jaxcal.simulate import simulate
from jaxcal.solver.steps import pixel_system


@pytest.fixture
def programs(monkeypatch):
    """The last call of each of a solver's programs, by its name and its kernel."""
    calls, compile_sweep = {}, cluster.compile_sweep

    def recording(program, kernel=None):
        def call(*arguments):
            calls[program.__name__, kernel] = getattr(program, "jitted", program), shapes(arguments)
            return program(*arguments)

        return call

    monkeypatch.setattr(cluster, "compile_sweep", lambda *key: recording(compile_sweep(*key), key[0]))
    monkeypatch.setattr(pixel_system, "minor_cycle", recording(pixel_system.minor_cycle))
    return calls


@pytest.mark.parametrize("stokes", ["I", "IQUV"])
def test_the_fast_solver(programs, stokes):
    simulation = survey() if stokes == "I" else polarised_survey()
    solve_survey(simulation.observation, simulation.known, stokes=stokes, cycles=4)
    assert {"predict", "push", "pull", "curvature", "weigh", "correct"} <= {name for name, _ in programs}
    for program, arguments in programs.values():
        check(program, *arguments)


@pytest.mark.parametrize("prior", ["l1", "sara"])
def test_pixels_under_fourier_screens(programs, prior):
    if prior == "l1":
        solve_pixels(field().observation, field().known, precision="single", cycles=3)
    else:
        simulation = simulate(preset="extended", antennas=8, times=2, size=16, support=3, coverage="exact")
        solve_pixels(simulation.observation, simulation.known, prior=prior, support=1, cycles=2, precision="single")
    assert {"subtract", "linearise", "normal", "own_curvature"} <= {name for name, _ in programs}
    for program, arguments in programs.values():
        check(program, *arguments)


def test_the_papers_whole_solve():
    with jax.enable_x64(False):
        measurement = jaxcal.measure(field().observation, field().known, support=3, period=2)
    check(paper.run, measurement, paper.Settings(prior=Sara(iterations=1)))


def test_a_fit_and_its_gradient():
    with jax.enable_x64(False):
        measurement = jaxcal.measure(field().observation, field().known)

        def flux(own):
            return fitting.fit(own, models.polynomial(1, 0.1, 0.1), models.fluxes(own.known)).flux.sum()

        check(jax.jit(lambda own: jax.grad(lambda known: flux(own.replace(known=known)))(own.known)), measurement)


def test_the_check_finds_a_callback():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        check(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(2, np.float32))
