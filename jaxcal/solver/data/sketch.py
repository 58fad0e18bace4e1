"""A few thousand samples that stand for all the data, wherever the sources' curvature is needed only roughly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcal.data.grid import Grid
from jaxcal.data.smearing import Averaging, sinc
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import TAPER
from jaxcal.model.skies.components import Components
from jaxcal.solver.settings import SETTINGS, TINY

SAMPLES = 2048  # they give a mean over the data to about 2%
FINER_SAMPLES = 8 * SAMPLES
PARAMETERS = column.Q  # those of Stokes I
_GROUP = 48  # sources; their parameters must be few beside the samples


@dataclass(frozen=True, eq=False)
class Sketch:
    """Samples drawn in proportion to their weights. Sums over them are means, for data of unit sensitivity.

    Attributes:
        uvw: In wavelengths.
        log_frequency: log(ν / ν₀).
        time, channel: Each sample's indices.
        beam: Gives a factor for each component and sample, or one for all samples, if the sky is not the apparent one.
        averaging: At each sample, if the data are smeared.
        finer: One of more samples. Only the longest baselines tell the parts of one object apart, and these are few.
    """

    uvw: Float[np.ndarray, "sample 3"]
    log_frequency: Float[np.ndarray, " sample"]
    time: Int[np.ndarray, " sample"]
    channel: Int[np.ndarray, " sample"]
    grid: Grid
    beam: Callable[[Components], Float[np.ndarray, "component #sample"]] | None = None
    averaging: Averaging | None = None
    finer: "Sketch | None" = None

    def smeared(self, averaging: Averaging | None) -> "Sketch":
        """The same samples, under the `averaging` of the whole observation."""
        own = averaging and averaging.at(self.time[None], self.channel[None])
        own = own and Averaging._make(part.astype(np.float32) for part in own)
        return replace(self, averaging=own, finer=self.finer and self.finer.smeared(averaging))

    def turns(self, lmn: Float[np.ndarray, "3 direction"]) -> list[Float[np.ndarray, "direction sample"]]:
        """As `Averaging.turns`."""
        assert self.averaging is not None
        return self.averaging.turns(np.array(self.uvw.T[:, None], np.float32, order="C"), np.float32(lmn[..., None]))

    def smearing(self, lmn: Float[np.ndarray, "3 direction"]) -> Float[np.ndarray, "direction sample"]:
        """The factor on the visibilities of these directions."""
        if self.averaging is None:
            return np.ones((lmn.shape[1], len(self.uvw)), np.float32)
        in_channel, in_integration = self.turns(lmn)
        return sinc(in_channel) * sinc(in_integration)

    @cached_property
    def resolution(self) -> float:
        """The σ of a beam, in pixels: that of the Gaussian which halves the longest tenth of the baselines."""
        return self._halving(SETTINGS.long_baselines)

    @cached_property
    def main_lobe(self) -> float:
        """Likewise for the median baseline. With a dense core, the naturally weighted PSF is this wide."""
        return self._halving(0.5)

    def _halving(self, quantile: float) -> float:
        length = np.quantile(np.hypot(*self.uvw[:, :2].T), quantile) * self.grid.cell
        return float(np.sqrt(np.log(2) / TAPER) / max(length, 1 / max(self.grid.shape)))

    @cached_property
    def shortest(self) -> float:
        """In cycles a pixel: the length below which there are too few baselines to measure a source by."""
        return float(np.quantile(np.hypot(*self.uvw[:, :2].T), SETTINGS.short_baselines) * self.grid.cell)

    @cached_property
    def factors(self) -> Complex[np.ndarray, "parameter sample"]:
        """The derivative of a source's log visibility in each of its parameters, with log flux for flux."""
        u, v = self.uvw[:, :2].T * self.grid.cell
        x = self.log_frequency
        sizes = -TAPER * np.stack([u * u, 2 * u * v, v * v])
        return np.stack([x**0, x, x * x, 2j * np.pi * u, 2j * np.pi * v, *sizes]).astype(np.complex64)

    def amplitudes(self, sky: Components) -> Float[np.ndarray, "component sample"]:
        """V over the fringe, for a flux of 1. It is |V|, but for the sign that strong smearing can give."""
        linear = [column.INDEX, column.CURVATURE, column.EE, column.EN, column.NN]
        amplitudes = np.exp(np.maximum(sky.values[:, linear].astype(np.float32) @ self.factors[linear].real, -30))
        if self.averaging is not None:
            amplitudes *= self.smearing(sky.lmn(self.grid))
        return amplitudes if self.beam is None else amplitudes * self.beam(sky).astype(np.float32)

    def visibilities(self, sky: Components) -> Complex[np.ndarray, "component sample"]:
        """V for a flux of 1."""
        turns = sky.lmn(self.grid).T @ self.uvw.T
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        amplitude = self.amplitudes(sky)
        return amplitude * np.cos(angle) + 1j * (amplitude * np.sin(angle))

    def derivatives(self, sky: Components) -> Complex[np.ndarray, "component parameter sample"]:
        """Of each source's visibilities."""
        return _scales(sky).astype(np.float32)[..., None] * self.factors * self.visibilities(sky)[:, None]

    def power(self, sky: Components) -> Float[np.ndarray, " component"]:
        """The mean of |V|²."""
        return sky.flux**2 * np.square(self.amplitudes(sky)).mean(axis=1, dtype=float)

    def own_curvature(self, sky: Components) -> Float[np.ndarray, "component parameter parameter"]:
        """Each source's own block of the Gauss-Newton matrix."""
        pairs = (self.factors[:, None].conj() * self.factors).real.reshape(PARAMETERS**2, -1).astype(float)
        blocks = (np.square(self.amplitudes(sky), dtype=float) @ pairs.T).reshape(-1, PARAMETERS, PARAMETERS)
        scale = _scales(sky)
        return blocks / len(self.uvw) * scale[:, :, None] * scale[:, None]

    def curvature(
        self,
        sky: Components,
        frames: Float[np.ndarray, "component parameter step"],
        free: Bool[np.ndarray, "component step"],
    ) -> Float[np.ndarray, "free free"]:
        """The Gauss-Newton matrix of a few sources, for their free steps; `frames` turns steps into parameters."""
        source, step = np.nonzero(free)
        weights = (frames * _scales(sky)[:, :, None])[source, :, step]
        norm = np.linalg.norm(weights, axis=1) + TINY
        design = (weights / norm[:, None]).astype(np.complex64) @ self.factors * self.visibilities(sky)[source]
        design = np.ascontiguousarray(design).view(np.float32)
        return (design @ design.T) * np.outer(norm, norm) / len(self.uvw)

    def flux_curvature(self, sky: Components) -> Float[np.ndarray, "component component"]:
        """The `curvature` in their fluxes alone."""
        frames = np.eye(PARAMETERS)[None, :, :1].repeat(len(sky), axis=0)
        return self.curvature(sky, frames, np.ones((len(sky), 1), bool))


def neighbourhoods(sky: Components) -> list[Int[np.ndarray, " member"]]:
    """The sources in groups that are each close together, cut where the gaps are widest."""
    position = sky.values[:, column.POSITION]
    pending = [np.arange(len(sky))]
    done = []
    while pending:
        members = pending.pop()
        if len(members) <= _GROUP:
            done += [members] * bool(len(members))
            continue
        along = position[members, position[members].std(axis=0).argmax()]
        order = np.argsort(along, kind="stable")
        edge = len(members) * 2 // 5
        cut = edge + 1 + int(np.diff(along[order])[edge : len(members) - edge].argmax())
        pending += [members[order[:cut]], members[order[cut:]]]
    return done


def _scales(sky: Components) -> Float[np.ndarray, "component parameter"]:
    return np.where(np.arange(PARAMETERS) == column.FLUX, 1.0, sky.flux[:, None])
