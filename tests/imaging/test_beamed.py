"""An image through a mosaic's beams, against a direct sum, and its adjoint."""

from dataclasses import replace

import numpy as np
import pytest

import jaxcal
from jaxcal.beams import choose_beam
from jaxcal.beams.sensitivity import Sensitivity, mosaic_of
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import direction_cosines
from jaxcal.data.pointings import Pointings
from jaxcal.imaging.beamed import BeamedGridder

GRID = jaxcal.Grid((40, 36), 2e-4, (1.0, 1.2), (3.0, -5.0))
AIMS = np.transpose(GRID.radec([10, 30, 20], [8, 15, 300]))  # the last sees none of the image
SIZES = np.array([25.0, 40, 25, 40])


def observed(frequency):
    rng = np.random.default_rng(0)
    first, second = np.tile(np.triu_indices(4, 1), 6)
    observation = jaxcal.Observation.from_rows(
        time=np.repeat(np.arange(6.0), 6), antenna1=first, antenna2=second, uvw=rng.normal(0, 30, (36, 3)),
        frequency=frequency, vis=np.ones((36, len(frequency))), phase_centre=GRID.centre,
    )  # fmt: skip
    layout = replace(observation.layout, dish_diameter=SIZES, pointings=Pointings(("",) * 3, AIMS, np.arange(6) % 3))
    return replace(observation, layout=layout), mosaic_of(choose_beam("gaussian", layout), layout, 1)


@pytest.mark.parametrize(
    "frequency", [[1.4e9], np.linspace(1e9, 2e9, 16), np.r_[1.2e9:1.21e9:5j, 1.5e9:1.51e9:5j]], ids=len
)
def test_extended_emission_is_predicted_through_each_baselines_beam(frequency):
    observation, mosaic = observed(np.array(frequency))
    layout, rng = observation.layout, np.random.default_rng(1)
    terms = rng.uniform(0, 1, (1, 2, *GRID.shape)) * (rng.random(GRID.shape) < 0.02)
    diffuse = Diffuse(terms, GRID, 1.4e9, -0.7, np.zeros((1, 2)))
    ones = np.ones((1, 4, 1, 1, 1), complex)
    screens = jaxcal.Screens(ones, np.zeros((1, 2)), np.ones((1, 4), bool), tuple("0123"), GRID, 1, (1e9, 2e9))
    found = jaxcal.predict(observation, jaxcal.Sky(grid=GRID, diffuse=diffuse), replace(screens, mosaic=mosaic))

    y, x = np.nonzero(terms[0, 0])
    ra, dec = GRID.radec(y, x)
    ratio, waves = layout.frequency[:, None] / 1.4e9, layout.frequency[:, None] / 299792458
    flux = ratio**-0.7 * (terms[0, 0, y, x] + np.log(ratio) * terms[0, 1, y, x])
    for time, aim in enumerate(AIMS[layout.pointings.index]):
        widths = np.hypot(*direction_cosines(ra, dec, tuple(aim)).T[:2]) * waves * SIZES[:, None, None] / 1.13
        voltage = np.exp(-2 * np.log(2) * widths**2)
        voltage = (voltage**4 + 0.003**2) ** 0.25 * (time % 3 < 2)
        delay = observation.uvw[time] @ (direction_cosines(ra, dec, GRID.centre) - [0, 0, 1]).T
        seen = voltage[layout.antenna1] * voltage[layout.antenna2] * flux * np.exp(2j * np.pi * delay[:, None] * waves)
        np.testing.assert_allclose(found[time], seen.sum(axis=-1), atol=3e-4 * flux.sum(axis=1).max())


def test_back_projection_is_the_adjoint():
    observation, mosaic = observed(np.linspace(1e9, 2e9, 16))
    layout, rng = observation.layout, np.random.default_rng(2)
    gridder = BeamedGridder(mosaic, GRID, layout.frequency)
    rows = observation.uvw.reshape(-1, 3), mosaic.subsets(layout.aims.index, layout.antenna1, layout.antenna2).ravel()
    terms, spectra = rng.normal(size=(2, *GRID.shape)), rng.uniform(1, 2, (16, 2))
    values = rng.normal(size=(36, 16, 2)) @ [1, 1j]
    forwards = np.vdot(values, gridder.project(*rows, terms, spectra, 1e-5)).real
    assert np.vdot(gridder.back_project(*rows, values, spectra, 1e-5), terms) == pytest.approx(forwards, rel=1e-3)


def test_the_pointings_of_a_dirty_image_are_weighted_to_even_noise():
    observation, mosaic = observed(np.linspace(1e9, 2e9, 16))
    shares = np.r_[np.random.default_rng(3).uniform(1, 3, 6), 0, 0, 0]
    sensitivity = Sensitivity.of(mosaic, GRID, shares, observation.layout.frequency, np.ones(16))
    each = [sensitivity.back_project(GRID, np.array([own]), lambda part, _: np.ones(part.shape)) for own in range(6)]
    np.testing.assert_allclose(np.average(np.square(each), axis=0, weights=shares[:6]), 1, atol=1e-5)
