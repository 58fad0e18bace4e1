"""A whole simulation from a scenario."""

from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import mul
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import ArrayLike

from jaxcal.data.grid import Grid
from jaxcal.data.observation import Observation
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.simulate import arrays, gains, skies, survey
from jaxcal.simulate.averaging import SampleWidths
from jaxcal.simulate.coherence import observe_sources
from jaxcal.simulate.gains import Gains
from jaxcal.simulate.instrument import Hardware, complex_normal, receivers
from jaxcal.simulate.measurement import observe
from jaxcal.simulate.scenario import Scenario

_RIGHT_ASCENSION = np.radians(60.0)
_NORTHERN_VIEW = arrays.Site(np.radians(-77.0), np.radians(39.0)), np.radians(40.0)  # site, declination
_SOUTHERN_VIEW = arrays.Site(), np.radians(-35.0)
_PAPER_TRACK = 10 / 24 * arrays.SIDEREAL_DAY


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data with their truth. A solver may see `observation` and `known`, and nothing else.

    Attributes:
        truth: The whole sky, known part included, before any beam.
        positions: The nearest (y, x) pixels of the faint sources; None for an extended sky.
        screens: The true screens, which both feeds share, without the beam and the receivers.
        scenario: The options, with the defaults filled in.
        apparent: The sources of a survey sky times their mean power gain, through the screens and the beam.
        instrument: The beam, feeds and receivers that saw a survey sky.
    """

    observation: Observation
    known: Sky
    truth: Sky
    positions: Int[np.ndarray, "source 2"] | None
    screens: Gains
    scenario: Scenario
    apparent: Sky | None = None
    instrument: Hardware | None = None

    def gains(
        self, y: ArrayLike, x: ArrayLike, frequency: ArrayLike | None = None
    ) -> Complex[np.ndarray, "time channel antenna direction"]:
        """The true screens at pixel coordinates, at the observed frequencies unless others are given."""
        channels = self.observation.layout.frequency if frequency is None else frequency
        assert self.truth.grid is not None
        return self.screens.at(self.truth.grid, y, x, channels)

    def jones(self, y: ArrayLike, x: ArrayLike) -> Complex[np.ndarray, "time channel antenna direction 2 2"]:
        """Every effect together at pixel coordinates: receivers, leakage, parallactic rotation, beam and screens."""
        if self.instrument is None or self.truth.grid is None:
            return self.gains(y, x)[..., None, None] * np.eye(2)
        return self.instrument.jones(self.screens, self.truth.grid, *map(np.ravel, np.broadcast_arrays(y, x)))


def simulate(
    *,
    layout: Float[np.ndarray, "antenna 3"] | None = None,
    image: Float[np.ndarray, "y x"] | None = None,
    **scenario: Any,
) -> Simulation:
    """Simulate an observation. The keywords are the fields of `Scenario`.

    `layout` holds east, north and up in metres, and replaces the synthetic array. `image` replaces the
    built-in galaxy, and makes the sky an extended one. The array, the sky, the screens and the noise each
    have a random stream of their own, so that an option of one leaves the others' draws alone.
    """
    layout = None if layout is None else arrays.checked_layout(layout)
    resolved = _scenario(scenario, layout, image is not None)
    chosen = SimpleNamespace(**vars(resolved))  # None is gone from every option that is used
    array_rng, sky_rng, gain_rng, noise_rng, instrument_rng = np.random.default_rng(chosen.seed).spawn(5)
    site, declination = _SOUTHERN_VIEW if chosen.preset in ("field", "survey") else _NORTHERN_VIEW
    grid = Grid((chosen.size, chosen.size), chosen.scale, (_RIGHT_ASCENSION, declination))
    telescope = _telescope(array_rng, chosen, site, grid, layout)
    screens = _screens(gain_rng, chosen, telescope)
    if chosen.sky == "survey":
        instrument = _instrument(instrument_rng, chosen, telescope, grid)
        return _survey(sky_rng, noise_rng, resolved, telescope, instrument, screens, grid)
    split = _sky(sky_rng, chosen, grid, image)
    truth, known = (replace(sky, frequency=chosen.frequency) for sky in (split.truth, split.known))
    observation = observe(telescope, truth, screens, noise=chosen.noise, flagged=chosen.flagged, rng=noise_rng)
    return Simulation(observation, known, truth, split.positions, screens, resolved)


def _scenario(options: dict[str, Any], layout: np.ndarray | None, has_image: bool) -> Scenario:
    names = [spec.name for spec in fields(Scenario)]
    if unknown := sorted(options.keys() - set(names)):
        raise InputError(f"{unknown[0]!r} is not an option of a simulation; choose from {', '.join(names)}")
    scenario = Scenario(**{name: value for name, value in options.items() if value is not None})
    if has_image:
        if scenario.sky not in (None, "extended"):
            raise InputError(f"an image has no effect with sky {scenario.sky}; drop one of the two")
        scenario = replace(scenario, sky="extended")
    if layout is not None:
        if (scenario.antennas or 0) > len(layout):
            raise InputError(f"antennas is {scenario.antennas}; give at most the layout's {len(layout)}")
        scenario = replace(scenario, antennas=scenario.antennas or len(layout))
    return scenario.resolved()


def _telescope(
    rng: np.random.Generator, chosen: SimpleNamespace, site: arrays.Site, grid: Grid, layout: np.ndarray | None
) -> arrays.Telescope:
    synthetic = arrays.core_heavy_array if chosen.array == "core" else arrays.random_array
    half_track = (_PAPER_TRACK if chosen.interval is None else chosen.interval * (chosen.times - 1)) / 2
    band = (np.arange(chosen.channels) + 0.5) / chosen.channels - 0.5
    telescope = arrays.Telescope(
        synthetic(rng, chosen.antennas) if layout is None else layout[: chosen.antennas],
        site.transit(grid.centre[0]) + np.linspace(-half_track, half_track, chosen.times),
        chosen.frequency + chosen.bandwidth * band,
        site,
        gridded=chosen.coverage == "cells",
    )
    return telescope.fitted_to(grid) if layout is None or telescope.gridded else telescope


def _screens(rng: np.random.Generator, chosen: SimpleNamespace, telescope: arrays.Telescope) -> Gains:
    time = telescope.time
    antennas = chosen.antennas
    frequency = chosen.frequency
    strength = chosen.strength
    if chosen.screens == "turbulent":
        return gains.turbulent_layer(rng, time, telescope.enu, frequency, chosen.size * chosen.scale, rms=strength)
    if chosen.screens == "fourier":
        return gains.band_limited(rng, len(time), antennas, chosen.support, chosen.spread)
    if chosen.screens == "none":
        return gains.amplitude_drift(rng, time, antennas, rms=0.0)
    effects = {
        "ionosphere": gains.ionosphere(rng, time, antennas, frequency, rms=np.multiply(strength, gains.IONOSPHERE_RMS)),
        "pointing": gains.pointing_errors(rng, time, antennas, frequency, rms=strength * gains.POINTING_RMS),
        "amplitude": gains.amplitude_drift(rng, time, antennas, rms=strength * gains.AMPLITUDE_RMS),
    }
    return reduce(mul, effects.values()) if chosen.screens == "physical" else effects[chosen.screens]


def _sky(rng: np.random.Generator, chosen: SimpleNamespace, grid: Grid, image: np.ndarray | None) -> skies.SplitSky:
    if chosen.sky == "extended":
        template = skies.galaxy(rng, max(chosen.size, 256)) if image is None else image
        return skies.extended_sky(template, grid, kappa=chosen.kappa)
    if chosen.sky == "points":
        return skies.three_level_sky(rng, grid, bright=chosen.bright, faint=chosen.faint, energy=chosen.energy)
    return skies.point_field(
        rng,
        grid,
        chosen.frequency,
        bright=chosen.bright,
        faint=chosen.faint,
        spectral_index=(chosen.index_low, chosen.index_high),
        flux_error=chosen.flux_error,
    )


def _instrument(rng: np.random.Generator, chosen: SimpleNamespace, telescope: arrays.Telescope, grid: Grid) -> Hardware:
    leakage = chosen.leakage * complex_normal(rng, (chosen.antennas, 2, 3)) * [1, 0.5, 0.5]
    errors = {name: getattr(chosen, name) for name in ("feed_error", "delay", "ripple", "raw")}
    receiver = receivers(rng, telescope.time, telescope.frequency, chosen.antennas, **errors)
    angle = telescope.parallactic_angles(grid.centre) * (chosen.mount == "alt-az")
    return Hardware(chosen.feeds, receiver, leakage, angle, telescope.frequency, chosen.dish)


def _survey(
    rng: np.random.Generator,
    noise_rng: np.random.Generator,
    scenario: Scenario,
    telescope: arrays.Telescope,
    instrument: Hardware,
    screens: Gains,
    grid: Grid,
) -> Simulation:
    chosen = SimpleNamespace(**vars(scenario))
    catalogue_rng, sidelobe_rng, object_rng = rng.spawn(3)
    sources, listed, positions = survey.survey_sky(rng, grid, chosen)
    if chosen.outside:
        position = grid.field_position(*grid.pixel(sources.ra, sources.dec))
        screens *= gains.sidelobes(sidelobe_rng, telescope.time, chosen.antennas, position[-chosen.outside :])
    sources = sources.join(*survey.extended_objects(object_rng, grid, chosen))
    seen = survey.apparent_sources(sources, grid, screens, instrument)
    catalogue = survey.catalogued(catalogue_rng, seen, listed, grid, chosen.flux_error)
    known, truth, apparent = (Sky(None, grid, None, chosen.frequency, part) for part in (catalogue, sources, seen))
    recording = {name: getattr(chosen, name) for name in ("correlations", "noise", "flagged")}
    if chosen.smearing:
        width = chosen.smearing * chosen.bandwidth / chosen.channels
        step = chosen.interval or _PAPER_TRACK / max(chosen.times - 1, 1)
        recording["widths"] = SampleWidths(np.full(chosen.channels, width), chosen.smearing * step)
    observation = observe_sources(telescope, instrument, sources, grid, screens, **recording, rng=noise_rng)
    return Simulation(observation, known, truth, positions, screens, scenario, apparent, instrument)
