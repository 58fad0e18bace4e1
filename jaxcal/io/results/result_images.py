"""The FITS images of a result."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.result import Result
from jaxcal.imaging.restoring import draw
from jaxcal.io.results.catalogue import usable_beam
from jaxcal.io.results.fits_image import write_image


def write_images(result: Result, folder: Path) -> None:
    """The model, residual and restored images, and those others that the result has the parts for."""
    sky = result.sky

    def write(name: str, pixels: np.ndarray, unit: str) -> None:
        grid = sky.grid or result.screens.grid
        beam = result.beam if unit == "Jy/beam" else None
        write_image(folder / f"{name}.fits", pixels, grid, unit=unit, beam=beam, **labels(result))

    for name, unit in [("model", "Jy/pixel"), ("residual", "Jy/beam"), ("image", "Jy/beam")]:
        write(name, _planes(result, name), unit)
    if sky.spectral_index is not None:
        write("spectral-index", _spectral_index(result), "")
    if result.primary_beam is not None:
        write("beam", result.primary_beam, "")
        write("image-corrected", _planes(result, "image") / usable_beam(result.primary_beam), "Jy/beam")


def labels(result: Result) -> dict[str, Any]:
    """The keywords of `write_image` that say what was observed, and when."""
    low, high = result.screens.band
    figures = result.diagnostics or Diagnostics()
    return {
        "frequency": result.sky.frequency or (low + high) / 2,
        "bandwidth": high - low or 1.0,  # FITS forbids a step of 0
        "telescope": figures.telescope,
        "specsys": figures.specsys,
        "start": figures.start if math.isfinite(figures.start) else None,
    }


def _planes(result: Result, name: str) -> np.ndarray:
    intensity = np.asarray(getattr(result, name))
    if result.polarised is None:
        return intensity
    return np.concatenate([intensity[None], getattr(result.polarised, name)])


def _spectral_index(result: Result) -> np.ndarray:
    """The index of each pixel of the model, with listed sources where `draw` puts them.

    As in `draw`, parts that share a pixel count by the size of their flux, so a negative one cannot cause a pole.
    """
    sky = result.sky
    index = np.asarray(sky.spectral_index, float)
    if sky.sources:
        listed, listed_index = draw(sky.sources, sky.grid or result.screens.grid, sky.frequency)
        index = index.copy()
        touched = np.nonzero(listed)
        own = 0 if sky.image is None else np.abs(np.asarray(sky.image)[touched])
        share = np.abs(listed[touched]) / (np.abs(listed[touched]) + own)
        index[touched] = np.where(share < 1, (1 - share) * index[touched], 0) + share * listed_index[touched]
    return np.where(np.asarray(result.model) != 0, index, np.nan)
