"""The parts of a solve in pixels, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from reference import fringes
from small import field

import jaxcal
from jaxcal.data.chain import Chain, Shapes
from jaxcal.data.schedule import Schedule
from jaxcal.data.screens import fourier_basis
from jaxcal.io.scratch import spill_to_disk
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.runtime.job import Job
from jaxcal.runtime.newton import dot
from jaxcal.solver.fourier_setup import for_pixels
from jaxcal.solver.misfit import noise
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.setup import set_up
from jaxcal.solver.sky.pixel_update import credited
from jaxcal.solver.start.first_state import blank


@pytest.fixture(scope="module")
def rough():
    """The field's forward model, its weights, and a state with the known sky and every mode at random."""
    observation, rng = field().observation, np.random.default_rng(0)
    known, options = for_pixels(observation, field().known, jaxcal.Options(method="pixel", precision="double"))
    forward = set_up(observation, known.grid, known, options, None, None, Job(spill_to_disk))[0]
    state = replace(blank(forward), diffuse=forward.pixels.model[1]).scaled(1 / forward.data.unit)
    series = state.by_time.switched_on(np.arange(len(forward.modes[BY_TIME])), 1.0, False)
    state = replace(state, by_time=replace(series, values=0.05 * rng.normal(size=series.values.shape)))
    return forward, noise.weighting(forward, forward.evaluate(state, None), state.noise, False).weights, state


def test_the_model_is_the_direct_sum_under_the_stored_chain(rough):
    (forward, _, state), observation, known = rough, field().observation, field().known
    layout, (y, x) = observation.layout, np.nonzero(known.image)
    chain = Chain(tuple(forward.terms_of(state)), layout.frequency)
    gains = np.exp(chain.fields(np.arange(6), 24, known.grid.field_position(y, x), layout.frequency)[0]).swapaxes(1, 2)
    through = gains[:, layout.antenna1] * gains[:, layout.antenna2].conj()
    expected = (through * fringes(observation, known.grid, y, x)) @ known.image[y, x]
    rows = forward.data.rows(forward.evaluate(state, None).fitted)
    found = np.concatenate([forward.data.unpack(batch.vis - fitted.residual) for batch, fitted in rows])
    used = observation.weight > 0
    np.testing.assert_allclose(forward.data.unit * found[..., 0].swapaxes(1, 2)[used], expected[used], atol=1e-4)


def test_the_gradient_and_the_curvature_match_finite_differences(rough):
    forward, weights, state = rough
    at, rng = forward.evaluate(state, weights), np.random.default_rng(1)
    step = Vector(*(rng.normal(size=part.shape) for part in at.gradient))

    def moved(length):
        values = forward.pixels.values(state)
        values[at.operands.members] += length * step.sky
        by_time = replace(state.by_time, values=state.by_time.values + length * step.by_time)
        by_channel = replace(state.by_channel, values=length * step.by_channel, level=state.by_channel.level + 1)
        own = replace(forward.pixels.with_values(state, values), by_time=by_time, by_channel=by_channel)
        return forward.evaluate(own, weights)

    ahead, behind = moved(1e-6), moved(-1e-6)
    assert dot(at.gradient, step) == pytest.approx((ahead.misfit - behind.misfit) / 2e-6, rel=1e-5)
    rows = forward.data.rows(weights, ahead.fitted, behind.fitted)
    curvature = sum(np.vdot(weight, ((a.residual - b.residual) / 2e-6) ** 2) for _, weight, a, b in rows)
    assert dot(step, forward.normal(at, weights, step)) == pytest.approx(curvature, rel=1e-5)

    # One antenna's screen in the first channel's profile sees only that antenna's own block.
    own = Vector(*(0 * part for part in step))
    flat = np.ptp(forward.modes[BY_TIME].profiles, axis=1) < 1e-9
    own.by_time[2, 5, flat] = step.by_time[2, 5, flat]
    places = own.by_time[2, 5] @ forward.places.T.reshape(len(flat), -1)
    block = forward.own_curvature(at, weights)[0][2, 5]
    assert places @ block @ places == pytest.approx(dot(own, forward.normal(at, weights, own)), rel=1e-8)


@pytest.mark.parametrize(("support", "period"), [(5, 1), (5, 3), (11, 2)])
def test_fourier_shapes_are_orthonormal_and_span_the_fourier_modes(support, period):
    middles = (np.arange(300) + 0.5) / 300 - 0.5
    position = np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)
    basis = Shapes.fourier(support, period).at(position)
    np.testing.assert_allclose(basis @ basis.T / len(position), np.eye(len(basis)), atol=0.02)
    waves, some = fourier_basis(support, period, position[::97]), basis[:, ::97]
    np.testing.assert_allclose(waves @ np.linalg.pinv(some) @ some, waves, atol=1e-6)


def test_a_finer_basis_holds_the_coarser_screens():
    coarse, fine, position = Shapes.fourier(3, 3), Shapes.fourier(5, 3), np.random.default_rng(0).random((9, 2)) - 0.5
    same = (coarse.nodes[:, None] == fine.nodes).all(axis=-1)
    np.testing.assert_allclose(same @ fine.at(position), coarse.at(position), atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_schedules_hold_each_time_once_and_never_cross_a_gap(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(8, 40)
    gaps = np.isin(np.arange(count), rng.integers(1, count, 2))
    time, ones = np.cumsum(1 + 50 * gaps), np.ones(count, int)
    rows = {"antenna1": 0 * ones, "antenna2": ones, "uvw": np.ones((count, 3)), "vis": ones[:, None]}
    schedule = Schedule.plan(jaxcal.Observation.from_rows(time=time, frequency=1e9, **rows).layout, rng.integers(1, 6))
    times = schedule.times(0)
    assert np.array_equal(times[times >= 0], np.arange(count))
    assert np.isin(np.flatnonzero(gaps), schedule.intervals).all()


def test_only_faint_pixels_beside_a_far_brighter_one_lose_their_credit():
    image, (y, x) = np.zeros((48, 48)), np.array([[10, 10], [11, 10], [12, 12], [10, 11], [13, 10], [40, 40]]).T
    image[y, x] = 1.0, 5e-3, 5e-3, 0.02, 5e-3, 1e-6
    assert (credited(image, image == 0, 0.1)[y, x] == 0).tolist() == [False, True, True, False, False, False]
    assert (credited(image, image >= 0, 0.1)[9:12, 9:12] == 1).all()  # a new peak may be wide, or a pixel off
