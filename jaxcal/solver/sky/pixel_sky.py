"""A sky of pixels and listed sources, as one table.

The pixels are the state's image, whose window is the whole grid. The listed sources keep their places and sizes.
A *member* is a row of the table: the listed sources come first, and then every pixel. The columns are the flux, and
the spectral terms that are fitted: a source's index and curvature, or a pixel's higher terms over its first.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sky, Sources
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.priors import L1, Prior
from jaxcal.solver.settings import TINY
from jaxcal.solver.state import State

log = logging.getLogger(__name__)
Members = Int[np.ndarray, " member"]
Table = Float[np.ndarray, "every parameter"]
MOST_PIXELS = 2048  # that are fitted as a list; beyond them the whole image is


@dataclass(frozen=True, eq=False)
class PixelSky:
    """What the user said of the sky.

    Attributes:
        known: With an image on the solver's grid.
        frequency: The reference frequency.
        channels: Their frequencies.
        spectral_terms: How many columns follow the flux.
        eta: The weight of `prior`, if it was given.
        tolerance: The fractional error of the known fluxes.
    """

    known: Sky
    frequency: float
    channels: Float[np.ndarray, " channel"]
    spectral_terms: int
    prior: Prior
    eta: float | None
    tolerance: float

    @property
    def grid(self) -> Grid:
        assert self.known.grid is not None
        return self.known.grid

    @property
    def sources(self) -> Sources | None:
        return self.known.sources

    @property
    def listed(self) -> int:
        """The number of listed sources."""
        return len(self.sources or ())

    @cached_property
    def model(self) -> tuple[Components, Diffuse]:
        """The known sky in Jy, without what is negative."""
        listed, image = self.layers(self.known)
        if (np.asarray(self.known.image) < 0).any():
            log.info("The model's negative pixels are left out.")
        return listed, image

    @cached_property
    def known_values(self) -> Table:
        """The table of `model`."""
        return self._table(*self.model)

    @property
    def has_model(self) -> bool:
        """Whether any flux is known."""
        return bool(self.known_values[:, 0].any())

    def layers(self, sky: Sky) -> tuple[Components, Diffuse]:
        """A sky of pixels on this grid, and of these listed sources, as a state holds it."""
        listed = Components.of([], [], [])
        if sky.sources:
            listed = Components.from_sources(sky.sources, self.grid, self.frequency, self.channels)
            listed = replace(listed.scaled(listed.flux > 0), pinned=np.ones(len(listed), bool))
        index = np.zeros(self.grid.shape) if sky.spectral_index is None else sky.spectral_index
        flux = np.maximum(np.asarray(sky.image), 0) * (self.frequency / (sky.frequency or self.frequency)) ** index
        common = float(np.average(index, weights=flux + TINY))
        slope = index - common
        terms = flux * np.array([slope**0, slope, slope**2 / 2][: 1 + self.spectral_terms])
        return listed, Diffuse(terms[None], self.grid, self.frequency, common, np.array([self.grid.shape]) / 2)

    def adopted(self, state: State) -> State:
        """With each point that the user did not list in its nearest pixel."""
        found = state.sky[state.sky.origin < 0]
        if not len(found):
            return state
        values = self.values(state)
        pixels = np.rint(found.pixels(self.grid)).astype(int)
        np.add.at(values[self.listed :, 0], np.ravel_multi_index(pixels.T, self.grid.shape, "clip"), found.flux)
        return self.with_values(replace(state, sky=state.sky[state.sky.origin >= 0]), values)

    def values(self, state: State) -> Table:
        """A state's table."""
        return self._table(state.sky, state.diffuse)

    def with_values(self, state: State, values: Table) -> State:
        """The state with another table. If that has no flux, there is no sky."""
        if not values[:, 0].any():
            return replace(state, sky=state.sky[:0], diffuse=None)
        listed = values[state.sky.origin]
        pixels = values[self.listed :].T.reshape(-1, *self.grid.shape)
        terms = np.concatenate([pixels[:1], pixels[:1] * pixels[1:]])
        diffuse = replace(state.diffuse or self.model[1], terms=terms[None])
        return replace(state, sky=state.sky.changed(slice(values.shape[1]), listed), diffuse=diffuse)

    def scale(self, state: State) -> float:
        """The state's flux for each Jy of the model's, which is NaN if there is no model.

        It is the mean ratio of the known fluxes, each weighted by its square root.
        """
        known = np.flatnonzero(self.known_values[:, 0])
        flux = self.known_values[known, 0]
        ratio = np.average(self.values(state)[known, 0] / flux, weights=np.sqrt(flux)) if len(known) else np.nan
        return float(ratio) if ratio > 0 else np.nan

    def members(self, state: State, candidates: Int[np.ndarray, " candidate"]) -> Members:
        """Those that a step may change. Under ℓ1, they are the known, the lit and the candidates, if those are few."""
        chosen = (self.values(state)[:, 0] > 0) | (self.known_values[:, 0] > 0)
        chosen[: self.listed] = chosen[candidates] = True
        if isinstance(self.prior, L1) and np.count_nonzero(chosen) - self.listed <= MOST_PIXELS:
            return np.flatnonzero(chosen)
        return np.arange(len(chosen))

    def is_whole(self, members: Members) -> bool:
        """Whether these are all the members."""
        return len(members) == self.listed + self.grid.size

    def tangents(
        self, state: State, members: Members, frequency: Float[np.ndarray, " plane"]
    ) -> Float[np.ndarray, "plane member parameter"]:
        """The derivative of the members' flux at some frequencies, in each of their values."""
        x = np.log(frequency / self.frequency)
        values = self.values(state)[members]
        powers = np.vander(x, 3, increasing=True)
        fitted = powers[:, : values.shape[1]]
        base = np.tile(np.exp((state.diffuse.index if state.diffuse else 0.0) * x)[:, None], len(members))
        spectra = base * (1 + fitted[:, 1:] @ values[:, 1:].T)
        of_listed = np.exp(powers[:, 1:] @ state.sky.values[:, column.SPECTRUM].T)
        base[:, state.sky.origin] = spectra[:, state.sky.origin] = of_listed
        return np.concatenate([spectra[..., None], (base * values[:, 0])[..., None] * fitted[:, None, 1:]], axis=-1)

    def _table(self, listed: Components, diffuse: Diffuse | None) -> Table:
        values = np.zeros((self.listed + self.grid.size, 1 + self.spectral_terms))
        listed = listed[listed.origin >= 0]
        values[listed.origin] = listed.values[:, : values.shape[1]]
        if diffuse is not None:
            terms = diffuse.terms[0].reshape(values.shape[1], -1).T
            pixels = values[self.listed :]
            pixels[:, 0] = terms[:, 0]
            np.divide(terms[:, 1:], terms[:, :1], out=pixels[:, 1:], where=terms[:, :1] > 0)
        return values
