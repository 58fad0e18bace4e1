"""The `jaxcal` command."""

import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxcal.cli import commands, runtime
from jaxcal.cli.arguments import parse
from jaxcal.errors import InputError

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure prints one line."""
    try:
        given = parse(arguments)
        return int(getattr(commands, given.pop("command"))(given) or 0)
    except InputError as error:
        message, status = str(error), 2
    except OSError as error:
        message, status = f"{error.filename}: {error.strerror}" if error.filename else str(error), 1
    except KeyboardInterrupt:
        message, status = "interrupted; a solve goes on from its last checkpoint with --resume", _INTERRUPTED
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        cause = runtime.explain(error)
        if cause is None:
            raise
        message, status = cause, 1
    print(f"jaxcal: {' '.join(message.split())}", file=sys.stderr)
    return status


def run() -> NoReturn:
    """The console script: set up this process for speed, run `main`, and exit."""
    runtime.tune()
    logging.getLogger("jaxcal").addHandler(logging.StreamHandler())
    logging.getLogger("jaxcal").setLevel(logging.INFO)
    status = main()
    # An orderly exit takes a second, and after a failure it would wait for compiled loops and for other processes.
    if status or not jax.distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(0)
