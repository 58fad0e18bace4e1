"""Visibilities from a sky and screens, for any observation."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Complex

from jaxcal.data.chain import Shapes
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.observation import Layout, Observation
from jaxcal.data.screens import Screens, fourier_basis, frequency_basis
from jaxcal.data.sky import Sky, Sources
from jaxcal.data.statistics import rephase, survey
from jaxcal.errors import InputError
from jaxcal.fourier.operators.interface import Operator
from jaxcal.fourier.operators.lags import Lattice
from jaxcal.fourier.operators.planning import DEFAULT_ACCURACY, Planner, Spectrum, round_up
from jaxcal.imaging.restoring import exact
from jaxcal.prediction.coherency import Coherencies, antenna_places, correlate_sources
from jaxcal.prediction.diffuse import correlate_diffuse
from jaxcal.runtime.programs import Program

Values = Complex[np.ndarray, "time baseline channel"]
_BLOCK_ELEMENTS = 2**22


def predict(
    observation: Observation, sky: Sky, screens: Screens | None = None, accuracy: float = DEFAULT_ACCURACY
) -> Values:
    """The model of every sample that has a UVW, flagged or not. Without screens every gain is 1."""
    return np.einsum("...pp->...", predict_coherencies(observation, sky, screens, accuracy)) / 2


def predict_coherencies(observation: Observation, sky: Sky, screens: Screens | None, accuracy: float) -> Coherencies:
    """As `predict`, but for each pair of feeds."""
    layout = observation.layout
    grid = sky.grid or (screens.grid if screens else Grid((1, 1), 1e-6, layout.phase_centre))
    if sky.image is not None and np.shape(sky.image) != (sky.grid and sky.grid.shape):
        raise InputError("the sky's image does not have the shape of its grid; give Sky(image, grid)")
    if screens and screens.grid != grid:
        raise InputError("the sky and the screens are on different grids; give the sky on `screens.grid`")
    sky = exact(sky)
    coherencies = _of_sources_and_pixels(observation, sky, grid, screens, accuracy)
    if sky.diffuse is not None and screens and screens.exact and screens.exact.has_fourier_screens:
        coherencies += _diffuse_under_fourier_screens(observation, sky.diffuse, screens, accuracy)
    elif sky.diffuse is not None:
        coherencies += correlate_diffuse(observation, sky.diffuse, screens, accuracy)
    return coherencies


def _of_sources_and_pixels(
    observation: Observation, sky: Sky, grid: Grid, screens: Screens | None, accuracy: float
) -> Coherencies:
    if sky.image is None and not sky.sources:
        return np.zeros((*observation.layout.shape, 2, 2), complex)
    polarised = sky.sources is not None and sky.sources.polarisation is not None
    if not (polarised or (screens and (screens.exact or screens.mosaic or screens.smearing))):
        return _under_fourier_screens(observation, sky, grid, screens, accuracy)[..., None, None] * np.eye(2)
    sources = [part for part in (sky.sources, _as_points(sky)) if part is not None]
    return correlate_sources(observation, sources[0].join(*sources[1:]), grid, screens, accuracy)


def _as_points(sky: Sky) -> Sources | None:
    if sky.image is None or sky.grid is None:
        return None
    y, x = np.nonzero(np.nan_to_num(sky.image))
    index = np.zeros(len(y)) if sky.spectral_index is None else np.nan_to_num(sky.spectral_index)[y, x]
    ra, dec = sky.grid.radec(y, x)
    return Sources(
        ("",) * len(y), ra, dec, np.asarray(sky.image, float)[y, x], np.zeros((len(y), 3)), index[:, None],
        np.ones(len(y), bool), np.full(len(y), sky.frequency or 1.0),
    )  # fmt: skip


def _diffuse_under_fourier_screens(
    observation: Observation, diffuse: Diffuse, screens: Screens, accuracy: float
) -> Coherencies:
    """Such screens are too rough for the nodes, so each feed's gains reach every pixel exactly."""
    if diffuse.grid != screens.grid or len(diffuse.terms) > 1 or screens.form == "full":
        raise InputError("Fourier screens apply only to unpolarised emission on their own grid; draw the sky on that")
    spectra = diffuse.spectra(observation.layout.frequency)
    hands = []
    for feed in range(1 if screens.form == "scalar" else 2):
        skies = (Sky(image, diffuse.grid) for image in diffuse.terms[0])
        terms = [_under_fourier_screens(observation, sky, diffuse.grid, screens, accuracy, feed) for sky in skies]
        hands.append(np.einsum("ntbc,cn->tbc", terms, spectra))
    return np.stack(hands, axis=-1)[..., None] * np.eye(2)


def _under_fourier_screens(
    observation: Observation, sky: Sky, grid: Grid, screens: Screens | None, accuracy: float, feed: int = 0
) -> Values:
    layout = observation.layout
    placed = np.isfinite(observation.uvw[..., :1]) * np.ones(layout.shape)
    wanted, factor = rephase(replace(observation, weight=placed), grid)
    spectrum = Spectrum.smooth(layout.frequency, accuracy) if sky.has_spectra else Spectrum.flat(layout.frequency)
    antennas = np.union1d(layout.antenna1, layout.antenna2)
    found = survey(wanted, grid)
    planner = Planner(grid, found, antennas, spectrum, accuracy, np.dtype(float))
    support, period = (screens.support, screens.period) if screens else (1, 1)
    basis = partial(fourier_basis, support, period)

    recipes = []
    targets = []
    flux = []
    if sky.sources:
        recipes.append(planner.for_sources(sky.sources))
        targets.append(planner.source_targets(sky.sources, basis))
        flux.append(sky.sources.flux_at(spectrum.frequency))
    if sky.image is not None and np.nan_to_num(sky.image).any():
        image = np.nan_to_num(sky.image).ravel()
        pixels = np.flatnonzero(image)
        index = 0.0 if sky.spectral_index is None else np.nan_to_num(sky.spectral_index).ravel()[pixels]
        padding = (0, round_up(len(pixels), 2) - len(pixels))
        recipes.append(planner.for_pixels(len(pixels), support, period))
        targets.append(planner.pixel_targets(recipes[-1], np.pad(pixels, padding), basis))
        ratio = spectrum.frequency[:, None] / (sky.frequency or 1.0)
        flux.append(np.pad(image[pixels] * ratio**index, ((0, 0), padding)))
    result = np.zeros(layout.shape, complex)
    if not recipes or not placed.any():
        return result

    width = max(
        recipe.patch**2 if isinstance(recipe, Lattice) else target.count if recipe == "direct" else 8
        for recipe, target in zip(recipes, targets, strict=True)
    )
    step = max(_BLOCK_ELEMENTS // (width * math.prod(layout.shape[1:])), 1)
    step = math.ceil(len(result) / math.ceil(len(result) / step))
    first = np.searchsorted(antennas, layout.antenna1)
    second = np.searchsorted(antennas, layout.antenna2)
    for start in range(0, len(result), step):
        start = min(start, len(result) - step)  # blocks of one shape compile once
        block = wanted.read(start, start + step)
        forms = tuple(planner.form(recipe, block, step * math.prod(layout.shape[1:])) for recipe in recipes)
        gains = _coefficients(block.layout, screens, feed)[:, :, antennas]
        with jax.enable_x64(True):
            matrices = np.asarray(_predict(Operator(forms, tuple(targets)), np.hstack(flux), gains))
        result[start : start + step] = matrices[:, :, first, second].swapaxes(1, 2)
    return result * placed / factor


_predict = Program(Operator.predict, "predict")


def _coefficients(
    layout: Layout, screens: Screens | None, feed: int
) -> Complex[np.ndarray, "time channel antenna mode"]:
    """For antennas matched by name: the screens of the nearest interval, or those that a chain gives one feed."""
    if screens is None:
        return np.ones((len(layout.time), len(layout.frequency), len(layout.antenna_names), 1), complex)
    if screens.exact:
        position = Shapes.table(screens.support + 2).nodes[:, :2]
        y, x = (position * screens.grid.shape + np.array(screens.grid.shape) // 2).T
        both, difference = screens.fields(y, x, layout.frequency, layout.time, elements=2)
        gains = np.exp(both + (-1) ** feed * difference)[:, :, antenna_places(layout, screens)]
        return gains @ np.linalg.pinv(fourier_basis(screens.support, screens.period, position))
    chosen = screens.coefficients[screens.interval_of(layout.time)][:, antenna_places(layout, screens)]
    in_frequency = frequency_basis(chosen.shape[2], screens.band, layout.frequency)
    return np.einsum("cn,tans->tcas", in_frequency, chosen.reshape(*chosen.shape[:3], -1))
