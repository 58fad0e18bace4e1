"""A solve traces few programs, and none that an earlier solve has traced."""

import jax
import pytest
from small import field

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
