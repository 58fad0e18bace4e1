"""Settings of the whole process, which a library must not make."""

import contextlib
import ctypes
import gc
import glob
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxcal.errors import InputError
from jaxcal.runtime.messages import ASIDE
from jaxcal.runtime.resources import default_memory

# glibc's codes for the parameters of mallopt.
_MALLOC_TRIM_THRESHOLD = -1
_MALLOC_MMAP_THRESHOLD = -3
_MALLOC_ARENA_MAX = -8
_HEARTBEAT_SECONDS = 30
_DAMAGED = "Error reading persistent compilation cache entry for '([^'/]+)'"

log = logging.getLogger("jaxcal")


def show_messages() -> None:
    """Send the log and Python's warnings to stderr as plain lines. JAX's warning of a damaged cache repairs it."""
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    warnings.filterwarnings("always", _DAMAGED)
    warnings.showwarning = _show_warning


def tune() -> None:
    """Keep compiled programs between runs, and freed memory between steps."""
    if jax.config.values["jax_enable_compilation_cache"] and not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError, RuntimeError):  # without a writable home, compile every time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcal"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    gc.freeze()  # tracing sets off many collections, which need not visit the imported modules
    gc.enable()
    keep_freed_memory(default_memory())


def keep_freed_memory(limit: float) -> None:
    """glibc would unmap XLA's work arrays after every call, and the kernel would clear them anew."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            largest = int(min(limit / 32, 2**29))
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
            *explicit, _own_devices(), heartbeat_timeout_seconds=_HEARTBEAT_SECONDS, coordinator_bind_address=loopback
        )
    except ValueError as error:
        raise InputError(
            f"cannot find the other processes ({error}); give --coordinator, --processes and --rank"
        ) from None


def _own_devices() -> list[int] | None:
    """This task's share of the GPUs that it sees. An empty list is all of them; None leaves the choice to JAX.

    Under SLURM and Open MPI, JAX takes only the GPU with the task's number in its node, however many lie idle.
    """
    place = _place_in_node()
    if place is None or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    number, tasks = place
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    visible = len(listed.split(",")) if listed else 0
    if tasks == 1 or visible == 1 or os.environ.get("SLURM_GPUS_PER_TASK"):  # the scheduler has shared them out
        return []
    each = visible // tasks
    return list(range(number * each, (number + 1) * each)) or None


def _place_in_node() -> tuple[int, int] | None:
    """This task's number among those of its node, and their count, if a scheduler gives both."""
    with contextlib.suppress(KeyError, ValueError):
        return int(os.environ["OMPI_COMM_WORLD_LOCAL_RANK"]), int(os.environ["OMPI_COMM_WORLD_LOCAL_SIZE"])
    with contextlib.suppress(KeyError, ValueError, IndexError):
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_STEP_TASKS_PER_NODE"])  # such as 2(x3),1
        by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
        return int(os.environ["SLURM_LOCALID"]), by_node[int(os.environ["SLURM_NODEID"])]
    return None


@contextlib.contextmanager
def explaining() -> Iterator[None]:
    """Turn a failure of the machine into an `OSError` with its cause and remedy. A fault of the program passes."""
    try:
        yield
    except InputError:
        raise
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        text = str(error)
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
            raise OSError("out of memory; give a lower --memory, and --resume") from error
        if jax.distributed.is_initialized() and re.search("gloo|nccl|unavailable|deadline", text.lower()):
            raise OSError("lost contact with another process; start them all again with --resume") from error
        raise


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if damaged := re.match(_DAMAGED, str(message)):
        # JAX compiles the program again, but stores it only if no file is in the way. It does not say which file.
        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        try:
            for entry in folder.glob(f"{glob.escape(damaged[1])}-*-cache"):
                entry.unlink(missing_ok=True)
        except OSError as error:
            log.warning(
                "The compilation cache is damaged and cannot be changed (%s); delete %s",
                error.strerror,
                folder,
                extra=ASIDE,
            )
    else:
        log.warning("%s", " ".join(str(message).split()), extra=ASIDE)
