"""From an observation and its solved result to a `JointModel`."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.data.chain import Chain
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.observation import Layout, Observation, VisibilitySource
from jaxcal.data.parallactic import feed_orientations
from jaxcal.data.result import Result
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky, is_drawing
from jaxcal.data.smearing import Averaging
from jaxcal.data.statistics import antenna_uvw, rephase
from jaxcal.errors import InputError
from jaxcal.fourier.operators.planning import DEFAULT_ACCURACY
from jaxcal.imaging.gridding import Cells, project
from jaxcal.imaging.restoring import equals_drawing
from jaxcal.joint.components import ComponentList
from jaxcal.joint.curvature import RoughHessian, Sensitivities
from jaxcal.joint.gains import GainTables, free_terms
from jaxcal.joint.image import plan_image
from jaxcal.joint.model import JointModel
from jaxcal.joint.mosaic import ObservedMosaic, dirty_image
from jaxcal.joint.parameters import JointParameters
from jaxcal.joint.predictor import Predictor, Snapshots, Structure, matrix_entries
from jaxcal.joint.priors import JointPrior, image_prior
from jaxcal.joint.result import Origin, PerProduct, central_gains, corrected
from jaxcal.model.equation import Equation
from jaxcal.model.skies.gaussians import ExactGaussians
from jaxcal.model.skies.points import ExactPoints
from jaxcal.prediction.coherency import antenna_places, feeds_differ
from jaxcal.runtime import hardware
from jaxcal.runtime.arithmetic import complex_type, split
from jaxcal.solver.data.inspection import Products
from jaxcal.solver.data.sketch import SAMPLES, Sketch
from jaxcal.solver.misfit.noise import variance_factors
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.steps.sources import SkyPrior
from jaxcal.units import SPEED_OF_LIGHT

_BLOCK_SAMPLES = 2**17  # enough that the image's FFTs cost less than reading their results
_BLOCKS = ExactPoints(), ExactGaussians()


def as_model(
    observation: VisibilitySource, result: Result, *, accuracy: float = DEFAULT_ACCURACY
) -> tuple[JointModel, JointParameters]:
    """What `solve` found, as a pure JAX model of the data and its parameters, in JAX's current precision.

        model, parameters = jaxcal.as_model(observation, result)
        gradient = jax.grad(model.cost)(parameters)

    The model holds what the solver chose: the components, the gains' terms, the priors and the weights.

    Args:
        observation: The data that were solved, or some of their times and channels. All are held on one device.
        accuracy: Of the visibilities, relative to the sky's flux. Single precision gives no better than 1e-5.
    """
    if not 1e-12 <= accuracy < 1:
        raise InputError(f"accuracy is {accuracy!r}; give a number from 1e-12 to below 1")
    observation = observation.read(0, len(observation.layout.time))
    dtype = jnp.zeros(()).dtype
    sky = result.sky
    screens = result.screens
    layout = observation.layout
    chain = _chain_of(result)
    grid = screens.grid
    frequency = float(sky.frequency or np.mean(screens.band))
    intervals, channels = _places(layout, screens, chain)
    antennas = np.union1d(layout.antenna1, layout.antenna2)
    phased, factor = rephase(observation, grid)
    placed = np.isfinite(observation.uvw).all(axis=-1, keepdims=True)
    uvw = np.where(placed, phased.uvw, 0)
    position = antenna_uvw(layout, uvw, placed[..., 0])
    misclosure = (uvw - position[:, layout.antenna1] + position[:, layout.antenna2]) * placed

    equation = _equation(layout, sky, screens, chain)
    components = ComponentList.of(sky, grid, frequency, layout.frequency, equation)
    waves = layout.frequency / SPEED_OF_LIGHT
    radius = np.linalg.norm(components.solved.lmn(grid), axis=0).max(initial=0) + grid.cell
    equation = replace(equation, closes=bool(2 * math.pi * np.abs(misclosure).max() * waves[-1] * radius < accuracy))
    free, coefficients = free_terms(screens, chain)
    start = components.parameters()._replace(gains=coefficients, image=sky.diffuse and sky.diffuse.terms)  # type: ignore[arg-type]

    vis, weight = _data(observation, result, equation.feeds, intervals)
    mosaic = ObservedMosaic.of(layout, screens, weight)
    first, second = [np.searchsorted(antennas, end) for end in (layout.antenna1, layout.antenna2)]
    image, uv_places = plan_image(phased, sky.diffuse, grid, mosaic, accuracy, dtype) if sky.diffuse else (None, None)
    sampling: Any = (
        split(position[:, None, antennas] * waves[:, None, None], dtype).transpose(0, 3, 4, 1, 2),
        None if equation.closes else _antisymmetric(misclosure, first, second, len(antennas)),
        feed_orientations(layout, chain.rotated)[:, antennas],
        np.arange(len(intervals)),
        intervals,
        placed / factor + 0j,
        uv_places,
    )
    structure = Structure(
        equation, components, free, matrix_entries(equation, first, second, len(antennas)), *_lengths(layout, equation)
    )
    gains = GainTables.of(chain, free, equation, antenna_places(layout, screens)[antennas], channels)
    arrays: Any = Snapshots(*sampling), np.log(layout.frequency / frequency), waves, gains, image
    averaging = Averaging.of(screens.smearing, layout, grid.centre)
    predictor = Predictor(*arrays, mosaic.tables if mosaic else None, averaging, structure)  # type: ignore[call-arg]
    predictor, parameters = _on_device((predictor, start), dtype)

    vis = vis / np.asarray(factor)[..., None]
    variation = np.ones((1, 1, len(components.names)))
    origin = Origin(result, start, layout, uvw, factor, mosaic)
    unweighted: Any = *_on_device((vis, weight, variation), dtype), predictor, None, None, origin
    model = JointModel(*unweighted)
    predicted = np.asarray(model.correlations(parameters))
    if result.settings.get("robust"):
        weight = _robust(layout, weight, vis - predicted)
    prior, hessian = _priors(origin, structure, position, weight, (vis, predicted), (intervals, channels))
    weight, prior, whitening = _on_device((weight, prior, hessian.whitening()), dtype)
    return replace(model, weight=weight, prior=prior, whitening=whitening), parameters  # type: ignore[arg-type]


def _chain_of(result: Result) -> Chain:
    """Refuse a result that is not of components and a chain."""
    sky = result.sky
    chain = result.screens.exact
    if chain is None or chain.has_fourier_screens:
        raise InputError(
            "these gains are Fourier screens, from a solve in pixels or from edited coefficients; "
            "give a result of the default solver, or use jaxcal.measure"
        )
    if sky.image is not None and np.any(sky.image):
        has_parts = sky.components is not None or sky.diffuse is not None
        if not (has_parts and (is_drawing(sky) or equals_drawing(sky))):
            raise InputError(
                "this sky's image is not the drawing of its components and diffuse emission; "
                "edit those instead, and give the sky image=None"
            )
    if sky.grid not in (None, result.screens.grid):
        raise InputError("the sky and the screens are on different grids; give the sky on `screens.grid`")
    return chain


def _places(layout: Layout, screens: Screens, chain: Chain) -> tuple[Int[np.ndarray, " time"], Int[np.ndarray, " _"]]:
    """Each time's solution interval, and each channel's place in the chain."""
    intervals = screens.interval_of(layout.time)
    first, last = screens.intervals[intervals].T
    channels = np.searchsorted((chain.frequency[1:] + chain.frequency[:-1]) / 2, layout.frequency)
    for axis, beyond in {
        "times": np.maximum(first - layout.time, layout.time - last) > 1e-3,
        "channels": ~np.isclose(chain.frequency[channels], layout.frequency, 1e-9, 0),
    }.items():
        if beyond.any():
            raise InputError(
                f"{beyond.sum()} of the observation's {len(beyond)} {axis} were not solved; give the data of this "
                "result, with the same selection and averaging"
            )
    return intervals, channels


def _equation(layout: Layout, sky: Sky, screens: Screens, chain: Chain) -> Equation:
    polarised = any(part.polarisation is not None for part in (sky.sources, sky.components) if part)
    polarised |= sky.diffuse is not None and len(sky.diffuse.terms) > 1
    full = polarised or chain.rotated or screens.form == "full"
    equation = Equation(4 if full else 2 if feeds_differ(screens) else 1, full and chain.feeds == "circular")
    if len(layout.products) < equation.feeds:
        raise InputError(
            f"the result is of {equation.feeds} correlations, and these data hold only {' '.join(layout.products)}; "
            "give the data of this result"
        )
    if equation.feeds > 1 and (layout.products[0] == "RR") != (chain.feeds == "circular"):
        raise InputError(f"the gains are of {chain.feeds} feeds, and these data are not; give the data of this result")
    return replace(equation, blocks=_BLOCKS)


def _antisymmetric(
    by_baseline: Float[np.ndarray, "time baseline 3"], first: np.ndarray, second: np.ndarray, antennas: int
) -> Float[np.ndarray, "time 3 antenna antenna"]:
    matrices = np.zeros((len(by_baseline), 3, antennas, antennas))
    matrices[..., first, second] = by_baseline.swapaxes(1, 2)
    return matrices - matrices.mT


def _lengths(layout: Layout, equation: Equation) -> tuple[int, int]:
    """`Structure.block` and `Structure.run`."""
    times, baselines, channels = layout.shape
    machine = hardware.current()
    most = max(_BLOCK_SAMPLES, machine.tile_elements) // (baselines * channels)
    block = math.ceil(times / math.ceil(times / max(most, 1)))
    longest = max(machine.tile_elements // (2 * baselines * channels * equation.feeds), 1)
    return block, max(run for run in range(1, min(longest, block) + 1) if block % run == 0)


def _on_device(tree: Any, dtype: np.dtype) -> Any:
    kinds = {"f": dtype, "c": complex_type(dtype), "i": np.dtype(np.int32)}
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind])), tree)


def _data(
    observation: Observation, result: Result, feeds: int, intervals: np.ndarray
) -> tuple[Complex[np.ndarray, "time baseline channel product"], PerProduct]:
    """As the solver takes them, about the grid's centre, with the weights over the variance that it found."""
    layout = observation.layout
    screens = result.screens
    vis, weight = Products.of(observation, screens.grid).for_feeds(feeds)
    solved = screens.solved[intervals][:, antenna_places(layout, screens)]
    weight = weight * (solved[:, layout.antenna1] & solved[:, layout.antenna2])[..., None, None]
    if not weight.any():
        raise InputError("no cross-correlation of the solved antennas is unflagged; check the flags and the selection")
    return np.asarray(vis, complex), np.asarray(weight, float) / (result.settings.get("noise") or 1.0) ** 2


def _robust(layout: Layout, weight: PerProduct, residual: np.ndarray) -> PerProduct:
    """Lower for an antenna, a time or a channel that is clearly noisier than the rest, and then for each outlier."""
    power = np.abs(residual) ** 2
    used = weight > 0
    antennas = len(layout.antenna_names)

    def sums(axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Σ log q and the count, along one axis."""
        others = tuple(other for other in range(weight.ndim) if other != axis)
        return (used * np.log(np.maximum(weight * power, 1e-30))).sum(axis=others), used.sum(axis=others)

    ends = np.r_[layout.antenna1, layout.antenna2]
    factors = variance_factors(np.ones(antennas), *(np.bincount(ends, np.tile(part, 2), antennas) for part in sums(1)))
    weight = weight / (factors[layout.antenna1] * factors[layout.antenna2])[:, None, None]
    weight = weight / variance_factors(np.ones(len(layout.time)), *sums(0))[:, None, None, None]
    weight = weight / variance_factors(np.ones(len(layout.frequency)), *sums(2))[:, None]
    return weight * (SETTINGS.freedom + 2) / (SETTINGS.freedom + 2 * weight * power)


def _priors(
    origin: Origin,
    structure: Structure,
    position: Float[np.ndarray, "time antenna 3"],
    weight: PerProduct,
    vis_and_model: tuple[np.ndarray, np.ndarray],
    places: tuple[np.ndarray, np.ndarray],
) -> tuple[JointPrior, RoughHessian]:
    """The priors that depend on the data's sensitivity, and the Hessian that they are part of."""
    components = structure.components
    result = origin.result
    hands = slice(None, None, 3 if weight.shape[-1] == 4 else 1)
    layout = origin.layout
    diffuse = result.sky.diffuse
    vis, predicted = vis_and_model
    gains = np.square(np.abs(central_gains(layout, result.screens))).mean(axis=-1)
    of_unit_source = 2 * weight[..., hands].sum(axis=-1) * gains[:, layout.antenna1] * gains[:, layout.antenna2]
    of_model = 2 * (weight * np.abs(predicted) ** 2)[..., hands].sum(axis=-1)
    sketch = _sketch(origin, of_unit_source, components)
    coverage = _coverage(origin, components, sketch, position, of_unit_source, of_model, places)

    channels = int(np.count_nonzero(weight.any(axis=(0, 1, 3))))
    spectral_terms = min(channels - 1, 2) if result.settings.get("spectral_index") else 0
    of_components = SkyPrior.given(
        sketch, structure.equation.parameters, spectral_terms, components.solved, coverage.sensitivity
    )
    of_image = None
    if diffuse is not None and coverage.density is not None:
        values = corrected(origin, result.screens, structure.equation.circular, weight, vis - predicted)[0][0]
        values = 2 * values.reshape(-1, len(layout.frequency)) * diffuse.spectra(layout.frequency)[:, 0]
        residual = dirty_image(origin.mosaic, diffuse.grid, origin.uvw.reshape(-1, 3), layout.frequency, values)
        terms = np.asarray(diffuse.terms, float)
        beam = _beam_over(origin, diffuse)
        of_image = image_prior(terms, beam, residual.astype(float), coverage.density, coverage.sensitivity)
    size = np.asarray(origin.parameters.size)
    hessian = RoughHessian(components, size, structure.free, diffuse, coverage, sketch, of_components, of_image)
    towards: Any = origin.mosaic.towards(components.solved) if origin.mosaic else np.ones(1)
    return JointPrior(of_image, towards, of_components), hessian


def _beam_over(origin: Origin, diffuse: Diffuse) -> Float[np.ndarray, "#y #x"]:
    """`ImagePrior.beam`."""
    return origin.mosaic.sensitivity.over(diffuse.grid).astype(float) if origin.mosaic else np.ones((1, 1))


def _sketch(origin: Origin, weight: Float[np.ndarray, "time baseline channel"], components: ComponentList) -> Sketch:
    cumulative = weight.cumsum()
    marks = (np.arange(SAMPLES) + 1 - np.random.default_rng(0).random(SAMPLES)) / SAMPLES * cumulative[-1]
    time, baseline, channel = np.unravel_index(np.searchsorted(cumulative, marks), weight.shape)
    frequency = origin.layout.frequency[channel]
    uvw = origin.uvw[time, baseline] * frequency[:, None] / SPEED_OF_LIGHT
    sketch = Sketch(uvw, np.log(frequency / components.frequency), time, channel, components.grid)
    if mosaic := origin.mosaic:  # as in the solver, its sketch is not smeared
        return replace(sketch, beam=lambda sky: mosaic.towards(sky)[:, None])
    return sketch.smeared(Averaging.of(origin.result.screens.smearing, origin.layout, components.grid.centre))


def _coverage(
    origin: Origin,
    components: ComponentList,
    sketch: Sketch,
    position: Float[np.ndarray, "time antenna 3"],
    of_unit_source: Float[np.ndarray, "time baseline channel"],
    of_model: Float[np.ndarray, "time baseline channel"],
    places: tuple[np.ndarray, np.ndarray],
) -> Sensitivities:
    layout = origin.layout
    screens = origin.result.screens
    diffuse = origin.result.sky.diffuse
    assert screens.chain is not None
    intervals, channels = places
    antennas = antenna_places(layout, screens)
    power = np.zeros(screens.solved.shape)
    for end in (layout.antenna1, layout.antenna2):
        np.add.at(power, (intervals[:, None], antennas[end]), of_model.sum(axis=-1))
    power = power.sum(axis=0) / np.maximum(np.count_nonzero(power, axis=0), 1)
    band = np.bincount(channels, of_unit_source.sum(axis=(0, 1)), len(screens.chain.frequency))

    own = power[antennas] * (antennas >= 0) + TINY
    uv = position[..., :2] * components.frequency / SPEED_OF_LIGHT * screens.grid.cell
    uv -= np.average(uv, axis=1, weights=own, keepdims=True)
    tracks = np.zeros((*screens.solved.shape, 2))
    np.add.at(tracks, (intervals[:, None], antennas[antennas >= 0]), uv[:, antennas >= 0])
    tracks /= np.maximum(np.bincount(intervals, minlength=len(tracks)), 1)[:, None, None]
    blur = np.average(np.square(uv - tracks[intervals][:, antennas]).mean(axis=(0, 2)), weights=own)

    density, image_power = (None, 0.0) if diffuse is None else _of_image(origin, diffuse, sketch, of_unit_source)
    log_frequency = np.log(screens.chain.frequency / components.frequency)
    return Sensitivities(
        power, band / band.sum(), tracks, float(blur), log_frequency, float(of_unit_source.sum()), density, image_power
    )


def _of_image(
    origin: Origin, diffuse: Diffuse, sketch: Sketch, of_unit_source: Float[np.ndarray, "time baseline channel"]
) -> tuple[Float[np.ndarray, "v u"], float]:
    """`Sensitivities.density` and `Sensitivities.image_power`."""
    cells = Cells(diffuse.grid)
    index = cells.index(origin.uvw.reshape(-1, 3), origin.layout.frequency)
    density = np.bincount(index.ravel(), of_unit_source.ravel(), math.prod(cells.shape)).reshape(cells.shape)
    density[:, 0] += np.roll(density[::-1, 0], 1)  # this column holds both a cell and its mirror
    samples = project(
        diffuse.grid, sketch.uvw, np.array([SPEED_OF_LIGHT]), _beam_over(origin, diffuse) * diffuse.terms[0, 0]
    )
    return density * diffuse.grid.size / 2, float(np.mean(np.abs(samples) ** 2))
