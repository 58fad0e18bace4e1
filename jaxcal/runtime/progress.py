"""A progress bar that host code and compiled loops can both advance."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_bars: list[Any] = []


@contextmanager
def showing(enabled: bool, most: int) -> Iterator[None]:
    """Show a bar for the cycles that run within the block, of which there are at most `most`."""
    if not enabled:
        yield
        return
    from tqdm.auto import tqdm

    layout = "{desc} {bar} cycle {n} of at most {total} [{elapsed}{postfix}]"
    _bars.append(tqdm(desc="Solving", total=most, bar_format=layout, leave=False))
    try:
        yield
    finally:
        _bars.pop().close()


def is_shown() -> bool:
    return bool(_bars)


def advance(misfit: Any) -> None:
    """Count one cycle, which left this residual power relative to the data's."""
    if _bars:
        _bars[-1].set_postfix_str(f"residual {float(misfit) ** 0.5:.2e}", refresh=False)
        _bars[-1].update()
