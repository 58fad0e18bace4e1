"""The `jaxcal` command. It imports JAX only when the arguments are known to need it."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxcal.cli.overview import COMMANDS, overview
from jaxcal.errors import InputError

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure prints one line."""
    return _execute(sys.argv[1:] if arguments is None else arguments, own_process=False)


def run() -> NoReturn:
    """The console script: set up this process for speed, run the command, and exit."""
    gc.disable()  # imports leave no garbage; `runtime.tune` ends this
    status = _execute(sys.argv[1:], own_process=True)
    # An orderly exit takes a second, and after a failure it would wait for compiled loops and for other processes.
    if status or not sys.modules["jax"].distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(0)


def _execute(arguments: Sequence[str], own_process: bool) -> int:
    try:
        given = _parse(arguments)
        from jaxcal.cli import commands, runtime

        if own_process:
            runtime.show_messages()
            runtime.tune()
        with runtime.explaining():
            return int(getattr(commands, given.pop("command"))(given) or 0)
    except InputError as error:
        message = str(error)
        status = 2
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        status = 1
    except KeyboardInterrupt:
        message = "interrupted; a solve goes on from its last checkpoint with --resume"
        status = _INTERRUPTED
    print(f"jaxcal: {' '.join(message.split())}", file=sys.stderr)
    return status


def _parse(arguments: Sequence[str]) -> dict[str, Any]:
    if not COMMANDS.keys() & set(arguments):
        overview()[0].parse_args(arguments)  # prints the help or the version, or refuses
    from jaxcal.cli.arguments import parse

    return parse(arguments)
