"""Compiled programs, and their lowered forms kept between runs: JAX's own cache saves compiling, but not tracing."""

import contextlib
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from enum import Enum, auto
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcal.runtime.resources import release_memory
from jaxcal.source_files import source_checksum

_COMPILING = threading.Lock()  # XLA's newer code generator takes 0.2 GB for each program that it is working on


class Effort(Enum):
    """How hard XLA works on a program for a CPU.

    `LOW` saves about a third of the time to compile. `LEAST` saves two thirds, with XLA's older code generator. That
    does not vectorise a loop which overwrites its own input, so a program with a costly one runs more slowly.
    """

    FULL = auto()
    LOW = auto()
    LEAST = auto()


class Program:
    """A jitted function. Where JAX has a compilation cache, what it lowers to is kept beside that.

    `name` must tell the function from all others, given jaxcal's source; None keeps nothing.
    """

    def __init__(self, function: Callable[..., Any], name: str | None, effort: Effort = Effort.FULL) -> None:
        self.jitted = jax.jit(function)
        self.__name__ = getattr(function, "__name__", "")
        self._name = name
        self._options = partial(_options, effort)
        self._turn = contextlib.nullcontext() if effort is Effort.LEAST else _COMPILING
        self._direct = cache(lambda: jax.jit(function, compiler_options=self._options()))
        self._loaded: dict[Any, Callable[..., Any]] = {}
        self._called: set[Any] = set()
        self._lock = threading.Lock()  # so that two threads never compile the same program

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        precision = jax.enable_x64.value, jax.default_matmul_precision.value
        key = tree, tuple((getattr(leaf, "shape", ()), _dtype(leaf)) for leaf in leaves), precision
        if self._name is None or _folder() is None:
            if key in self._called:
                return self._direct()(*arguments)
            with self._lock, self._turn:  # the first call compiles
                result = self._direct()(*arguments)
                self._called.add(key)
            return result
        if key not in self._loaded:
            with self._lock:
                if key not in self._loaded:
                    self._loaded[key] = self._load(key)
        return self._loaded[key](*leaves)

    def _load(self, key: Any) -> Callable[..., Any]:
        tree, shapes, _ = key
        exported = _stored(_entry("lowered", self._name, key))
        if exported is None:
            flat = jax.jit(lambda *leaves: _plain(self.jitted(*jax.tree.unflatten(tree, leaves))))
            exported = jax.export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
            if path := _entry("lowered", self._name, key):  # asked again, since tracing may have imported newer files
                _store(path, bytes(exported.serialize()))
        lowered = jax.jit(exported.call).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        with self._turn:
            call = lowered.compile(self._options())
            release_memory()
        return lambda *leaves: _rich(call(*leaves))


@cache
def compiled(function: Callable[..., Any], *static: Any, effort: Effort = Effort.FULL) -> Program:
    """`function` with its first arguments fixed."""
    return Program(partial(function, *static), repr((function.__module__, function.__name__, static)), effort)


def has_met(shape: str) -> bool:
    """Whether an earlier run has left its programs for data of this shape."""
    return (path := _entry("met", shape)) is not None and os.path.lexists(path)


def meet(shape: str) -> None:
    """Record that this run has."""
    _meet(shape, _folder())


@cache
def _meet(shape: str, _: Path | None) -> None:
    """Once for each folder, since `_entry` lists the source files."""
    if (path := _entry("met", shape)) is not None and not os.path.lexists(path):
        _store(path, b"")


def kept(kernel: Any) -> Any:
    """Marks a simple kernel, whose `Program` may be kept between runs and is not worth much `Effort`."""
    kernel.signature = f"{kernel.__module__}.{kernel.__name__}"
    kernel.effort = Effort.LEAST
    return kernel


_RECORDS: dict[str, Any] = {}


def record(kind: Any) -> Any:
    """Marks a named tuple that a `Program` may return."""
    _RECORDS[kind.__name__] = kind
    return kind


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)


def _plain(tree: Any) -> Any:
    """Named tuples as dictionaries, which can be stored."""
    if not isinstance(tree, tuple):
        return tree
    parts = tuple(map(_plain, tree))
    return parts if type(tree) is tuple else {_RECORDS[type(tree).__name__].__name__: parts}


def _rich(tree: Any) -> Any:
    if isinstance(tree, dict):
        ((name, parts),) = tree.items()
        return _RECORDS[name](*map(_rich, parts))
    return tuple(map(_rich, tree)) if isinstance(tree, tuple) else tree


def _options(effort: Effort) -> dict[str, Any]:
    """On a CPU, XLA drops optimisation barriers before it fuses, and then repeats what they hold in each consumer."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
    options |= _if_known("xla_cpu_prefer_vector_width", 512)  # by default it uses half the width of AVX-512
    if effort is not Effort.FULL and not jax.config.values["jax_disable_most_optimizations"]:
        options |= _if_known("xla_backend_optimization_level", 1)
    if effort is Effort.LEAST:
        options |= _if_known("xla_cpu_use_fusion_emitters", False)
    return options


@cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    """XLA refuses an option that it has dropped."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def _folder() -> Path | None:
    settings: Any = jax.config
    folder = settings.jax_enable_compilation_cache and settings.jax_compilation_cache_dir
    return Path(folder) if folder and "://" not in folder and jax.device_count() == 1 else None


def _entry(kind: str, *parts: Any) -> Path | None:
    """The file for what these parts name, with this source, JAX and device. None if nothing may be kept."""
    if (folder := _folder()) is None or (source := source_checksum()) is None:
        return None
    label = repr((parts, source, jax.__version__, jaxlib.__version__, jax.default_backend()))
    return folder / f"{kind}-{hashlib.sha256(label.encode()).hexdigest()}"


def _stored(path: Path | None) -> jax.export.Exported | None:
    """The program in a file, unless that is absent or damaged."""
    try:
        content = path.read_bytes() if path else b""
    except OSError:
        return None
    is_whole = hashlib.sha256(content[32:]).digest() == content[:32]
    return jax.export.deserialize(bytearray(content[32:])) if is_whole else None


def _store(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # without room or permission, trace every time
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, scratch = tempfile.mkstemp(dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(scratch).replace(path)
        finally:
            Path(scratch).unlink(missing_ok=True)
