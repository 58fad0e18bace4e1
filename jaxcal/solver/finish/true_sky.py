"""Between a mosaic's true sky, which users give and get, and the sky of even noise that the solver fits."""

from dataclasses import replace

import numpy as np

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.grid import direction_cosines
from jaxcal.data.result import Result
from jaxcal.data.sky import Sources
from jaxcal.imaging.restoring import drawn, render, render_polarised
from jaxcal.model.skies.components import Components


def evened(model: Components, sensitivity: Sensitivity | None) -> Components:
    """A known sky as the solver fits it."""
    return model if sensitivity is None else model.scaled(sensitivity.at(*model.lmn(sensitivity.grid)[:2]))


def with_true_fluxes(result: Result, sensitivity: Sensitivity) -> Result:
    """With the sky, the models and the catalogue divided by the combined beam. The other images keep even noise."""
    grid = sensitivity.grid
    sky = result.sky
    catalogue = result.catalogue

    def beam_towards(sources: Sources) -> np.ndarray:
        l, m, _ = direction_cosines(sources.ra, sources.dec, grid.centre).T
        return sensitivity.at(l, m) / sensitivity.peak

    def corrected(sources: Sources | None) -> Sources | None:
        return sources and replace(sources, flux=sources.flux / beam_towards(sources))

    if diffuse := sky.diffuse:
        diffuse = replace(diffuse, terms=diffuse.terms * (sensitivity.peak / sensitivity.over(diffuse.grid)))
    sky = replace(sky, sources=corrected(sky.sources), components=corrected(sky.components), diffuse=diffuse)
    sky = drawn(sky, sky.spectral_index is not None)
    if catalogue is not None:
        beam = beam_towards(catalogue.sources)
        sources = replace(catalogue.sources, flux=catalogue.sources.flux / beam)
        catalogue = replace(
            catalogue, sources=sources, flux_error=catalogue.flux_error / beam, beam=beam, corrected=True
        )
    return replace(
        result,
        sky=sky,
        screens=replace(result.screens, mosaic=sensitivity.mosaic),
        model=render(sky),
        catalogue=catalogue,
        polarised=result.polarised and result.polarised._replace(model=render_polarised(sky)),
        primary_beam=sensitivity.over(grid).astype(float) / sensitivity.peak,
    )
