"""From the default solver's last state to a `Result`."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.beams import PrimaryBeam, mean_power, power_image
from jaxcal.data.catalogue import Catalogue
from jaxcal.data.grid import direction_cosines
from jaxcal.data.observation import Layout
from jaxcal.data.result import Polarised, Result, Status
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.restoring import convolve, fit_beam, render, render_polarised
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.solver.data.sketch import PARAMETERS
from jaxcal.solver.finish import flux_scale, storing, uncertainty
from jaxcal.solver.finish.diagnosis import diagnose, with_image
from jaxcal.solver.finish.sky_features import left_to_the_sky
from jaxcal.solver.gains import information
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.misfit.fourier import FourierForward
from jaxcal.solver.schedule import Solver
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky.images import corrected
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.state import State

log = logging.getLogger(__name__)


def finish(solver: Solver, at: Evaluation, status: Status, known: Sky, primary: PrimaryBeam | None) -> Result:
    forward = solver.forward
    options = solver.options
    data = forward.data
    state = at.state
    scatter = np.nan
    grid = data.grid
    layout = data.axes.layout
    weighting = noise.weighting(forward, at, state.noise, options.robust)
    absorbed = noise.absorbed(forward, state)
    figures = diagnose(forward, at)
    errors = np.zeros((len(state.sky), PARAMETERS))
    pixels = forward.pixels if isinstance(forward, FourierForward) else None
    if len(state.sky) and not pixels:
        of_gains = information.measure(forward, at, weighting)[0]
        errors = uncertainty.errors(forward, at, of_gains, weighting.total, absorbed)
    if state.has_sky:
        errors = errors[state.sky.origin != column.NEGATIVE]
        at, figures = left_to_the_sky(forward, at, figures)
        state, scatter = flux_scale.apparent(forward, at.state)
    else:
        log.warning("No source stands out of the noise, so there is nothing to calibrate on; the gains stay 1.")
        state = replace(solver.empty, noise=state.noise, record=state.record)

    comparison = flux_scale.compare(forward, (state.sky + patches(state.diffuse)).scaled(data.unit), solver.model)
    anchor = options.flux_scale or flux_scale.choose(forward, state, comparison)
    if pixels and (scale := pixels.scale(state)) > 0:  # each known flux has its counterpart
        comparison = replace(comparison, ratio=scale * data.unit)
        anchor = options.flux_scale or "model"
    if anchor == "model" and not comparison.ratio > 0:
        log.warning("None of the model's sources is in the data, so the flux scale is the data's.")
        anchor = "data"
    ratio = comparison.ratio if anchor == "model" else 1.0
    uncalibrated = anchor == "model" and (options.flux_scale is not None or comparison.is_far)
    tilt = comparison.tilt * (uncalibrated and known.has_spectra and forward.spectral_terms > 0)
    jansky = forward.image_unit(at.state) / ratio
    order = np.argsort(-state.sky.flux, kind="stable")
    order = order[state.sky.flux[order] > 0]
    solved = state.sky.changed(column.INDEX, state.sky.values[:, column.INDEX] - tilt).scaled(jansky)[order]
    errors[:, column.FLUX] *= jansky
    if (diffuse := state.scaled(jansky).diffuse) is not None:
        diffuse = replace(diffuse, index=diffuse.index - tilt)
    sky = storing.sky_of(forward, solved, known, diffuse)
    catalogue = storing.catalogue_of(forward, solved, errors[order], known)
    screens = storing.screens_of(forward, state, options, (np.log(ratio) + tilt * data.log_frequency) / 2, data.turning)

    before = solver.before()
    imager = solver.finder.imager.weighted(options.weighting, options.briggs)
    residuals = corrected(forward, replace(at, state=state), weighting.weights)
    beam = fit_beam(imager.psf, grid)
    before = before if imager is solver.finder.imager else imager.image(imager.first)
    before = before / imager.response()  # the pointings that see bright sources began as outliers
    imager = replace(imager, first=residuals)  # the first weights lack the held rows, whose cells would seem empty
    image = render(sky)
    residual = jansky * imager.image(residuals)
    polarised = None
    if data.equation.feeds == 4:
        models = render_polarised(sky)
        others = [jansky * imager.image(residuals, each) for each in (1, 2, 3)]
        polarised = Polarised(
            models, np.array(others), np.array([convolve(each, beam, grid) for each in models]) + others
        )
    total_weight = data.weight_unit * state.noise.variance * state.noise.redundancy * weighting.total
    thermal = figures.thermal / data.unit / np.sqrt(total_weight)
    restored = convolve(image, beam, grid) + residual
    figures = with_image(figures, residual, restored, beam.major / grid.cell, float(jansky * thermal * imager.noise()))
    figures = replace(
        figures, before=jansky * before, flux_scale=anchor,
        model_ratio=comparison.ratio, model_scatter=comparison.scatter, model_share=comparison.share,
        gain_scatter=scatter,
    )  # fmt: skip
    chosen = {
        "support": screens.support,
        "period": screens.period,
        "frequency_terms": len(forward.instrument.smooth),
        "spectral_index": forward.spectral_terms > 0,
        "solint": int(np.diff(data.axes.intervals).max()),
        "noise": float(data.unit * np.sqrt(state.noise.variance * data.weight_unit)),
        "cycles": len(state.record.variance),
        "convergence": SETTINGS.convergence if options.convergence is None else options.convergence,
        "flux_scale": anchor,
        "terms": ",".join(screens.terms),
        "feed_rotation": data.turning if data.equation.feeds == 4 else None,
        "smearing": screens.smearing is not None,
        **_smoothness(forward, at.state),
    }
    return Result(
        sky, screens, image, residual, restored, beam, status,
        tuple(np.minimum.accumulate(state.record.objective, axis=1)), chosen, {}, figures,
        catalogue if primary is None else _through(catalogue, primary, layout, data.frequency), polarised,
        None if primary is None else power_image(primary, layout, grid, data.frequency),
    )  # fmt: skip


def check_flux_scale(anchor: str | None, model: Components) -> None:
    """Refuse, before the solve, a scale that there is no model to give."""
    if anchor == "model" and not len(model):
        raise InputError("flux_scale is model, but there is no model with positive flux; give one, or choose data")


def _through(catalogue: Catalogue, beam: PrimaryBeam, layout: Layout, frequency: float) -> Catalogue:
    step = 0.02
    sources = catalogue.sources
    l, m, _ = direction_cosines(sources.ra, sources.dec, layout.aims.direction(0)).T
    below, power, above = mean_power(beam, layout, l, m, frequency * np.exp(step * np.arange(-1, 2)[:, None])) + 1e-30
    return replace(catalogue, beam=power, beam_index=np.log(above / below) / (2 * step))


def _smoothness(forward: Forward, state: State) -> dict[str, Any]:
    """For each degree of the screens: their rms, and the intervals that the strongest of its modes is smooth over."""
    modes = forward.modes[BY_TIME]
    series = state.by_time
    degrees = np.concatenate(
        [[-1] if isinstance(g.shapes, int) else g.shapes.nodes[:, :2].sum(axis=1) for g in modes.groups]
    )
    power = np.square(series.values[..., : len(modes)]).mean(axis=(0, 1))
    rms = []
    coherence = []
    for degree in range(int(degrees[power > 0].max(initial=0)) + 1):
        own = np.flatnonzero(degrees == degree)
        strongest = own[power[own].argmax()]
        rms.append(float(np.sqrt(power[own].sum() / (degree + 1))))
        coherence.append(float(np.sqrt(series.roughness[strongest] / max(series.level[strongest], TINY))))
    return {"screen_rms_by_degree": rms, "screen_coherence_by_degree": coherence}
