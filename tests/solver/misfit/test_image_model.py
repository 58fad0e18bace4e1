"""The image in the solver's measurement equation, against direct sums and finite differences."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from forward_case import case, dot

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sky, Sources
from jaxcal.model.gains.modes import BY_TIME
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.solver.finish import storing
from jaxcal.solver.gains import gauge, information
from jaxcal.solver.misfit.forward import Vector
from jaxcal.solver.sky import image_step
from jaxcal.solver.state import ImageMemory, State, from_arrays, to_arrays

pytestmark = pytest.mark.usefixtures("unoptimised")
NODES = np.array([[1, 2], [6, 1], [4, 7.0]])


@cache
def imaged(name):
    """A case, and its state with an image that is lit only at its nodes, where no interpolation is needed."""
    own, rng = case(name), np.random.default_rng(0)
    data = own.forward.data
    terms = np.zeros((4 if data.equation.feeds == 4 else 1, 3, 8, 8))
    terms[:, 0, *NODES.astype(int).T] = rng.uniform(0.1, 0.3, (len(terms), 3))
    terms[0] *= 4
    window = Grid((8, 8), own.grid.cell, own.grid.centre, (10.25, -7.5))
    return own, replace(
        own.state,
        peeled=own.state.peeled + np.array([9, 9, 0]),
        diffuse=Diffuse(terms, window, data.frequency, -0.7, NODES),
    )


@pytest.mark.parametrize("name", ["two-hands", "circular"])
def test_pixels_give_what_points_in_their_places_give(name):
    own, state = imaged(name)
    data, diffuse, four = own.forward.data, state.diffuse, name == "circular"
    stokes = diffuse.terms[:, 0, *NODES.astype(int).T].T
    points = Sources(
        ("a", "b", "c"), *diffuse.node_directions(), stokes[:, 0] * data.unit, np.zeros((3, 3)), np.full((3, 1), -0.7),
        np.ones(3, bool), np.full(3, data.frequency), stokes[:, 1:] / stokes[:, :1] if four else None,
    )  # fmt: skip
    screens = storing.screens_of(own.forward, state, own.options, np.zeros(len(data.log_frequency)), four)
    expected = predict_coherencies(own.observation, Sky(grid=own.grid, sources=points), screens, 1e-10)
    expected = expected.reshape(*expected.shape[:3], 4)[..., [0, 1, 2, 3] if four else [0, 3]]
    found = own.residual(replace(state, diffuse=None)) - own.residual(state)
    np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("part", ["by_time", "by_channel"])
def test_the_gains_derivatives_take_in_the_image(part):
    own, state = imaged("two-hands")
    data, weights, step = own.forward.data, own.objective().weighting.weights, own.direction(part)

    def moved(length):
        return replace(own.moved(step, length), peeled=state.peeled, diffuse=state.diffuse)

    above, below = (own.forward.evaluate(moved(length), weights).misfit for length in (1e-6, -1e-6))
    at = own.forward.evaluate(state, weights)
    assert dot(at.gradient, step) == pytest.approx((above - below) / 2e-6, rel=1e-5)

    perfect = [batch._replace(vis=batch.vis - fitted.residual) for batch, fitted in data.rows(at.fitted)]
    forward = replace(
        own.forward,
        data=replace(data, batches=data.cluster.distribute(lambda index: data.batching.for_kernels(perfect[index]))),
    )
    above, below = (forward.evaluate(moved(length), weights).gradient for length in (1e-6, -1e-6))
    expected = jax.tree.map(lambda a, b: (a - b) / 2e-6, above, below)
    product = forward.multiply(forward.evaluate(state, weights), weights, step, True)
    for field in Vector._fields[:2]:
        wanted = getattr(expected, field)
        np.testing.assert_allclose(getattr(product, field), wanted, atol=1e-5 * abs(wanted).max(), err_msg=field)


def test_an_antennas_curvature_is_that_of_the_gauss_newton_product_on_an_image_alone():
    own, state = imaged("stokes-i")
    forward, weighting = own.forward, own.objective().weighting
    at = forward.evaluate(replace(state, sky=state.sky[:0]), weighting.weights)
    modes = forward.modes[BY_TIME]
    mode = np.flatnonzero(~modes.constant & (modes.part == 0))[:1]
    step = Vector(
        0 * state.by_time.values, 0 * state.by_channel.values, np.zeros((0, forward.data.equation.parameters))
    )
    step.by_time[1, 2, mode] = 1
    block = information.measure(forward, at, weighting)[0].between(mode, mode)[1, 2]
    assert block.item() == pytest.approx(dot(forward.multiply(at, weighting.weights, step, True), step), rel=1e-6)


def test_fixing_the_gauge_moves_the_mean_gain_into_the_image():
    own, state = imaged("two-hands")
    centred = gauge.centred(own.forward, state)
    assert abs(centred.diffuse.terms[0, 0].sum() / state.diffuse.terms[0, 0].sum() - 1) > 0.01
    image = own.residual(replace(state, diffuse=None)) - own.residual(state)
    # Three spectral terms follow a change of the spectrum only to the second order.
    np.testing.assert_allclose(own.residual(centred), own.residual(state), atol=3e-3 * abs(image).max())


def test_a_state_with_an_image_comes_back_from_its_arrays():
    state = replace(imaged("stokes-i")[1], memory=ImageMemory(velocity=np.ones((1, 3, 8, 8))))
    back = from_arrays(to_arrays(state), State)
    assert back.diffuse.grid == state.diffuse.grid
    np.testing.assert_equal(to_arrays(back), to_arrays(state))
    assert from_arrays(to_arrays(replace(state, diffuse=None)), State).diffuse is None


def test_a_step_of_the_image_that_spoils_the_fit_at_half_its_length_too_is_given_up(monkeypatch):
    own, state = imaged("two-hands")
    wild = replace(state, diffuse=replace(state.diffuse, terms=1e3 * state.diffuse.terms))
    monkeypatch.setattr(image_step, "stepped", lambda *_: wild)
    objective = own.objective()
    at = objective.evaluate(state)
    outcome = objective.image_step(at, lambda state: state)
    np.testing.assert_array_equal(outcome.at.state.diffuse.terms, state.diffuse.terms)
    assert outcome.at.misfit == pytest.approx(at.misfit)
