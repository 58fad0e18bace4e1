import gc
import os
from pathlib import Path

import pytest
from environment import VARIABLES


def keep_to_own_cores():
    """Workers that each start a thread for every core spend much of their time in waiting for one another."""
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)


def pytest_configure(config):
    """Make JAX strict. The tests and the commands that they start share compiled programs."""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(config.rootpath / ".pytest_cache" / "jax")}
    os.environ.update(VARIABLES | cache | dict(os.environ))
    keep_to_own_cores()
    # JAX and NumPy read those variables when they are imported.
    import jax
    import shape_checks

    import jaxcal

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    shape_checks.install(jaxcal)


def pytest_collection_finish():
    from jaxcal.cli.runtime import tune

    tune()
    gc.set_threshold(20_000, 20, 20)  # tracing makes many small objects


@pytest.fixture
def unoptimised(monkeypatch):
    """Compile three times as fast, to code that is as much slower: for programs that run only briefly."""
    import jax

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public telescope data; docs/development.md lists what it holds."""
    folder = os.environ.get("JAXCAL_TEST_DATA")
    if not folder:
        pytest.skip("JAXCAL_TEST_DATA does not name the folder of real files")
    return Path(folder)
