"""Work of the host, shared among its cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_MOST = 8  # beyond this, the interpreter's lock and the memory's bandwidth leave little to gain


def cores() -> int:
    """Those that this process may use."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST)


def in_threads(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int = 0) -> Iterator[Outcome]:
    """As `map`, on so many `threads`, or one for each core. The order is kept, so sums repeat exactly."""
    if (threads := threads or cores()) == 1:
        yield from map(function, items)
        return
    guarded = np.errstate(**np.geterr())(function)  # that setting is local to a thread
    pending: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(guarded, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def meanwhile(function: Callable[[], Outcome]) -> Callable[[], Outcome]:
    """Start `function` in a thread. The returned one waits for its result."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future.result
