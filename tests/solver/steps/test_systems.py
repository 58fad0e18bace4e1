"""A step's linear system: thinned, preconditioned, and solved in one program as on an accelerator."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from lowering import check, shapes
from small import SURVEY

import jaxcal
from jaxcal.data.coupling import Coupling
from jaxcal.io.scratch import spill_to_disk
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.skies.components import FLUX, Components
from jaxcal.runtime import hardware
from jaxcal.runtime.cluster import Cluster
from jaxcal.runtime.job import Job
from jaxcal.runtime.newton import conjugate_gradients, dot, host_loop
from jaxcal.simulate import simulate
from jaxcal.solver.gains.information import measure
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Forward, Vector
from jaxcal.solver.setup import set_up
from jaxcal.solver.start import first_state
from jaxcal.solver.steps import objective as steps
from jaxcal.solver.steps import resident
from jaxcal.solver.steps.sources import SourceStep
from jaxcal.solver.steps.system import System

pytestmark = pytest.mark.usefixtures("unoptimised")
SHAPE = {"antennas": 8, "times": 6, "channels": 24, "correlations": 1, "size": 64, "bright": 3, "faint": 4}


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


@cache
def case():
    """The true sky under gains of 1, with the gains, the bandpass and some screens, partly shared, switched on."""
    simulation = simulate(**SURVEY | SHAPE)
    grid, layout = simulation.truth.grid, simulation.observation.layout
    forward = set_up(
        simulation.observation, grid, simulation.truth, jaxcal.Options(support=3), None, None, Job(spill_to_disk)
    )[0]
    sky = Components.from_sources(simulation.truth.sources, grid, forward.data.frequency, layout.frequency)
    state = replace(first_state.blank(forward), sky=sky.scaled(1 / forward.data.unit))
    on = [np.flatnonzero(modes.each([name != "sources" for name in modes.names])) for modes in forward.modes]
    shared = np.flatnonzero(
        forward.modes[BY_TIME].each([group.is_atmospheric for group in forward.modes[BY_TIME].groups])
    )[:2]
    coupling = Coupling(shared, np.array([np.eye(SHAPE["antennas"]) - 1 / SHAPE["antennas"]] * 2) * 30)
    state = replace(
        state,
        by_time=replace(state.by_time.switched_on(on[0], 0.01, True), coupling=coupling),
        by_channel=state.by_channel.switched_on(on[1], 0.01, True),
        noise=replace(state.noise, variance=1e-3),
    )
    weighting = noise.weighting(forward, forward.evaluate(state, None), state.noise, False)
    objective = steps.Objective.of(forward, weighting, state.sky)
    at = objective.evaluate(state)
    return objective, at, measure(forward, at, weighting)


def system_and_right(joint=True):
    objective, at, information = case()
    slope, members, weighting = objective.gradient(at), at.placement.chunks.bright, objective.weighting
    sources = SourceStep(
        objective.forward, at.state.sky, members[members >= 0], slope.sky, objective.prior, weighting.total, 1e-5
    )
    kept = slice(None if joint else 0)
    right = Vector(-slope.by_time[..., kept], -slope.by_channel[..., kept], -sources.narrow(slope.sky))
    return System(objective.forward, at, weighting.weights, sources, information * joint), right


def on_host(system, right, iterations):
    return conjugate_gradients(
        system.multiply, system.precondition, right, iterations=iterations, forcing=0, loop=host_loop
    )


def test_a_step_from_a_thinned_matrix_falls_as_it_promises_under_the_whole_one(monkeypatch):
    system, right = system_and_right()
    assert system.forward.thins_gains
    # A ripple at the band's edge is what the gains of a few channels undo most easily.
    right = jax.tree.map(np.zeros_like, right)
    right.by_channel[-1] = np.random.default_rng(0).normal(size=right.by_channel.shape[1:])
    step, promised, _ = on_host(system, right, 30)
    monkeypatch.setattr(Forward, "_gain_strides", (1, 1))
    assert dot(step, replace(system).multiply(step)) / 2 == pytest.approx(promised, rel=0.25)


@pytest.mark.parametrize("shortfall", [1e4, 2e10, 3e38])
def test_a_step_that_overshoots_with_no_faint_source_is_no_breakdown(shortfall):
    with np.errstate(all="raise"):
        assert steps._crosstalk(2.0, np.float64(shortfall), np.float64(0)) == 2


def test_the_preconditioner_finds_a_flux_that_the_gains_undo():
    system, right = system_and_right()
    right = jax.tree.map(np.zeros_like, right)
    right.sky[:, FLUX] = 1
    best, first = (on_host(system, right, iterations)[1] for iterations in (60, 2))
    vars(system)["parts"] = [part._replace(mimicry=None) for part in system.parts]
    assert first > 0.7 * best
    assert on_host(system, right, 2)[1] < 0.2 * best


@pytest.mark.parametrize("every", [1, 2, 4])
def test_curvatures_that_are_taken_a_few_intervals_at_a_time_equal_those_of_all(every, monkeypatch):
    monkeypatch.setattr("jaxcal.solver.gains.information._AT_ONCE", 2 * SHAPE["antennas"])
    _, at, (known, _) = case()
    own = known.parts(at.state.by_time)[0]
    cross = np.einsum("mi,taij->tamj", known.shapes[own], known.blocks)
    among = np.ix_(own, own)
    whole = cross @ known.shapes[own].T * known.overlap[among] + known.sensitivity[..., None, None] * known.faint[among]
    np.testing.assert_allclose(known.between(own, own, every), whole[::every], atol=1e-6 * abs(whole).max())

    cross, solve = np.tile(cross, 2), known.posterior(at.state.by_time, own).solver()
    expected = np.tensordot(cross, solve(cross), ((0, 1, 2), (0, 1, 2)))
    np.testing.assert_allclose(known.taken_up(cross.__getitem__, solve)[1], expected, atol=1e-6 * expected.max())


@pytest.fixture
def accelerator(monkeypatch):
    """The case's cluster behaves as an accelerator's. Lists each copy to the host."""
    cluster, copies, fetch = case()[0].forward.data.cluster, [], Cluster.fetch
    monkeypatch.setattr(cluster, "hardware", replace(hardware.CPU, on_host=False))
    monkeypatch.setattr(Cluster, "fetch", lambda self, tree: copies.append(tree) or fetch(self, tree))
    return copies


@pytest.mark.parametrize("joint", [True, False])
def test_one_program_gives_the_hosts_step_and_lowers_for_accelerators(joint, request, monkeypatch):
    system, right = system_and_right(joint)
    wanted, fall, _ = on_host(system, right, 4)
    copies, calls, run = request.getfixturevalue("accelerator"), [], resident.run

    def guarded(*arguments):
        calls.append(arguments)
        with jax.transfer_guard("disallow"):
            return run(*arguments)

    monkeypatch.setattr(resident, "run", guarded)
    data = system.forward.data
    rounds = data.cluster.on_accelerator(*system.forward.operands(system.at, system.weights, joint)[0])
    limits = {"iterations": 4, "forcing": 0.0, "negligible": 0.0, "confirming": True}
    step, promised, count = resident.solve(system, right, rounds, **limits)
    assert (len(rounds), count, len(calls), len(copies)) == (2, 4, 1, 1)
    assert promised == pytest.approx(fall, rel=1e-3)
    for found, expected in zip(step, wanted, strict=True):
        assert np.linalg.norm(found - expected) <= 1e-2 * np.linalg.norm(expected)
    check(run, *calls[0][:2], *shapes(calls[0][2:]))


def test_a_step_reads_an_accelerator_once_and_once_for_each_trial(accelerator, monkeypatch):
    """However many batches and iterations it has."""
    monkeypatch.setattr(steps, "SETTINGS", replace(steps.SETTINGS, lengths=(0.1,)))
    objective, at, information = case()
    outcome = objective.joint_step(at, information, 1e-5)
    assert outcome.descent.after < outcome.descent.before
    assert len(accelerator) == 2


def test_data_that_have_gone_to_disk_are_left_to_the_hosts_loop(monkeypatch):
    monkeypatch.setattr(hardware, "current", lambda: hardware.ACCELERATOR)
    cluster = Cluster(jax.devices()[:1], batches=2, budget=1000.0, spill=spill_to_disk)
    small = cluster.distribute(lambda batch: np.ones(10, np.float32))
    assert len(cluster.on_accelerator(small)) == 2
    assert cluster.on_accelerator(small, cluster.distribute(lambda batch: np.ones(1000, np.float32))) is None


def test_threads_can_read_one_scratch_file_together():
    arrays = [np.arange(k, k + 5000.0) for k in range(8)]
    fetch = spill_to_disk(arrays)
    with ThreadPoolExecutor(4) as pool:
        for read in pool.map(lambda _: fetch(), range(200)):
            np.testing.assert_array_equal(read, arrays)


def test_arrays_on_disk_share_one_file_and_reuse_its_space(monkeypatch, tmp_path):
    files, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **given: files.append(make(**given)) or files[-1])
    stored = {value: spill_to_disk([np.full(100, value)]) for value in np.arange(10.0)}
    for value in np.arange(10.0, 50):
        del stored[value - 10]
        stored[value] = spill_to_disk([np.full(100, value)])
    assert all(np.array_equal(fetch(), [np.full(100, value)]) for value, fetch in stored.items())
    (file,) = files
    assert os.fstat(file.fileno()).st_size == 10 * 800
    stored.clear()
    assert file.closed
