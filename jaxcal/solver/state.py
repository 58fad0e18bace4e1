"""The default solver's state between cycles, and its form as plain arrays."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, get_args, get_type_hints

import numpy as np
from jaxtyping import Bool, Float

from jaxcal.data.chain import Shapes
from jaxcal.data.diffuse import Diffuse
from jaxcal.model.skies.components import Components
from jaxcal.model.skies.variations import Variations
from jaxcal.solver.gains.smoothing import Series
from jaxcal.solver.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Noise:
    """A sample's variance is `variance`, over its weight, times the factors of its antennas, time and channel.

    Attributes:
        alive: False where an antenna has no signal, so that its data are left out.
        excess: How much worse than the rest the baselines of each one's length fit.
        thermal: The part of `variance` that no model could fit; NaN if that is not known.
        redundancy: How many samples count as one, where neighbouring channels share their noise.
    """

    variance: float
    by_antenna: Float[np.ndarray, " antenna"]
    by_time: Float[np.ndarray, " time"]
    by_channel: Float[np.ndarray, " channel"]
    alive: Bool[np.ndarray, "interval antenna"]
    excess: Float[np.ndarray, "antenna antenna"]
    thermal: float = np.nan
    redundancy: float = 1.0


@dataclass(frozen=True, eq=False)
class Record:
    """How the solve has gone.

    Attributes:
        variance, count: The residual's variance, and the number of components, after each cycle.
        objective: Before and after each step.
        damping: Of the joint step and of the sky's step, relative to the sources' own curvature.
        crosstalk: The factor on `Information.faint` that the last joint steps called for. It is over 1 where an
            antenna has too few different baselines to tell the faint sources apart, as a remote one in a snapshot.
        pending: The fall of χ² that was expected of the groups of modes that last passed their test.
        finished: Whether the last cycle saw all the data, and gained nothing much.
        quiet: Whether it gained as little, but may have uncovered more sources. The next search then decides.
        failures: Cycles in a row in which no step was accepted, although a fall was expected.
        held: The variance of the held rows and of the others when they were let in; empty until then.
        plain: The held rows' mean squared residual after each cycle, under the data's own weights.
        structure: The fall of χ² that one new or reshaped source was expected to bring, when the last cycle began.
        searched: The variance at the last search beyond the image.
        barred: The groups of modes, along time and then along frequency, that made the fit worse and stay off.
        sky_change: The relative change of a sky of pixels in the last cycle, once the fit tells little: if it has
            slowed down, or the gains would take up any further fall of the misfit. Otherwise it is infinite.
    """

    variance: Float[np.ndarray, " cycle"] = field(default_factory=lambda: np.zeros(0))
    count: Float[np.ndarray, " cycle"] = field(default_factory=lambda: np.zeros(0))
    objective: Float[np.ndarray, "step 2"] = field(default_factory=lambda: np.zeros((0, 2)))
    damping: Float[np.ndarray, " 2"] = field(default_factory=lambda: np.array([1e-5, 1e-3]))
    pending: float = 0.0
    finished: bool = False
    failures: int = 0
    held: Float[np.ndarray, " part"] = field(default_factory=lambda: np.zeros(0))
    plain: Float[np.ndarray, " _"] = field(default_factory=lambda: np.zeros(0))
    structure: float = 0.0
    searched: float = np.inf
    barred: Bool[np.ndarray, " group"] = field(default_factory=lambda: np.zeros(0, bool))
    sky_change: float = np.inf
    crosstalk: float = 1.0
    quiet: bool = False

    def is_settled(self, samples: int) -> bool:
        """Whether the gains have stopped gaining modes, and the fit has stopped improving quickly.

        The fall that is expected of new modes can be far too high, so it does not count once the fit has come to rest.
        """
        steady = len(self.variance) >= 2 and self.variance[-1] >= SETTINGS.steady * self.variance[-2]
        at_rest = self.last_gain < SETTINGS.convergence and not self.is_spoilt
        return bool(steady and (self.pending <= SETTINGS.many_modes * samples or at_rest))

    @property
    def misfit(self) -> Float[np.ndarray, " cycle"]:
        """What cycles are ranked by: the geometric mean of `plain` and `variance`.

        The first sees a fit that is poor on a few baselines, or that has fitted noise. The second sees past outliers.
        """
        whole = len(self.plain) == len(self.variance) and (self.plain > 0).all()
        return np.sqrt(self.plain * self.variance) if whole else self.variance

    @property
    def last_gain(self) -> float:
        """The share by which the last cycle lowered `misfit`."""
        return max(1 - self.misfit[-1] / self.misfit[-2], 0.0) if len(self.variance) > 1 else 1.0

    @property
    def is_spoilt(self) -> bool:
        """Whether the last cycle fits clearly worse than the best."""
        return self.setbacks > 0

    @property
    def setbacks(self) -> int:
        """The last cycles in a row that fit clearly worse than the best."""
        worse = self.misfit > SETTINGS.setback * self.misfit.min(initial=np.inf)
        return int(np.logical_and.accumulate(worse[::-1]).sum())


@dataclass(frozen=True, eq=False)
class ImageMemory:
    """What one step of the image leaves for the next: its `Multipliers` in the data's units, and its momentum.

    Attributes:
        run: The steps in a row that have gone the way of the one before.
    """

    splitting: Float[np.ndarray, "stokes term rows columns"] = field(default_factory=lambda: np.zeros((0, 0, 0, 0)))
    subgradient: Float[np.ndarray, "basis y x"] = field(default_factory=lambda: np.zeros((0, 0, 0)))
    velocity: Float[np.ndarray, "stokes term y x"] = field(default_factory=lambda: np.zeros((0, 0, 0, 0)))
    run: int = 0


@dataclass(frozen=True, eq=False)
class State:
    """All that a cycle depends on. Fluxes are in the data's own units, and the gains' mean logarithm is 0.

    Attributes:
        by_time, by_channel: The coefficients of the two sets of `Modes`.
        offsets: Phases that the start found, and that no prior pulls at: of both feeds, and of their difference.
        peeled: The nodes of the directions that may have gains of their own.
        slope: The misfit's gradient in the sources' values after their last step, times the variance.
        beam_width: Of a mosaic's beam, over that of its pattern.
        nights: Each night's departure from `by_channel`, if the data ask for one; see `gains.nights`.
        diffuse: The image of the extended emission, if there is any.
        smearing: Factors on the stated channel width and integration time; see `sky.smearing`.
        accuracy: The error allowed in each node's share of the image, over the rms of the whole image's visibilities.
        faint: The gridder predicts the first so many components; see `sky.faintness`.
    """

    sky: Components
    by_time: Series
    by_channel: Series
    offsets: Float[np.ndarray, "channel 2 antenna"]
    peeled: Float[np.ndarray, "peeled 3"]
    noise: Noise
    slope: Float[np.ndarray, "component parameter"]
    record: Record = field(default_factory=Record)
    beam_width: float = 1.0
    variations: Variations = field(default_factory=Variations)
    nights: Series = field(default_factory=lambda: Series.off(0, 0, 0))
    diffuse: Diffuse | None = None
    memory: ImageMemory = field(default_factory=ImageMemory)
    smearing: Float[np.ndarray, " 2"] = field(default_factory=lambda: np.zeros(2))
    accuracy: Float[np.ndarray, " node"] = field(default_factory=lambda: np.zeros(0))
    faint: int = 0

    @property
    def has_sky(self) -> bool:
        return len(self.sky) > 0 or self.diffuse is not None

    @property
    def is_deeper(self) -> bool:
        """Whether the residual has fallen so far since the costly searches that they could find something new."""
        return self.noise.variance < self.record.searched / SETTINGS.deeper

    def scaled(self, factor: float) -> "State":
        """With the whole sky brighter by this factor."""
        diffuse = self.diffuse and replace(self.diffuse, terms=factor * self.diffuse.terms)
        return replace(self, sky=self.sky.scaled(factor), diffuse=diffuse)

    def only(self, members: Bool[np.ndarray, " component"]) -> "State":
        """With no sky but these components, as direct sums."""
        return replace(self, sky=self.sky[members], diffuse=None, faint=0)

    @property
    def peeled_shapes(self) -> Shapes:
        return Shapes.peeled(self.peeled)

    @property
    def by_night(self) -> Float[np.ndarray, "night channel hand 2 antenna"]:
        """The log amplitudes and the phases of `nights`."""
        values = self.nights.values
        return np.moveaxis(values.reshape(-1, *self.by_channel.values.shape[:2], values.shape[2] // 2, 2), 2, -1)


def _stored_name(name: str) -> str:
    """Two fields have other names in version 2 of the checkpoint."""
    return {"peeled": "spots", "pending": "promised"}.get(name, name)


def to_arrays(value: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """A state's arrays, by their dotted names."""
    if value is None:
        return {}
    if not is_dataclass(value):
        return {prefix[:-1]: np.asarray(value)}
    parts = (to_arrays(getattr(value, spec.name), f"{prefix}{_stored_name(spec.name)}.") for spec in fields(value))
    return {name: array for part in parts for name, array in part.items()}


def from_arrays(arrays: dict[str, np.ndarray], kind: Any = State, prefix: str = "") -> Any:
    """The inverse of `to_arrays`. A field that is not among the arrays, as in an older file, keeps its default."""
    kind = next(filter(is_dataclass, get_args(kind)), kind)  # of a field that may be None
    if not is_dataclass(kind):
        return kind(arrays[prefix[:-1]]) if kind in (int, float, bool) else arrays[prefix[:-1]]
    hints = get_type_hints(kind)
    prefixes = {name: f"{prefix}{_stored_name(name)}." for name in hints}
    given = [name for name in hints if any(f"{key}.".startswith(prefixes[name]) for key in arrays)]
    return kind(**{name: from_arrays(arrays, hints[name], prefixes[name]) for name in given})  # type: ignore[operator]
