"""Compare jaxcal with WSClean alone on real data, by how well each predicts rows that it never saw.

python scripts/real_data.py compare obs.ms run [flags of jaxcal solve]
python scripts/real_data.py draw run --out picture.png

`compare` works on a copy of one field, and hides a tenth of its rows. WSClean gets jaxcal's grid and weighting, and the
data as they came: it calibrates nothing. The README's picture is of 3C 391, from NRAO's VLA tutorial data:

python scripts/real_data.py 3c391 3c391.ms
python scripts/real_data.py compare 3c391.ms run --size 512 --scale 2.5asec
python scripts/real_data.py draw run --out docs/3c391.png --middle 300
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
from astropy.io import fits
from benchmarks import hidden
from benchmarks.common import JAXCAL, execute, header, row
from benchmarks.real import write_3c391
from casacore import tables
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import jaxcal
from jaxcal.imaging.background import background
from jaxcal.verdict import flux_text

PANEL = 450  # pixels on the page
BANDS = 4  # the most that WSClean divides the channels into
CLEAN = "-multiscale -niter 100000 -mgain 0.8 -auto-mask 4 -auto-threshold 0.5 -no-update-model-required"


def compare(vis: Path, folder: Path, field: int | None, data_column: str, seed: int, flags: list[str]) -> None:
    """Print each program's scores. `folder` is new, and gets obs.ms, jaxcal/ and WSClean's images."""
    if not shutil.which("wsclean"):
        raise SystemExit("wsclean is not on PATH; install it, for example with apt-get install wsclean")
    if folder.exists():
        raise SystemExit(f"{folder} exists; choose another name")
    copy = folder / "obs.ms"
    field = _copy_field(vis, copy, field, data_column)
    rows = hidden.hide(copy, seed, data_column)

    # In the caller's directory, where any paths among the flags start.
    outputs = [f"--out={folder / 'jaxcal'}", "--write-model=PREDICTED", "--overwrite"]
    solving = execute([*JAXCAL, "solve", copy, f"--data-column={data_column}", *flags, *outputs], Path())
    result = jaxcal.load(folder / "jaxcal")

    bands = min(len(jaxcal.open_visibilities(copy, data_column=data_column).layout.frequency), BANDS)
    common = ["-field", field, "-use-wgridder", "-channels-out", bands]
    cleaning = execute(
        ["wsclean", *common, "-data-column", data_column, *_imaging(result, bands), "obs.ms"],
        folder,
        OPENBLAS_NUM_THREADS="1",
    )
    hidden.set_flags(copy, rows, False)  # WSClean predicts no flagged row
    execute(["wsclean", "-predict", *common, "obs.ms"], folder, OPENBLAS_NUM_THREADS="1")
    hidden.set_flags(copy, rows, True)

    header("", "Hidden rms", "Hidden χ², by the set's weights", "Residual image's rms", "Time")
    for name, column, residual, usage in [
        ("jaxcal", "PREDICTED", result.residual, solving),
        ("WSClean alone", "MODEL_DATA", _wsclean_image(folder, "residual"), cleaning),
    ]:
        chi2, rms = hidden.misfit(copy, rows, column)
        row([name, f"{rms:.4g}", f"{chi2:.4g}", f"{flux_text(residual.std())}/beam", f"{usage.seconds:.0f} s"])
    chi2, rms = hidden.misfit(copy, rows, None)
    row(["An empty sky", f"{rms:.4g}", f"{chi2:.4g}", "", ""])


def draw(folder: Path, out: Path, middle: int | None) -> None:
    """Both restored images on one scale of colours, which is linear near the noise and logarithmic above it."""
    result = jaxcal.load(folder / "jaxcal")
    images = {"WSClean alone": _wsclean_image(folder, "image"), "jaxcal": result.image}
    knee = max(5 * background(result.image), 1e-6 * result.image.max())
    norm = AsinhNorm(knee, vmin=-knee / 2, vmax=result.image.max())
    figure = Figure(figsize=(10.4, 5), dpi=PANEL / 4.5, layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        edges = [max(length - (middle or length), 0) // 2 for length in image.shape]
        part = image[tuple(slice(edge, length - edge) for edge, length in zip(edges, image.shape, strict=True))]
        # The brightest pixel of each block, so that no point source is lost on the page.
        block = -(-max(part.shape) // PANEL)
        shown = ndimage.maximum_filter(part, block)[::block, ::block]
        colours = axes.imshow(shown, origin="lower", cmap="inferno", norm=norm)
        width = f"{60 * np.degrees(result.screens.grid.cell) * part.shape[1]:.3g}′ wide"
        axes.set(title=f"{title}, background {flux_text(background(image))}/beam", xlabel=width, xticks=[], yticks=[])
    ticks = [0, *10.0 ** np.arange(np.ceil(np.log10(knee)), np.log10(norm.vmax))]
    figure.colorbar(colours, ax=figure.axes, ticks=ticks, label="Jy/beam", shrink=0.85)
    figure.savefig(out, format="png")
    Image.open(out).convert("RGB").quantize(160, Image.Quantize.MAXCOVERAGE).save(out, format="png", optimize=True)


def _copy_field(vis: Path, copy: Path, field: int | None, data_column: str) -> int:
    """Returns the field's number."""
    if not (vis / "table.dat").is_file():
        raise SystemExit(f"{vis} is not a Measurement Set; give one")
    with tables.table(str(vis), ack=False) as main:
        if data_column not in main.colnames():
            raise SystemExit(f"{vis} has no column {data_column}; give another --data-column")
        numbers = main.getcol("FIELD_ID")
        present = np.unique(numbers).tolist()
        field = present[0] if field is None and len(present) == 1 else field
        if field not in present:
            raise SystemExit(f"{vis} holds the fields {present}; choose one with --field")
        copy.parent.mkdir(parents=True)
        with main.selectrows(np.flatnonzero(numbers == field)) as part:
            part.copy(str(copy), deep=True).close()
    return field


def _imaging(result: jaxcal.Result, bands: int) -> list[str]:
    """WSClean's flags for multiscale CLEAN with the result's grid and weighting."""
    grid, weighting = result.screens.grid, result.settings["weighting"]
    robustness = result.settings["briggs"] if weighting == "briggs" else ""
    spectra = "-join-channels -fit-spectral-pol 2" if bands > 1 else ""
    size = f"-size {grid.shape[1]} {grid.shape[0]} -scale {np.degrees(grid.cell)}deg"
    return f"{size} -weight {weighting} {robustness} {spectra} {CLEAN}".split()


def _wsclean_image(folder: Path, kind: str) -> np.ndarray:
    wide_band = folder / f"wsclean-MFS-{kind}.fits"
    return np.squeeze(fits.getdata(wide_band if wide_band.exists() else folder / f"wsclean-{kind}.fits")).astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    comparing = commands.add_parser("compare", help="hide rows, run both programs, and score them", allow_abbrev=False)
    comparing.add_argument("vis", type=Path, help="a Measurement Set, which is not changed")
    comparing.add_argument("folder", type=Path, help="a new folder for the work")
    comparing.add_argument("--field", type=int, help="its number, if the set has several")
    comparing.add_argument("--data-column", default="DATA")
    comparing.add_argument("--seed", type=int, default=0, help="chooses the hidden rows")
    drawing = commands.add_parser("draw", help="draw the two images side by side")
    drawing.add_argument("folder", type=Path, help="that of `compare`")
    drawing.add_argument("--out", type=Path, default=Path("comparison.png"), help="a PNG file, which is replaced")
    drawing.add_argument("--middle", type=int, help="show only so many pixels a side")
    writing = commands.add_parser("3c391", help="write the data on 3C 391 as a Measurement Set")
    writing.add_argument("out", type=Path)
    writing.add_argument("--data", type=Path, help="the MATLAB files' folder; by default $JAXCAL_TEST_DATA/3c391")

    known, flags = parser.parse_known_args()
    arguments = vars(known)
    command = {"compare": compare, "draw": draw, "3c391": write_3c391}[arguments.pop("command")]
    if command is compare:
        if selection := [flag for flag in flags if flag.startswith(("--win", "--chan", "--times", "--uv"))]:
            parser.error(f"{selection[0]} would give the two programs different data; split that part off first")
        arguments["flags"] = flags
    elif flags:
        parser.error(f"unrecognised arguments: {' '.join(flags)}")
    try:
        command(**arguments)
    except jaxcal.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
