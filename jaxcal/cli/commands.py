"""One function for each command. Each takes the arguments that were given, and may return an exit status."""

import logging
import sys
import threading
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

import jaxcal
from jaxcal import metrics
from jaxcal.cli import runtime
from jaxcal.cli.arguments import Columns, Files, pick
from jaxcal.errors import InputError
from jaxcal.io.atomic import replacing
from jaxcal.io.facets import check_facets
from jaxcal.io.fits_image import write_image
from jaxcal.io.info import describe
from jaxcal.io.ms_columns import check_columns
from jaxcal.io.outputs import check_destination
from jaxcal.io.selection import Selection
from jaxcal.options import Options
from jaxcal.simulate import Scenario
from jaxcal.simulate import simulate as run_simulation

log = logging.getLogger("jaxcal")
Given = dict[str, Any]
_DIVERGED = 3
DEMO = {"preset": "field", "antennas": 32, "times": 8, "channels": 1, "size": 256, "scale": 1.2e-5, "faint": 40}


def solve(given: Given) -> int:
    files, columns, selection = Files(**pick(given, Files)), _columns(given), pick(given, Selection)
    options = Options(**pick(given, Options))
    if files.out is None:
        raise InputError("no output folder; give --out DIR")
    out, overwrite, resume = Path(files.out), given.get("overwrite", False), given.get("resume", False)
    checkpoint = out / "checkpoint.h5" if options.method == "fast" or resume else None
    unfinished = checkpoint is not None and checkpoint.exists()
    if resume and not unfinished and (out / "summary.json").exists() and not overwrite:
        log.info("%s holds a finished solve; there is nothing to resume.", out)
        return 0
    if unfinished and not (resume or overwrite):
        raise InputError(f"{out} holds an unfinished solve; go on with --resume, or start afresh with --overwrite")
    check_destination(out, overwrite or unfinished)
    check_facets(files.facets)
    known = None if files.model is None else jaxcal.read_sky(files.model)
    if given.get("rank", 0) == 0 and not given.get("distributed"):
        _check_columns(given, columns)
    if given.keys() & {"distributed", "coordinator", "processes", "rank"}:
        runtime.join(given.get("coordinator"), given.get("processes"), given.get("rank"))
    leader = jax.process_index() == 0
    if leader and given.get("distributed"):
        _check_columns(given, columns)
    talk = leader and not given.get("quiet")
    if not talk:
        log.setLevel(logging.WARNING)

    if options.memory:
        runtime.keep_freed_memory(options.memory)
    source = jaxcal.open_visibilities(given["vis"], **selection)
    threading.Thread(target=import_module, args=["jaxcal.plots"]).start()  # matplotlib loads while the solver runs
    result = jaxcal.solve(
        source, known, progress=talk and sys.stderr.isatty(), checkpoint=checkpoint, resume=resume, **vars(options)
    )
    if not leader:
        return 0
    extras = {name: getattr(files, name) for name in ("h5parm", "facets", "source_list")}
    jaxcal.save(result, out, overwrite=overwrite or unfinished, **extras)
    if result.status == jaxcal.Status.DIVERGED:
        log.error(
            "jaxcal: the solve diverged; %s holds its last good state. Try a lower --support, or double precision", out
        )
        return _DIVERGED
    _write_columns(given, columns, result)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    _summarise(result, out)
    return 0


def info(given: Given) -> None:
    print(describe(given["vis"], **pick(given, Selection)))


def apply(given: Given) -> None:
    columns = _columns(given)
    if not any(columns.values()):
        raise InputError("no column to write; give --write-model, --write-residual or --write-corrected")
    result = jaxcal.load(given["result"])
    _check_columns(given, columns)
    _write_columns(given, columns, result)


def plot(given: Given) -> None:
    from jaxcal import plots

    result, out = jaxcal.load(given.pop("result")), Path(given.pop("out"))
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{out} does not name a picture format; end it in .png, .pdf or .svg")
    _check_free([out], given.pop("overwrite", False))
    figure = plots.screens(result, **given)
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as scratch:
        figure.savefig(scratch)


def simulate(given: Given) -> None:
    out, overwrite = Path(given["out"]), given.get("overwrite", False)
    _check_free([out / name for name in ("obs.ms", "known.fits", "truth.fits", "truth-spectral-index.fits")], overwrite)
    simulation = run_simulation(
        layout=jaxcal.read_layout(given["layout"]) if "layout" in given else None,
        image=jaxcal.read_template(given["image"]) if "image" in given else None,
        **pick(given, Scenario),
    )
    out.mkdir(parents=True, exist_ok=True)
    jaxcal.write_measurement_set(out / "obs.ms", simulation.observation, overwrite=overwrite)
    truth, channels = simulation.truth, simulation.observation.layout.frequency
    assert truth.grid is not None
    band: dict[str, Any] = {
        "frequency": truth.frequency or channels.mean(),
        "bandwidth": channels[-1] - channels[0] or 1.0,
    }
    for name, image, unit in [
        ("known", simulation.known.image, "Jy/pixel"),
        ("truth", truth.image, "Jy/pixel"),
        ("truth-spectral-index", truth.spectral_index, ""),
    ]:
        if image is None:
            (out / f"{name}.fits").unlink(missing_ok=True)
            continue
        with replacing(out / f"{name}.fits") as scratch:
            write_image(scratch, image, truth.grid, unit=unit, **band)
    log.info("Wrote obs.ms, known.fits and truth.fits in %s.", out)


def demo(given: Given) -> None:
    out, overwrite = Path(given.get("out", "jaxcal-demo")), given.get("overwrite", False)
    check_destination(out, overwrite)
    simulation = run_simulation(**DEMO)  # type: ignore[arg-type]
    result = jaxcal.solve(simulation.observation, simulation.known, progress=sys.stderr.isatty())
    jaxcal.save(result, out, overwrite=overwrite)
    _summarise(result, out)
    truth, known, positions = simulation.truth.image, simulation.known.image, simulation.positions
    assert truth is not None and known is not None and positions is not None
    found, snr = (metrics.success_rate(result.model, known, positions), metrics.faint_snr(result.model, truth, known))
    print(f"Found {found:.0%} of the {len(positions)} faint sources, at {snr:.1f} dB. Look at {out / 'report.png'}.")


def _columns(given: Given) -> dict[str, Any]:
    return {name.removeprefix("write_"): column for name, column in vars(Columns(**pick(given, Columns))).items()}


def _check_columns(given: Given, columns: dict[str, Any]) -> None:
    for path in given["vis"]:
        check_columns(path, **columns, overwrite=given.get("overwrite", False), **pick(given, Selection))


def _write_columns(given: Given, columns: dict[str, Any], result: jaxcal.Result) -> None:
    for path in given["vis"] if any(columns.values()) else ():
        jaxcal.write_columns(path, result, **columns, overwrite=given.get("overwrite", False), **pick(given, Selection))


def _check_free(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another place, or replace it with --overwrite")


def _summarise(result: jaxcal.Result, out: Path) -> None:
    log.info(
        "%s after %d cycles and %.0f s, with support %d. The residual's rms is %.3g Jy/beam. Results are in %s.",
        "Converged" if result.status == jaxcal.Status.CONVERGED else "Stopped at the limit",
        result.settings["cycles"], sum(result.seconds.values()), result.settings["support"], result.residual.std(), out,
    )  # fmt: skip
