"""The paper's measures of a reconstruction, and `score` for skies of points and Gaussians.

`model` and `truth` are whole skies in Jy/pixel, known part included. The unknown sky is what they hold where
`known` is 0. `smooth` is the σ, in pixels, of a Gaussian that is applied to it first, so that flux one pixel
off counts as a small error; use it where the pixels oversample the beam.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike
from scipy import ndimage

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.simulate.gains import Gains
from jaxcal.simulate.measurement import voltages
from jaxcal.simulate.scoring import Score, score
from jaxcal.simulate.solved import solved_visibilities

__all__ = ["Score", "faint_snr", "median_flux_ratio", "residual_image", "residual_norm", "score", "success_rate"]

_CLOSURE_TURNS = 1e-5


def faint_snr(model: ArrayLike, truth: ArrayLike, known: ArrayLike, *, smooth: float = 0.0) -> float:
    """20 log₁₀(‖ε‖ / ‖ε* − ε‖) in dB, for the true unknown sky ε and its estimate ε*."""
    estimate = _unknown(model, known, smooth)
    wanted = _unknown(truth, known, smooth)
    if not wanted.any():
        raise InputError("the truth is empty outside the known sky, so it has no SNR; give the whole true sky")
    with np.errstate(divide="ignore"):
        return float(-20 * np.log10(np.linalg.norm(estimate - wanted) / np.linalg.norm(wanted)))


def success_rate(model: ArrayLike, known: ArrayLike, positions: ArrayLike, *, smooth: float = 0.0) -> float:
    """The fraction of the n faint sources, at (y, x) `positions`, next to or on one of the n top peaks."""
    estimate = _unknown(model, known, smooth)
    y, x = _pixels(positions, estimate.shape)
    peaks = np.flatnonzero((estimate > 0) & (estimate == ndimage.maximum_filter(estimate, size=3)))
    found = np.zeros(estimate.shape, bool)
    found.flat[peaks[np.argsort(-estimate.flat[peaks], kind="stable")[: len(y)]]] = True
    return float(ndimage.maximum_filter(found, size=3)[y, x].mean())


def median_flux_ratio(
    model: ArrayLike, truth: ArrayLike, known: ArrayLike, positions: ArrayLike, *, smooth: float = 0.0
) -> float:
    """The median of estimated over true flux, in 3 × 3 pixels around each of the (y, x) `positions`."""
    pixels = _pixels(positions, np.shape(known))
    estimated, true = (ndimage.uniform_filter(_unknown(sky, known, smooth), 3)[pixels] for sky in (model, truth))
    return float(np.median(estimated / true))


def residual_image(observation: Observation, sky: Sky, screens: Screens | Gains) -> Complex[np.ndarray, "y x"]:
    """F†G†W(GFx − y) for a unitary Fourier transform F, by direct summation over the stored baselines.

    G applies `screens`, which are a solver's estimate or a simulation's truth, and W is the weights scaled to
    an unflagged mean of 1. The UVW must be differences between antennas, as simulated ones are.

    GFx is exact, for a solved sky's components and a solved chain too. G† takes one gain for both feeds.
    """
    grid = sky.grid
    layout = observation.layout
    if grid is None:
        raise InputError("the sky has no grid to image the residual on; give Sky(image, grid)")
    if not np.allclose(np.exp(1j * np.array(grid.centre)), np.exp(1j * np.array(layout.phase_centre)), 0, 1e-12):
        raise InputError("the sky's grid is not centred on the phase centre; give it the observation's centre")
    weight = np.asarray(observation.weight)
    if not weight.any():
        raise InputError("every visibility is flagged, so there is no residual; give data with some weight")
    gains = screens if isinstance(screens, Gains) else _as_gains(screens, observation, grid)
    tracks = _antenna_tracks(observation, grid)
    model = solved_visibilities(layout, tracks, sky, screens)
    residual = (model - observation.vis) * weight / weight[weight > 0].mean()
    image = np.zeros(grid.size, complex)
    matrix = np.zeros((len(layout.antenna_names),) * 2, complex)
    for time, block, voltage in voltages(grid, np.arange(grid.size), tracks, layout.frequency, gains):
        for values, response in zip(residual[time].T, voltage, strict=True):
            matrix[layout.antenna1, layout.antenna2] = values
            image[block] += np.sum(response.conj() * (matrix @ response), axis=0)
    return image.reshape(grid.shape) / grid.size


def residual_norm(observation: Observation, sky: Sky, screens: Screens | Gains) -> float:
    """‖`residual_image`‖ / √N. With the true screens it shows flux that the estimated ones have absorbed."""
    return float(np.sqrt(np.mean(abs(residual_image(observation, sky, screens)) ** 2)))


def _unknown(image: ArrayLike, known: ArrayLike, smooth: float) -> Float[np.ndarray, "y x"]:
    if np.ndim(image) != 2 or np.shape(image) != np.shape(known):
        raise InputError(
            f"the images have shapes {np.shape(image)} and {np.shape(known)}; give 2-D arrays of one shape"
        )
    return ndimage.gaussian_filter(np.where(np.equal(known, 0), np.asarray(image, float), 0.0), smooth)


def _pixels(positions: ArrayLike, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    pixels = np.asarray(positions)
    usable = pixels.size and pixels.shape[1:] == (len(shape),) == (2,) and pixels.dtype.kind in "iu"
    if not usable or (pixels < 0).any() or (pixels >= shape).any():
        raise InputError("positions is empty or not whole pixels of the image; give a (y, x) row for each source")
    return pixels[:, 0], pixels[:, 1]


def _as_gains(screens: Screens, observation: Observation, grid: Grid) -> Gains:
    if screens.grid.shape != grid.shape or screens.antenna_names != observation.layout.antenna_names:
        raise InputError("the screens are for another grid or other antennas; give those of this solve")
    if screens.mosaic is not None:
        raise InputError("these gains are of a mosaic, whose beams this sum lacks; use the solver's residual image")

    def sample(position: np.ndarray, frequency: np.ndarray) -> Iterator[np.ndarray]:
        y, x = (position * grid.shape + np.array(grid.shape) // 2).T
        for time in observation.layout.time:
            yield np.exp(screens.fields(y, x, frequency, time, elements=1)[0, 0])

    return Gains(sample)


def _antenna_tracks(observation: Observation, grid: Grid) -> Float[np.ndarray, "time antenna 3"]:
    """Coordinates of each antenna whose differences are the UVW of the baselines with data."""
    layout = observation.layout
    antennas = np.eye(len(layout.antenna_names))
    differences = antennas[layout.antenna1] - antennas[layout.antenna2]
    turns_per_metre = layout.frequency[-1] / SPEED_OF_LIGHT * max(grid.shape) * grid.cell
    tracks = []
    for uvw, weight in zip(observation.uvw, observation.weight, strict=True):
        used = weight.any(axis=1)
        rows = differences[used]
        tracks.append(np.linalg.lstsq(rows.T @ rows, rows.T @ uvw[used], rcond=1e-10)[0])
        if abs(rows @ tracks[-1] - uvw[used]).max(initial=0) * turns_per_metre > _CLOSURE_TURNS:
            raise InputError("the UVW are not differences between antennas; use the solver's residual image")
    return np.stack(tracks)
