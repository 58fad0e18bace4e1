"""Tiny results that are built by hand, with data to match, for the tests of `as_model`."""

from dataclasses import replace
from functools import cache

import numpy as np
from handmade_results import make_diffuse, make_result

import jaxcal
from jaxcal.beams import choose_beam
from jaxcal.beams.sensitivity import mosaic_of
from jaxcal.data.chain import Chain, GainPrior, GainTerm, Shapes
from jaxcal.data.correlations import Correlations, stokes_i
from jaxcal.data.pointings import Pointings
from jaxcal.data.screens import checksum
from jaxcal.data.smearing import Smearing
from jaxcal.imaging.restoring import drawn
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.simulate import simulate

NOISE = 0.01
TIMES, ANTENNAS, CHANNELS = 4, 6, 3
CASES = {
    "points": {"feeds": 1, "gaussians": False, "image": False},
    "stokes-i": {"feeds": 1},
    "two-hands": {"feeds": 2, "image": False},
    "mosaic": {"feeds": 2, "gaussians": False, "mosaic": True, "smeared": True},
    "linear": {"feeds": 4, "gaussians": False},
    "circular": {"feeds": 4, "circular": True, "closes": False, "image": False, "smeared": True},
}


def sources_on(grid, frequency, gaussians, polarised):
    """Two points, of which one is beyond the image, and two more that may be Gaussians."""
    y, x = np.array([[20.3, 70.5, 40.1, 30.8], [12.2, 30.4, 45.7, 28.1]])
    shape = np.array([[0, 0, 0], [0, 0, 0], [3, 2, 0.5], [2, 0.5, -1]]) * [grid.cell, grid.cell, 1] * gaussians
    spectrum = np.array([[-0.7, 0.2], [0.3, 0], [-1, -0.3], [0, 0]])
    sources = jaxcal.Sources(
        tuple("abcd"), *grid.radec(y, x), np.array([3.0, 1, 2, 0.5]), shape, spectrum, np.ones(4, bool),
        frequency * np.array([0.9, 1, 1, 1]),
    )  # fmt: skip
    if not polarised:
        return sources
    fractions = np.random.default_rng(0).uniform(-0.3, 0.3, (4, 3))
    return replace(sources, polarisation=fractions, rotation_measure=np.array([5.0, -3, 1, 2]))


def terms_for(feeds, frequency, intervals):
    """Every kind of term that the solver fits, drawn from its prior, and three kinds that it does not."""
    rng, everywhere = np.random.default_rng(1), Shapes.polynomials(0, 0)
    flat, falling = np.ones((CHANNELS, 1)), frequency[0] / frequency[:, None]

    def fitted(name, element, unit, rms, profile=flat, shapes=everywhere):
        places = CHANNELS if profile is None else intervals
        values = rng.normal(0, rms, (places, ANTENNAS, len(shapes)))
        level = np.full(len(shapes), rms**-2 / 2)
        prior = GainPrior(level, level / 4, np.arange(places) > 0)
        if profile is None:
            return GainTerm(name, element, unit * values.swapaxes(0, 1)[None], None, shapes, prior)
        return GainTerm(name, element, values[:, :, None], unit * profile, shapes, prior)

    terms = [
        fitted("gain", "both", 1j, 0.3),
        fitted("gain", "both", 1, 0.05),
        fitted("screen", "both", 1j, 0.05, falling, Shapes.polynomials(1, 2)),
        fitted("bandpass", "both", 1, 0.02, None),
        fitted("sources", "both", 1, 0.1, flat, Shapes.peeled(np.array([[0.55, 0.0, 0.2]]))),
        GainTerm("delay", "both", 1j * rng.normal(size=(1, ANTENNAS, CHANNELS, 1)), None, everywhere),
        GainTerm("gain", "both", np.ones((1, 1, 1, 1)), 0.1 * falling, everywhere),
    ]
    if feeds > 1:
        beam = rng.normal(0, 0.05, (intervals, 1, 1, 9))
        terms += [fitted("feeds", "difference", 1j, 0.05), GainTerm("beam", "difference", beam, flat, Shapes.table(3))]
    if feeds > 2:
        terms += [fitted("leakage", "leak_pq", 1j, 0.03, None), fitted("leakage", "leak_qp", 1, 0.03)]
    return tuple(terms)


def build(feeds, circular=False, closes=True, gaussians=True, image=True, mosaic=False, smeared=False, times=TIMES):
    """The grid's centre is not the phase centre, one row is missing, and each interval holds two times."""
    kind = "circular" if circular else "linear"
    array = {"antennas": ANTENNAS, "times": times, "channels": CHANNELS, "interval": 12000 / times}
    field = {"size": 64, "scale": 2e-4, "bright": 1, "faint": 1, "outside": 0}
    observation = simulate(preset="survey", **array, **field, correlations=feeds, feeds=kind).observation
    layout, rng = observation.layout, np.random.default_rng(2)
    uvw = observation.uvw + (not closes) * rng.normal(0, 5, observation.uvw.shape)
    uvw[1, 3] = np.nan
    observation = replace(observation, uvw=uvw)

    grid, frequency = jaxcal.Grid((64, 64), 2e-4, np.add(layout.phase_centre, 3e-4)), float(layout.frequency.mean())
    sources = sources_on(grid, frequency, gaussians, feeds == 4)
    diffuse = make_diffuse(grid, 4 if feeds == 4 else 1) if image else None
    sky = drawn(jaxcal.Sky(None, grid, None, frequency, sources.select([0, 1]), sources.select([2, 3]), diffuse))
    coefficients, solved = np.ones((times // 2, ANTENNAS, 1, 1, 1), complex), np.ones((times // 2, ANTENNAS), bool)
    terms = terms_for(feeds, layout.frequency, times // 2)
    chain = Chain(terms, layout.frequency, kind, feeds == 4, checksum(coefficients))
    band = tuple(layout.frequency[[0, -1]])
    screens = jaxcal.Screens(
        coefficients, layout.time.reshape(-1, 2), solved, layout.antenna_names, grid, 1, band, chain
    )
    screens = replace(screens, smearing=Smearing(1.0, 1.0, 2e7, 100.0) if smeared else None)
    if mosaic:  # three pointings, and two sizes of a dish whose beam turns and differs between the feeds
        aims = Pointings(("",) * 3, np.transpose(grid.radec([32, 40, 14], [16, 48, 30])), np.arange(times) % 3)
        layout = replace(layout, pointings=aims, dish_diameter=np.resize([13.5, 15], ANTENNAS), telescope="MeerKAT")
        observation = replace(observation, layout=layout)
        screens = replace(screens, mosaic=mosaic_of(choose_beam("meerkat", layout), layout, feeds))
    result = replace(make_result((64, 64)), sky=sky, screens=screens, settings={"noise": NOISE, "spectral_index": True})
    return observation, result


def products_of(observation, result):
    """By `jaxcal.predict`'s code, with the observation's products."""
    layout = observation.layout
    matrices = predict_coherencies(observation, result.sky, result.screens, 1e-9).reshape(*layout.shape, 4)
    return matrices[..., {1: [0], 2: [0, 3], 4: [0, 1, 2, 3]}[len(layout.products)]]


@cache
def case(name):
    """An observation, the result that it was made from, and the visibilities without noise."""
    observation, result = build(**CASES[name])
    clean = products_of(observation, result)
    weight = np.isfinite(observation.uvw[..., :1, None]) * np.ones(clean.shape)
    vis = (clean + np.random.default_rng(3).normal(0, NOISE / np.sqrt(2), (*clean.shape, 2)) @ [1, 1j]) * weight
    if clean.shape[-1] == 1:
        return jaxcal.Observation(observation.layout, observation.uvw, vis[..., 0], weight[..., 0]), result, clean
    correlations = Correlations(vis, weight)
    return jaxcal.Observation(observation.layout, observation.uvw, *stokes_i(vis, weight), correlations), result, clean
