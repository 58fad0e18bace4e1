"""A fit as a `Result`."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.chain import Chain
from jaxcal.data.result import Result, Status
from jaxcal.data.screens import Screens, checksum
from jaxcal.data.sky import Sky, Sources
from jaxcal.errors import InputError
from jaxcal.fitting.posterior import Fit, predict
from jaxcal.fitting.tabulation import PERIOD, nearest_fourier, tabulate
from jaxcal.fourier.dirty import Residual, imager
from jaxcal.fourier.planning.measurement import Measurement
from jaxcal.fourier.planning.problem import Problem
from jaxcal.imaging.restoring import convolve, render
from jaxcal.models import ScreenModel, SkyModel

_SPECTRAL_TERMS = 5
_predict = jax.jit(predict)


def assemble(
    problem: Problem, measurement: Measurement, screens: ScreenModel, sky: SkyModel, fit: Fit, side: int
) -> Result:
    """`problem` must be the one that `measurement` was made from."""
    grid = problem.grid
    options = problem.options
    pixels = _pixels(problem, measurement)
    solved_screens = _screens(problem, measurement, screens, fit, pixels, side)
    solved_sky = _sky(problem, np.asarray(fit.flux, float), pixels)

    y, x = np.array(grid.shape)[:, None] // 2
    middle = solved_screens.gains(y, x, problem.layout.frequency)
    left = measurement.vis - _predict(measurement, screens, sky, fit.parameters)
    samples = Residual(
        left, measurement.weight, measurement.per_sample(problem.cast(middle[:, :, problem.planner.antennas]))[..., 0]
    )
    images = imager(problem, options.weighting, options.briggs)
    residual = np.asarray(images.image(problem.cluster.distribute(lambda _: samples)), float)
    model = render(solved_sky)
    chosen = {name: getattr(options, name) for name in ("solint", "weighting", "briggs", "accuracy", "precision")}
    return Result(
        sky=solved_sky,
        screens=solved_screens,
        model=model,
        residual=residual,
        image=convolve(model, images.beam, grid) + residual,
        beam=images.beam,
        status=Status.CONVERGED if fit.converged else Status.MAX_CYCLES,
        objective=(np.array([float(fit.cost)]),),
        settings=chosen | {"method": "fit", "size": max(grid.shape), "scale": grid.cell},
        seconds={},
    )


def _pixels(problem: Problem, measurement: Measurement) -> Int[np.ndarray, " pixel"]:
    """The flat indices of the measurement's pixels, once it is seen to belong to the problem."""
    shape = np.array(problem.grid.shape)
    position = np.asarray(measurement.position, float)
    rows = np.round(position[problem.listed :] * shape).astype(int) + shape // 2
    pixels = np.ravel_multi_index(tuple(rows.T), problem.grid.shape, mode="clip")
    expected = problem.positions(np.r_[: problem.listed, problem.listed + pixels])
    if (
        len(pixels) != measurement.known.size
        or measurement.shape[:2] != (len(problem.solved), len(problem.planner.antennas))
        or measurement.frequency.shape != problem.layout.frequency.shape
        or not np.allclose(measurement.frequency, problem.layout.frequency, 1e-6)
        or not np.allclose(position, expected, 0, 1e-6)
    ):
        raise InputError(
            "the measurement has other axes, sources or positions; give the observation and sky that it was made from"
        )
    return pixels


def _screens(
    problem: Problem, measurement: Measurement, screens: ScreenModel, fit: Fit, pixels: np.ndarray, side: int
) -> Screens:
    grid = problem.grid
    frequency = problem.layout.frequency
    listed = problem.known.sources
    sampled = problem.positions(np.r_[: problem.listed, problem.listed + pixels])
    actual = grid.field_position(*grid.pixel(listed.ra, listed.dec)) if listed else np.zeros((0, 2))
    terms = tabulate(screens, fit.parameters.screens, measurement.frequency, sampled, actual, side)
    fourier = problem.screens(nearest_fourier(terms[0], frequency), PERIOD)

    def for_all_antennas(values: np.ndarray) -> np.ndarray:
        full = np.zeros((*problem.solved.shape, *values.shape[2:]), complex)
        full[:, problem.planner.antennas] = values
        return full

    terms = tuple(replace(term, coefficients=for_all_antennas(term.coefficients)) for term in terms)
    return replace(fourier, chain=Chain(terms, frequency, checksum=checksum(fourier.coefficients)))


def _sky(problem: Problem, flux: Float[np.ndarray, "*channel pixel"], pixels: np.ndarray) -> Sky:
    """Flat fluxes go into the image. Others become listed points, whose spectra can have more terms than an index."""
    known = problem.known
    image = np.zeros(problem.grid.shape)
    if flux.size == len(pixels):
        image.flat[pixels] = flux.ravel()
        return replace(known, image=image)
    assert known.frequency is not None
    lit = flux.any(axis=0)
    y, x = np.unravel_index(pixels[lit], image.shape)
    ratio = problem.layout.frequency / known.frequency
    flux = flux[:, lit] * (1 if known.spectral_index is None else ratio[:, None] ** known.spectral_index[y, x])
    logarithmic = (flux > 0).all(axis=0)
    powers = np.arange(min(len(ratio), 1 + _SPECTRAL_TERMS))
    curved = np.linalg.pinv(np.log10(ratio)[:, None] ** powers) @ np.log10(np.where(logarithmic, flux, 1))
    ordinary = np.linalg.pinv((ratio - 1)[:, None] ** powers) @ flux
    points = Sources(
        tuple(f"y{row}x{column}" for row, column in zip(y, x, strict=True)),
        *problem.grid.radec(y, x),
        flux=np.where(logarithmic, 10 ** curved[0], ordinary[0]),
        shape=np.zeros((len(y), 3)),
        spectrum=np.where(logarithmic, curved[1:], ordinary[1:]).T,
        logarithmic=logarithmic,
        reference_frequency=np.full(len(y), known.frequency),
    )
    return replace(
        known, image=image, spectral_index=None, sources=known.sources.join(points) if known.sources else points
    )
