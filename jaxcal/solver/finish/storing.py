"""The solver's gains and components as the `Screens`, `Sky` and `Catalogue` that users get."""

import math
from dataclasses import replace

import jax
import numpy as np

from jaxcal.data.catalogue import Catalogue
from jaxcal.data.chain import Chain, GainTerm, Shapes
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.screens import Screens, checksum, fourier_basis, frequency_basis
from jaxcal.data.sky import Sky, Sources
from jaxcal.data.smearing import Smearing
from jaxcal.imaging.restoring import drawn
from jaxcal.model.gains.fourier import usual_period
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.gains.term import EVERYWHERE
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import FOUND, FWHM, Components
from jaxcal.options import Options
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import TINY
from jaxcal.solver.state import State

_USER_DEGREE = 8  # of the polynomials in which a user's screens are stored
_PROBED_CHANNELS = 6  # at least, at which the gains are sampled for their Fourier approximation


def screens_of(forward: Forward, state: State, options: Options, level: np.ndarray, rotated: bool) -> Screens:
    """For all the layout's antennas. `level` is a log amplitude for each channel, which all antennas get."""
    data = forward.data
    axes = data.axes
    layout = axes.layout
    terms = [*forward.terms_of(state), *_of_user(forward, state)]
    for index, term in enumerate(terms):
        everyone = np.zeros(
            (len(term.coefficients), len(layout.antenna_names), *term.coefficients.shape[2:]), term.coefficients.dtype
        )
        everyone[:, axes.antennas] = term.coefficients
        prior = term.prior and replace(term.prior, coupling=term.prior.coupling.among(axes.antennas, everyone.shape[1]))
        terms[index] = replace(term, coefficients=everyone, prior=prior)
    if level.any():
        terms.append(GainTerm("gain", "both", np.ones((1, 1, 1, 1)), level[:, None], EVERYWHERE))
    feeds = "circular" if layout.products[0] == "RR" else "linear"
    chain = Chain((*terms, *forward.beam), layout.frequency, feeds, rotated)

    polynomials = [term.shapes.nodes[:, :2].sum(axis=1).max() for term in terms if term.shapes.kind == "polynomial"]
    degree = max([2 * any(term.shapes.is_peeled for term in terms), *polynomials])
    support = options.support or (1 if degree == 0 else 3 if degree <= 2 else 5)
    period = options.period or usual_period(support)
    used = layout.frequency[data.found.by_channel > 0]
    band = (float(used[0]), float(used[-1]))
    solved = np.zeros((len(axes.spans), len(layout.antenna_names)), bool)
    solved[:, axes.antennas] = state.noise.alive
    coefficients = nearest_screens(chain, solved.shape, support, period, len(forward.instrument.smooth), band)
    chain = replace(chain, checksum=checksum(coefficients))
    screens = Screens(coefficients, axes.spans, solved, layout.antenna_names, data.grid, period, band, chain)
    return replace(screens, smearing=Smearing.of(layout, state.smearing))


def sky_of(forward: Forward, sky: Components, known: Sky, diffuse: Diffuse | None = None) -> Sky:
    """The listed sources keep their names and order; one that was merged or dropped has a flux of 0."""
    sky = _plain(forward, sky)
    data = forward.data
    listed = sky.origin >= 0
    components = _listed(forward, sky[~listed], known)
    sources = known.sources or None
    if sources:
        whole = Components.from_sources(sources, data.grid, data.frequency, data.axes.layout.frequency).scaled(0.0)
        whole.values[sky.origin[listed]] = sky.values[listed]
        reference = np.where(sources.spectrum.any(axis=1), sources.reference_frequency, data.frequency)
        sources = _about(_listed(forward, whole, known), reference)
    spectral = forward.spectral_terms > 0 or known.spectral_index is not None
    return drawn(Sky(None, data.grid, None, data.frequency, sources, components or None, diffuse), spectral)


def catalogue_of(forward: Forward, sky: Components, errors: np.ndarray, known: Sky) -> Catalogue:
    """`errors` are those of `uncertainty.errors`, with the fluxes' in Jy."""
    cell = forward.data.grid.cell
    variances, _ = sky.axes()
    widths = np.sqrt(variances + errors[:, [column.EE, column.NN]]) - np.sqrt(variances)
    angle = np.minimum(errors[:, column.EN] / np.maximum(variances[:, 0] - variances[:, 1], TINY), math.pi / 2)
    return Catalogue(
        _listed(forward, sky, known), sky.origin != FOUND, errors[:, column.FLUX], errors[:, column.POSITION] * cell,
        np.c_[widths * FWHM * cell, angle], errors[:, column.SPECTRUM] * [1, math.log(10)],
    )  # fmt: skip


def _plain(forward: Forward, sky: Components) -> Components:
    """As each block stores its sources. A source's first part keeps its place and its name."""
    equation = forward.data.equation
    values = sky.values.copy()
    others = sky[:0]
    for block, own in zip(equation.blocks, equation.members(sky, forward.data.sketch.resolution), strict=True):
        first, *rest = block.stored(sky[own])
        values[own] = first.values
        others = sum(rest, others)
    return replace(sky, values=values) + replace(others, origin=np.full(len(others), FOUND))


def _listed(forward: Forward, sky: Components, known: Sky) -> Sources:
    """Sources that were not in the known list are numbered in their order."""
    data = forward.data
    given = known.sources.names if known.sources else ()
    prefix = "jc"
    while any(name.startswith(prefix) for name in given):
        prefix += "_"
    names = tuple(
        given[origin] if origin >= 0 else f"{prefix}{number}"
        for origin, number in zip(sky.origin, np.cumsum(sky.origin < 0), strict=True)
    )
    return sky.to_sources(names, data.grid, data.frequency, data.equation.feeds == 4)


def _about(sources: Sources, frequency: np.ndarray) -> Sources:
    """The same spectra about other reference frequencies. Polarised ones stay, since their angles would turn."""
    if sources.polarisation is not None:
        return sources
    index, curvature = sources.spectrum.T
    x = np.log10(frequency / sources.reference_frequency)
    flux = sources.flux * 10 ** (x * (index + x * curvature))
    return replace(
        sources, flux=flux, spectrum=np.c_[index + 2 * curvature * x, curvature], reference_frequency=frequency
    )


def nearest_screens(
    chain: Chain, shape: tuple[int, ...], support: int, period: int, terms: int, band: tuple[float, float]
) -> np.ndarray:
    """The Fourier screens that fit a chain best over the image."""
    position = Shapes.table(support + 2).nodes[:, :2] if support > 1 else np.zeros((1, 2))
    frequency = chain.frequency[(chain.frequency >= band[0]) & (chain.frequency <= band[1])]
    frequency = frequency[
        np.unique(
            np.linspace(0, len(frequency) - 1, max(_PROBED_CHANNELS, terms) * (1 + 9 * (support == 1)))
            .round()
            .astype(int)
        )
    ]
    over_field = np.linalg.pinv(fourier_basis(support, period, position), 1e-7).astype(np.complex64)
    over_band = np.linalg.pinv(frequency_basis(terms, band, frequency))
    parts = []
    for intervals in np.array_split(np.arange(shape[0]), -(-shape[0] * shape[1] // 1024)):
        fields = chain.fields(intervals, shape[1], position, frequency, elements=1)[0].astype(np.complex64)
        gains = np.exp(fields.real) * (np.cos(fields.imag) + 1j * np.sin(fields.imag))
        parts.append(over_band @ (gains.astype(complex) @ over_field).swapaxes(1, 2))
    return np.concatenate(parts).reshape(*shape, terms, support, support)


def _of_user(forward: Forward, state: State) -> list[GainTerm]:
    """A user's screens as polynomials, since a function cannot be stored; beyond the image, source by source."""
    if forward.screen is None:
        return []
    data = forward.data
    shapes = Shapes.polynomials(0, _USER_DEGREE)
    side = 2 * _USER_DEGREE + 1
    far = state.sky[~state.sky.inside(data.grid)].field_position(data.grid)
    position = np.r_[Shapes.table(side).nodes[:, :2], far]
    evaluate = jax.vmap(forward.screen.function, (0, None, None))
    inside = []
    beyond = []
    for parameters in data.cast(state.by_time.values[..., len(forward.modes[BY_TIME]) :]):
        gains = np.asarray(evaluate(parameters, *data.cast((position, data.axes.layout.frequency))), complex)
        gains = np.broadcast_to(
            gains.reshape(len(parameters), -1, gains.shape[-1] if gains.ndim > 1 else 1),
            (len(parameters), len(data.log_frequency), len(position)),
        )
        logs = np.log(gains)
        logs.imag[..., : side**2] = np.unwrap(
            np.unwrap(logs.imag[..., : side**2].reshape(*logs.shape[:2], side, side)), axis=-2
        ).reshape(*logs.shape[:2], -1)
        inside.append(logs[..., : side**2] @ np.linalg.pinv(shapes.at(position[: side**2])))
        beyond.append(logs[..., side**2 :] - inside[-1] @ shapes.at(far))
    peeled = Shapes.peeled(np.c_[far, np.full(len(far), 1 / max(data.grid.shape))])
    parts = [(inside, shapes), (beyond, peeled)][: 1 + bool(len(far))]
    return [GainTerm("custom", "both", np.array(values), None, own) for values, own in parts]
