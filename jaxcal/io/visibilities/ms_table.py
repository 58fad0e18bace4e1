"""Open, read and describe casacore tables."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from jaxcal.errors import InputError

_TILE_SAMPLES = 1 << 14


def casacore_path(path: Path | str) -> str:
    """A path as casacore takes it, unless it would put a variable's value there and so open another."""
    name = str(Path(path).absolute())
    if any(variable in os.environ for variable in re.findall(r"\$\{?([^/}]+)", name)):
        raise InputError(f"casacore would read the $ in {path} as an environment variable; rename it")
    return name


def unwritable(path: Path, error: Exception) -> InputError:
    """A fault of casacore or of the system, as one line."""
    reason = " ".join(str(error).split())
    return InputError(f"{path} cannot be written ({reason}); check its permissions and the free space")


@contextmanager
def reading(path: Path | str) -> Iterator[tables.table]:
    """A table opened read-only and without a lock, whose faults become `InputError`s."""
    try:
        with tables.table(casacore_path(path), ack=False, lockoptions="usernoread") as table:
            yield table
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path} cannot be read ({reason}); check that it is whole and readable") from None


@contextmanager
def view(table: tables.table, rows: np.ndarray) -> Iterator[tuple[tables.table, int, int]]:
    """(table, first row, count) that address the ascending `rows` in `getcol` and `putcol`."""
    if rows[-1] - rows[0] + 1 == len(rows):
        yield table, int(rows[0]), len(rows)
    else:
        with table.selectrows(rows) as selected:
            yield selected, 0, len(rows)


def read_cells(table: tables.table, column: str, start: int, fallback: np.ndarray) -> np.ndarray:
    """`len(fallback)` cells of a column, with `fallback` in place of those that are undefined."""
    count = len(fallback)
    if table.iscelldefined(column, start):
        try:
            cells = table.getcol(column, start, count)
            if cells.shape == fallback.shape:
                return cells
        except RuntimeError:
            pass  # A later cell is undefined. Any other fault is raised again below.
    cells = fallback.copy()
    for row in range(count):
        if table.iscelldefined(column, start + row):
            cell = table.getcell(column, start + row)
            if cell.shape == cells.shape[1:]:
                cells[row] = cell
    return cells


def is_filled(table: tables.table, column: str) -> bool:
    """Whether a column exists and has any cell. TaQL searches far faster than a loop over rows."""
    if column not in table.colnames() or table.nrows() == 0:
        return False
    if table.iscelldefined(column, 0):
        return True
    with table.query(f"ISDEFINED({column})", limit=1) as defined:
        return defined.nrows() > 0


def tiled_storage(name: str, shape: Sequence[int]) -> dict[str, Any]:
    """The description of a storage manager for one column of (channel, correlation) or (correlation,) cells."""
    tile = [*shape[::-1], max(1, _TILE_SAMPLES // int(np.prod(shape)))]
    return {"TYPE": "TiledColumnStMan", "NAME": name, "SPEC": {"DEFAULTTILESHAPE": np.array(tile, np.int32)}}
