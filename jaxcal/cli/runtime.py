"""Settings of the whole process, which a library must not make."""

import contextlib
import ctypes
import gc
import os
import sys
from pathlib import Path

import jax

from jaxcal.errors import InputError
from jaxcal.runtime.resources import default_memory

_MALLOC_TRIM_THRESHOLD, _MALLOC_MMAP_THRESHOLD, _MALLOC_ARENA_MAX = -1, -3, -8
_HEARTBEAT_SECONDS = 30


def tune() -> None:
    """Keep compiled programs between runs, and freed memory between steps."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError, RuntimeError):  # without a writable home, compile every time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcal"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    gc.freeze()  # tracing sets off many collections, which need not visit the imported modules
    keep_freed_memory(default_memory())


def keep_freed_memory(limit: float) -> None:
    """glibc would unmap XLA's work arrays after every call, and the kernel would clear them anew."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):
            mallopt, largest = ctypes.CDLL(None).mallopt, int(min(limit / 32, 2**29))
            mallopt(_MALLOC_MMAP_THRESHOLD, largest)
            mallopt(_MALLOC_TRIM_THRESHOLD, 2 * largest)
            mallopt(_MALLOC_ARENA_MAX, 1)


def join(coordinator: str | None, processes: int | None, rank: int | None) -> None:
    """Join the other processes of one solve. Under SLURM or Open MPI, JAX finds what is not given."""
    explicit = coordinator, processes, rank
    if any(value is not None for value in explicit) and None in explicit:
        raise InputError("give --coordinator, --processes and --rank together, or none of them with --distributed")
    if processes is not None and rank is not None and not 0 <= rank < processes:
        raise InputError(f"--rank is {rank}; number the {processes} processes from 0")
    loopback = coordinator if coordinator and coordinator.startswith(("127.", "localhost:")) else None
    try:
        jax.distributed.initialize(
            *explicit, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS, coordinator_bind_address=loopback
        )
    except ValueError as error:
        raise InputError(
            f"cannot find the other processes ({error}); give --coordinator, --processes and --rank"
        ) from None


def explain(error: BaseException) -> str | None:
    """The cause and remedy of a failure of the machine, or None for a fault of the program."""
    text = str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
        return "out of memory; give a lower --memory, and --resume"
    if jax.distributed.is_initialized() and any(
        word in text.lower() for word in ("gloo", "nccl", "unavailable", "deadline")
    ):
        return "lost contact with another process; start them all again with --resume"
    return None
