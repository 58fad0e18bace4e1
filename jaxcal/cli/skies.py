"""The files in which `jaxcal simulate` leaves the known and the true sky."""

from pathlib import Path
from typing import Any

from jaxcal.imaging.restoring import render
from jaxcal.io.atomic import replacing
from jaxcal.io.results.fits_image import write_image
from jaxcal.io.skies.source_list import write_source_list
from jaxcal.simulate.simulation import Simulation

SKY_FILES = "known.fits", "known.txt", "truth.fits", "truth.txt", "truth-spectral-index.fits"


def write_skies(folder: Path, simulation: Simulation) -> list[str]:
    """Write those of `SKY_FILES` that this sky has, remove the others, and return the names of the first.

    A survey's truth is the apparent sky, since that is what a solve recovers.
    """
    truth = simulation.apparent or simulation.truth
    layout = simulation.observation.layout
    assert truth.grid is not None
    labels: dict[str, Any] = {
        "frequency": truth.frequency or layout.frequency.mean(),
        "bandwidth": layout.frequency[-1] - layout.frequency[0] or 1.0,
        "telescope": layout.telescope,
        "specsys": layout.specsys,
        "start": layout.time[0],
    }
    lists = {"known.txt": simulation.known, "truth.txt": truth} if truth.sources else {}
    images = {
        "known.fits": (simulation.known.image, "Jy/pixel"),
        "truth.fits": (render(truth) if truth.sources else truth.image, "Jy/pixel"),
        "truth-spectral-index.fits": (truth.spectral_index, ""),
    }
    for name in SKY_FILES:
        image, unit = images.get(name, (None, ""))
        if name in lists:
            with replacing(folder / name) as scratch:
                write_source_list(scratch, lists[name])
        elif image is not None:
            with replacing(folder / name) as scratch:
                write_image(scratch, image, truth.grid, unit=unit, **labels)
        else:
            (folder / name).unlink(missing_ok=True)
    return [name for name in SKY_FILES if (folder / name).exists()]
