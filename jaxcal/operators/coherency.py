"""All four correlations of a list of sources, seen through any stored gains."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcal.data.grid import Grid, direction_cosines, n_minus_one
from jaxcal.data.observation import SPEED_OF_LIGHT, Layout, Observation
from jaxcal.data.parallactic import feed_angles
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sources
from jaxcal.data.statistics import antenna_uvw, rephase
from jaxcal.errors import InputError
from jaxcal.operators.arithmetic import split
from jaxcal.operators.jones import Equation, Fields, Geometry, as_fields, correlate
from jaxcal.runtime.programs import compiled
from jaxcal.skies import components as column
from jaxcal.skies.block import Block, Matrices
from jaxcal.skies.components import Components

Coherencies = Complex[np.ndarray, "time baseline channel 2 2"]
_SLOTS = 2**14  # times × channels × antennas that are worked on at once
_SOURCES = 128  # whose gains are held at once


def antenna_places(layout: Layout, screens: Screens) -> np.ndarray:
    """The index in `screens` of each of the layout's antennas, matched by name; −1 for an unused one that it lacks."""
    place = {name: index for index, name in enumerate(screens.antenna_names)}
    for antenna in np.union1d(layout.antenna1, layout.antenna2):
        if layout.antenna_names[antenna] not in place:
            raise InputError(
                f"there is no screen for antenna {layout.antenna_names[antenna]!r}; use a solution of the same array"
            )
    return np.array([place.get(name, -1) for name in layout.antenna_names])


def correlate_sources(
    observation: Observation, sources: Sources, grid: Grid, screens: Screens | None, accuracy: float
) -> Coherencies:
    """Σ J_a · B · J_bᴴ · fringe for every sample that has a UVW, in the basis of the feeds."""
    layout, placed = observation.layout, np.isfinite(observation.uvw).all(axis=-1)
    phased, factor = rephase(observation, grid)
    antennas, sources = np.union1d(layout.antenna1, layout.antenna2), sources.select(sources.flux != 0)
    first, second = np.searchsorted(antennas, layout.antenna1), np.searchsorted(antennas, layout.antenna2)
    position = antenna_uvw(layout, np.where(placed[..., None], phased.uvw, 0), placed)[:, antennas]
    misclosure = np.where(placed[..., None], phased.uvw - position[:, first] + position[:, second], 0)
    waves, (l, m, n) = layout.frequency / SPEED_OF_LIGHT, direction_cosines(sources.ra, sources.dec, grid.centre).T
    lmn = np.stack([l, m, np.where(n > 0, n_minus_one(l, m), n - 1)])
    error = 2 * math.pi * np.abs(misclosure).max() * waves[-1] * np.linalg.norm(lmn, axis=0).max(initial=0)

    chain, form = screens and screens.exact, screens.form if screens else "scalar"
    feeds = 4 if form == "full" or sources.polarisation is not None else 2 if form == "diagonal" else 1
    circular = chain.feeds == "circular" if chain else layout.products[0] == "RR"
    equation = Equation(feeds, circular and feeds == 4, bool(error < accuracy))  # type: ignore[arg-type]
    dtype = np.dtype(np.float32 if accuracy >= 1e-5 else float)
    turning = feeds == 4 and (chain.rotated if chain else False)
    angle = feed_angles(layout)[:, antennas] if turning else np.zeros(position.shape[:2])
    places = antenna_places(layout, screens)[antennas] if screens else antennas
    frequency = float(layout.frequency.mean())
    table, pixels = (
        Components.from_sources(sources, grid, frequency, layout.frequency),
        grid.pixel(sources.ra, sources.dec),
    )
    # Each channel's flux goes in with the gains, so that any spectrum is exact.
    spectra, flux = sources.flux_at(layout.frequency), sources.flux_at(np.array([frequency]))[0]
    values = (
        table.changed(slice(column.INDEX, column.EE), 0)
        .scaled(1 / np.where(flux == 0, 1, flux))
        .changed(column.FLUX, 1)
    )
    order = np.argsort(table.variance > 0, kind="stable")

    def piece(times: np.ndarray) -> Matrices:
        extra = None
        if not equation.closes:
            extra = np.zeros((len(times), 3, 1, len(antennas), len(antennas)))
            extra[:, :, 0, first, second] = misclosure[times].swapaxes(1, 2)
            extra = ((extra - extra.swapaxes(-1, -2)) * waves[:, None, None])[:, :, None].astype(dtype)
        uvw = split(position[times, None] * waves[:, None, None], dtype).transpose(0, 3, 4, 1, 2)[:, :, :, None]
        lever = np.broadcast_to(np.log(layout.frequency / frequency), (len(times), 1, len(waves)))
        rest = (np.asarray(part, dtype) for part in (lever, angle[times, None], np.full(len(times), grid.cell)))
        geometry, total = Geometry(uvw, extra, *rest), 0.0
        for some in np.split(order, range(_SOURCES, len(order), _SOURCES)):
            fields = np.zeros((len(times), len(waves), feeds, 2, len(some) + 1, len(antennas)), dtype)
            if screens:
                own = screens.fields(
                    *(axis[some] for axis in pixels), layout.frequency, layout.time[times], elements=feeds
                )
                for element, row in enumerate(equation.mixing()):
                    mixed = sum(sign * own[index] for index, sign in enumerate(row) if sign).swapaxes(2, 3)[..., places]
                    fields[:, :, element, 0, :-1], fields[:, :, element, 1, :-1] = mixed.real, mixed.imag
            for resolved, block in enumerate(equation.blocks):
                members = np.flatnonzero((table.variance[some] > 0) == resolved)
                for chunk in np.pad(members, (0, -len(members) % block.width), constant_values=-1).reshape(
                    -1, block.width
                ):
                    which = some[chunk]
                    parts = values.values[which, : equation.parameters].T, spectra[:, which] * (chunk >= 0)
                    directions = split(lmn[:, which], dtype).swapaxes(1, 2)
                    with jax.enable_x64(dtype.itemsize == 8):
                        program = compiled(_chunk, equation, block)
                        total += np.asarray(
                            program(
                                geometry,
                                as_fields(fields[..., chunk, :]),
                                directions,
                                *(np.asarray(part, dtype) for part in parts),
                            )
                        )
        return total

    result, count = np.zeros((*layout.shape, 4), complex), len(layout.time)
    pieces = min(max(math.ceil(count * len(waves) * len(antennas) * feeds / _SLOTS), 2), count)
    length = math.ceil(count / pieces)  # pieces of one shape compile once
    runs = [np.arange(length) + min(start, count - length) for start in range(0, count, length)] if len(sources) else []
    with ThreadPoolExecutor(2) as pool:
        for times, matrices in zip(runs, pool.map(piece, runs), strict=True):
            unpacked = equation.unpack(matrices, first, second).swapaxes(1, 2)
            result[times[0] : times[-1] + 1, ..., :: 1 if feeds == 4 else 3] = unpacked
    return (result * (placed[..., None] / factor)[..., None]).reshape(*layout.shape, 2, 2)


def _chunk(
    equation: Equation, block: Block, geometry: Geometry, fields: Fields, lmn: Array, values: Array,
    spectra: Float[Array, "channel source"],
) -> Matrices:  # fmt: skip
    def one(time: tuple[Geometry, Fields]) -> Array:
        return correlate(equation, block, time[0], lmn, values, tuple(part[None] for part in time[1]), spectra=spectra)[
            0
        ]

    return jax.lax.map(one, (geometry, fields))
