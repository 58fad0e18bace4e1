"""Results built by hand, for the tests of files and figures."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from jaxcal.data.catalogue import Catalogue
from jaxcal.data.chain import Chain, GainTerm, Shapes
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.result import Beam, Polarised, Result, Status
from jaxcal.data.screens import Screens, checksum
from jaxcal.data.sky import Sky, Sources

START = 5.0e9


def make_result(shape=(40, 48), antennas=5, support=3, terms=2, listed=True, centre=(1.0, -0.6), cell=1e-4):
    """Three bright pixels, two listed sources, four intervals of unequal length, and one unsolved screen."""
    rng = np.random.default_rng(0)
    grid = Grid(shape, cell, centre)
    ny, nx = shape
    pixels = np.zeros(shape)
    pixels[[ny // 5, 3 * ny // 4, ny // 2], [nx // 4, nx // 6, 4 * nx // 5]] = 3.0, 2.0, 1.0
    model, sources = pixels.copy(), None
    if listed:
        y, x = np.array([0.8 * ny + 0.25, 0.1 * ny]), np.array([0.6 * nx - 0.3, 0.7 * nx])
        sources = Sources(
            ("Cyg A, east", "blob"),
            *grid.radec(y, x),
            flux=np.array([2.5, 0.5]),
            shape=np.array([[0, 0, 0], [2 * cell, cell, 0.5]]),
            spectrum=np.array([[-0.7, 0.1], [0.2, 0.0]]),
            logarithmic=np.array([True, False]),
            reference_frequency=np.array([1.4e9, 1.4e9]),
        )
        model[np.round(y).astype(int), np.round(x).astype(int)] += sources.flux
    size = (4, antennas, terms, support, support)
    coefficients = 0.3 / support * (rng.normal(size=size) + 1j * rng.normal(size=size))
    coefficients[:, :, 1:] *= 0.3
    coefficients[:, :, 0, support // 2, support // 2] += 1
    solved = np.ones(size[:2], bool)
    solved[1, 2] = False
    intervals = START + 600.0 * np.array([[0, 4], [5, 5], [6, 7], [8, 11]])
    names = tuple(f"m{number:03}" for number in range(antennas))
    residual = 1e-3 * rng.normal(size=shape)
    return Result(
        sky=Sky(pixels, grid, np.where(pixels > 0, -0.25 * pixels, 0), 1.4e9, sources),
        screens=Screens(coefficients, intervals, solved, names, grid, 2, (1.3e9, 1.5e9)),
        model=model,
        residual=residual,
        image=gaussian_filter(model, 1.5) * 2 * np.pi * 1.5**2 + residual,
        beam=Beam(4 * cell, 3 * cell, 0.5),
        status=Status.CONVERGED,
        objective=(np.array([900.0, 80.0, 70.0]), np.array([9.0, 5.0])),
        settings={"method": "fast", "support": support, "eta": 0.1, "robust": True, "memory": None},
        seconds={"solve": 1.5},
    )


def make_chain(screens, channels=8):
    """A gain for each feed, a delay, a bandpass, a screen and a leakage."""
    rng = np.random.default_rng(1)
    intervals, antennas = screens.solved.shape
    flat, everywhere = np.ones((channels, 1)), Shapes.polynomials(0, 0)

    def term(name, element, size, lengths, profiles=flat, shapes=everywhere):
        values = rng.normal(size=(lengths[0], antennas, lengths[1], len(shapes), 2)) @ size
        return GainTerm(name, element, values, profiles, shapes)

    terms = (
        term("gain", "both", [0.1, 0.5j], (intervals, 1)),
        term("gain", "difference", [0.02, 0.05j], (intervals, 1)),
        term("delay", "both", [0.4, 0], (1, 1), profiles=1j * np.linspace(-1, 1, channels)[:, None]),
        term("bandpass", "both", [0.02, 0.02j], (1, channels), profiles=None),
        term("screen", "both", [0.02, 0.05j], (intervals, 1), shapes=Shapes.polynomials(1, 2)),
        term("leakage", "leak_pq", [0.02, 0.02j], (1, 1)),
    )
    return Chain(terms, np.linspace(*screens.band, channels), "circular", True, checksum(screens.coefficients))


def make_diagnostics(result, channels=8):
    """Those of an ordinary good solve."""
    rng = np.random.default_rng(2)
    return Diagnostics(
        thermal=0.02,
        thermal_image=9e-4,
        chi2=1.2,
        chi2_held=1.4,
        chi2_fitted=1.1,
        explained=0.9995,
        chi2_by_cycle=np.array([900.0, 40.0, 4.0, 1.5, 1.2]),
        chi2_by_antenna=rng.uniform(1.1, 1.3, len(result.screens.antenna_names)),
        chi2_by_time=rng.uniform(1.1, 1.3, 12),
        chi2_by_channel=rng.uniform(1.1, 1.3, channels),
        chi2_by_length=np.array([1.6, 1.3, np.nan, 1.2, 1.1]),
        time=START + 600.0 * np.arange(12),
        frequency=np.linspace(*result.screens.band, channels),
        length=np.geomspace(100, 3000, 5),
        before=0.8 * result.image + 0.1 * gaussian_filter(rng.normal(size=result.image.shape), 1.5),
        flux_scale="data",
        model_ratio=1.05,
        model_scatter=0.1,
        model_share=0.9,
        gain_scatter=0.15,
        telescope="MeerKAT",
        specsys="TOPOCENT",
        start=START,
    )


def make_catalogue(grid):
    """A polarised point and an unpolarised Gaussian, neither on a pixel's centre."""
    y, x = np.array([[0.3, 0.6], [0.7, 0.35]]) * np.array(grid.shape)[:, None] + 0.3
    sources = Sources(
        ("3C 286", "Tau α"),
        *grid.radec(y, x),
        flux=np.array([3.0, 1.0]),
        shape=np.array([[0, 0, 0], [3 * grid.cell, 2 * grid.cell, 0.5]]),
        spectrum=np.array([[-0.5, 0.1], [-1.0, 0.0]]),
        logarithmic=np.ones(2, bool),
        reference_frequency=np.full(2, 1.4e9),
        polarisation=np.array([[0.06, 0.08, 0.01], [0, 0, 0]]),
        rotation_measure=np.array([12.0, 0.0]),
    )
    return Catalogue(
        sources,
        known=np.array([True, False]),
        flux_error=np.array([0.01, 0.02]),
        position_error=np.array([[1e-7, 2e-7], [3e-7, 4e-7]]),
        shape_error=np.array([[0, 0, 0], [1e-6, 2e-6, 0.1]]),
        spectrum_error=np.array([[0.01, 0.05], [0.03, 0.0]]),
        beam=np.array([0.5, 0.8]),
        beam_index=np.array([-1.4, -0.4]),
    )


def make_diffuse(grid, stokes=4, terms=2, nodes=3):
    """Random pixels in a window of 4 × 5, which lies a fraction of a pixel off those of `grid`."""
    rng = np.random.default_rng(4)
    pixels = rng.uniform(-0.02, 0.02, (stokes, terms, 4, 5))
    pixels[0, 0] += 0.1
    pixels[..., 0, 0] = 0
    window = replace(grid, shape=(4, 5), offset=(0.3, -1.4))
    corners = np.array([[0.5, 0.5], [3, 1], [1.5, 4], [0, 3], [3.5, 3.5], [2, 2]])
    return Diffuse(pixels, window, 1.35e9, -0.7, corners[:nodes])


def make_full_result(**options):
    """`make_result` with every optional part."""
    result = make_result(**options)
    sky, screens = result.sky, result.screens
    catalogue = make_catalogue(sky.grid)
    listed = sky.sources and replace(sky.sources, polarisation=np.eye(2, 3) / 10, rotation_measure=np.array([0, -3.0]))
    y, x = np.indices(sky.grid.shape)
    radius2 = np.square(sky.grid.field_position(y, x)).sum(axis=-1)
    fractions = np.array([0.06, 0.08, 0.01])[:, None, None]
    model, residual = fractions * result.model, 1e-3 * np.random.default_rng(3).normal(size=(3, *sky.grid.shape))
    return replace(
        result,
        sky=replace(sky, sources=listed, components=catalogue.sources, diffuse=make_diffuse(sky.grid)),
        screens=replace(screens, chain=make_chain(screens)),
        diagnostics=make_diagnostics(result),
        catalogue=catalogue,
        polarised=Polarised(model, residual, fractions * (result.image - result.residual) + residual),
        primary_beam=np.exp(-10 * radius2),
    )
