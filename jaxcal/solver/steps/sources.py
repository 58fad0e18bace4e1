"""The sources' part of a Gauss-Newton step: their prior, their bounds, and a preconditioner."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import TAPER
from jaxcal.model.skies.components import Components, covariance
from jaxcal.runtime.threads import in_threads
from jaxcal.solver.data.sketch import PARAMETERS, Sketch, neighbourhoods
from jaxcal.solver.misfit.forward import Forward, PerParameter
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.revision import objects

MAJOR, TWIST, MINOR = column.EE, column.EN, column.NN  # a step's size is taken along the source's own axes
_LEAST_DAMPING = 1e-5  # of the preconditioner, which is summed in single precision


@dataclass(frozen=True, eq=False)
class SkyPrior:
    """Student's t on each component's spectrum, plus a price on flux that no baseline sees.

    The first is k/2 · log(1 + r² / k), where r² = Σ precision · (value − mean)² and k is `Settings.spectrum_tails`.
    Towards a null of the primary beam, an index of −8 comes with a curvature of −20. A Gaussian would forbid both.

    Attributes:
        price: For a unit of that flux: what one standard deviation of a point's flux is worth.
        fall: The shortest baselines see exp(−fall · variance) of a source's flux.
    """

    mean: Float[np.ndarray, " parameter"]
    precision: Float[np.ndarray, " parameter"]
    price: float
    fall: float

    @staticmethod
    def of(forward: Forward, sky: Components, sensitivity: float) -> "SkyPrior":
        """Spectra scatter about the mean index of the well-measured sources."""
        data = forward.data
        return SkyPrior.given(data.sketch, data.equation.parameters, forward.spectral_terms, sky, sensitivity)

    @staticmethod
    def given(sketch: Sketch, parameters: int, spectral_terms: int, sky: Components, sensitivity: float) -> "SkyPrior":
        """As `of`, from only what it needs."""
        mean, precision = np.zeros((2, parameters))
        precision[column.INDEX : column.INDEX + spectral_terms] = SETTINGS.spectrum_rms**-2
        weight = 1 / (1 + SETTINGS.secure_index**2 / (sketch.power(sky) * sensitivity + TINY))
        mean[column.INDEX] = weight @ sky.values[:, column.INDEX] / (weight.sum() + SETTINGS.flat_index_weight)
        return SkyPrior(mean, precision, np.sqrt(sensitivity), TAPER * sketch.shortest**2)

    def gradient(self, sky: Components) -> PerParameter:
        gradient = self.stiffness(sky) * (sky.values[:, : len(self.mean)] - self.mean)
        seen = np.exp(-self.fall * sky.variance)
        gradient[:, column.FLUX] += self.price * (1 - seen)
        gradient[:, [column.EE, column.NN]] += (self.price * self.fall / 2 * sky.flux * seen)[:, None]
        return gradient

    def stiffness(self, sky: Components) -> PerParameter:
        """The precisions of the Gaussian that touches the prior at these spectra, and is nowhere wider."""
        return self.precision / (1 + self._distance(sky.values[:, : len(self.mean)])[:, None])

    def penalty(self, sky: Components) -> float:
        return float(self.penalty_of(sky.values[:, : len(self.mean)]))

    def penalty_of(self, values: Float[Any, "component parameter"], xp: Any = np) -> Any:
        """For a table of values. `xp` is NumPy or JAX's."""
        of_spectra = SETTINGS.spectrum_tails / 2 * xp.log1p(self._distance(values)).sum()
        unseen = -xp.expm1(-self.fall * (values[:, column.EE] + values[:, column.NN]) / 2)
        return of_spectra + self.price * (values[:, column.FLUX] * unseen).sum()

    def _distance(self, values: Float[Any, "component parameter"]) -> Float[Any, " component"]:
        """r² / k."""
        return (self.precision[None] * (values - self.mean[None]) ** 2).sum(axis=1) / SETTINGS.spectrum_tails


@dataclass(frozen=True, eq=False)
class SourceStep:
    """The step of some of the components.

    Attributes:
        slope: The objective's gradient, for all components.
        sensitivity: The misfit's curvature in the flux of a point.
        damping: Levenberg and Marquardt's, relative to each parameter's own curvature.
        fluxes_only: Hold all else.
        gains_held: Whether a change of flux is one of the visibilities too, which no gain undoes.
    """

    forward: Forward
    whole: Components
    members: Int[np.ndarray, " member"]
    slope: PerParameter
    prior: SkyPrior
    sensitivity: float
    damping: float
    fluxes_only: bool = False
    gains_held: bool = False

    @cached_property
    def sky(self) -> Components:
        return self.whole[self.members]

    @cached_property
    def blends(self) -> list[Int[np.ndarray, " member"]]:
        """The members of each bright object that has several."""
        sketch = self.forward.data.sketch
        label = objects(self.sky, sketch.resolution)
        several = (np.flatnonzero(label == number) for number in np.flatnonzero(np.bincount(label) > 1))
        return [own for own in several if self.sensitivity * sketch.power(self.sky[own]).sum() >= SETTINGS.blended**2]

    def sketch_for(self, members: Int[np.ndarray, " member"]) -> Sketch:
        """The finer one if they take in a blend of many parts, whose steps would fit the rough one's few samples."""
        sketch = self.forward.data.sketch
        is_complex = any(len(own) > SETTINGS.few_parts and np.isin(own, members).any() for own in self.blends)
        return sketch.finer if is_complex and sketch.finer else sketch

    @cached_property
    def frames(self) -> Float[np.ndarray, "member parameter step"]:
        """Turns a step into a change of the values."""
        frames = np.tile(np.eye(self.slope.shape[1]), (len(self.sky), 1, 1))
        angle = self.sky.axes()[1]
        for step, variances, turn in ((MAJOR, (1, 0), 0), (MINOR, (0, 1), 0), (TWIST, (1, -1), np.pi / 4)):
            frames[:, column.SIZE, step] = covariance(np.tile(variances, (len(angle), 1)), angle + turn)
        if frames.shape[1] > PARAMETERS:
            fractions = self.sky.values[:, column.STOKES] / (self.sky.flux[:, None] + TINY)
            frames[:, column.STOKES, column.FLUX] = fractions * self._calibrators[:, None]
        return frames

    @property
    def _calibrators(self) -> Bool[np.ndarray, " member"]:
        return np.isin(self.sky.origin, self.forward.calibrators)

    @cached_property
    def free(self) -> Bool[np.ndarray, "member step"]:
        """A minor axis of 0 stays there unless the gradient lifts it."""
        sky = self.sky
        free = np.zeros((len(self.sky), self.slope.shape[1]), bool)
        major, minor = sky.axes()[0].T
        slope = np.einsum("kps,kp->ks", self.frames, self.slope[self.members])
        free[:, column.INDEX : column.INDEX + self.forward.spectral_terms] = True
        free[:, column.POSITION] = ~sky.pinned[:, None]
        free[:, column.SIZE] = major[:, None] > 0
        free[:, MINOR] &= (minor > 1e-9 * major) | (slope[:, MINOR] < 0)
        linear = np.square(sky.values[:, [column.Q, column.U]]).sum(axis=1) * self.sensitivity
        free[:, column.ROTATION :] = (linear[:, None] > (2 * SETTINGS.detection) ** 2) & (
            self.forward.spectral_terms > 0
        )
        free &= not self.fluxes_only
        free[:, column.STOKES] = True
        free[:, column.Q :] &= ~self._calibrators[:, None]
        free &= (sky.flux > 0)[:, None]
        free[:, column.FLUX] = (sky.flux > 0) | (slope[:, column.FLUX] < 0)
        return free

    @cached_property
    def trust(self) -> Float[np.ndarray, "member step"]:
        """How far the linearisation can be trusted."""
        sky = self.sky
        trust = np.full(self.free.shape, np.inf)
        widths2 = sky.axes()[0] + self.forward.data.sketch.resolution**2
        trust[:, column.SPECTRUM] = 1.0
        trust[:, column.POSITION] = np.sqrt(widths2.mean(axis=1, keepdims=True))
        trust[:, [MAJOR, MINOR]] = widths2
        trust[:, TWIST] = np.sqrt(widths2.prod(axis=1)) / 2
        trust[:, column.ROTATION :] = 0.5 / max(self._faraday_rms, 1e-9)
        return trust

    @cached_property
    def own(self) -> Float[np.ndarray, "member step step"]:
        """Each source's own block of the misfit's curvature."""
        blocks = np.zeros(self.frames.shape)
        blocks[:, :PARAMETERS, :PARAMETERS] = self.forward.data.sketch.own_curvature(self.sky)
        if self.free.shape[1] > PARAMETERS:
            linear = np.square(self.sky.values[:, [column.Q, column.U]]).sum(axis=1) * self._faraday_rms**2
            for step, factor in {column.Q: 1, column.U: 1, column.V: 1, column.ROTATION: linear}.items():
                blocks[:, step, step] = blocks[:, column.FLUX, column.FLUX] * factor
        return self.sensitivity * self.frames.swapaxes(1, 2) @ blocks @ self.frames

    @cached_property
    def stiffness(self) -> Float[np.ndarray, "member step"]:
        """What the prior and the damping add to the diagonal."""
        return self.prior.stiffness(self.sky) + self.trust**-2 + self.damping * np.diagonal(self.own, 0, 1, 2)

    def widen(self, step: Float[np.ndarray, "member step"]) -> PerParameter:
        """As a change of every component's values."""
        change = np.zeros(self.slope.shape)
        change[self.members] = np.einsum("kps,ks->kp", self.frames, step)
        return change

    def narrow(self, gradient: PerParameter) -> Float[np.ndarray, "member step"]:
        """The transpose of `widen`, on the free steps."""
        return np.einsum("kps,kp->ks", self.frames, gradient[self.members]) * self.free

    @cached_property
    def alone(self) -> Float[np.ndarray, "member step"]:
        """The inverse of each free step's own curvature."""
        return self.free / (np.diagonal(self.own, 0, 1, 2) + self._ridge)

    @cached_property
    def factors(self) -> list[tuple[np.ndarray, np.ndarray | int, np.ndarray]]:
        """For each neighbourhood: members, their steps, and the lower Cholesky factor of the sketch's curvature."""

        def factorise(members: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | int, np.ndarray]]:
            frames = self.frames[members, :PARAMETERS, :PARAMETERS]
            free = self.free[members, :PARAMETERS]
            source, step = np.nonzero(free)
            if not len(source):
                return
            matrix = self.sensitivity * self.sketch_for(members).curvature(self.sky[members], frames, free)
            yield members[source], step, np.linalg.cholesky(matrix + np.diag(ridge[members[source], step]))
            for stokes in range(column.Q, min(column.ROTATION, self.free.shape[1])):
                fluxes = np.flatnonzero((step == column.FLUX) & self.free[members[source], stokes])
                if len(rows := members[source[fluxes]]):
                    yield (
                        rows,
                        stokes,
                        np.linalg.cholesky(matrix[np.ix_(fluxes, fluxes)] + np.diag(ridge[rows, stokes])),
                    )

        ridge = self._ridge
        return [each for own in in_threads(lambda own: [*factorise(own)], neighbourhoods(self.sky)) for each in own]

    def precondition(self, right: Float[np.ndarray, "member step"]) -> Float[np.ndarray, "member step"]:
        result = right * self.alone
        for rows, step, factor in self.factors:
            result[rows, step] = linalg.cho_solve((factor.T, False), right[rows, step], check_finite=False)
        return result

    def take(self, step: Float[np.ndarray, "member step"]) -> Components:
        """The whole sky after a step. Where a bound cuts it short, the source's other parameters make up for that.

        The data fix the flux times the change of shape, so a source that brightens needs less of that change.
        """
        sky = self.sky
        lower = -self.trust
        if self.gains_held:
            share = sky.flux / (np.maximum(sky.flux + step[:, column.FLUX], sky.flux) + TINY)
            step = step * np.where(np.isin(np.arange(step.shape[1]), column.FLUXES), 1, share[:, None])
        lower[:, column.FLUX] = -sky.flux
        lower[:, [MAJOR, MINOR]] = -sky.axes()[0]
        cut = np.clip(step, lower, self.trust) - step
        others = self.free & (cut == 0)
        matrix = (self.own + self.stiffness[..., None] * np.eye(step.shape[1])) * others[..., None] * others[:, None]
        pull = (self.own @ cut[..., None]) * others[..., None]
        amends = np.linalg.solve(matrix + ~others[..., None] * np.eye(step.shape[1]), pull)[..., 0]
        change = self.widen(np.clip(step + cut - amends, lower, self.trust))
        return feasible(self.whole.changed(slice(change.shape[1]), self.whole.values[:, : change.shape[1]] + change))

    @cached_property
    def _ridge(self) -> Float[np.ndarray, "member step"]:
        return self.stiffness + _LEAST_DAMPING * np.diagonal(self.own, 0, 1, 2) + TINY

    @cached_property
    def _faraday_rms(self) -> float:
        return float(np.sqrt(np.mean(np.expm1(-2 * self.forward.data.sketch.log_frequency) ** 2)))


def feasible(sky: Components) -> Components:
    """No negative flux or size, and no more polarised flux than there is flux."""
    variances, angle = sky.axes()
    variances = variances * (variances > 1e-12)
    sky = sky.changed(column.SIZE, covariance(variances, angle)).changed(column.FLUX, np.maximum(sky.flux, 0))
    stokes = sky.values[:, column.STOKES]
    excess = np.linalg.norm(stokes, axis=1) / (sky.flux + TINY)
    return sky.changed(column.STOKES, stokes / np.maximum(excess, 1)[:, None])
