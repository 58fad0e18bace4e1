"""A solve traces few programs, and none that an earlier solve has traced."""

import jax
import numpy as np
import pytest
from small import field, solve_survey, solved_survey, survey

import jaxcal
from jaxcal.runtime import cluster, programs


@pytest.fixture
def traced():
    """The names of the programs that JAX traces and lowers, starting from none."""
    names = []

    def listen(event, _, fun_name="", **__):
        # A program that is not yet stored is lowered once more, as a lambda, to store it.
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration" and fun_name != "jit(<lambda>)":
            names.append(fun_name)

    jax.clear_caches()
    cluster.compile_sweep.cache_clear()
    programs.compiled.cache_clear()
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(("method", "most"), [("fast", 10), ("pixel", 40)])
def test_a_solve_traces_few_programs_and_another_sky_traces_none(traced, method, most):
    jaxcal.solve(field().observation, field().known, method=method)
    assert 5 <= len(traced) <= most
    traced.clear()
    jaxcal.solve(field(seed=1).observation, field(seed=1).known, method=method)
    assert traced == []


def test_a_solve_needs_few_programs_and_other_skies_times_and_channels_need_no_more(monkeypatch):
    """Each kernel is traced once for each set of its arguments' shapes."""
    solved_survey()
    signatures, compile_sweep = set(), cluster.compile_sweep

    def counting(kernel, mesh):
        def call(*arguments):
            leaves, tree = jax.tree.flatten(arguments)
            signatures.add((kernel, tree, *((np.shape(leaf), leaf.dtype) for leaf in leaves)))
            return compile_sweep(kernel, mesh)(*arguments)

        return call

    monkeypatch.setattr(cluster, "compile_sweep", counting)
    solve_survey()
    first = len(signatures)
    assert 5 <= first <= 10
    ahead = []  # what an idle core compiles must be among them
    monkeypatch.setattr(cluster, "cores", lambda: 2)
    monkeypatch.setattr(cluster, "meanwhile", lambda work: ahead.append(work()))
    other = survey(seed=1, faint=40, times=5, channels=7)
    solve_survey(other.observation, other.known, size=256)
    assert len(signatures) == first
    assert len(ahead) == 4
