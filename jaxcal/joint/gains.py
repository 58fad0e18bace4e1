"""The gains of a `JointModel`: between a stored chain, the parameters and the forward model's `Fields`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxcal.data.chain import ELEMENTS, Chain, GainPrior, GainTerm, Shapes
from jaxcal.data.coupling import Coupling
from jaxcal.data.screens import Screens
from jaxcal.model.equation import Equation, Fields, as_fields
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.runtime.arithmetic import einsum

Coefficients = Float[Array, "place antenna mode"]


@dataclass(frozen=True, eq=False)
class FreeTerm:
    """A stored term whose coefficients are parameters.

    Attributes:
        place: Its index in the chain.
        key: Of `JointParameters.gains`.
        phase: Whether it adds to the imaginary part of its element, rather than to the real part.
        profile: Over the chain's channels; None if its coefficients run along them.
        centre: What its prior draws each mode towards.
    """

    place: int
    key: str
    element: str
    phase: bool
    profile: Float[np.ndarray, " channel"] | None
    shapes: Shapes
    prior: GainPrior
    centre: Float[np.ndarray, " mode"]

    @property
    def axis(self) -> int:
        return BY_CHANNEL if self.profile is None else BY_TIME

    @property
    def part(self) -> int:
        """As `Modes.part`."""
        return 2 * ELEMENTS.index(self.element) + self.phase


@dataclass(frozen=True, eq=False)
class FreeTerms:
    """The free terms along one axis, in the order of their keys. Their modes lie side by side, in that order."""

    terms: tuple[FreeTerm, ...]

    def __len__(self) -> int:
        return sum(len(term.shapes) for term in self.terms)

    def each(self, values: list[Any]) -> np.ndarray:
        """A value for each term, as one for each mode."""
        return np.repeat(np.array(values), [len(term.shapes) for term in self.terms], axis=0)

    @cached_property
    def parts(self) -> Int[np.ndarray, " mode"]:
        return self.each([term.part for term in self.terms])

    @cached_property
    def profiles(self) -> Float[np.ndarray, "mode channel"]:
        """For modes along time."""
        return self.each([term.profile for term in self.terms])

    def modes_of(self, term: FreeTerm) -> Int[np.ndarray, " _"]:
        """The places of one term's modes."""
        return np.flatnonzero(self.each([other is term for other in self.terms]))

    @cached_property
    def prior(self) -> GainPrior:
        level = np.concatenate([term.prior.level for term in self.terms])
        roughness = np.concatenate([term.prior.roughness for term in self.terms])
        coupling = Coupling.joined((term.prior.coupling, self.modes_of(term)) for term in self.terms)
        return GainPrior(level, roughness, self.terms[0].prior.tied, coupling)

    @cached_property
    def centre(self) -> Float[np.ndarray, " mode"]:
        return np.concatenate([term.centre for term in self.terms])

    def join(self, gains: dict[str, Array], xp: Any = jnp) -> Coefficients:
        """All these terms' coefficients, from `JointParameters.gains`."""
        return xp.concatenate([gains[key] for key in dict.fromkeys(term.key for term in self.terms)], axis=-1)

    def split(self, coefficients: Coefficients) -> dict[str, Array]:
        """The inverse of `join`."""
        keys = self.each([term.key for term in self.terms]).tolist()
        return {key: coefficients[..., keys.index(key) :][..., : keys.count(key)] for key in dict.fromkeys(keys)}

    def shapes(self, position: Float[np.ndarray, "direction 2"]) -> Float[np.ndarray, "mode direction"]:
        return np.concatenate([term.shapes.at(position) for term in self.terms])


def free_terms(screens: Screens, chain: Chain) -> tuple[tuple[FreeTerms, FreeTerms], dict[str, np.ndarray]]:
    """The terms along time and along frequency that the solver fitted, and their coefficients by key.

    A result from before the priors were stored gets, for each term, a prior of the coefficients' own rms.
    """
    has_priors = any(term.prior for term in chain.terms)
    terms = []
    values = {}
    for place, term in enumerate(chain.terms):
        real = _real_form(term, screens.solved)
        if real is None or (has_priors and term.prior is None):
            continue
        phase, profile, values[place] = real
        centre = np.zeros(len(term.shapes))
        if profile is not None and term.element == "both" and not phase:
            centre = values[place][screens.solved].mean(axis=0)  # the flux scale has moved it from 0 since the solve
        level = np.full(len(centre), 1 / np.mean(np.square(values[place] - centre)))
        prior = term.prior or GainPrior(level, 0 * level, np.zeros(len(values[place]), bool))
        terms.append(FreeTerm(place, term.name, term.element, phase, profile, term.shapes, prior, centre))
    along_time = {term.key for term in terms if term.axis == BY_TIME}
    terms = [
        replace(term, key=f"{term.key}_by_channel") if term.axis == BY_CHANNEL and term.key in along_time else term
        for term in terms
    ]
    keys = list(dict.fromkeys(term.key for term in terms))
    terms.sort(key=lambda term: keys.index(term.key))
    by_time, by_channel = (FreeTerms(tuple(term for term in terms if term.axis == axis)) for axis in range(2))
    gains = {key: np.concatenate([values[term.place] for term in terms if term.key == key], axis=-1) for key in keys}
    return (by_time, by_channel), gains


def with_coefficients(chain: Chain, free: tuple[FreeTerms, FreeTerms], gains: dict[str, Any]) -> Chain:
    """The chain that `free_terms` was given, with other coefficients."""
    stored = list(chain.terms)
    for along in filter(len, free):
        values = along.join(gains, np)
        for term in along.terms:
            own = np.asarray(values[..., along.modes_of(term)])
            own = own[:, :, None] if term.axis == BY_TIME else (1j if term.phase else 1) * own.swapaxes(0, 1)[None]
            stored[term.place] = replace(stored[term.place], coefficients=own)
    return replace(chain, terms=tuple(stored))


def describe(free: tuple[FreeTerms, FreeTerms]) -> dict[str, tuple[str, ...]]:
    """A few words on each mode, by key."""
    words: dict[str, tuple[str, ...]] = {}
    for term in (*free[BY_TIME].terms, *free[BY_CHANNEL].terms):
        words[term.key] = (*words.get(term.key, ()), *_descriptions(term))
    return words


def _descriptions(term: FreeTerm) -> Iterator[str]:
    parts = ("real part", "imaginary part") if term.element.startswith("leak") else ("log amplitude", "phase")
    what = parts[term.phase] + ("" if term.element == "both" else f" of {term.element}")
    if term.profile is not None and np.ptp(term.profile) > 1e-9:
        what += f", times {term.profile[0]:.3g} to {term.profile[-1]:.3g} across the band"
    for y, x, _ in term.shapes.nodes:
        if term.shapes.kind != "polynomial":
            yield f"{what}, about the field position ({y:.3f}, {x:.3f})"
        else:
            yield f"{what}, of degree {y:.0f} in y and {x:.0f} in x" if y or x else what


def _real_form(term: GainTerm, solved: Bool[np.ndarray, "interval antenna"]) -> tuple[bool, Any, np.ndarray] | None:
    """Whether a term is a phase, its real profile, and its (place, antenna, mode) coefficients.

    None if it is not of a form that the solver fits, or is the same for all antennas, as a beam or a flux scale is.
    """
    values = np.asarray(term.coefficients)
    if values.shape[1] == 1 or not np.any(np.diff(values[:, solved.any(axis=0)], axis=1)):
        return None
    if term.profiles is None:
        flat = term.shapes.kind == "polynomial" and not term.shapes.nodes.any()
        if len(values) > 1 or not flat or (values.real.any() and values.imag.any()):
            return None
        return bool(values.imag.any()), None, (values.real + values.imag)[0].swapaxes(0, 1)
    profiles = np.asarray(term.profiles)
    if values.shape[:3] != (*solved.shape, 1) or values.imag.any() or (profiles.real.any() and profiles.imag.any()):
        return None
    return bool(profiles.imag.any()), (profiles.real + profiles.imag)[:, 0], values.real[:, :, 0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HeldTerm:
    """A `GainTerm` that has no parameters, at the observation's antennas and channels.

    Attributes:
        mixing: What it adds to each element of the fields.
    """

    coefficients: Complex[Array, "#interval #antenna profile shape"]
    profiles: Complex[Array, "channel profile"] | None
    mixing: Float[Array, " element"]
    shapes: Shapes = field(metadata={"static": True})

    def fields(self, interval: Int[Array, ""], shapes: Float[Array, "shape source"]) -> Fields:
        own = self.coefficients[interval if len(self.coefficients) > 1 else 0]
        values = einsum("aps,sk->pka", own, shapes.astype(own.dtype))
        if self.profiles is not None:
            values = einsum("cp,pka->cka", self.profiles, values)
        pairs = (self.mixing[None, None, start : start + 2, None, None] for start in range(0, len(self.mixing), 2))
        return tuple(mixing * part[None, :, None] for mixing in pairs for part in (values.real, values.imag))


class ShapeValues(NamedTuple):
    """The distinct shapes of the free terms, and those of each held term, towards some directions."""

    free: Float[Array, "shape *direction"]
    held: tuple[Float[Array, "_ *direction"], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GainTables:
    """What turns coefficients into `Fields`. As in the solver, modes that share a profile or a shape are summed first.

    Attributes:
        placing: 1 at the profile and the shape of each mode along time.
        profiles: What each profile adds to the fields.
        effects: What each mode along frequency adds to them.
        antennas, channels: The place of each of the observation's in the chain.
        shapes: The distinct shapes of the modes along time, by kind.
    """

    placing: Float[Array, "mode profile shape"]
    profiles: Float[Array, "channel element 2 profile"]
    effects: Float[Array, "element 2 _"]
    held: tuple[HeldTerm, ...]
    antennas: Int[Array, " antenna"]
    channels: Int[Array, " channel"]
    shapes: tuple[Shapes, ...] = field(metadata={"static": True})

    @staticmethod
    def of(
        chain: Chain, free: tuple[FreeTerms, FreeTerms], equation: Equation, antennas: np.ndarray, channels: np.ndarray
    ) -> "GainTables":
        """With NumPy arrays."""
        mixing = equation.mixing()
        terms = free[BY_TIME].terms

        def effect(term: FreeTerm) -> Float[np.ndarray, "element 2"]:
            return np.outer(mixing[:, ELEMENTS.index(term.element)], np.arange(2) == term.phase)

        profile_of = [(term.part, np.asarray(term.profile).tobytes()) for term in terms]
        one_of_each = dict(zip(profile_of, terms, strict=True))
        profiles = np.zeros((len(channels), equation.feeds, 2, len(one_of_each)))
        for place, term in enumerate(one_of_each.values()):
            profiles[..., place] = np.asarray(term.profile)[channels, None, None] * effect(term)

        shape_of = [(term.shapes.kind, *node) for term in terms for node in term.shapes.nodes.tolist()]
        distinct = sorted(set(shape_of))
        kinds = sorted({shape[0] for shape in distinct})
        shapes = tuple(Shapes(kind, np.array([own[1:] for own in distinct if own[0] == kind])) for kind in kinds)
        placing = np.zeros((len(shape_of), len(one_of_each), len(distinct)))
        for mode, profile in enumerate(free[BY_TIME].each([list(one_of_each).index(own) for own in profile_of])):
            placing[mode, profile, distinct.index(shape_of[mode])] = 1

        effects = np.zeros((equation.feeds, 2, len(free[BY_CHANNEL])))
        for mode, term in enumerate(free[BY_CHANNEL].terms):
            effects[..., mode] = effect(term)
        places = {term.place for along in free for term in along.terms}
        held = tuple(
            _held(term, mixing[:, ELEMENTS.index(term.element)], antennas, channels)
            for place, term in enumerate(chain.terms)
            if place not in places
        )
        return GainTables(placing, profiles, effects, held, antennas, channels, shapes)  # type: ignore[arg-type]

    def towards(self, position: Float[Array, "direction 2"], peeled: bool) -> ShapeValues:
        """Without `peeled`, the terms that single sources have to themselves are left out."""

        def values(shapes: Shapes) -> Array:
            return jnp.asarray(shapes.at(position, jnp) * float(peeled or not shapes.is_peeled), position.dtype)

        free = jnp.concatenate([jnp.zeros((0, len(position)), position.dtype), *map(values, self.shapes)])
        return ShapeValues(free, tuple(values(term.shapes) for term in self.held))

    def bandpass(self, by_channel: Float[Array, "_ _ mode"]) -> Float[Array, "channel element 2 antenna"]:
        return einsum("epm,cam->cepa", self.effects, by_channel[self.channels][:, self.antennas])

    def screens(self, in_interval: Float[Array, "_ mode"]) -> Float[Array, "profile shape antenna"]:
        return einsum("am,mfh->fha", in_interval[self.antennas], self.placing)

    def fields(self, screens: Array, bandpass: Array, interval: Int[Array, ""], shapes: ShapeValues) -> Fields:
        """At one time, towards some sources."""
        towards = einsum("fha,hk->fka", screens, shapes.free)
        # Each part is summed apart, since a CPU is slow to differentiate slices of one array.
        total = tuple(
            (einsum("cgf,fka->cgka", profiles, towards) + steady[:, :, None])[None]
            for profiles, steady in zip(as_fields(self.profiles, 1), as_fields(bandpass, 1), strict=True)
        )
        for term, own in zip(self.held, shapes.held, strict=True):
            total = jax.tree.map(jnp.add, total, term.fields(interval, own))
        return total


def _held(term: GainTerm, mixing: np.ndarray, antennas: np.ndarray, channels: np.ndarray) -> HeldTerm:
    values: Any = np.asarray(term.coefficients, complex)
    values = values[:, antennas] if values.shape[1] > 1 else values
    if term.profiles is None:
        return HeldTerm(values[:, :, channels], None, mixing, term.shapes)  # type: ignore[arg-type]
    return HeldTerm(values, np.asarray(term.profiles, complex)[channels], mixing, term.shapes)  # type: ignore[arg-type]
