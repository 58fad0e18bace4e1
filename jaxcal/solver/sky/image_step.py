"""The image's major cycle: its residual images and PSFs from the data, a minor cycle, and momentum."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.imaging.gridding import ROUGH, back_project
from jaxcal.runtime.cluster import Batched, sum_over_processes
from jaxcal.runtime.programs import Effort, compiled
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.deconvolution import Deconvolution, Momentum, Multipliers, deconvolve
from jaxcal.solver.sky.images import corrected, pieces
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import ImageMemory, State

_TAPERED = 0.7  # of the padding; the rest leaves the residual just outside the window as it is


def stepped(forward: Forward, at: Evaluation, weights: Batched, allowed: Bool[np.ndarray, "y x"] | None) -> State:
    """The state with a better image, under its gains and components. `allowed` is a mask on the image's window."""
    data = forward.data
    diffuse = at.state.diffuse
    memory = at.state.memory
    assert diffuse is not None
    wide = _padded(diffuse.grid)
    parts = patches(diffuse)
    centre = parts.flux @ parts.field_position(data.grid) / (parts.flux.sum() + TINY)
    residuals = corrected(forward, at, weights, centre)
    images = _residual_images(data, residuals, diffuse, wide, forward.sensitivity(at.state))
    psfs, spectra = _psfs(data, residuals, diffuse, wide)

    # The minor cycle takes each term in units of its own noise.
    noise = (psfs[:, 0, 0] @ spectra**2) ** -0.5
    units = noise[:, None, None]
    rms = np.full(diffuse.terms.shape[:2], SETTINGS.image_term_rms) * noise[0] / noise
    problem = Deconvolution(*data.cast((
        diffuse.terms / units,
        images * units * _taper(wide, diffuse.grid),
        psfs * noise[0] ** 2,
        spectra * noise / noise[0],
        rms,
        np.where(np.ones(diffuse.grid.shape, bool) if allowed is None else allowed, np.inf, 0.0),
        SETTINGS.image_threshold,
        SETTINGS.image_artefacts.when(at.state.record.is_settled(data.samples)),
    )))  # fmt: skip
    if memory.velocity.shape != diffuse.terms.shape:
        memory = ImageMemory(np.zeros(images.shape), np.zeros((9, *diffuse.grid.shape)), np.zeros(diffuse.terms.shape))
    start = Multipliers(memory.splitting / units, memory.subgradient / noise[0])

    # Momentum builds up, and starts again whenever the objective's gradient turns against it.
    pull = problem.residual - SETTINGS.admm_stiffness * start.splitting
    y, x = np.subtract(wide.shape, diffuse.grid.shape) // 2
    run = memory.run + 1 if np.vdot(pull[..., y:-y, x:-x], memory.velocity / units) > 0 else 0
    share = min(run / (run + 2), SETTINGS.image_momentum)
    momentum = Momentum(*data.cast((share, memory.velocity / units)))
    minor_cycle = compiled(deconvolve, SETTINGS.image_iterations, effort=Effort.LEAST)  # its time is in FFTs
    terms, multipliers = minor_cycle(problem, data.cast(start), momentum)
    terms = np.asarray(terms) * units
    multipliers = jax.device_get(multipliers)
    if not np.isfinite(terms).all():
        raise FloatingPointError
    velocity = (terms - diffuse.terms + share * memory.velocity) / (1 + share)
    splitting, subgradient = data.cast((multipliers.splitting * units, multipliers.subgradient * float(noise[0])))
    memory = ImageMemory(splitting, subgradient, data.cast(velocity), run)
    return replace(at.state, diffuse=replace(diffuse, terms=terms), memory=memory)


def _padded(window: Grid) -> Grid:
    rows, columns = (side + 2 * int(SETTINGS.image_padding * side) for side in window.shape)
    return replace(window, shape=(rows, columns))


def _taper(wide: Grid, window: Grid) -> Float[np.ndarray, "rows columns"]:
    """1 on the window, and falling smoothly to 0 at the edge of the padding, where the FFT wraps."""
    along = []
    for outer, inner in zip(wide.shape, window.shape, strict=True):
        from_edge = np.minimum(np.arange(outer), np.arange(outer)[::-1]) + 0.5
        along.append(np.sin(np.pi / 2 * np.minimum(from_edge / (_TAPERED * (outer - inner) / 2), 1)) ** 2)
    return np.outer(*along)


def _residual_images(
    data: Dataset, residuals: Batched, diffuse: Diffuse, wide: Grid, sensitivity: Sensitivity | None
) -> Float[np.ndarray, "stokes term rows columns"]:
    """Minus the misfit's gradient in each term. A mosaic's is through each pointing's beam."""
    frequency = data.axes.layout.frequency
    gridder = sensitivity and sensitivity.gridder(wide, frequency)
    spectra = diffuse.spectra(frequency).astype(np.float32)
    images = np.zeros((*diffuse.terms.shape[:2], *wide.shape))
    for uvw, values, _, subsets in pieces(data, residuals, wide):
        for terms, own in zip(images, values, strict=True):
            if gridder:
                terms += 2 * gridder.back_project(uvw, subsets, own, spectra, ROUGH)
            else:
                image_of = partial(back_project, wide, uvw, frequency, accuracy=ROUGH)
                terms += 2 * np.array([*in_threads(image_of, (own * spectrum for spectrum in spectra.T))])
    return sum_over_processes(images)


def _psfs(
    data: Dataset, residuals: Batched, diffuse: Diffuse, wide: Grid
) -> tuple[Float[np.ndarray, "band rows columns"], Float[np.ndarray, "band term"]]:
    """The misfit's curvature in each band, without the w-term; and the terms' spectra in those bands."""
    frequency = data.axes.layout.frequency
    centred = replace(wide, offset=(0, 0))
    used = np.flatnonzero(data.found.by_channel)
    bands = np.array_split(used, min(len(used), SETTINGS.psf_bands if diffuse.terms.shape[1] > 1 else 1))
    psfs = np.zeros((len(bands), *wide.shape))
    for uvw, _, weight, _ in pieces(data, residuals, wide):

        def add(band: int, uvw: np.ndarray = uvw, weight: np.ndarray = weight) -> None:
            psfs[band] += 2 * back_project(centred, uvw, frequency[bands[band]], weight[:, bands[band]], flat=True)

        list(in_threads(add, range(len(bands))))
    spectra = np.array([diffuse.spectra(frequency[band]).mean(axis=0) for band in bands])
    return fft.ifftshift(sum_over_processes(psfs), axes=(1, 2)), spectra
