"""The default solver on public data, which JAXCAL_TEST_DATA must hold; docs/development.md says where each is from.

A tenth of each Measurement Set's rows is hidden from the solver. UVFITS files are solved whole.
"""

import json
import os
import shutil
import tarfile
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import jaxcal
from benchmarks import hidden
from benchmarks.common import JAXCAL, execute, header, row
from jaxcal.verdict import flux_text

# Each case's file and flags. A flag may name another file of the data's folder.
CASES = {
    "3C391": ("3c391", "--size=512 --scale=2.5asec"),
    "J1939": ("real/J1939-6342_MeerKAT.ms.tgz", "--size=2048 --scale=2asec"),
    "3C286": ("real/3C286_VLA.ms.tgz", ""),
    "WideField20": ("real/WideField20_VLA.ms.tgz", ""),
    "HD142527": ("real/hd142527_ALMA.ms.tgz", ""),
    "Antennae": ("real/Antennae_ALMA_mosaic.ms.tgz", ""),
    "3C84": ("real/3C84_VLBA.uvfits", ""),
    "3C111": ("real/3C111/3C111_Q_2014_05_08.uvf", "--stokes=IQUV"),
    "M87": ("real/M87_EHT.uvfits", "--size=128 --scale=0.002mas"),
    "EoR0": ("real/MWA_EoR0.uvfits", "--model={data}/real/MWA_EoR0.txt --size=1024 --scale=110asec"),
}
CENTRE_OF_3C391 = np.radians(282.351), np.radians(-0.928)  # the tutorial's first pointing; the files name none


def run(folder: Path, arguments: Namespace) -> None:
    """The cases share a compilation cache, so a time includes whatever its case was the first to compile."""
    data, names = data_folder(), arguments.cases or list(CASES)
    if missing := [CASES[name][0] for name in names if not (data / CASES[name][0]).exists()]:
        raise SystemExit(f"{data} lacks {', '.join(missing)}; set JAXCAL_TEST_DATA, or choose other --cases")
    header(
        "Case", "Hidden rms", "Of an empty sky", "Residual image's rms", "Over the thermal one", "Model's flux",
        "Verdict", "Time", "Peak memory",
    )  # fmt: skip
    for name in names:
        (file, flags), work = CASES[name], folder / name
        work.mkdir()
        vis = _unpacked(data / file, work)
        command = [*JAXCAL, "solve", vis, "--out=out", *(flag.format(data=data) for flag in flags.split())]
        rows = hidden.hide(vis, arguments.seed) if vis.is_dir() else []
        command += ["--write-model=PREDICTED"] if rows else []
        usage = execute(command, work, JAX_COMPILATION_CACHE_DIR=str(folder / "jax"))

        errors = [f"{hidden.misfit(vis, rows, column).rms:.4g} Jy" if rows else "" for column in ("PREDICTED", None)]
        summary = json.loads((work / "out" / "summary.json").read_text())
        ratio = summary["diagnostics"]["image_rms"]
        cells = [
            name, *errors, flux_text(summary["residual_rms"]), f"{ratio:.2f}" if ratio else "",
            flux_text(jaxcal.load(work / "out").model.sum()), summary["verdict"], f"{usage.seconds:.0f} s",
            f"{usage.gigabytes:.2f} GB",
        ]  # fmt: skip
        row(cells)
        shutil.rmtree(work)


def data_folder() -> Path:
    return Path(os.environ.get("JAXCAL_TEST_DATA", ".")).resolve()


def _unpacked(path: Path, work: Path) -> Path:
    """A Measurement Set that may be changed, or else the file itself."""
    if path.is_dir():
        write_3c391(work / "obs.ms", path)
    elif path.suffix == ".tgz":
        with tarfile.open(path) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4
            archive.extractall(work)
    else:
        return path
    return next(work.glob("*.ms"))


def write_3c391(out: Path, data: Path | None) -> None:
    """One channel of Stokes I, from the MATLAB files of github.com/basp-group/SARA-CALIB-realdata."""
    folder = data or data_folder() / "3c391"
    if not all((folder / name).is_file() for name in ("data.mat", "msSpecs.mat")):
        raise SystemExit(f"{folder} lacks data.mat or msSpecs.mat; give --data, or set JAXCAL_TEST_DATA")
    samples, rows = loadmat(folder / "data.mat"), loadmat(folder / "msSpecs.mat")
    observation = jaxcal.Observation.from_rows(
        time=rows["time"].ravel(),
        antenna1=rows["ant1"].ravel().astype(int),
        antenna2=rows["ant2"].ravel().astype(int),
        scan=rows["scans"].ravel(),
        uvw=rows["uvw"],
        frequency=rows["freqsVect"].ravel()[:1],
        vis=samples["y_I"].T,
        weight=samples["weights"].T.astype(float),
        flag=samples["flag"].T > 0,
        phase_centre=CENTRE_OF_3C391,
    )
    jaxcal.write_measurement_set(out, observation)
