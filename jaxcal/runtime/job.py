"""What a solver needs from its surroundings: a clock, a place for checkpoints, and one for what memory cannot hold."""

import hashlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import jax
import numpy as np

from jaxcal.data.grid import Grid
from jaxcal.runtime.cluster import Spill
from jaxcal.runtime.resources import gigabytes

log = logging.getLogger(__name__)
Arrays = dict[str, np.ndarray]


class Checkpoints(Protocol):
    """`identity` names the data and the settings that a state belongs to."""

    def read(self, identity: dict[str, Any]) -> Arrays | None: ...

    def identity(self) -> dict[str, Any] | None: ...

    def write(self, identity: dict[str, Any], state: Arrays, version: int) -> None: ...


@dataclass
class Job:
    """What a solve needs from outside: a place for its scratch data and checkpoints, and a record of its times.

    Attributes:
        every: The least seconds between checkpoints.
        seconds: The time that each part has taken.
    """

    FREE_OPTIONS: ClassVar = ("memory", "cycles", "checkpoint_seconds", "weighting", "briggs", "flux_scale")

    spill: Spill
    progress: bool = False
    checkpoints: Checkpoints | None = None
    every: float = 0.0
    seconds: dict[str, float] = field(default_factory=dict)
    _saved: float = -math.inf

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start

    def announce(self, samples: int, antennas: int, intervals: int, grid: Grid, devices: int, memory: float) -> None:
        log.info(
            "%s visibilities, %d antennas, %d solution intervals, %d × %d pixels. Devices: %d. Estimated memory: %s.",
            f"{samples:,}", antennas, intervals, *grid.shape[::-1], devices, gigabytes(memory),
        )  # fmt: skip

    def stored(self, identity: dict[str, Any]) -> Arrays | None:
        """The state to go on from, if there is one."""
        return self.checkpoints.read(identity) if self.checkpoints else None

    def store(self, identity: dict[str, Any], arrays: Callable[[], Arrays], version: int) -> None:
        """Write a checkpoint if one is due."""
        # Gathering a state can involve every process, so with several they cannot each consult a clock.
        if self.checkpoints and (jax.process_count() > 1 or time.monotonic() - self._saved >= self.every):
            state = arrays()
            if jax.process_index() == 0:
                self.checkpoints.write(identity, state, version)
            self._saved = time.monotonic()


def digest(tree: Any) -> str:
    """A checksum of a pytree's arrays."""
    return hashlib.sha256(b"".join(np.ascontiguousarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))).hexdigest()
