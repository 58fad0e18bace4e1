"""A sky of components as a survey finds them, what the telescope makes of their fluxes, and a catalogue of them."""

from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sources
from jaxcal.simulate.gains import Gains
from jaxcal.simulate.instrument import Hardware
from jaxcal.simulate.objects import PICTURES, extended_object
from jaxcal.simulate.skies import BRIGHT_FLUX, FAINT_FLUX, place_sources

_COUNTS_SLOPE = 0.6  # N(> S) ∝ S^−0.6, as below a few mJy at 1.4 GHz
_WIDTHS = (1.0, 7.0)  # FWHM of the resolved sources, in pixels
_HALO_WIDTH = 1 / 14  # of the field
_OUTSIDE_FLUX = 0.08, 0.5  # Jy
_OUTSIDE_DISTANCE = 0.75, 1.25  # fields of view from the centre


class SurveySky(NamedTuple):
    """All sources, the indices of those that a catalogue lists, and the nearest (y, x) pixels of the faint ones."""

    sources: Sources
    listed: Int[np.ndarray, " listed"]
    positions: Int[np.ndarray, "source 2"]


def survey_sky(rng: np.random.Generator, grid: Grid, chosen: SimpleNamespace) -> SurveySky:
    """Sources named bright0…, faint0…, halo and outside0…, in this order. `chosen` is a resolved `Scenario`.

    The faint fluxes reach up to the bright ones, with no gap. Switching one effect leaves the others' draws alone.
    """
    bright, faint, halo, outside, polarised = (
        getattr(chosen, name) for name in ("bright", "faint", "halo", "outside", "polarised")
    )
    inside = bright + faint
    halos = int(halo > 0)
    pixels = place_sources(rng, grid, inside)
    rarity = np.linspace(BRIGHT_FLUX[1] ** -_COUNTS_SLOPE, FAINT_FLUX[1] ** -_COUNTS_SLOPE, faint + 1)[1:]
    flux = np.concatenate([np.geomspace(*BRIGHT_FLUX, bright), rarity ** (-1 / _COUNTS_SLOPE)])
    position = pixels + chosen.off_pixel * rng.uniform(-1, 1, (inside, 2))
    major = np.exp(np.interp(rng.random(inside), [0, 1], np.log(_WIDTHS)))
    shape = np.column_stack([major, major * rng.uniform(0.35, 1, inside), rng.uniform(-np.pi / 2, np.pi / 2, inside)])
    shape *= rng.random((inside, 1)) < chosen.gaussians
    # For each source: its index, the degree and angle of linear polarisation, V, and its rotation measure.
    chances = rng.random((inside + 1, 5))[: inside + halos]

    size = np.array(grid.shape)
    halo_position = size * rng.uniform(0.25, 0.75, (1, 2))
    halo_shape = np.array([[1, 0.7, 0]]) * _HALO_WIDTH * size.min() + [0, 0, rng.uniform(-np.pi / 2, np.pi / 2)]
    bearing = 2 * np.pi * (rng.random() + (np.arange(outside) + rng.uniform(0, 0.5, outside)) / max(outside, 1))
    distance = rng.uniform(*_OUTSIDE_DISTANCE, (outside, 1))
    far = size * (0.5 + distance * np.column_stack([np.cos(bearing), np.sin(bearing)]))

    index, degree, turn, circular, depth = np.vstack([chances, rng.random((outside, 5))]).T
    linear = polarised * degree * np.exp(2j * np.pi * turn)
    fractions = np.column_stack([linear.real, linear.imag, polarised * 0.1 * (2 * circular - 1)])
    counts = {"bright": bright, "faint": faint, "halo": halos, "outside": outside}
    names = tuple(kind + str(number) * (kind != "halo") for kind in counts for number in range(counts[kind]))
    sources = Sources(
        names,
        *grid.radec(*np.vstack([position, halo_position[:halos], far]).T),
        flux=np.concatenate(
            [flux, [halo] * halos, np.exp(np.interp(rng.random(outside), [0, 1], np.log(_OUTSIDE_FLUX)))]
        ),
        shape=np.vstack([shape, halo_shape[:halos], np.zeros((outside, 3))]) * [grid.cell, grid.cell, 1],
        spectrum=np.interp(index, [0, 1], [chosen.index_low, chosen.index_high])[:, None],
        logarithmic=np.ones(len(names), bool),
        reference_frequency=np.full(len(names), chosen.frequency),
        polarisation=fractions if polarised else None,
        rotation_measure=chosen.rotation_measure * (2 * depth - 1) if polarised and chosen.rotation_measure else None,
    )
    return SurveySky(sources, np.r_[:bright, inside + halos : len(names)], pixels[bright:])


def extended_objects(rng: np.random.Generator, grid: Grid, chosen: SimpleNamespace) -> list[Sources]:
    """Those that the scenario gives a flux, each wholly within the image."""
    found = []
    for kind, own in zip(PICTURES, rng.spawn(len(PICTURES)), strict=True):
        if flux := getattr(chosen, kind):
            size = np.array(grid.shape)
            centre = size / 2 + (size - chosen.extent) * own.uniform(-0.25, 0.25, 2)
            found.append(
                extended_object(own, kind, grid, chosen.frequency, flux=flux, length=chosen.extent, centre=centre)
            )
    return found


def apparent_sources(sources: Sources, grid: Grid, screens: Gains, instrument: Hardware) -> Sources:
    """The sources times their mean power gain, through the screens and the beam."""
    y, x = grid.pixel(sources.ra, sources.dec)
    snapshots = screens.sample(grid.field_position(y, x), instrument.frequency)
    power = np.mean([np.mean(abs(now) ** 2, axis=1) for now in snapshots], axis=0)
    return attenuated(sources, instrument.frequency, power * instrument.beam(grid, y, x))


def attenuated(
    sources: Sources, frequency: Float[np.ndarray, " channel"], power: Float[np.ndarray, "channel source"]
) -> Sources:
    """Sources of one reference frequency times a mean `power` gain, with spectra of up to three terms fitted to it."""
    terms = min(len(frequency), 4)
    decades = np.log10(frequency / sources.reference_frequency[0])
    level, *change = np.polynomial.polynomial.polyfit(decades, np.log10(np.maximum(power, 1e-100)), terms - 1)
    spectrum = np.zeros((len(sources), max(terms - 1, 1)))
    spectrum[:, : terms - 1] = np.transpose(change)
    spectrum[:, :1] += sources.spectrum
    return replace(sources, flux=sources.flux * 10**level, spectrum=spectrum)


def catalogued(rng: np.random.Generator, sources: Sources, listed: np.ndarray, grid: Grid, error: float) -> Sources:
    """Some of the sources in Stokes I, as a catalogue has them.

    Fluxes are off by the fraction `error`, rms. Twice that is the error of the widths (a fraction), the positions
    (in pixels) and the indices. Spectra lose their curvature. With no error the entries are exact.
    """
    names = tuple(sources.names[number] for number in listed)
    exact = replace(jax.tree.map(lambda values: values[listed], sources), names=names)
    exact = replace(exact, polarisation=None, rotation_measure=None)
    if not error:
        return exact
    flux, width, north, west, index = error * rng.normal(size=(5, len(listed)))
    y, x = grid.pixel(exact.ra, exact.dec)
    ra, dec = grid.radec(y + 2 * north, x + 2 * west)
    sloped = abs(exact.spectrum[:, :1]) > 1e-9
    return replace(
        exact,
        ra=ra,
        dec=dec,
        flux=exact.flux * np.exp(flux),
        shape=exact.shape * np.exp(np.outer(2 * width, [1, 1, 0])),
        spectrum=(exact.spectrum[:, :1] + 2 * index[:, None]) * sloped,
    )
