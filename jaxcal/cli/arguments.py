"""The command line's grammar. Flags for options come from the dataclasses that define them."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import Field, dataclass, fields
from typing import Any

from jaxcal.cli.overview import overview
from jaxcal.errors import InputError
from jaxcal.io.config import read_config
from jaxcal.io.visibilities.selection import Selection
from jaxcal.options import Options, check_options, option
from jaxcal.units import parse_quantity


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Columns to write into the Measurement Set."""

    write_model: str | None = option(None, str, "Store the prediction, screens applied, in this column.")
    write_residual: str | None = option(None, str, "Store the data minus the prediction in this column.")
    write_corrected: str | None = option(
        None, str, "Store the data over the gains at the image's middle in this column."
    )
    write_weights: bool = option(False, bool, "With --write-corrected, also give the weights and flags that suit it.")

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True, kw_only=True)
class Files:
    """What a solve reads and writes."""

    model: list[str] | None = option(
        None,
        list,
        "The known sky: a FITS image or cube in Jy/pixel, a source list, or the prefix or quoted pattern of "
        "WSClean's model images. Repeat the flag to add several.",
    )
    start: str | None = option(None, str, "Start from the result in this output folder of an earlier solve.")
    out: str | None = option(None, str, "The folder for the results.")
    h5parm: bool = option(False, bool, "Also write the screens as an H5parm with facet regions.")
    facets: int | None = option(None, int, "The number of those facets; implies --h5parm.", low=1)
    source_list: bool = option(False, bool, "Also write the sky as a WSClean source list.")

    def __post_init__(self) -> None:
        check_options(self)


SOLVE_GROUPS = Files, Columns, Selection, Options
# An unset shell variable leaves an empty value, which would mean the working folder, or no column at all.
_NEVER_EMPTY = {
    "a path": ("out", "model", "start", "config", "result", "layout", "image", "vis", "mask"),
    "a column's name": ("write_model", "write_residual", "write_corrected"),
    "a beam's name or file": ("beam",),
}


def build_parser(simulation: bool = True) -> argparse.ArgumentParser:
    """Without `simulation`, the flags of a scenario are left out, because the simulator is slow to import."""
    parser, commands = overview()

    def verb(name: str, *groups: type, overwrite: bool = True) -> argparse.ArgumentParser:
        command = commands[name]
        for group in groups:
            section = command.add_argument_group((group.__doc__ or "").split(".")[0].split(",")[0])
            for spec in fields(group):
                _add_flag(section, spec)
        if overwrite:
            command.add_argument("--overwrite", action="store_true", help="Replace outputs that exist.")
        return command

    solve = verb("solve", *SOLVE_GROUPS)
    solve.add_argument("vis", nargs="+", metavar="VIS", help="Measurement Sets or UVFITS files of one field.")
    solve.add_argument("--config", metavar="TOML", help="Read options from this file; flags override it.")
    solve.add_argument("--resume", action="store_true", help="Go on from the checkpoint in the output folder.")
    solve.add_argument("--quiet", action="store_true", help="Print only warnings and errors.")
    hosts = solve.add_argument_group("Several processes")
    hosts.add_argument("--distributed", action="store_true", help="Join the other tasks of a SLURM or MPI job.")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="Without such a job: where process 0 listens.")
    hosts.add_argument("--processes", type=int, metavar="N", help="With --coordinator: how many there are.")
    hosts.add_argument("--rank", type=int, metavar="I", help="With --coordinator: this one's number, from 0.")

    info = verb("info", Selection, overwrite=False)
    info.add_argument("vis", nargs="+", metavar="VIS")

    apply = verb("apply", Columns)
    apply.add_argument("result", metavar="DIR", help="The output folder of a solve.")
    apply.add_argument("vis", nargs="+", metavar="VIS")
    for spec in fields(Selection):
        if spec.name in ("field", "data_column"):
            _add_flag(apply, spec)

    plot = verb("plot")
    plot.add_argument("result", metavar="DIR", help="The output folder of a solve.")
    plot.add_argument("--out", required=True, metavar="FILE", help="The picture: .png, .pdf or .svg.")
    plot.add_argument("--against", choices=("direction", "time", "frequency", "antenna"), help="Default: direction.")
    plot.add_argument("--term", metavar="NAME", help="One gain term, such as bandpass. Default: their product.")
    plot.add_argument("--antennas", nargs="+", metavar="NAME", help="The antennas to draw.")
    plot.add_argument("--interval", type=int, metavar="N", help="The solution interval, from 0.")

    export = verb("export")
    export.add_argument("result", metavar="DIR", help="The output folder of a solve.")
    export.add_argument("vis", metavar="VIS", help="The data, on whose phase centre the image is centred.")
    export.add_argument("--out", required=True, metavar="FITS", help="NAME-model.fits, for WSClean's -name NAME.")
    _add_flag(export, next(spec for spec in fields(Selection) if spec.name == "field"))

    scenario = []
    if simulation:
        from jaxcal.simulate import Scenario

        scenario.append(Scenario)
    simulate = verb("simulate", *scenario)
    simulate.add_argument(
        "--out", required=True, metavar="DIR", help="The folder for obs.ms, and the known and true skies."
    )
    simulate.add_argument("--layout", metavar="FILE", help="Antenna positions: east, north and up in metres.")
    simulate.add_argument("--image", metavar="FITS", help="The extended source.")

    demo = verb("demo")
    demo.add_argument("--out", metavar="DIR", help="Default: jaxcal-demo.")
    return parser


def parse(arguments: Sequence[str] | None) -> dict[str, Any]:
    """The arguments that were given, those of a configuration file included, with units converted."""
    arguments = sys.argv[1:] if arguments is None else arguments
    given = vars(build_parser("simulate" in arguments).parse_args(arguments))
    specs = {spec.name: spec for group in SOLVE_GROUPS for spec in fields(group)}
    _check_filled(given)
    if path := given.pop("config", None):
        stored = read_config(path)
        for name in stored.keys() - specs.keys():
            raise InputError(f"{path} has no option named {name}; use the names of `jaxcal solve --help`")
        for name, value in stored.items():
            if specs[name].metadata["kind"] is list:
                stored[name] = value if isinstance(value, list) else [value]
                if not all(isinstance(item, str) for item in stored[name]):
                    raise InputError(f"{name} is {value!r}; give a path in quotes, or a list of them")
            elif isinstance(value, list):
                raise InputError(f"{path} has a list named {name}; give that option one value")
        given = stored | given
        _check_filled(given)
    for name in given.keys() & specs.keys():
        if unit := specs[name].metadata.get("unit"):
            try:
                given[name] = parse_quantity(str(given[name]), unit)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return given


def pick(given: dict[str, Any], group: type) -> dict[str, Any]:
    """The given values of one dataclass of options."""
    return {spec.name: given[spec.name] for spec in fields(group) if spec.name in given}


def _check_filled(given: dict[str, Any]) -> None:
    for wanted, names in _NEVER_EMPTY.items():
        for name in names:
            values = given[name] if isinstance(given.get(name), list) else [given.get(name)]
            if any(isinstance(value, str) and not value.strip() for value in values):
                raise InputError(f"{name} is empty; give {wanted}")


def _add_flag(parser: Any, spec: Field[Any]) -> None:
    rules = spec.metadata
    flag = "--" + spec.name.replace("_", "-")
    text = rules["help"].replace("%", "%%") + (
        f" Default: {spec.default}." if spec.default not in (None, False) else ""
    )
    if rules["kind"] is bool:
        parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
    elif rules["kind"] is list:
        parser.add_argument(flag, action="append", metavar="PATH", help=text)
    else:
        kind = rules["kind"] if rules["kind"] in (int, float) and "unit" not in rules else str
        metavar = None if "choices" in rules else {int: "N", float: "X", str: "TEXT"}[kind]
        parser.add_argument(flag, type=kind, choices=rules.get("choices"), metavar=metavar, help=text)
