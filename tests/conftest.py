import os
from pathlib import Path

import jax
import pytest
import shape_checks
from xla_flags import FLAGS

import jaxcal

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
shape_checks.install(jaxcal)


def pytest_configure(config):
    """Tests, and the commands that they start, share compiled programs. Compiling is most of their time."""
    os.environ.setdefault("XLA_FLAGS", FLAGS)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".pytest_cache" / "jax"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def unoptimised(monkeypatch):
    """Compile twice as fast, to code that is two to four times slower: for programs that run only briefly."""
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
