"""Text files, however they were saved, and the numbers in them."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcal.errors import InputError

MAX_TEXT_BYTES = 2**28

# The UTF-32 marks come first, because the little-endian one starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE)


def read_bytes(path: str | Path, count: int) -> bytes:
    """At most the first `count` bytes of a file, unpacked if it is gzipped."""
    try:
        with Path(path).open("rb") as stream:
            if stream.peek(2).startswith(b"\x1f\x8b"):
                with gzip.open(stream) as unpacked:
                    return unpacked.read(count)
            return stream.read(count)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}); copy or make it again") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give the path of a readable file") from None


def read_text(path: str | Path) -> str:
    """A UTF-8, UTF-16 or UTF-32 file, without byte-order marks and with "\\n" ending its lines.

    Other encodings cannot be told apart, so their characters are accepted only on `#` comment lines.
    """
    raw = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for text; give a smaller file")
    text = raw.decode(_encoding(raw), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; check the path, or save it as UTF-8 text")
    # Files that were joined end to end carry a mark each; DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if "\ufffd" in text:
        for number, line in enumerate(text.split("\n"), start=1):
            if "\ufffd" in line and not line.lstrip().startswith("#"):
                raise InputError(f"{path}, line {number}: the encoding is unknown; save the file as UTF-8")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of ASCII text is zero.
    even, odd = raw[:200:2], raw[1:200:2]
    if 0 not in even and 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    if 0 not in odd and 2 * even.count(0) > len(even):
        return "utf-16-be"
    return "utf-8"


def parse_number(text: str, name: str) -> float:
    """The finite number that `text` spells. `name` says what it is, for the message."""
    plain = text.strip().replace("−", "-")
    if _NUMBER.fullmatch(plain) and math.isfinite(value := float(plain.lower().replace("d", "e"))):
        return value
    raise InputError(f"{name} is {text[:40]!r}; give a finite number, such as 1.5 or 2e-3")


@contextmanager
def at_line(path: str | Path, number: int) -> Iterator[None]:
    """Name the file and line in any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {number}: {error}") from None
