"""Write a file or folder whole, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, whose file or folder takes the place of `path` if the block ends without error."""
    scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.partial-", dir=path.parent))
    try:
        written = scratch / path.name
        yield written
        for file in written.rglob("*") if written.is_dir() else [written]:
            if file.is_file():
                with file.open("rb") as stream:
                    os.fsync(stream.fileno())
        if path.is_dir() and written.is_dir():
            path.rename(scratch / f"{path.name}.replaced")
        written.replace(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
