"""A rough Hessian of a `JointModel`'s cost at the solved result, from which its `Whitening` is made on the host.

The components' part is the solver's, from a `Sketch`. For the gains, each antenna is taken alone, and a change δ of
its log gain costs sensitivity[antenna] · Σ band[channel] · share[direction] · δ² / 2 in each interval. A change of a
bright component is such a δ too, towards that one direction, which tells how far the gains can undo it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jaxcal.data.diffuse import Diffuse
from jaxcal.joint.components import ComponentList
from jaxcal.joint.gains import FreeTerms
from jaxcal.joint.priors import ImagePrior
from jaxcal.joint.whitening import ChannelRoot, Compensation, ComponentRoot, Errors, TimeRoot, Whitening
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME, FEED_PHASE, PHASE, share_of_hands
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import rotation_unit
from jaxcal.solver.data.sketch import PARAMETERS, Sketch, neighbourhoods
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.steps.sources import SkyPrior

_BRIGHT = 24  # components whose changes the gains may undo; with as many neighbours, they are the first group
_RIDGE = 1e-5  # of each unknown's own curvature, since the sketch sums in single precision
_LEAST_LEFT = 1e-7, 1e-5  # of the curvature in a flux and in a position, once the gains have undone what they can
_SARA = 7.0  # times the data's curvature: that with the rounded prior runs from 1 at bright pixels to 50 at empty ones
PerUnknown = Float[np.ndarray, "component parameter"]


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """How the data weigh on the gains, along the axes of the chain.

    Attributes:
        power: 2 Σ weight · |model|² over each antenna's baselines, in a mean interval.
        band: The share of that in each channel.
        tracks: Each antenna's mean (u, v) in each interval, about their weighted mean, in cycles a pixel at ν₀.
        blur: Their variance within an interval.
        log_frequency: ln(ν / ν₀).
        sensitivity: The misfit's second derivative in the flux of a point.
        density: That for the image, in each cell of its real FFT.
        image_power: The image's mean |V|².
    """

    power: Float[np.ndarray, " antenna"]
    band: Float[np.ndarray, " channel"]
    tracks: Float[np.ndarray, "interval antenna 2"]
    blur: float
    log_frequency: Float[np.ndarray, " channel"]
    sensitivity: float
    density: Float[np.ndarray, "v u"] | None
    image_power: float


@dataclass(frozen=True, eq=False)
class RoughHessian:
    """The parts of the Hessian, and their inverse square roots.

    Attributes:
        size: `JointParameters.size`.
    """

    components: ComponentList
    size: Float[np.ndarray, "component 3"]
    free: tuple[FreeTerms, FreeTerms]
    diffuse: Diffuse | None
    coverage: Sensitivities
    sketch: Sketch
    prior: SkyPrior
    image_prior: ImagePrior | None

    def whitening(self) -> Whitening:
        """With NumPy arrays."""
        groups = [self._group(members) for members in self._neighbourhoods()]
        gains = (self._time_root, self._channel_root())
        compensation = None
        width = max((len(places) for places, _ in groups), default=0)
        if groups and gains[BY_TIME] is not None:
            extra, compensation = self._compensation(*groups[0], width)
            groups[0] = groups[0][0], groups[0][1] + extra
        roots = np.zeros((len(groups), width, width))
        indices = np.zeros((2, len(groups), width), int)
        count = 0
        for group, (places, covariance) in enumerate(groups):
            own = slice(len(places))
            roots[group, own, own] = _root(covariance)
            indices[:, group, own] = places, count + np.arange(len(places))
            count += len(places)
        of_gains = (0 if root is None else root.errors.scale.size for root in gains)
        lengths = count, *of_gains, self.diffuse.terms.size if self.diffuse else 0
        flux = self.components.solved.flux
        of_components = ComponentRoot(*cast(Any, (roots, *indices))) if groups else None
        parts: Any = of_components, *gains, compensation, self._image_filter(), self._damping, flux, lengths
        return Whitening(*parts)

    @cached_property
    def _power(self) -> Float[np.ndarray, " component"]:
        return self.sketch.power(self.components.solved)

    @cached_property
    def _frames(self) -> Float[np.ndarray, "component parameter step"]:
        """The derivatives of `Components.values` in the parameters of Stokes I."""
        ee, en, nn = self.size.T
        frames = np.tile(np.eye(PARAMETERS), (len(self.size), 1, 1))
        of_size = [[2 * ee, 2 * en, 0 * en], [en, ee + nn, en], [0 * en, 2 * en, 2 * nn]]
        frames[:, column.SIZE, column.SIZE] = np.moveaxis(np.array(of_size), -1, 0)
        return frames

    @cached_property
    def _faraday(self) -> float:
        """The rms angle of Q + iU for a rotation measure of 1."""
        angles = np.expm1(-2 * self.sketch.log_frequency) * rotation_unit(self.components.frequency)
        return float(np.sqrt(np.mean(angles**2)))

    @cached_property
    def _polarised(self) -> Float[np.ndarray, "component 4"]:
        """The curvature in Q/I, U/I, V/I and the rotation measure."""
        sky = self.components.solved
        linear = np.square(sky.values[:, [column.Q, column.U]]).sum(axis=1) / sky.flux**2
        return (
            self.coverage.sensitivity * self._power[:, None] * np.c_[np.ones((len(sky), 3)), linear * self._faraday**2]
        )

    @cached_property
    def _is_free(self) -> Bool[np.ndarray, "component parameter"]:
        """As in the solver: a spectrum needs a wide band, and a rotation measure also needs polarised flux."""
        free = np.ones((len(self.size), len(self.prior.mean)), bool)
        fitted = self.prior.precision[column.SPECTRUM] > 0
        free[:, column.SPECTRUM] = fitted
        free[:, column.SIZE] = self.components.sized[:, None]
        if self.components.polarised:
            free[:, column.ROTATION] = fitted[0] & (
                self._polarised[:, 3] > (2 * SETTINGS.detection * self._faraday) ** 2
            )
        return free

    @cached_property
    def _damping(self) -> PerUnknown:
        sky = self.components.solved
        damping = np.zeros(self._is_free.shape)
        damping[:, column.POSITION] = 1 / (sky.variance + self.sketch.resolution**2)[:, None]
        # The covariance is the square of `size`, so a step s adds s² to it that the linearisation does not see.
        of_variance = self.coverage.sensitivity * np.diagonal(self.sketch.own_curvature(sky), 0, 1, 2)[:, column.SIZE]
        damping[:, column.SIZE] = 2 * np.sqrt(of_variance) + damping[:, [column.EAST]]
        if self.components.polarised:
            damping[:, column.ROTATION] = 4 * self._faraday**2
        return damping

    @property
    def _stiffness(self) -> PerUnknown:
        return self._damping + self.prior.precision

    def _neighbourhoods(self) -> list[Int[np.ndarray, " _"]]:
        """Groups of components. The first holds the brightest, and those nearest to them."""
        sky = self.components.solved
        if not len(sky):
            return []
        position = sky.values[:, column.POSITION]
        distance = np.linalg.norm(position[:, None] - position[self._bright], axis=-1).min(axis=1)
        first, rest = np.split(np.argsort(distance, kind="stable"), [2 * _BRIGHT])
        return [first, *(rest[members] for members in neighbourhoods(sky[rest]))]

    @property
    def _bright(self) -> Int[np.ndarray, " _"]:
        return np.argsort(-self._power, kind="stable")[:_BRIGHT]

    def _group(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat places of some components' unknowns, and their covariance under known gains."""
        free = self._is_free[members]
        source, kind = np.nonzero(free)
        matrix = np.diag(self._stiffness[members[source], kind])
        intensity = kind < PARAMETERS
        sky = self.components.solved[members]
        frames = self._frames[members]
        of_intensity = self.sketch.curvature(sky, frames, free[:, :PARAMETERS])
        matrix[np.ix_(intensity, intensity)] += self.coverage.sensitivity * of_intensity
        others = np.flatnonzero(~intensity)
        matrix[others, others] += self._polarised[members[source[others]], kind[others] - PARAMETERS]
        return members[source] * free.shape[1] + kind, _inverse(matrix + _RIDGE * np.diag(np.diag(matrix)))

    @cached_property
    def _directions(self) -> tuple[Float[np.ndarray, "mode direction"], Float[np.ndarray, " direction"]]:
        """Each mode's shape towards the components and then the image's nodes, and their shares of the sky's power."""
        grid = self.components.grid
        free = self.free[BY_TIME]
        shapes = free.shapes(self.components.solved.field_position(grid))
        power = self._power
        if self.diffuse is not None:
            nodes = grid.field_position(*grid.pixel(*self.diffuse.node_directions()))
            smooth = free.each([not term.shapes.is_peeled for term in free.terms])
            shapes = np.c_[shapes, free.shapes(nodes) * smooth[:, None]]
            power = np.r_[power, np.full(len(nodes), self.coverage.image_power / len(nodes))]
        return shapes, power / max(power.sum(), TINY)

    @cached_property
    def _overlap(self) -> Float[np.ndarray, "mode mode"]:
        """The curvature of the modes along time, in one interval of an antenna whose `power` is 1."""
        free = self.free[BY_TIME]
        shapes, share = self._directions
        overlap = (free.profiles * self.coverage.band) @ free.profiles.T * ((shapes * share) @ shapes.T)
        return overlap * (free.parts[:, None] == free.parts) * share_of_hands(free.parts)

    @cached_property
    def _time_root(self) -> TimeRoot | None:
        if not len(free := self.free[BY_TIME]):
            return None
        roughness, waves = linalg.eigh_tridiagonal(*_differences(free.prior.tied))
        width = (free.prior.level + np.maximum(roughness, 0)[:, None] * free.prior.roughness) ** -0.5
        whitened = width[:, :, None] * self._overlap * width[:, None]
        values = np.zeros(width.shape)
        vectors = np.zeros(whitened.shape)
        for part in np.unique(free.parts):
            own = np.flatnonzero(free.parts == part)
            values[:, own], vectors[:, own[:, None], own] = np.linalg.eigh(whitened[:, own[:, None], own])
        return TimeRoot(*cast(Any, (waves, width[:, :, None] * vectors, self._errors(values, free.parts))))

    def _channel_root(self) -> ChannelRoot | None:
        """What is smooth in a bandpass, the modes along time can undo. It then costs only the two priors."""
        if not len(free := self.free[BY_CHANNEL]):
            return None
        coverage = self.coverage
        in_time = self.free[BY_TIME]
        intervals = len(self.coverage.tracks)
        diagonal, beside = _differences(free.prior.tied)
        differences = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
        channels = len(diagonal)
        values = np.zeros((channels, len(free)))
        vectors = np.zeros((len(free), channels, channels))
        undoing = np.zeros((len(free), channels, len(in_time)))
        for mode, part in enumerate(free.parts):
            of_data = np.diag(coverage.band) * share_of_hands(part)
            of_prior = free.prior.level[mode] * np.eye(channels) + free.prior.roughness[mode] * differences
            if len(in_time):
                shapes, share = self._directions
                level = in_time.prior.level
                cross = (in_time.profiles * ((in_time.parts == part) * (shapes @ share))[:, None]) @ of_data
                fit = _inverse(self._overlap + np.diag(level) / np.mean(coverage.power[coverage.power > 0])) @ cross
                of_data = of_data - cross.T @ fit - fit.T @ cross + fit.T @ self._overlap @ fit
                of_prior = of_prior + intervals * (fit.T * level) @ fit
                undoing[mode] = fit.T
            values[:, mode], vectors[mode] = linalg.eigh(intervals * of_data, of_prior)
        return ChannelRoot(*cast(Any, (vectors, self._errors(values, free.parts), undoing)))

    def _errors(self, values: Float[np.ndarray, "place mode"], parts: Int[np.ndarray, " mode"]) -> Errors:
        """For combinations whose curvature is 1 from the prior, plus `values` times each antenna's `power`."""
        power = self.coverage.power
        scale = (power[:, None] * np.maximum(values, 0)[:, None] + 1) ** -0.5
        cancels = (parts == PHASE) | ((parts == FEED_PHASE) & (not self.components.polarised))
        return Errors(*cast(Any, (scale, np.outer((power > 0) / max(int((power > 0).sum()), 1), cancels)[None])))

    def _compensation(self, places: np.ndarray, covariance: np.ndarray, width: int) -> tuple[np.ndarray, Compensation]:
        """For the first group's unknowns: the covariance that the gains add, and the gains' answer to a step."""
        coverage = self.coverage
        free = self.free[BY_TIME]
        root = self._time_root
        assert root is not None
        source, kind = np.divmod(places, self._is_free.shape[1])
        chosen = np.flatnonzero((kind < column.EE) & np.isin(source, self._bright))
        source = source[chosen]
        kind = kind[chosen]
        shapes, share = self._directions

        # Flux and spectrum act as a log amplitude of every antenna, and position as a phase in proportion to u or v.
        x = coverage.log_frequency
        track = np.maximum(kind - column.CURVATURE, 0)
        own = np.stack([x**0 / 2, x / 2, x**2 / 2, *[2 * math.pi * np.exp(x)] * 2])[kind]
        own /= np.where(kind == column.FLUX, self.components.solved.flux[source], 1)[:, None]
        overlap = (free.profiles * coverage.band) @ own.T * shapes[:, source] * share[source]
        overlap *= free.parts[:, None] == (track > 0)
        tracks = np.concatenate([np.ones((*coverage.tracks.shape[:2], 1)), coverage.tracks], axis=-1)
        moments = np.einsum("a,taj,tal->jl", coverage.power, tracks, tracks)
        moments += np.diag([0, 1, 1]) * coverage.blur * coverage.power.sum() * len(tracks)
        moments[0, 1:] = moments[1:, 0] = 0
        alone = (own * coverage.band) @ own.T * (source[:, None] == source) * share[source] * moments[track][:, track]
        # This leaves out how a source's w-term and screens change as it moves, which the gains cannot undo so well.
        radius2 = np.square(self.components.solved.lmn(self.components.grid)).sum(axis=0)[source]
        unseen = np.where(track > 0, _LEAST_LEFT[1] + radius2, _LEAST_LEFT[0])
        alone += np.diag(self._stiffness[source, kind] + unseen * np.diag(alone))

        tracks = np.einsum("tw,a,taj->waj", root.waves, coverage.power, tracks, optimize=True)
        taken = np.zeros_like(alone)
        for vectors, scale, along in zip(root.vectors, root.errors.scale, tracks, strict=True):
            whitened = (scale[:, :, None] * (vectors.T @ overlap) * along[:, None, track]).reshape(-1, len(chosen))
            taken += whitened.T @ whitened
        extra = np.zeros((len(places), len(places)))
        by_track = np.zeros((3, len(free), width))
        extra[np.ix_(chosen, chosen)] = _inverse(alone - taken) - _inverse(alone)
        by_track[track, :, chosen] = overlap.T
        # The gains answer only the part of a step that is due to them, and not that in which two neighbours trade flux.
        by_track[..., : len(places)] = by_track[..., : len(places)] @ extra @ _inverse(covariance + extra)
        return extra, Compensation(tracks, by_track)  # type: ignore[arg-type]

    def _image_filter(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`Whitening.image`. Where the data have no say, the priors are taken to be as stiff as the data on average."""
        coverage = self.coverage
        if self.diffuse is None or coverage.density is None or self.image_prior is None:
            return None
        spectra = self.diffuse.spectra(self.components.frequency * np.exp(coverage.log_frequency))
        of_term = np.maximum(coverage.band @ spectra**2, 1e-12)[:, None, None]
        stiffness = 1 + np.asarray(self.image_prior.precision) / (of_term * coverage.sensitivity)
        stiffness[0, 0] = _SARA
        return (of_term * (coverage.density + coverage.sensitivity)) ** -0.5, stiffness**-0.5 / self.image_prior.beam


def _differences(tied: Bool[np.ndarray, " place"]) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of the matrix of Σ (θ[i] − θ[i − 1])² over the tied places, and the diagonal beside it."""
    ties = 1.0 * tied[1:]
    return np.r_[0, ties] + np.r_[ties, 0], -ties


def _inverse(matrix: Float[np.ndarray, "row row"]) -> Float[np.ndarray, "row row"]:
    """Of a positive matrix whose rows may have very different scales."""
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale


def _root(matrix: Float[np.ndarray, "row row"]) -> Float[np.ndarray, "row row"]:
    """L with L·Lᵀ = matrix, likewise."""
    scale = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))
