"""Primary beams in the solver's forward model and in predictions, against direct sums."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from forward_case import EQUATIONS, simulated

import jaxcal
from jaxcal.beams import choose_beam, mean_power
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import direction_cosines
from jaxcal.data.parallactic import dish_angles
from jaxcal.data.pointings import Pointings
from jaxcal.io.scratch import spill_to_disk
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.model.skies.components import POSITION, Components
from jaxcal.models import ScreenModel
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.runtime.job import Job
from jaxcal.solver.finish import storing
from jaxcal.solver.finish.true_sky import evened
from jaxcal.solver.misfit import noise
from jaxcal.solver.setup import set_up
from jaxcal.solver.start import first_state

pytestmark = pytest.mark.usefixtures("unoptimised")
SIZES = np.array([13.5, 13.5, 15.0, 13.5, 15.0])
MOSAIC = [[32, 16], [40, 48], [14, 30]]
PIXELS = np.array([[30.0, 33], [12.5, 50], [55, 20.2], [40, 8]])


def direct_sum(observation, ra, dec, flux):
    """(time, baseline, channel, hand) of points under MeerKAT's beam, which is narrower for a larger dish."""
    layout = observation.layout
    beam, vis = choose_beam("meerkat", replace(layout, dish_diameter=None)), []
    lmn = direction_cosines(ra, dec, layout.phase_centre) - [0, 0, 1]
    for time, pointing in enumerate(layout.aims.index):
        direction = layout.aims.direction(pointing)
        l, m = direction_cosines(ra, dec, direction).T[:2, None, None] * SIZES[:, None, None] / 13.5
        angle = dish_angles(replace(layout, phase_centre=direction))[time].mean()
        voltage = beam.voltage(l, m, layout.frequency[:, None], angle)
        fringe = np.exp(2j * np.pi * (observation.uvw[time] @ lmn.T)[:, None] * layout.frequency[:, None] / 299792458)
        vis.append(np.einsum("bckh,bck,bckh->bch", voltage[layout.antenna1], flux * fringe, voltage[layout.antenna2]))
    return np.array(vis)


def pointed(aims, screen=None, precision=None):
    simulation = simulated(EQUATIONS["two-hands"])
    grid, layout = simulation.truth.grid, simulation.observation.layout
    directions = np.transpose(grid.radec(*np.transpose(aims)))
    pointings = Pointings(("",) * len(aims), directions, np.arange(4) % len(aims))
    layout = replace(layout, dish_diameter=SIZES, pointings=pointings, telescope="MeerKAT")
    observation, beam = replace(simulation.observation, layout=layout), choose_beam("meerkat", layout)
    options = jaxcal.Options(terms="feeds", support=3, precision=precision)
    forward = set_up(observation, grid, jaxcal.Sky(), options, beam, screen, Job(spill_to_disk))[0]
    return observation, beam, options, forward


def cone(parameters, position, frequency):
    """A screen with no derivative at the centre, where the empty places of a chunk lie."""
    return jnp.exp(parameters[0] * jnp.linalg.norm(position, axis=1))


# The two tests share their programs.
each_layout = pytest.mark.parametrize(
    ("aims", "screen"), [([[36, 28]], ScreenModel(cone, np.ones(1))), (MOSAIC, None)], ids=["one-pointing", "mosaic"]
)


@each_layout
def test_sources_are_seen_through_each_dishs_own_turning_beam(aims, screen):
    observation, beam, options, forward = pointed(aims, screen, "double")
    layout, grid = observation.layout, forward.data.grid
    data, (ra, dec) = forward.data, grid.radec(*PIXELS.T)
    sky = Components.of(np.ones(4), *np.divide(grid.lm(*PIXELS.T), grid.cell))
    flux = 1.0
    if not layout.is_mosaic:  # the sky is then the apparent one
        l, m, _ = direction_cosines(ra, dec, layout.aims.direction(0)).T
        flux = 1 / mean_power(beam, layout, l, m, layout.frequency[:, None])
    expected = direct_sum(observation, ra, dec, flux)

    state = replace(first_state.blank(forward), sky=evened(sky, data.sensitivity).scaled(1 / data.unit))
    fitted = forward.evaluate(state, None).fitted
    model = np.concatenate([data.unpack(batch.vis - own.residual) for batch, own in data.rows(fitted)])
    model = data.unit * model.swapaxes(1, 2)
    assert np.abs(model - expected).max() < 5e-3 < 0.1 * np.abs(expected[..., 0] - expected[..., 1]).max()

    screens = storing.screens_of(forward, state, options, np.zeros(4), False)
    screens = replace(screens, mosaic=data.sensitivity and data.sensitivity.mosaic)
    listed = jaxcal.Sky(grid=grid, sources=sky.to_sources(tuple("abcd"), grid, data.frequency))
    predicted = np.einsum("...pp->...p", predict_coherencies(observation, listed, screens, 1e-5))
    np.testing.assert_allclose(predicted, model, atol=1e-4)


@each_layout
def test_the_gradient_in_a_position_follows_the_beam_and_a_users_screen(aims, screen):
    forward = pointed(aims, screen, "double")[3]
    grid, state = forward.data.grid, first_state.blank(forward)
    state.by_time.values[..., len(forward.modes[BY_TIME]) :] = 0.5
    sky = Components.of(np.ones(4), *np.divide(grid.lm(*PIXELS.T + 0.123), grid.cell))
    weights = noise.weighting(forward, forward.evaluate(state, None), state.noise, False).weights
    step = np.random.default_rng(0).normal(size=(4, 2))

    def moved(length):
        moved_sky = sky.changed(POSITION, sky.values[:, POSITION] + length * step)
        return forward.evaluate(replace(state, sky=moved_sky), weights)

    slope = np.vdot(moved(0).gradient.sky[:, POSITION], step)
    assert slope == pytest.approx((moved(1e-6).misfit - moved(-1e-6).misfit) / 2e-6, rel=1e-5)


def test_the_solver_sees_a_mosaics_extended_emission_as_its_true_sky_is_predicted():
    observation, _, options, forward = pointed(MOSAIC)
    data, state = forward.data, replace(first_state.blank(forward), beam_width=1.1, accuracy=np.full(3, 1e-4))
    sensitivity, nodes = forward.sensitivity(state), np.array([[10.0, 10], [50, 20], [30, 55]])
    terms = np.random.default_rng(0).uniform(0, 1, (1, 2, *data.grid.shape)) ** 20
    true = Diffuse(terms, data.grid, data.frequency, -0.7, nodes)
    even = replace(true, terms=terms * sensitivity.over(data.grid))
    forward.place(replace(state, diffuse=even, beam_width=1.0))  # whose transforms must not be taken for these
    batches = forward.place(replace(state, diffuse=even)).batches
    model = np.concatenate(
        [
            data.unpack(data.batching.as_times(own.shares.sum(axis=0))[:, :, None].repeat(2, 2))
            for own in data.cluster.own(batches)
        ]
    )

    screens = replace(storing.screens_of(forward, state, options, np.zeros(4), False), mosaic=sensitivity.mosaic)
    predicted = jaxcal.predict(observation, jaxcal.Sky(grid=data.grid, diffuse=true), screens)
    np.testing.assert_allclose(model[..., 0].swapaxes(1, 2), predicted, atol=1e-3 * np.abs(predicted).max())
