"""The list of commands. It imports nothing slow, so that `jaxcal --help` answers at once."""

import argparse
import logging
from typing import Any, NoReturn

from jaxcal.errors import InputError

COMMANDS = {
    "solve": "Recover the sky and the gains.",
    "info": "Say what is in a file, and suggest an image grid.",
    "apply": "Write columns into a Measurement Set from a stored result.",
    "plot": "Draw the gains of a stored result.",
    "export": "Write the model of a stored result as the image that `wsclean -predict` needs.",
    "simulate": "Write a simulated Measurement Set, with its known and true skies.",
    "demo": "Simulate a small observation, solve it and draw the report.",
}


class _Store(argparse.Action):
    """Keeps a flag's last value, as is usual, but not in silence."""

    def __call__(self, _: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        if flag and (earlier := getattr(namespace, self.dest, value)) != value:
            logging.getLogger("jaxcal").warning(
                "%s is given twice, so %s replaces %s. Where a flag takes several values, give them together.",
                flag, value, earlier,
            )  # fmt: skip
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` where argparse would exit."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, _Store)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


class _Version(argparse.Action):
    """`--version`, which reads the package's metadata only when it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"jaxcal {version('jaxcal')}")
        parser.exit()


def overview() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The main parser, and that of each command, which has no flags yet."""
    parser = _Parser(
        prog="jaxcal", description="Joint direction-dependent calibration and imaging.", allow_abbrev=False
    )
    parser.add_argument("--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="Show the version.")
    verbs = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    return parser, {
        name: verbs.add_parser(
            name, help=text, description=text, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        for name, text in COMMANDS.items()
    }
