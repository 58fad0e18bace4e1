"""One function for each command. Each takes the arguments that were given, and may return an exit status.

Each imports what only it needs, so that the others start sooner.
"""

import logging
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcal
from jaxcal import verdict
from jaxcal.cli import runtime
from jaxcal.cli.arguments import Columns, Files, pick
from jaxcal.errors import InputError
from jaxcal.io.atomic import replacing
from jaxcal.io.columns.ms_columns import check_columns
from jaxcal.io.results.facets import check_facets
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.results.outputs import check_destination
from jaxcal.io.results.result_images import labels
from jaxcal.io.visibilities.selection import Selection
from jaxcal.options import Options
from jaxcal.runtime import messages

log = logging.getLogger("jaxcal")
Given = dict[str, Any]
_DIVERGED = 3
_ENDINGS = {
    "converged": "Converged",
    "max_cycles": "Stopped at the limit",
    "stalled": "Stalled",
    "diverged": "Diverged",
}
DEMO: Given = {
    "preset": "survey", "antennas": 24, "times": 8, "interval": 600.0, "channels": 4, "size": 192, "scale": 2.4e-5,
    "bright": 5, "faint": 15, "outside": 0, "noise": 2e-3,
}  # fmt: skip


def solve(given: Given) -> int:
    files = Files(**pick(given, Files))
    columns = _columns(given)
    selection = pick(given, Selection)
    options = Options(**pick(given, Options))
    if files.out is None:
        raise InputError("no output folder; give --out DIR")
    out = Path(files.out)
    overwrite = given.get("overwrite", False)
    resume = given.get("resume", False)
    checkpoint = out / "checkpoint.h5" if options.method in ("fast", "pixel") or resume else None
    unfinished = checkpoint is not None and checkpoint.exists()
    if resume and not unfinished and (out / "summary.json").exists() and not overwrite:
        log.info("%s holds a finished solve; there is nothing to resume.", out)
        return 0
    if unfinished and not (resume or overwrite):
        raise InputError(f"{out} holds an unfinished solve; go on with --resume, or start afresh with --overwrite")
    check_destination(out, overwrite or unfinished)
    check_facets(files.facets)
    if given.get("quiet"):
        log.setLevel(logging.WARNING)
    known, of_model = _read_model(files)
    start: dict[str, Any] = {} if files.start is None else {"start": jaxcal.load(files.start)}
    if given.get("rank", 0) == 0 and not given.get("distributed"):
        _check_columns(given, columns)
    if given.keys() & {"distributed", "coordinator", "processes", "rank"}:
        runtime.join(given.get("coordinator"), given.get("processes"), given.get("rank"))
    leader = jax.process_index() == 0
    if leader and given.get("distributed"):
        _check_columns(given, columns)
    talk = leader and not given.get("quiet")
    if not leader:
        log.setLevel(logging.WARNING)

    if options.memory:
        runtime.keep_freed_memory(options.memory)
    source = jaxcal.open_visibilities(given["vis"], **selection)
    progress = talk and sys.stderr.isatty()
    with messages.collecting() as logged:
        logged += of_model
        result = jaxcal.solve(
            source, known, progress=progress, checkpoint=checkpoint, resume=resume, **start, **vars(options)
        )
    if not leader:
        return 0
    extras = {name: getattr(files, name) for name in ("h5parm", "facets", "source_list")}
    jaxcal.save(result, out, overwrite=overwrite or unfinished, observation=source, **extras)
    if result.status == jaxcal.Status.DIVERGED:
        log.error("jaxcal: the solve diverged, so no column is written; %s holds its last state and its warnings", out)
        return _DIVERGED
    _write_columns(given, columns, result)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    _summarise(result, out)
    if talk:
        print(verdict.describe(result))
    return 0


def info(given: Given) -> None:
    from jaxcal.io.visibilities.info import describe

    print(describe(given["vis"], **pick(given, Selection)))


def apply(given: Given) -> None:
    columns = _columns(given)
    if not columns:
        raise InputError("no column to write; give --write-model, --write-residual or --write-corrected")
    result = jaxcal.load(given["result"])
    _check_columns(given, columns)
    _write_columns(given, columns, result)


def plot(given: Given) -> None:
    from jaxcal import plots

    result = jaxcal.load(given.pop("result"))
    out = Path(given.pop("out"))
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{out} does not name a picture format; end it in .png, .pdf or .svg")
    _check_free([out], given.pop("overwrite", False))
    figure = plots.screens(result, **given)
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as scratch:
        figure.savefig(scratch)


def export(given: Given) -> None:
    from jaxcal.imaging.combining import recentre

    result = jaxcal.load(given["result"])
    out = Path(given["out"])
    _check_free([out], given.get("overwrite", False))
    centre = jaxcal.open_visibilities(given["vis"], **pick(given, Selection)).layout.phase_centre
    sky = recentre(replace(result.sky, grid=result.sky.grid or result.screens.grid), centre)
    assert sky.image is not None and sky.grid is not None
    if listed := result.sky.sources:
        place = np.stack(sky.grid.pixel(listed.ra, listed.dec), axis=-1).round()
        if beyond := int(((place < 0) | (place >= sky.grid.shape)).any(axis=1).sum()):
            log.warning("Sources beyond the image are left out (%d); `jaxcal apply` predicts them too.", beyond)
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as scratch:
        write_image(scratch, sky.image, sky.grid, unit="Jy/pixel", **labels(result))


def simulate(given: Given) -> None:
    from jaxcal.cli.skies import SKY_FILES, write_skies
    from jaxcal.simulate import Scenario
    from jaxcal.simulate import simulate as run_simulation

    out = Path(given["out"])
    overwrite = given.get("overwrite", False)
    _check_free([out / name for name in ("obs.ms", *SKY_FILES)], overwrite)
    simulation = run_simulation(
        layout=jaxcal.read_layout(given["layout"]) if "layout" in given else None,
        image=jaxcal.read_template(given["image"]) if "image" in given else None,
        **pick(given, Scenario),
    )
    out.mkdir(parents=True, exist_ok=True)
    jaxcal.write_measurement_set(out / "obs.ms", simulation.observation, overwrite=overwrite)
    written = write_skies(out, simulation)
    log.info("Wrote obs.ms, %s and %s in %s.", ", ".join(written[:-1]), written[-1], out)


def demo(given: Given) -> None:
    from jaxcal import metrics
    from jaxcal.simulate import simulate as run_simulation

    out = Path(given.get("out", "jaxcal-demo"))
    overwrite = given.get("overwrite", False)
    check_destination(out, overwrite)
    simulation = run_simulation(**DEMO)
    grid = {name: DEMO[name] for name in ("size", "scale")}
    result = jaxcal.solve(simulation.observation, simulation.known, progress=sys.stderr.isatty(), **grid)
    jaxcal.save(result, out, overwrite=overwrite)
    _summarise(result, out)
    print(verdict.describe(result))
    assert simulation.apparent is not None
    score = metrics.score(result.model, simulation.apparent, simulation.known, frequency=result.sky.frequency)
    print(
        f"Against the simulated sky: {score.recovered:.0%} of the faint sources and {score.diffuse_ratio:.0%} of the "
        f"halo's flux came back, at {score.snr:.1f} dB. Look at {out / 'report.png'}."
    )


def _read_model(files: Files) -> tuple[jaxcal.Sky | None, list[str]]:
    """The known sky, and the warnings of its reader."""
    with messages.collecting() as logged:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            known = jaxcal.read_sky(files.model) if files.model else None
        for text, category in dict.fromkeys((" ".join(str(each.message).split()), each.category) for each in caught):
            log.warning("%s", text, extra=None if category is UserWarning else messages.ASIDE)
    return known, logged


def _columns(given: Given) -> dict[str, Any]:
    """The keywords of `write_columns` that were asked for."""
    return {
        name.removeprefix("write_"): value for name, value in vars(Columns(**pick(given, Columns))).items() if value
    }


def _check_columns(given: Given, columns: dict[str, Any]) -> None:
    for path in given["vis"]:
        check_columns(path, **columns, overwrite=given.get("overwrite", False), **pick(given, Selection))


def _write_columns(given: Given, columns: dict[str, Any], result: jaxcal.Result) -> None:
    for path in given["vis"] if columns else ():
        jaxcal.write_columns(path, result, **columns, overwrite=given.get("overwrite", False), **pick(given, Selection))


def _check_free(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another place, or replace it with --overwrite")


def _summarise(result: jaxcal.Result, out: Path) -> None:
    log.info(
        "%s after %d cycles and %.0f s. The residual's rms is %.3g Jy/beam. Results are in %s.",
        _ENDINGS[result.status], result.settings["cycles"], sum(result.seconds.values()), result.residual.std(), out,
    )  # fmt: skip
