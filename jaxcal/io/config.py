"""Options from a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from jaxcal.errors import InputError
from jaxcal.io.text import read_text


def read_config(path: str | Path) -> dict[str, Any]:
    """The file's `name = value` pairs, named as the flags are. Letter case and - or _ do not matter."""
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not TOML: {error}; write lines such as support = 5 or scale = "2.5asec"') from None
    values = {name.strip().lower().replace("-", "_"): value for name, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{path} gives one option twice, in different spellings; keep one")
    for name, value in values.items():
        if isinstance(value, dict):
            raise InputError(f"{path} has a table named {name}; give each option its value outside any [table]")
    return values
