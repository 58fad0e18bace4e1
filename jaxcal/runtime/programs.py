"""Compiled programs, and their lowered forms kept between runs: JAX's own cache saves compiling, but not tracing."""

import contextlib
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcal.runtime.resources import release_memory

_PACKAGE = Path(__file__).parent.parent


class Program:
    """A jitted function. Where JAX has a compilation cache, what it lowers to is kept beside that.

    `name` must tell the function from all others, given jaxcal's source; None keeps nothing.
    """

    def __init__(self, function: Callable[..., Any], name: str | None) -> None:
        self.jitted, self.__name__, self._name = jax.jit(function), getattr(function, "__name__", ""), name
        self._direct = cache(lambda: jax.jit(function, compiler_options=_options()))
        self._loaded: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        if self._name is None or (folder := _folder()) is None:
            return self._direct()(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, tuple((np.shape(leaf), _dtype(leaf)) for leaf in leaves), jax.enable_x64.value
        if key not in self._loaded:
            with self._lock:
                if key not in self._loaded:
                    self._loaded[key] = self._load(folder, key)
        return self._loaded[key](*leaves)

    def _load(self, folder: Path, key: Any) -> Callable[..., Any]:
        tree, shapes, _ = key
        path = folder / f"lowered-{_label(self._name, key)}"
        try:
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() != stored[:32]:
                raise OSError
            exported = jax.export.deserialize(bytearray(stored[32:]))
        except OSError:
            flat = jax.jit(lambda *leaves: _plain(self.jitted(*jax.tree.unflatten(tree, leaves))))
            exported = jax.export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
            _store(path, bytes(exported.serialize()))
        call = jax.jit(exported.call).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).compile(_options())
        release_memory()
        return lambda *leaves: _rich(call(*leaves))


@cache
def compiled(function: Callable[..., Any], *static: Any) -> Program:
    """`function` with its first arguments fixed."""
    return Program(partial(function, *static), repr((function.__module__, function.__name__, static)))


def has_met(shape: str) -> bool:
    """Whether an earlier run has left its programs for data of this shape."""
    return (folder := _folder()) is not None and os.path.lexists(folder / f"met-{_label(shape)}")


def meet(shape: str) -> None:
    """Record that this run has."""
    if (folder := _folder()) is not None and not has_met(shape):
        _store(folder / f"met-{_label(shape)}", b"")


def kept(kernel: Any) -> Any:
    """Marks a function whose `Program` may be kept between runs."""
    kernel.signature = f"{kernel.__module__}.{kernel.__name__}"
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


def _options() -> dict[str, Any]:
    """On a CPU, XLA drops optimisation barriers before it fuses, and then repeats what they hold in each consumer."""
    return {"xla_disable_hlo_passes": "cse_barrier_expander"} if jax.default_backend() == "cpu" else {}


def _folder() -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder) if folder and "://" not in folder and jax.device_count() == 1 else None


def _label(*parts: Any) -> str:
    return hashlib.sha256(repr((parts, _source_digest(), jax.__version__, jax.default_backend())).encode()).hexdigest()


@cache
def _source_digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).hexdigest()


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
