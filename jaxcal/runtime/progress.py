"""A solve's progress, which host code and compiled loops can both advance: a bar, or else lines in the log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

log = logging.getLogger(__name__)


@dataclass
class _Display:
    """The cycles done so far out of the `most`, and tqdm's bar if there is one."""

    most: int
    bar: Any
    done: int = 0
    start: float = field(default_factory=time.monotonic)


_displays: list[_Display] = []


@contextmanager
def showing(enabled: bool, most: int) -> Iterator[None]:
    """Show the cycles that run within the block: as a bar if that is `enabled`, or else as a line each."""
    bar = None
    if enabled:
        from tqdm.auto import tqdm

        layout = "{desc} {bar} cycle {n} of at most {total} [{elapsed}{postfix}]"
        bar = tqdm(desc="Solving", total=most, bar_format=layout, leave=False)
    _displays.append(_Display(most, bar))
    try:
        yield
    finally:
        _displays.pop()
        if bar is not None:
            bar.close()


def is_shown() -> bool:
    return bool(_displays) and (_displays[-1].bar is not None or log.isEnabledFor(logging.INFO))


def resume(cycles: int) -> None:
    """Count the cycles of an earlier run."""
    for display in _displays[-1:]:
        display.done += cycles
        if display.bar is not None:
            display.bar.update(cycles)


def advance(misfit: Any) -> None:
    """Count one cycle, which left this residual power relative to the data's."""
    for display in _displays[-1:]:
        display.done += 1
        residual = f"residual {float(misfit) ** 0.5:.2e}"
        if display.bar is None:
            seconds = time.monotonic() - display.start
            log.info(
                "Cycle %d of at most %d: %s of the data, after %.0f s.", display.done, display.most, residual, seconds
            )
        else:
            display.bar.set_postfix_str(residual, refresh=False)
            display.bar.update()
