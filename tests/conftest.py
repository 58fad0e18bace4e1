import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public telescope data; docs/development.md lists what it holds."""
    folder = os.environ.get("JAXCAL_TEST_DATA")
    if not folder:
        pytest.skip("JAXCAL_TEST_DATA does not name the folder of real files")
    return Path(folder)
