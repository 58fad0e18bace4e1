"""All four correlations of a list of sources, seen through any stored gains."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcal.data.grid import Grid, direction_cosines, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, Observation
from jaxcal.data.parallactic import feed_orientations
from jaxcal.data.rows import as_slice
from jaxcal.data.screens import Screens, chain_only
from jaxcal.data.sky import Sources
from jaxcal.data.smearing import Averaging
from jaxcal.data.statistics import antenna_uvw, rephase
from jaxcal.errors import InputError
from jaxcal.model.equation import Equation, Fields, Geometry, correlate
from jaxcal.model.skies import components as column
from jaxcal.model.skies.block import Matrices, hold_each
from jaxcal.model.skies.components import Components
from jaxcal.model.skies.gaussians import Gaussians
from jaxcal.model.skies.points import Points
from jaxcal.prediction.rotation import turns
from jaxcal.runtime.arithmetic import complex_type, split
from jaxcal.runtime.programs import Effort, compiled

Coherencies = Complex[np.ndarray, "time baseline channel 2 2"]
Elements = Complex[Any, "element time channel source antenna"]
_SLOTS = 2**14  # times × channels × antennas that are worked on at once
_PLAIN = Points(), Gaussians()
_FEWEST_SOURCES, _MOST_SOURCES = 16, 128  # in one chunk


def antenna_places(layout: Layout, screens: Screens) -> np.ndarray:
    """The index in `screens` of each of the layout's antennas, matched by name; −1 for an unused one that it lacks."""
    place = {name: index for index, name in enumerate(screens.antenna_names)}
    for antenna in np.union1d(layout.antenna1, layout.antenna2):
        if layout.antenna_names[antenna] not in place:
            raise InputError(
                f"there is no screen for antenna {layout.antenna_names[antenna]!r}; use a solution of the same array"
            )
    return np.array([place.get(name, -1) for name in layout.antenna_names])


def is_circular(layout: Layout, screens: Screens | None) -> bool:
    """Whether the feeds are circular: those that were solved, or else the layout's."""
    chain = screens.exact if screens else None
    return chain.feeds == "circular" if chain else layout.products[0] == "RR"


def feeds_differ(screens: Screens) -> bool:
    """Whether the two feeds have different gains, or different beams in a mosaic."""
    return screens.form != "scalar" or (screens.mosaic is not None and screens.mosaic.maps.voltage.shape[-1] > 1)


def correlate_sources(
    observation: Observation, sources: Sources, grid: Grid, screens: Screens | None, accuracy: float
) -> Coherencies:
    """Σ J_a · B · J_bᴴ · fringe for every sample that has a UVW, in the basis of the feeds."""
    phased, factor = rephase(observation, grid)
    layout = observation.layout
    sources = sources.select(sources.flux != 0)
    result = np.zeros((*layout.shape, 4), complex)
    if sources:
        screens = screens and chain_only(screens)
        correlator = _Correlator(replace(phased, layout=layout), sources, grid, screens, accuracy)
        count = len(layout.time)
        feeds = correlator.equation.feeds
        pieces = math.ceil(count * len(layout.frequency) * len(correlator.antennas) * feeds / _SLOTS)
        length = math.ceil(count / min(max(pieces, 2), count))  # pieces of one shape compile once
        runs = [slice(start, start + length) for start in np.minimum(np.arange(0, count, length), count - length)]
        with ThreadPoolExecutor(2) as pool:
            for times, values in zip(runs, pool.map(correlator.correlate, runs), strict=True):
                result[times, ..., :: 1 if feeds == 4 else 3] = values
    placed = np.isfinite(observation.uvw).all(axis=-1, keepdims=True)
    return (result * (placed / factor)[..., None]).reshape(*layout.shape, 2, 2)


class _Correlator:
    """The forward model for UVW about the grid's centre. The layout keeps its own centre, where the dishes point."""

    def __init__(
        self, observation: Observation, sources: Sources, grid: Grid, screens: Screens | None, accuracy: float
    ) -> None:
        layout = observation.layout
        placed = np.isfinite(observation.uvw).all(axis=-1, keepdims=True)
        self.antennas = np.union1d(layout.antenna1, layout.antenna2)
        self._layout = layout
        self._grid = grid
        self._screens = screens
        self._ends = first, second = [np.searchsorted(self.antennas, end) for end in (layout.antenna1, layout.antenna2)]
        self._position = antenna_uvw(layout, np.where(placed, observation.uvw, 0), placed[..., 0])[:, self.antennas]
        self._misclosure = np.where(placed, observation.uvw - self._position[:, first] + self._position[:, second], 0)
        l, m, n = direction_cosines(sources.ra, sources.dec, grid.centre).T
        self._lmn = np.stack([l, m, np.where(n > 0, n_minus_one(l, m), n - 1)])
        self._waves = layout.frequency / SPEED_OF_LIGHT
        error = np.abs(self._misclosure).max() * self._waves[-1] * np.linalg.norm(self._lmn, axis=0).max()

        turning = screens is not None and turns(screens)
        full = (screens is not None and screens.form == "full") or turning or sources.polarisation is not None
        circular = full and is_circular(layout, screens)
        feeds: Any = 4 if full else 2 if screens and feeds_differ(screens) else 1
        self.equation = Equation(feeds, circular, bool(2 * math.pi * error < accuracy), _PLAIN)
        self._dtype = np.dtype(np.float32 if accuracy >= 1e-5 else float)
        self._averaging = Averaging.of(screens.smearing if screens else None, layout, grid.centre)
        self._orientation = feed_orientations(layout, turning)[:, self.antennas]

        # Each channel's flux is given apart from the other values, so that any spectrum is exact.
        self._frequency = float(layout.frequency.mean())
        self._pixels = np.array(grid.pixel(sources.ra, sources.dec))
        table = Components.from_sources(sources, grid, self._frequency, layout.frequency)
        table = table.scaled(1 / np.where(table.flux == 0, 1, table.flux)).changed(column.FLUX, 1)
        self._table = table.changed(slice(column.INDEX, column.EE), 0)
        self._spectra = sources.flux_at(layout.frequency)

    def correlate(self, times: slice) -> Complex[np.ndarray, "time baseline channel feeds"]:
        """At some of the times."""
        geometry = self._geometry(times)
        is_resolved = self._table.variance > 0
        total = np.zeros((), self._dtype)
        for kind in range(len(_PLAIN)):
            program = compiled(_chunk, self.equation, kind, effort=Effort.LOW)
            for chunk in _chunks(np.flatnonzero(is_resolved == kind)):
                lmn = split(self._lmn[:, chunk], self._dtype).swapaxes(1, 2)
                values = self._table.values[chunk, : self.equation.parameters].T
                spectra = self._spectra[:, chunk] * (chunk >= 0)
                with jax.enable_x64(self._dtype.itemsize == 8):  # the setting is local to a thread
                    part = program(geometry, self._fields(times, chunk), lmn, *self._cast((values, spectra)))
                total = total + np.asarray(part)
        return self.equation.unpack(total, *self._ends).swapaxes(1, 2)

    def _geometry(self, times: slice) -> Geometry:
        """With a leading axis of times to loop over, each of which is then an axis of length 1."""
        position = self._position[times]
        extra = None
        if not self.equation.closes:
            extra = np.zeros((len(position), 3, 1, 1, *2 * self.antennas.shape))
            extra[:, :, 0, 0, self._ends[0], self._ends[1]] = self._misclosure[times].swapaxes(1, 2)
            extra = (extra - extra.swapaxes(-1, -2)) * self._waves[:, None, None]
        uvw = split(position[:, None] * self._waves[:, None, None], self._dtype).transpose(0, 3, 4, 1, 2)
        log_frequency = np.tile(np.log(self._layout.frequency / self._frequency), (len(position), 1, 1))
        cell = np.full(len(position), self._grid.cell)
        averaging = None
        if self._averaging is not None:
            channels = np.arange(len(self._waves))[None]
            each = [self._averaging.at(np.array([[time]]), channels) for time in range(times.start, times.stop)]
            averaging = jax.tree.map(lambda *parts: np.stack(parts), *each)
        parts = uvw[:, :, :, None], extra, log_frequency, self._orientation[times, None], cell, averaging
        return Geometry(*self._cast(parts))

    def _fields(self, times: slice, sources: np.ndarray) -> Elements:
        """`Screens.fields` towards some sources, with a mosaic's beams."""
        layout = self._layout.between(times.start, times.stop)
        feeds = self.equation.feeds
        kind = complex_type(self._dtype)
        if not self._screens:
            return np.zeros((feeds, len(layout.time), len(self._waves), len(sources), len(self.antennas)), kind)
        y, x = self._pixels[:, sources]
        places = antenna_places(layout, self._screens)[self.antennas]
        fields = self._screens.fields(y, x, layout.frequency, layout.time, elements=feeds, dtype=kind)
        fields = fields.mT[..., as_slice(places)].astype(kind, copy=False)
        if mosaic := self._screens.mosaic:
            amplitude, phase = mosaic.log_gain(layout, self._grid.centre, self._lmn[:, sources] + [[0], [0], [1]])
            first, second = np.moveaxis((amplitude + 1j * phase)[..., [0, -1]], -1, 0)
            fields[0] += ((first + second) / 2)[..., mosaic.kind[places]]
            if feeds > 1:
                fields[1] += ((first - second) / 2)[..., mosaic.kind[places]]
        return fields

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda array: np.asarray(array, self._dtype), tree)


def _chunks(members: Int[np.ndarray, " member"]) -> Int[np.ndarray, "chunk source"]:
    """In rows whose length is a power of two, so that few shapes are compiled. The last is filled with −1."""
    width = min(max(1 << (len(members) - 1).bit_length(), _FEWEST_SOURCES), _MOST_SOURCES)
    return np.pad(members, (0, -len(members) % width), constant_values=-1).reshape(-1, width)


def _chunk(
    equation: Equation, kind: int, geometry: Geometry, elements: Elements, lmn: Array, values: Array,
    spectra: Float[Array, "channel source"],
) -> Matrices:  # fmt: skip
    def one(time: Array) -> Array:
        at = jax.tree.map(lambda part: part[time], geometry)
        fields = _by_feed(elements[:, time, None])
        return correlate(equation, equation.blocks[kind], at, lmn, values, fields, spectra=spectra)[0]

    return jax.lax.map(one, jnp.arange(elements.shape[1]))


def _by_feed(elements: Elements) -> Fields:
    """`Equation.mixing`, written as a sum, which is quicker than so small a matrix product."""
    real, imag = jnp.moveaxis(elements.real, 0, 2), jnp.moveaxis(elements.imag, 0, 2)
    if len(elements) == 1:
        return real, imag
    signs = jnp.array([1, -1], real.dtype).reshape(1, 1, 2, 1, 1)
    gains = tuple(part[:, :, :1] + signs * part[:, :, 1:2] for part in (real, imag))
    leakages = (real[:, :, 2:], imag[:, :, 2:]) if len(elements) == 4 else ()
    return hold_each((*gains, *leakages))
