import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    """Tests, and the commands that they start, share compiled programs. Compiling is most of their time."""
    if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it has dropped
        flags = "cpu_use_fusion_emitters=false", "backend_optimization_level=1", "llvm_disable_expensive_passes=true"
        os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in flags))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public telescope data; docs/development.md lists what it holds."""
    folder = os.environ.get("JAXCAL_TEST_DATA")
    if not folder:
        pytest.skip("JAXCAL_TEST_DATA does not name the folder of real files")
    return Path(folder)
