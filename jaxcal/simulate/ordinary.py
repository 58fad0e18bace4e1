"""Ordinary observations, drawn at random: a seed chooses the telescope, the sky and the errors.

There are two shapes of data and one size of image, so that solving many of them compiles few programs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.sky import Sky, Sources
from jaxcal.simulate import arrays, gains, objects, survey
from jaxcal.simulate.coherence import observe_sources
from jaxcal.simulate.instrument import BEAM_WIDTH, Hardware, receivers

SIZE = 384  # pixels on a side
FRINGE = 3.0  # pixels in the finest fringe that the array could have
CHANNELS = 4
_INTEGRATION = 60.0  # seconds
_SPACING = 0.55 * FRINGE  # of an object's points; their lattice then shows only on baselines 1.8 times the longest
_LOBED = 0.25  # the share of the sources that are small doubles


class Observatory(NamedTuple):
    """An array, the declinations that it usually observes, in degrees, and the shape of its data."""

    name: str
    layout: Callable[[np.random.Generator], Float[np.ndarray, "antenna 3"]]
    site: arrays.Site
    declinations: tuple[float, float]
    dish: float
    feeds: str
    scans: int
    integrations: int


OBSERVATORIES = (
    Observatory(
        name="three arms",
        layout=lambda rng: arrays.three_armed_array(rng, 27, radius=2e3),
        site=arrays.Site(np.radians(-107.6), np.radians(34.1)),
        declinations=(0.0, 75.0),
        dish=25.0,
        feeds="circular",
        scans=8,
        integrations=4,
    ),
    Observatory(
        name="dense core",
        layout=lambda rng: arrays.core_heavy_array(rng, 56, radius=3e3),
        site=arrays.Site(),
        declinations=(-75.0, -5.0),
        dish=13.5,
        feeds="linear",
        scans=6,
        integrations=2,
    ),
)


class Conditions(NamedTuple):
    """What a seed chose.

    Attributes:
        declination: In degrees.
        frequency: The middle of the band, in Hz.
        band: The bandwidth over that frequency.
        hours: From the first scan to the last.
        noise: The rms of a complex Stokes I visibility, in Jy.
        sources, brightest: The number of compact sources, and the highest flux among them in Jy.
        kind, flux, length: The extended object if there is one, its flux in Jy, and its length in pixels.
        phase, timescale: The rms of each antenna's phase in radians, and the seconds over which it changes.
        amplitude: The rms of each antenna's amplitude, a fraction.
        pointing: The rms pointing error along each axis, in beam widths.
    """

    observatory: Observatory
    declination: float
    frequency: float
    band: float
    hours: float
    noise: float
    sources: int
    brightest: float
    kind: str | None
    flux: float
    length: float
    phase: float
    timescale: float
    amplitude: float
    pointing: float


class Ordinary(NamedTuple):
    """Data, and what no solver may see: the sky times the mean power gain, and the noise of a natural image in Jy."""

    observation: Observation
    apparent: Sky
    image_noise: float


def draw_conditions(seed: int) -> Conditions:
    """The observatories take turns. Half of the fields have an extended object."""
    rng = np.random.default_rng(seed)
    observatory = OBSERVATORIES[seed % len(OBSERVATORIES)]

    def log_uniform(low: float, high: float) -> float:
        return float(low * (high / low) ** rng.random())

    return Conditions(
        observatory=observatory,
        declination=rng.uniform(*observatory.declinations),
        frequency=log_uniform(0.8e9, 6e9),
        band=log_uniform(0.04, 0.5),
        hours=rng.uniform(2, 8),
        noise=log_uniform(3e-3, 2e-2),
        sources=round(log_uniform(10, 100)),
        brightest=log_uniform(0.02, 3),
        kind=(*objects.PICTURES, None, None)[rng.integers(4)],
        flux=log_uniform(0.3, 20),
        length=SIZE * rng.uniform(0.1, 0.3),  # the shortest baselines of either array see it whole
        phase=log_uniform(0.1, 0.8),
        timescale=log_uniform(100, 3000),
        amplitude=log_uniform(0.01, 0.06),
        pointing=log_uniform(0.003, 0.03),
    )


def observe_ordinary(conditions: Conditions, seed: int) -> Ordinary:
    """Both parallel hands, with no row flagged."""
    array_rng, sky_rng, gain_rng, noise_rng = np.random.default_rng(seed).spawn(4)
    centre = array_rng.uniform(0, 2 * np.pi), np.radians(conditions.declination)
    telescope = _telescope(array_rng, conditions, centre[0])
    antennas = len(telescope.enu)
    longest = np.linalg.norm(telescope.enu[:, None] - telescope.enu, axis=-1).max()
    grid = Grid((SIZE, SIZE), float(SPEED_OF_LIGHT / telescope.frequency[-1] / longest / FRINGE), centre)
    samples = len(telescope.time) * CHANNELS * antennas * (antennas - 1) // 2
    image_noise = float(conditions.noise / np.sqrt(2 * samples))

    sources = _sky(sky_rng, conditions, grid, faintest=5 * image_noise)
    screens = _screens(gain_rng, conditions, telescope, grid)
    delay = 0.1 / conditions.frequency  # a tenth of a turn across an octave
    instrument = Hardware(
        feeds=conditions.observatory.feeds,
        receiver=receivers(
            gain_rng,
            telescope.time,
            telescope.frequency,
            antennas,
            feed_error=0.01,
            delay=delay,
            ripple=0.01,
            raw=False,
        ),
        leakage=np.zeros((antennas, 2, 3), complex),
        angle=telescope.parallactic_angles(centre),
        frequency=telescope.frequency,
        dish=conditions.observatory.dish,
    )
    observation = observe_sources(
        telescope,
        instrument,
        sources,
        grid,
        screens,
        correlations=2,
        noise=conditions.noise,
        flagged=0.0,
        rng=noise_rng,
    )
    seen = survey.apparent_sources(sources, grid, screens, instrument)
    return Ordinary(observation, Sky(None, grid, None, conditions.frequency, seen), image_noise)


def _telescope(rng: np.random.Generator, conditions: Conditions, ra: float) -> arrays.Telescope:
    """Short scans at even steps, with their middle within an hour of transit."""
    observatory = conditions.observatory
    starts = 3600 * (conditions.hours * np.linspace(-0.5, 0.5, observatory.scans) + rng.uniform(-1, 1))
    seconds = (starts[:, None] + _INTEGRATION * np.arange(observatory.integrations)).ravel()
    band = conditions.band * ((np.arange(CHANNELS) + 0.5) / CHANNELS - 0.5)
    time = observatory.site.transit(ra) + seconds
    return arrays.Telescope(observatory.layout(rng), time, conditions.frequency * (1 + band), observatory.site)


def _sky(rng: np.random.Generator, conditions: Conditions, grid: Grid, faintest: float) -> Sources:
    """Points and small doubles anywhere in the image, most of them faint, and the extended object near its middle."""
    frequency = conditions.frequency
    rank = np.append(1, rng.random(conditions.sources - 1) ** 3)
    parts = []
    for number, flux in enumerate(faintest * (conditions.brightest / faintest) ** rank):
        centre = SIZE * rng.uniform(0.08, 0.92, 2)
        if rng.random() < _LOBED:
            length = FRINGE * 8 ** rng.random()
            part = objects.extended_object(
                rng, "radio_galaxy", grid, frequency, flux=flux, length=length, centre=centre, spacing=_SPACING
            )
        else:
            index = rng.normal(-0.7, 0.35, 1)
            part = objects.points(f"point{number}", grid, centre[:1], centre[1:], np.array([flux]), index, frequency)
        parts.append(part)
    if conditions.kind:
        size = {"flux": conditions.flux, "length": conditions.length, "spacing": _SPACING}
        centre = SIZE * rng.uniform(0.4, 0.6, 2)
        parts.append(objects.extended_object(rng, conditions.kind, grid, frequency, centre=centre, **size))
    return Sources.join(*parts)


def _screens(rng: np.random.Generator, conditions: Conditions, telescope: arrays.Telescope, grid: Grid) -> gains.Gains:
    time = telescope.time
    frequency = conditions.frequency
    antennas = len(telescope.enu)
    beam = BEAM_WIDTH * SPEED_OF_LIGHT / frequency / conditions.observatory.dish / (SIZE * grid.cell)  # in fields
    voltage_sigma = beam / np.sqrt(4 * np.log(2))
    return (
        gains.troposphere(rng, time, antennas, frequency, rms=conditions.phase, timescale=conditions.timescale)
        * gains.amplitude_drift(rng, time, antennas, rms=conditions.amplitude)
        * gains.pointing_errors(rng, time, antennas, frequency, rms=conditions.pointing * beam, width=voltage_sigma)
    )
