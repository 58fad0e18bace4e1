"""Whether jaxcal's files are still those that this process imported. It is the first module to be loaded."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent


def _stamps() -> list[tuple[Path, int, int, int]]:
    """Far quicker than reading the files, which a command that compiles nothing should not have to do."""
    try:
        found = [(path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py"))]
    except OSError:
        return []
    return [(path, status.st_size, status.st_mtime_ns, status.st_ino) for path, status in found]


_AT_IMPORT = _stamps()


def source_checksum() -> str | None:
    """Of the code that is running. None if that cannot be told, as after an upgrade under an open notebook."""
    try:
        checksum = _checksum()
    except OSError:
        return None
    return checksum if _AT_IMPORT and _stamps() == _AT_IMPORT else None


@cache
def _checksum() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path, *_ in _AT_IMPORT)).hexdigest()
