"""Run the `jaxcal` command, in this process or in others, on the small field."""

import os
import subprocess
import sys

import numpy as np
from astropy.io import fits
from small import field

import jaxcal
from jaxcal.cli import main
from jaxcal.io.results.fits_image import write_image


def write_case(folder, simulation=None):
    """obs.ms and known.fits. Returns the arguments that solve them."""
    simulation = simulation or field()
    jaxcal.write_measurement_set(folder / "obs.ms", simulation.observation)
    known = simulation.known
    write_image(folder / "known.fits", known.image, known.grid, unit="Jy/pixel", frequency=1.312e9, bandwidth=1e7)
    return ["solve", folder / "obs.ms", "--model", folder / "known.fits"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def start(*arguments, prelude="", **environment):
    """A process that runs the Python code `prelude`, and then the command. If it hangs, it says where."""
    watch = "import faulthandler; faulthandler.dump_traceback_later(300, exit=True)"
    code = f"{watch}\n{prelude}\nfrom jaxcal.cli import run\nrun()"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | environment)


def finish(process):
    """Its exit status and messages."""
    try:
        messages = process.communicate(timeout=400)[1]
    finally:
        process.kill()
    return process.returncode, messages


def model(folder):
    return fits.getdata(folder / "model.fits").squeeze()


def difference(first, second):
    """Between the stored models of two output folders, relative to the first."""
    a, b = jaxcal.load(first).model, jaxcal.load(second).model
    return np.linalg.norm(a - b) / np.linalg.norm(a)
