"""The machine's memory, and what an image needs of it."""

import contextlib
import ctypes
import os
import resource
import sys
from pathlib import Path

from jaxcal.data.grid import Grid
from jaxcal.errors import InputError

RUNTIME_BYTES = 7e8  # Python, JAX, the compiler and a block of rows being read
SLACK = 1.3  # memory taken over bytes in use: the allocator cannot return every freed array


def default_memory() -> float:
    """Three quarters of this machine's memory, or of its control group's."""
    limit = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    try:
        return 0.75 * min(limit, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return 0.75 * limit


def peak_memory() -> float:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def release_memory(above: float = 0.0) -> None:
    """Give the system what has been freed, which glibc keeps, if the process holds more bytes than `above`."""
    with contextlib.suppress(AttributeError, OSError):
        if int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() > above:
            ctypes.CDLL(None).malloc_trim(0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


def image_bytes(grid: Grid, whole: bool) -> float:
    """The sky, residual, PSF and weight images. Work on the whole image holds many more."""
    return grid.size * (600.0 if whole else 130.0)


def check_image(grid: Grid, whole: bool, memory: float) -> None:
    """Refuse an image that cannot fit, before any data are read."""
    need = RUNTIME_BYTES + SLACK * image_bytes(grid, whole)
    if need > memory:
        raise InputError(
            f"a {grid.shape[1]} × {grid.shape[0]} image needs at least {gigabytes(need)} and the memory limit is "
            f"{gigabytes(memory)}; raise the limit (--memory) or use a smaller image"
        )
