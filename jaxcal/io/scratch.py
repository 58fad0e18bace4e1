"""A temporary file for arrays that do not fit the memory budget."""

import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable

import numpy as np


class _Scratch:
    """A nameless file, which lives as long as anything in it does. One for each array would exceed the system's limit.

    Arrays come in few sizes, so the space of one that is dropped goes to the next of its size.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()  # threads share the file's position
        self._free: dict[int, list[int]] = defaultdict(list)
        self._end = 0
        weakref.finalize(self, self._file.close)

    def store(self, arrays: list[np.ndarray]) -> Callable[[], list[np.ndarray]]:
        size = sum(array.nbytes for array in arrays)
        with self._lock:
            free = self._free[size]
            start = free.pop() if free else self._end
            self._end = max(self._end, start + size)
            self._file.seek(start)
            for array in arrays:
                array.tofile(self._file)
        kinds = [(array.dtype, array.size, array.shape) for array in arrays]

        def fetch() -> list[np.ndarray]:
            with self._lock:
                self._file.seek(start)
                return [np.fromfile(self._file, dtype, count).reshape(shape) for dtype, count, shape in kinds]

        weakref.finalize(fetch, free.append, start)
        return fetch


_OPEN: weakref.WeakValueDictionary[str, _Scratch] = weakref.WeakValueDictionary()


def spill_to_disk(arrays: list[np.ndarray]) -> Callable[[], list[np.ndarray]]:
    """Write arrays to a nameless file under TMPDIR, and return the function that reads them."""
    folder = tempfile.gettempdir()
    try:
        scratch = _OPEN[folder] = _OPEN.get(folder) or _Scratch()
        return scratch.store(arrays)
    except OSError as error:
        raise OSError(
            f"cannot write scratch data in {folder} ({error}); "
            "free some space, set TMPDIR to a larger disk, or raise the memory limit"
        ) from None
