"""Model images that show one sky at several frequencies, as one image with spectral indices."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.combining import from_pixels
from jaxcal.imaging.restoring import Image
from jaxcal.io.skies.fits_model import ModelFile

log = logging.getLogger("jaxcal")

_STEEPEST = 5.0  # a pixel whose planes ask for a steeper index holds noise
_NARROWEST = 1.02  # highest over lowest frequency, below which a slope says nothing of the continuum
_ALIKE = 0.5  # the correlation from which two images show the same sources
_BAND = re.compile(r"-(?:\d{4}|MFS)(?=(?:-I)?-model)")
_TAYLOR = re.compile(r"(?<=[._-]tt)\d(?!\d)")


def read_images(paths: Sequence[Path]) -> list[Sky]:
    """One sky for each cube, each set of bands or of CASA's Taylor terms, and each other image."""
    files = {path: ModelFile.open(path) for path in paths}
    for path in files:
        if _term(path) and _tt0(path) not in files:
            raise InputError(f"{path} is a higher Taylor term, not a flux; give {_tt0(path).name} with it")
    slopes = {_tt0(path): file for path, file in files.items() if _term(path) == 1}
    skies = []
    for group in _groups([file for path, file in files.items() if not _term(path)]):
        first = group[0]
        image, index, frequency = _spectrum(_planes(group), first)
        if slope := slopes.get(first.path):
            if len(group) * len(slope.indices) > 1 or not _same_pixels(slope, first) or frequency is None:
                raise InputError(f"{slope.path} does not match its tt0; give two planes of one grid and frequency")
            (change,) = slope.planes()
            index = np.clip(change / np.where(image != 0, image, np.inf), -_STEEPEST, _STEEPEST)
        skies.append(_placed(Sky(image, first.grid, index, frequency), first))
    return skies


def _term(path: Path) -> int:
    return int(match[0]) if (match := _TAYLOR.search(path.name)) else 0


def _tt0(path: Path) -> Path:
    return path.with_name(_TAYLOR.sub("0", path.name))


def _groups(files: list[ModelFile]) -> list[list[ModelFile]]:
    """The files, with the bands of one sky together."""
    groups: list[list[ModelFile]] = []
    for file in files:
        group = next((group for group in groups if _same_sky(group[0], file)), None)
        if group is None:
            groups.append([file])
        else:
            group.append(file)
    apart = []
    for group in groups:
        # WSClean's MFS image is the mean of its bands.
        group = [whole for whole in group if sum(_within(band, whole) for band in group) < 2]
        frequencies = [value for file in group if file.frequency is not None for value in file.frequency]
        if len(group) == 1:
            apart.append(group)
        elif len(set(frequencies)) == sum(len(file.indices) for file in group):
            log.info("%s and %d more are taken as bands of one sky.", group[0].path, len(group) - 1)
            apart.append(group)
        elif len(set(frequencies)) > 1:
            raise InputError(
                f"{group[0].path} and {len(group) - 1} more are bands of one sky, but some share a frequency or lack "
                "one; give one image for each band"
            )
        else:
            log.warning(
                "%s and %d more seem to show the same sources at one frequency, and are added; "
                "give one model of each source, or it counts twice.",
                group[0].path, len(group) - 1,
            )  # fmt: skip
            apart += [[file] for file in group]
    return apart


def _within(band: ModelFile, whole: ModelFile) -> bool:
    if band.frequency is None or whole.frequency is None or len(whole.frequency) > 1:
        return False
    return band.bandwidth < 0.99 * whole.bandwidth and abs(band.frequency[0] - whole.frequency[0]) < whole.bandwidth / 2


def _same_pixels(one: ModelFile, other: ModelFile) -> bool:
    if one.axes != other.axes or one.grid is not None:
        return one.axes == other.axes
    sample = np.meshgrid(*(np.linspace(0, size - 1, 5) for size in one.axes.shape))
    return np.allclose(one.radec(*sample), other.radec(*sample), rtol=0, atol=1e-12, equal_nan=True)


def _run(file: ModelFile) -> str:
    """The path without WSClean's number of the band."""
    return _BAND.sub("", str(file.path))


def _same_sky(one: ModelFile, other: ModelFile) -> bool:
    if not _same_pixels(one, other):
        return False
    if _run(one) == _run(other):
        return True
    from scipy.ndimage import gaussian_filter

    # Two deconvolutions put a source's flux in different pixels.
    first, second = (gaussian_filter(np.asarray(sum(file.planes())), 1.5).ravel() for file in (one, other))
    return bool(first @ second > _ALIKE * np.linalg.norm(first) * np.linalg.norm(second))


def _planes(group: list[ModelFile]) -> Iterator[tuple[float, Image]]:
    for file in group:
        frequencies = np.full(len(file.indices), np.nan) if file.frequency is None else file.frequency
        yield from zip(frequencies, file.planes(), strict=True)


def _spectrum(planes: Iterable[tuple[float, Image]], first: ModelFile) -> tuple[Image, Image | None, float | None]:
    """The power law of each pixel that keeps the planes' Σ S and Σ S ln ν: flux, index and reference frequency.

    Unlike a fit to ln S, it takes planes in which a pixel is 0 or changes sign. Empty planes were flagged.
    """
    total = np.zeros(first.axes.shape)
    moment = np.zeros(first.axes.shape)
    frequencies = []
    for frequency, plane in planes:
        if plane.any():
            frequencies.append(frequency)
            total += plane
            if frequency != frequencies[0]:
                moment += plane * np.log(frequency / frequencies[0])
    if not frequencies:
        return total, None, None if first.frequency is None else float(first.frequency.mean())
    middle = float(np.mean(frequencies))
    if not max(frequencies) >= _NARROWEST * min(frequencies):
        return total / len(frequencies), None, middle if middle > 0 else None
    logs = np.log(np.array(frequencies) / middle)
    trials = np.linspace(-_STEEPEST, _STEEPEST, 2001)
    powers = np.exp(np.outer(trials, logs))
    lit = total != 0
    index = np.zeros_like(total)
    index[lit] = np.interp(moment[lit] / total[lit] + logs[0], powers @ logs / powers.sum(axis=1), trials)
    total[lit] /= np.exp(np.interp(index[lit], trials, np.log(powers.sum(axis=1))))
    return total, index, middle


def _placed(sky: Sky, file: ModelFile) -> Sky:
    """The sky itself if it has a grid, or else its pixels at their exact positions."""
    if sky.grid is not None:
        return sky
    assert sky.image is not None
    if not sky.image.any():
        raise InputError(f"{file.path} holds no flux; give a model with at least one source")
    return from_pixels(sky, file.radec)
