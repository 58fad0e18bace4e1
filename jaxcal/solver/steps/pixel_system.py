"""The linear system of a Gauss-Newton step whose sky is pixels, and the minor cycle under a user's prior."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import fft, linalg

from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, LINEAR, Modes
from jaxcal.priors import Prior
from jaxcal.runtime.newton import add, conjugate_gradients, dot, host_loop, reorthogonalised
from jaxcal.solver.gains.information import Information
from jaxcal.solver.gains.smoothing import Coefficients, Series
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.misfit.fourier import FourierForward, PixelEvaluation
from jaxcal.solver.misfit.noise import Weighting
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.deconvolution import Deconvolution, admm
from jaxcal.solver.sky.images import Imager
from jaxcal.solver.sky.pixel_prior import PixelPrior
from jaxcal.solver.sky.pixel_sky import Table
from jaxcal.solver.state import State

log = logging.getLogger(__name__)
PerMember = Float[np.ndarray, "member parameter"]


def common_pattern(forward: FourierForward, state: State, values: Coefficients) -> Coefficients:
    """The gradient of the gauge's penalty, at `values` of the active modes. It is also the product with its Hessian.

    An amplitude pattern that all antennas share belongs to the sky. The data hardly tell, and the screens' prior would
    use that freedom to inflate the fluxes. But a Fourier screen times a pattern is no such screen, so the pattern
    cannot be moved exactly. It is penalised stiffly instead, and data that do tell can overrule that.
    """
    modes = forward.modes[BY_TIME]
    series = state.by_time
    is_held = (modes.part == LINEAR) & forward.follows & (series.level > 0)
    if not is_held.any():
        return np.zeros_like(values)
    stiffness = SETTINGS.gauge_stiffness * np.maximum(series.level, np.median(series.level[is_held])) * is_held
    weight = state.noise.alive * np.exp(series.values @ is_plain_gain(modes, 0))
    weight /= np.sqrt(np.vdot(weight, weight))
    return weight[..., None] * (stiffness[series.active] * np.tensordot(weight, values, 2))


def is_plain_gain(modes: Modes, part: int) -> Bool[np.ndarray, " mode"]:
    """True for the amplitude (0) or the phase (1) that is the same in all directions and channels."""
    return modes.constant & (modes.part == part) & (np.ptp(modes.profiles, axis=1) < 1e-9)


@dataclass(frozen=True, eq=False)
class WindowedPsf:
    """The naturally weighted PSF, on the image with a quarter more on each side, centred on the first pixel."""

    imager: Imager

    @cached_property
    def padded(self) -> Float[np.ndarray, "rows columns"]:
        """As far as the imager has it."""
        psf = self.imager.psf
        shape = [side + 2 * (side // 4 + 1) for side in self.imager.data.grid.shape]
        offsets = np.ix_(*(np.arange(side) - side // 2 for side in np.minimum(shape, psf.shape)))
        padded = np.zeros(shape)
        padded[offsets] = fft.ifftshift(psf)[offsets]
        return padded

    @cached_property
    def transfer(self) -> Float[np.ndarray, "v u"]:
        """The real FFT of the PSF, under Bohman's window of the image's size, which keeps it from being negative."""
        windows = []
        for outer, inner in zip(self.padded.shape, self.imager.data.grid.shape, strict=True):
            x = np.minimum(2 * np.abs(fft.fftfreq(outer)) * outer / inner, 1)
            windows.append((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi)
        return np.maximum(fft.rfft2(self.padded * np.outer(*windows)).real, 0)


class _Part(NamedTuple):
    """Modes that share each antenna's block, along time (0) or frequency (1). `places` are among the active modes."""

    axis: int
    places: Int[np.ndarray, " mode"]
    curvature: Float[np.ndarray, "place antenna mode mode"]
    solve: Callable[[Coefficients], Coefficients]


@dataclass(frozen=True, eq=False)
class PixelSystem:
    """The normal equations at one evaluation. Its unknowns are a `Vector` of the active modes and the members' values.

    Attributes:
        information: Without it, the gains are held.
        damping: Levenberg and Marquardt's, relative to a pixel's curvature.
        pixels_move: Whether the pixels' fluxes may change. The listed sources and all spectra always may.
    """

    forward: FourierForward
    at: PixelEvaluation
    weighting: Weighting
    prior: PixelPrior
    psf: WindowedPsf
    information: tuple[Information, ...]
    damping: float
    pixels_move: bool

    @property
    def series(self) -> tuple[Series, Series]:
        return self.at.state.by_time, self.at.state.by_channel

    @cached_property
    def active(self) -> list[np.ndarray]:
        return [series.active[: None if self.information else 0] for series in self.series]

    def solve(self) -> tuple[Vector, float]:
        """The step within the fluxes' bounds, and the fall that is expected of it."""
        members = self.at.operands.members
        flux = self._values[self.at.operands.members, 0]
        lower, upper = self.prior.lower[members], self.prior.upper[members]
        left = right = jax.tree.map(np.negative, self._gradient())
        free = np.tile((flux > 0)[:, None], self._values.shape[1])
        free[:, 0] = (lower < upper) & ((flux > lower) | (right.sky[:, 0] > 0))
        free[self.forward.pixels.listed :, 0] &= self.pixels_move
        multiply = partial(self._multiply, sky_moves=bool(free.any()))
        step = jax.tree.map(np.zeros_like, right)
        held = np.zeros(len(flux), bool)
        tried: list[tuple[Vector, float]] = []
        unbounded = step, 0.0
        for iterations in SETTINGS.whole_iterations if self._is_whole else SETTINGS.list_iterations:
            precondition = reorthogonalised(self._preconditioner(free), SETTINGS.kept_residuals)
            part, fall, count = conjugate_gradients(
                multiply, precondition, left, iterations=iterations, forcing=SETTINGS.pixel_forcing,
                negligible=SETTINGS.pixel_fall, loop=host_loop,
            )  # fmt: skip
            log.debug("    %d iterations with %d fluxes expect a fall of %.4g", count, free[:, 0].sum(), fall)
            if not np.isfinite(fall):
                raise FloatingPointError
            unbounded = unbounded if tried else (part, float(fall))
            step = add(step, 1.0, part)
            crossing = free[:, 0] & (flux + step.sky[:, 0] < lower)
            free = free & ~crossing[:, None]
            held = held | crossing
            step.sky[held, 0] = (lower - flux)[held]
            left = add(right, -1.0, multiply(step))
            tried.append((step, float(dot(step, add(right, 1.0, left))) / 2))
            if not crossing.any():
                break
        # Holding many fluxes at once can spoil a step. A part of the unbounded one always descends.
        best = max(tried, key=lambda each: each[1])
        step, fall = best if best[1] > 0 else unbounded
        step.sky[:, 1:] = np.clip(step.sky[:, 1:], -SETTINGS.spectral_step, SETTINGS.spectral_step)
        return step, fall

    def widened(self, step: Vector) -> Vector:
        """As a change of every mode."""
        by_time, by_channel = (np.zeros(series.values.shape) for series in self.series)
        wide = Vector(by_time, by_channel, step.sky)
        for axis, active in enumerate(self.active):
            wide[axis][..., active] = step[axis]
        return wide

    @cached_property
    def _values(self) -> Table:
        return self.forward.pixels.values(self.at.state)

    @cached_property
    def _is_whole(self) -> bool:
        return self.forward.pixels.is_whole(self.at.operands.members)

    @cached_property
    def _majorant(self) -> Array | None:
        return self.prior.majorant(self._values) if self.pixels_move else None

    @cached_property
    def _stiffness(self) -> PerMember:
        """What the prior and the damping add to the diagonal."""
        stiffness = self.prior.precision[self.at.operands.members]
        stiffness[:, 0] += self.weighting.total * max(
            self.damping, SETTINGS.whole_damping if self._is_whole else SETTINGS.list_damping
        )
        return stiffness

    def _of_priors(self, by_time: np.ndarray, by_channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the gains' priors, which is linear."""
        if not self.information:
            return by_time, by_channel
        tied = self.forward.data.axes.tied
        of_gauge = common_pattern(self.forward, self.at.state, by_time)
        of_times = self.series[BY_TIME].gradient(by_time, tied[BY_TIME]) + of_gauge
        return of_times, self.series[BY_CHANNEL].gradient(by_channel, tied[BY_CHANNEL])

    def _narrowed(self, wide: Vector) -> Vector:
        return Vector(wide.by_time[..., self.active[BY_TIME]], wide.by_channel[..., self.active[BY_CHANNEL]], wide.sky)

    def _gradient(self) -> Vector:
        values = (series.values[..., active] for series, active in zip(self.series, self.active, strict=True))
        of_sky = self.prior.gradient(self._values)[self.at.operands.members]
        return add(self._narrowed(self.at.gradient), 1.0, Vector(*self._of_priors(*values), of_sky))

    def _multiply(self, step: Vector, sky_moves: bool) -> Vector:
        product = self.forward.normal(self.at, self.weighting.weights, self.widened(step), sky_moves=sky_moves)
        of_sky = self._stiffness * step.sky
        listed = self.forward.pixels.listed
        hold = self.prior.hold[self.at.operands.members]
        of_sky[:, 0] += hold * (hold @ step.sky[:, 0])
        if self._majorant is not None:
            of_sky[listed:, 0] += self.prior.times_majorant(self._majorant, step.sky[listed:, 0])
        others = Vector(*self._of_priors(step.by_time, step.by_channel), of_sky)
        for part in self._parts:
            own = step[part.axis][..., part.places, None].astype(part.curvature.dtype)
            others[part.axis][..., part.places] += (
                max(self.damping, SETTINGS.gain_damping) * (part.curvature @ own)[..., 0]
            )
        return add(self._narrowed(product), 1.0, others)

    @cached_property
    def _parts(self) -> list[_Part]:
        parts = []
        for axis, known in enumerate(self.information):
            for own in known.parts(self.series[axis]):
                posterior = known.posterior(self.series[axis], own)
                places = np.searchsorted(self.active[axis], own)
                parts.append(
                    _Part(axis, places, posterior.curvature.astype(self.forward.data.dtype), posterior.solver())
                )
        return parts

    def _preconditioner(self, free: Bool[np.ndarray, "member parameter"]) -> Callable[[Vector], Vector]:
        """For the sky it inverts the Hessian that the PSF would give, on the free values."""
        listed = self.forward.pixels.listed
        flux = self._values[self.at.operands.members, 0]
        powers = np.vander(self.forward.data.log_frequency, free.shape[1], increasing=True)
        effect = np.sqrt(np.mean(powers**2, axis=0)) * np.where(np.arange(free.shape[1]), flux[:, None], 1)
        alone = free / (self.weighting.total * effect**2 + self._stiffness)
        places = listed + np.flatnonzero(free[listed:, 0])
        of_pixels = self._by_transform(places) if self._is_whole else self._by_factors(places)

        def precondition(right: Vector) -> Vector:
            result = Vector(np.empty_like(right.by_time), np.empty_like(right.by_channel), alone * right.sky)
            for axis, own, _, solve in self._parts:
                result[axis][..., own] = solve(right[axis][..., own])
            if len(places):
                result.sky[places, 0] = of_pixels(right.sky[places, 0])
            return result

        return precondition

    def _pixels(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        sky = self.forward.pixels
        return np.unravel_index(self.at.operands.members[places] - sky.listed, sky.grid.shape)

    def _by_transform(self, places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        pixels = self._pixels(places)
        floor = self._stiffness[:, 0].min()
        lit = self._values[self.forward.pixels.listed :, 0] > 0
        if self._majorant is not None and lit.any():
            floor += float(np.ravel(self._majorant[0])[lit].mean())
        inverse = 1 / (self.weighting.total * self.psf.transfer + floor)

        def solve(values: np.ndarray) -> np.ndarray:
            image = np.zeros(self.psf.padded.shape)
            image[pixels] = values
            return fft.irfft2(fft.rfft2(image) * inverse, image.shape)[pixels]

        return solve

    def _by_factors(self, places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        y, x = self._pixels(places)
        correlation = fft.irfft2(self.psf.transfer, self.psf.padded.shape)
        matrix = correlation[y[:, None] - y, x[:, None] - x] + SETTINGS.whole_damping * np.eye(len(y))
        factor = linalg.cho_factor(self.weighting.total * matrix + np.diag(self._stiffness[places, 0]))
        return partial(linalg.cho_solve, factor, check_finite=False)


class _Proximal(NamedTuple):
    """A `PixelPrior` as `admm` takes it, with fluxes in units of their noise.

    The known fluxes' curvature is linearised about the last iterate, since a user's prox takes one step for all pixels.

    Attributes:
        jansky: The Jy in one such unit.
        first: The image at which the minor cycle's residual holds the known fluxes' gradient.
    """

    prior: Prior | None
    strength: Array
    jansky: Array
    first: Array
    precision: Array
    lower: Array

    def prox(self, image: Array, step: Any, _: Any, upper: Array, state: Any) -> tuple[Array, Any]:
        last, inner = state
        size = 1 / (1 / step + self.precision.max())
        image = last + size * ((image - last) / step - self.precision * (last - self.first))
        if self.prior is not None:
            bounds = self.jansky * self.lower, self.jansky * upper
            image, inner = self.prior.prox(self.jansky * image, size * self.strength * self.jansky**2, *bounds, inner)
            image = image / self.jansky
        image = jnp.clip(image, self.lower, upper)
        return image, (image, inner)


@jax.jit
def minor_cycle(problem: Deconvolution, proximal: _Proximal) -> Float[Array, "y x"]:
    """Each cycle has another objective, so the multipliers start from 0, and take twice the usual iterations."""
    inner = () if proximal.prior is None else proximal.prior.start(proximal.first)
    start = jnp.zeros_like(problem.residual), (proximal.first, inner)
    return admm(2 * SETTINGS.image_iterations, problem, proximal, *start)[0][0, 0]


def deconvolved(prior: PixelPrior, values: Table, slope: Table, psf: WindowedPsf, sensitivity: float) -> Table:
    """The table with the pixels' fluxes that minimise the objective, if the PSF is the misfit's Hessian.

    `slope` is the gradient of all but r.
    """
    sky = prior.sky
    noise = sensitivity**-0.5

    def pixels(column: np.ndarray) -> np.ndarray:
        return column[sky.listed :].reshape(sky.grid.shape)

    image = pixels(values[:, 0]) / noise
    margins = [((outer - inner) // 2,) * 2 for outer, inner in zip(psf.padded.shape, image.shape, strict=True)]
    residual = np.pad(-noise * pixels(slope[:, 0]), margins)
    one = np.ones((1, 1))
    problem = image[None, None], residual[None, None], psf.padded[None], one, one, pixels(prior.upper) / noise, 0, 0
    known = pixels(prior.precision[:, 0]) * noise**2, pixels(prior.lower) / noise
    cast: Any = partial(np.asarray, dtype=prior.dtype)
    proximal = _Proximal(prior.prior, *map(cast, (prior.strength, prior.jansky * noise, image, *known)))
    result = values.copy()
    result[sky.listed :, 0] = noise * np.ravel(minor_cycle(Deconvolution(*map(cast, problem)), proximal))
    if not np.isfinite(result).all():
        raise FloatingPointError
    return result
