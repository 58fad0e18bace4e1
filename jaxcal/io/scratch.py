"""Temporary files for arrays that do not fit the memory budget."""

import tempfile
import threading
import weakref
from collections.abc import Callable

import numpy as np


def spill_to_disk(arrays: list[np.ndarray]) -> Callable[[], list[np.ndarray]]:
    """Write arrays to a nameless file under TMPDIR, and return the function that reads them."""
    file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - it lives as long as `fetch`
    try:
        for array in arrays:
            array.tofile(file)
    except OSError as error:
        file.close()
        raise OSError(
            f"cannot write scratch data in {tempfile.gettempdir()} ({error}); "
            "free some space, set TMPDIR to a larger disk, or raise the memory limit"
        ) from None
    kinds = [(array.dtype, array.size, array.shape) for array in arrays]
    reading = threading.Lock()

    def fetch() -> list[np.ndarray]:
        with reading:  # threads share the file's position
            file.seek(0)
            return [np.fromfile(file, dtype, size).reshape(shape) for dtype, size, shape in kinds]

    weakref.finalize(fetch, file.close)
    return fetch
