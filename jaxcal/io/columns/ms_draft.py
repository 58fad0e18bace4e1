"""Change a table's columns all at once, or not at all.

casacore deletes a column's files before it rewrites the table's description, so that a kill or a full disk
in between leaves a table that cannot be opened. Here the changes are made in a draft, which shares the
table's storage files by hard links, and take effect when its description replaces the table's.
"""

import os
import random
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from casacore import tables

from jaxcal.errors import InputError
from jaxcal.io.visibilities.ms_table import casacore_path, reading, tiled_storage, unwritable

SCRATCH = "JAXCAL_SCRATCH_"  # before the name of a column that is not yet, or no longer, in use
_KINDS = {"complex": 0j, "float": 0.0, "boolean": False}
_DRAFT = ".jaxcal-draft"
_PATIENCE = 10.0  # seconds


def check_editable(path: Path) -> None:
    """Refuse a table that `draft_of` cannot change."""
    with reading(path) as table:
        is_plain = [Path(name).resolve() for name in table.partnames()] == [path.resolve()]
    if not is_plain or any(path.glob("table.mf*")):
        raise InputError(f"{path} has no column files of its own; split it into a plain set first")
    if not all(os.access(entry, os.W_OK) for entry in [path, *path.glob("table.*")]):
        raise InputError(f"{path} is read-only; make it writable, or work on a copy")
    # Other processes of jaxcal open the table for moments only, so wait for a gap.
    deadline = time.monotonic() + _PATIENCE
    while _is_open_in_another_process(path):
        if time.monotonic() > deadline:
            raise _in_use(path)
        time.sleep(random.uniform(0.01, 0.1))


def free_bytes(path: Path) -> int:
    """The room for new columns, counting that of a draft which a killed run left."""
    stale = [file.stat() for file in (path / _DRAFT).glob("*")]
    return shutil.disk_usage(path).free + sum(file.st_size for file in stale if file.st_nlink == 1)


@contextmanager
def draft_of(path: Path) -> Iterator[tables.table]:
    """A stand-in for the table, which takes its place if the block ends without error.

    Columns may be renamed, added with a storage manager of their own, or removed with theirs. The cells of
    existing columns must not be written.
    """
    draft = path / _DRAFT
    lock = path / "table.lock"
    try:
        # Read before locking: closing any handle of this file gives up the process's locks on it.
        lock_record = lock.read_bytes() if lock.exists() else b""
        with _locked(path) as original:
            shutil.rmtree(draft, ignore_errors=True)
            before = _managers(original)
            try:
                _link(path, draft, lock_record)
                with tables.table(casacore_path(draft), readonly=False, ack=False) as table:
                    yield table
                    after = _managers(table)
                _commit(path, draft, added=after - before, removed=before - after)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and type(error) is not RuntimeError:
            raise  # not casacore's, but the caller's
        raise unwritable(path, error) from error


def add_column(draft: tables.table, name: str, kind: str, shapes: set[tuple[int, ...]]) -> None:
    """Give the column files of its own, so that writing it touches those of no other column."""
    taken = {manager["NAME"] for manager in draft.getdminfo().values()}
    manager = next(label for number in count() if (label := f"jaxcal{number}") not in taken)
    if len(shapes) == 1:
        shape = list(min(shapes))
        storage = tiled_storage(manager, shape)
    else:
        shape = []
        storage = {"TYPE": "StandardStMan", "NAME": manager, "SPEC": {"BUCKETSIZE": 32768}}
    description = tables.makearrcoldesc(name, _KINDS[kind], ndim=len(min(shapes)), shape=shape, valuetype=kind)
    draft.addcols(tables.maketabdesc(description), storage)


def retire(draft: tables.table, name: str) -> None:
    """Remove a column, or only set it aside if it shares files, which a draft must not change."""
    if any(list(manager["COLUMNS"]) == [name] for manager in draft.getdminfo().values()):
        draft.removecols(name)
    else:
        taken = draft.colnames()
        draft.renamecol(name, next(aside for n in count() if (aside := f"{SCRATCH}{n}") not in taken))


def _is_open_in_another_process(path: Path) -> bool:
    with reading(path) as table:
        return table.ismultiused()


def _in_use(path: Path) -> InputError:
    return InputError(f"{path} is open elsewhere, in this program or another; close it there first")


@contextmanager
def _locked(path: Path) -> Iterator[tables.table]:
    name = casacore_path(path)
    # A process has one object for each table. It stays writable only if another handle keeps it alive.
    tables.table(name, readonly=False, ack=False, lockoptions="usernoread").close()
    with reading(path) as table:
        if table.iswritable():
            raise _in_use(path)
    with tables.table(name, readonly=False, ack=False, lockoptions="usernoread") as table:
        try:
            table.lock(write=True, nattempts=1)
        except RuntimeError:
            raise _in_use(path) from None
        if not table.haslock(write=True):
            raise _in_use(path)
        yield table


def _managers(table: tables.table) -> set[int]:
    return {manager["SEQNR"] for manager in table.getdminfo().values()}


def _storage_files(folder: Path, managers: set[int]) -> list[Path]:
    numbered = ((file, re.match(r"table\.f(\d+)", file.name)) for file in folder.iterdir())
    return [file for file, match in numbered if match and int(match[1]) in managers]


def _link(path: Path, draft: Path, lock_record: bytes) -> None:
    draft.mkdir()
    shutil.copy(path / "table.dat", draft)
    if lock_record:  # it holds the latest row count
        (draft / "table.lock").write_bytes(lock_record)
        shutil.copymode(path / "table.lock", draft / "table.lock")
    for file in path.glob("table.f*"):
        try:
            (draft / file.name).hardlink_to(file.resolve())
        except OSError:  # a file system without hard links
            shutil.copy(file, draft)


def _commit(path: Path, draft: Path, added: set[int], removed: set[int]) -> None:
    new_files = _storage_files(draft, added)
    for file in [*new_files, draft / "table.dat"]:
        with file.open("rb") as stream:
            os.fsync(stream.fileno())
    for file in new_files:
        file.replace(path / file.name)
    # The lock file also counts the columns. A table opens without one, but not with one that disagrees.
    (path / "table.lock").unlink(missing_ok=True)
    (draft / "table.dat").replace(path / "table.dat")
    (draft / "table.lock").replace(path / "table.lock")
    for file in _storage_files(path, removed):
        file.unlink()
