"""Collect the warnings that jaxcal logs, so that a result can carry them."""

import json
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import UInt8

ASIDE = {"aside": True}  # the `extra` of a warning that is about the process, and says nothing of a result

_log = logging.getLogger("jaxcal")
_lock = threading.Lock()


class _Collector(logging.Handler):
    """Stands in for the package's handlers, and passes on to them what they would have got.

    So a warning reaches the verdict even if the user has silenced the log, and is still printed if there is no handler.

    Attributes:
        lists: For each thread that collects, the warnings so far.
    """

    def __init__(self) -> None:
        super().__init__()
        self.lists: dict[int, list[str]] = {}
        self.usual = logging.Logger(_log.name)

    def attach(self) -> None:
        self.usual = logging.Logger(_log.name, _log.level)
        self.usual.parent = _log.parent
        self.usual.propagate = _log.propagate
        self.usual.handlers = _log.handlers
        _log.handlers = [self]
        _log.propagate = False
        _log.setLevel(min(_log.getEffectiveLevel(), logging.WARNING))

    def detach(self) -> None:
        _log.handlers = self.usual.handlers
        _log.propagate = self.usual.propagate
        _log.setLevel(self.usual.level)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and not getattr(record, "aside", False):
            # A thread that does not collect works for one that does.
            own = self.lists.get(threading.get_ident())
            for warnings in list(self.lists.values()) if own is None else [own]:
                warnings += [record.getMessage()] * (record.getMessage() not in warnings)
        if record.levelno < logging.WARNING or record.levelno >= self.usual.getEffectiveLevel():
            self.usual.callHandlers(record)


_collector = _Collector()


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The warnings that are logged within the block, each once. A block within another shares the outer one's."""
    thread = threading.get_ident()
    lists = _collector.lists
    if thread in lists:
        yield lists[thread]
        return
    with _lock:
        if not lists:
            _collector.attach()
        lists[thread] = []
    try:
        yield lists[thread]
    finally:
        with _lock:
            del lists[thread]
            if not lists:
                _collector.detach()


def stored() -> UInt8[np.ndarray, " byte"]:
    """The present block's warnings so far, for a checkpoint."""
    return np.frombuffer(json.dumps(_collector.lists.get(threading.get_ident(), [])).encode(), np.uint8)


def repeat(earlier: UInt8[np.ndarray, " byte"] | None) -> None:
    """Log those of an earlier run's `stored` warnings that this one has not given."""
    for warning in [] if earlier is None else json.loads(earlier.tobytes()):
        if warning not in _collector.lists.get(threading.get_ident(), []):
            _log.warning("%s", warning)
