"""An earlier solve's gain terms, with their priors, as modes of this solve."""

from dataclasses import replace

import numpy as np

from jaxcal.data.chain import GainTerm
from jaxcal.data.screens import Screens
from jaxcal.model.gains.modes import BY_CHANNEL, BY_TIME
from jaxcal.model.gains.term import MOST_PEELED, Group
from jaxcal.prediction.coherency import antenna_places
from jaxcal.solver.gains.smoothing import Series
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.state import State


def restored(forward: Forward, empty: State, screens: Screens) -> tuple[State, Screens]:
    """`empty` with the terms that are groups of this solve too, and the screens without them.

    That needs the same channels and the same grid. Each interval takes the coefficients of the nearest solved one.
    """
    data = forward.data
    chain = screens.exact
    if chain is None or screens.grid != data.grid or not np.array_equal(chain.frequency, data.axes.layout.frequency):
        return empty, screens
    antennas = antenna_places(data.axes.layout, screens)[data.axes.antennas]
    intervals = screens.interval_of(data.axes.spans.mean(axis=1))
    both = [empty.by_time, empty.by_channel]
    others = []
    peeled: list[tuple[float, ...]] = []
    for term in chain.terms:
        if term.prior is not None and term.shapes.is_peeled and tuple(term.shapes.nodes[0]) not in peeled:
            peeled.append(tuple(term.shapes.nodes[0]))
        axis = int(term.profiles is None)
        modes = forward.modes[axis]
        pairs = zip(modes.names, modes.groups, strict=True)
        number = next((number for number, pair in enumerate(pairs) if _is_of(term, *pair, peeled[:MOST_PEELED])), None)
        if number is None:
            others.append(term)
            continue
        values = term.coefficients[0].swapaxes(0, 1) if axis else term.coefficients[intervals, :, 0]
        values = values.imag if axis and modes.groups[number].phase else values.real
        both[axis] = _with(both[axis], np.flatnonzero(modes.group == number), values[:, antennas], term)
    state = replace(
        empty, by_time=both[BY_TIME], by_channel=both[BY_CHANNEL], peeled=np.reshape(peeled[:MOST_PEELED], (-1, 3))
    )
    return state, replace(screens, chain=replace(chain, terms=tuple(others)))


def _is_of(term: GainTerm, name: str, group: Group, peeled: list[tuple[float, ...]]) -> bool:
    """Whether the term is what `Modes.terms` makes of this group."""
    if term.prior is None or (term.name, term.element) != (name, group.element):
        return False
    if isinstance(group.shapes, int):
        same_shapes = term.shapes.is_peeled and [tuple(term.shapes.nodes[0])] == peeled[group.shapes :][:1]
    else:
        same_shapes = term.shapes.kind == group.shapes.kind and np.array_equal(term.shapes.nodes, group.shapes.nodes)
    if term.profiles is None:
        return same_shapes and group.phase == bool(term.coefficients.imag.any())
    return same_shapes and np.allclose(term.profiles[:, 0], (1j if group.phase else 1) * np.asarray(group.profile))


def _with(series: Series, modes: np.ndarray, values: np.ndarray, term: GainTerm) -> Series:
    assert term.prior is not None
    series = series.switched_on(modes, 1 / term.prior.level, False)
    series = replace(series, values=series.values.copy())
    series.values[..., modes] = values
    series.roughness[modes] = term.prior.roughness
    return series
