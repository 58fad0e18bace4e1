"""`as_model`: against `predict`, finite differences and closed forms; its steps, memory and lowering."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import lowering
import numpy as np
import optax
import pytest
from joint_case import CASES, NOISE, build, case, products_of

import jaxcal
from jaxcal.io.results.solution import write_solution
from jaxcal.joint import building

pytestmark = pytest.mark.usefixtures("unoptimised")


@cache
def modelled(name):
    return jaxcal.as_model(*case(name)[:2], accuracy=1e-9)


gradient_of = jax.jit(lambda model, parameters: jax.grad(model.cost)(parameters))


def plus(parameters, length, direction):
    return jax.tree.map(lambda value, step: np.asarray(value) + length * step, parameters, direction)


def random_like(parameters, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), parameters)


def dot(first, second):
    return sum(map(np.vdot, jax.tree.leaves(first), jax.tree.leaves(second)))


@pytest.mark.parametrize("name", CASES)
def test_the_model_predicts_what_predict_does(name):
    (model, parameters), clean = modelled(name), case(name)[2]
    assert model.predictor.structure.equation.closes == CASES[name].get("closes", True)
    np.testing.assert_allclose(model.correlations(parameters), clean, atol=1e-7)
    np.testing.assert_allclose(model.predict(parameters), (clean[..., 0] + clean[..., -1]) / 2, atol=1e-7)
    np.testing.assert_allclose(model.vis, case(name)[0].by_product()[0], atol=1e-12)
    assert model.names == tuple("abcd")
    assert {key: len(modes) for key, modes in model.modes.items()} == {
        key: values.shape[-1] for key, values in parameters.gains.items()
    }


def cost_from_prediction(model, parameters):
    """It shares a compiled program with the other tests, where `model.cost` would need one more."""
    residual = np.asarray(model.vis) - np.asarray(model.correlations(parameters))
    return (np.asarray(model.weight) * abs(residual) ** 2).sum() + float(penalty_of(model, parameters))


penalty_of = jax.jit(lambda model, parameters: model.prior.penalty(model.predictor.structure, parameters))


@pytest.mark.parametrize("name", ["stokes-i", "circular"])
def test_the_gradient_of_every_leaf_equals_finite_differences(name):
    """Sources move under screens that vary with direction, so this needs the screens' change towards them."""
    model, parameters = modelled(name)
    parameters = plus(parameters, 1e-3, random_like(parameters, 0))
    gradient, (leaves, tree) = gradient_of(model, parameters), jax.tree.flatten(random_like(parameters, 1))
    assert len(leaves) == {"stokes-i": 9, "circular": 13}[name]
    for place in range(len(leaves)):
        direction = tree.unflatten([leaf * (other == place) for other, leaf in enumerate(leaves)])
        ahead, behind = (cost_from_prediction(model, plus(parameters, length, direction)) for length in (1e-7, -1e-7))
        assert abs(ahead - behind) > 1e-9
        assert dot(gradient, direction) == pytest.approx((ahead - behind) / 2e-7, rel=1e-5)


def test_a_source_that_moves_in_a_mosaic_moves_through_the_beams():
    (model, parameters), observation = modelled("mosaic"), case("mosaic")[0]
    moved = parameters._replace(position=parameters.position + 0.01)
    change = np.asarray(model.correlations(moved) - model.correlations(parameters))
    expected = products_of(observation, model.result(moved)) - case("mosaic")[2]
    np.testing.assert_allclose(change, expected, atol=1e-4 * abs(change).max())


def test_hessian_products_equal_finite_differences_of_the_gradient():
    """In the Gaussians' sizes too, whose faster form in the solver has only first derivatives."""
    model, parameters = modelled("stokes-i")
    direction = random_like(parameters, 2)
    product = jax.jvp(lambda point: gradient_of(model, point), (parameters,), (direction,))[1]
    ahead, behind = (gradient_of(model, plus(parameters, length, direction)) for length in (1e-8, -1e-8))
    for found, *ends in zip(*map(jax.tree.leaves, (product, ahead, behind)), strict=True):
        np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-8, atol=1e-5 * abs(found).max())


def test_the_gains_gradient_equals_the_closed_form():
    """An antenna's visibilities are Y = H·u for its gain u, and the misfit's gradient in u is 2H†(Hu − Y)."""
    (model, parameters), (observation, _, clean) = modelled("stokes-i"), case("stokes-i")
    layout, gains = observation.layout, np.asarray(parameters.gains["gain"])
    u, weight = np.exp(gains[..., 1] + 1j * gains[..., 0]), observation.weight / NOISE**2
    expected = np.zeros(u.shape, complex)
    for interval, antenna in np.ndindex(u.shape):
        times, rows = slice(2 * interval, 2 * interval + 2), []
        for end, turn in ((layout.antenna1, np.asarray), (layout.antenna2, np.conj)):
            root = np.sqrt(weight[times][:, end == antenna])
            rows.append(
                [(root * turn(vis[times][:, end == antenna])).ravel() for vis in (clean[..., 0], observation.vis)]
            )
        model_vis, y = np.concatenate(rows, axis=1)
        h = model_vis / u[interval, antenna]
        expected[interval, antenna] = 2 * h.conj() @ (h * u[interval, antenna] - y)
    without_data = gradient_of(model.replace(weight=0 * weight[..., None]), parameters)
    found = gradient_of(model, parameters).gains["gain"] - without_data.gains["gain"]
    in_logarithm = expected * u.conj()
    np.testing.assert_allclose(found, np.stack([in_logarithm.imag, in_logarithm.real], axis=-1), rtol=1e-4)


def test_the_gains_prior_is_the_stored_one():
    model, parameters = modelled("points")
    screen = np.asarray(parameters.gains["screen"])
    flat = parameters._replace(gains=parameters.gains | {"screen": 0 * screen})
    expected = (200 * np.square(screen).sum() + 50 * np.square(np.diff(screen, axis=0)).sum()) / 2
    assert penalty_of(model, parameters) - penalty_of(model, flat) == pytest.approx(expected)


def test_a_noisy_antenna_and_an_outlier_are_weighted_down():
    observation, result, clean = case("points")
    layout, noise = observation.layout, observation.vis - clean[..., 0]
    noisy = (layout.antenna1 == 2) | (layout.antenna2 == 2)
    vis = clean[..., 0] + noise * np.where(noisy, 30, 1)[:, None]
    vis[0, 0, 0] += 1
    robust = replace(result, settings=result.settings | {"robust": True})
    weight = np.asarray(jaxcal.as_model(replace(observation, vis=vis), robust)[0].weight)[..., 0] * NOISE**2
    assert np.median(weight[:, ~noisy]) == pytest.approx(1, abs=0.15)
    assert weight[:, noisy].max() < 0.02 and weight[0, 0, 0] < 1e-3


def test_a_light_curve_multiplies_one_component():
    model, parameters = modelled("points")
    curve, (first, others) = np.array([1.0, 0, 2.5, 0.5]), (np.arange(4) == 0, np.arange(4) > 0)
    alone, rest = (
        model.correlations(parameters._replace(flux=parameters.flux * own)) for own in (1.0 * first, 1.0 * others)
    )
    varied = model.replace(variation=np.where(first, curve[:, None, None], 1)).correlations(parameters)
    np.testing.assert_allclose(varied, curve[:, None, None, None] * np.asarray(alone) + rest, atol=1e-12)


def test_blocks_that_overlap_and_a_part_of_the_data_give_the_same(monkeypatch):
    observation, result, clean = case("points")
    monkeypatch.setattr(building, "_lengths", lambda layout, equation: (2, 1))
    model, parameters = jaxcal.as_model(observation.read(1, 4), result, accuracy=1e-9)
    np.testing.assert_allclose(model.correlations(parameters), clean[1:], atol=1e-7)


def test_a_result_holds_the_parameters_and_their_residual(tmp_path):
    (model, parameters), observation = modelled("linear"), case("linear")[0]
    parameters = plus(parameters, 1e-3, random_like(parameters, 3))
    write_solution(tmp_path / "solution.h5", model.result(parameters))
    result = jaxcal.load(tmp_path)
    np.testing.assert_allclose(products_of(observation, result), model.correlations(parameters), atol=1e-6)
    assert result.model.sum() == pytest.approx(result.sky.image.sum() + result.sky.sources.flux[0], rel=1e-6)

    # The residual of a point that the model lacks peaks at its flux, in each Stokes parameter that it has.
    sky, extra = result.sky, result.sky.components.select([1])
    centre = dict(zip(("ra", "dec"), sky.grid.radec([32], [32]), strict=True))
    extra = replace(extra, **centre, flux=np.ones(1), shape=0 * extra.shape, spectrum=0 * extra.spectrum)
    extra = replace(extra, polarisation=np.array([[0.6, -0.4, 0.2]]), rotation_measure=None)
    more = products_of(observation, replace(result, sky=replace(sky, sources=sky.sources.join(extra))))
    found = model.replace(vis=more).result(parameters)
    # The two feeds' gains differ, and so their weights, which mixes I and Q by a few per cent.
    assert found.residual[32, 32] == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(found.polarised.residual[:, 32, 32], extra.polarisation[0], atol=0.06)


@cache
def minimum():
    model, parameters = modelled("points")
    costs = []
    point = plus(parameters, 0.01, random_like(parameters, 4))
    for _ in range(12):
        costs.append(cost_from_prediction(model, point))
        point = model.step(point)
    return point, costs


def test_steps_and_l_bfgs_reach_one_minimum():
    (model, parameters), (point, costs) = modelled("points"), minimum()
    assert costs[0] > 10 * costs[-1] and (np.diff(costs) < 1e-9).all()
    assert costs[-1] < cost_from_prediction(model, parameters)
    start, optimiser = plus(parameters, 0.01, random_like(parameters, 4)), optax.lbfgs(linesearch=None)

    @jax.jit
    def in_round_coordinates(z):
        return jax.vjp(lambda z: model.moved(start, z), z)

    z = jnp.zeros(model.unknowns)
    state, update = optimiser.init(z), jax.jit(optimiser.update)
    for _ in range(150):
        moved, pull_back = in_round_coordinates(z)
        gradient = pull_back(gradient_of(model, moved))[0]
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integers
            change, state = update(gradient, state, z)
        z += change
    assert cost_from_prediction(model, moved) == pytest.approx(costs[-1], abs=0.01)
    np.testing.assert_allclose(moved.flux, point.flux, rtol=5e-3)


def test_the_gradient_of_the_minimum_equals_that_of_solving_again():
    model, point = modelled("points")[0], minimum()[0]
    change = np.random.default_rng(5).normal(size=(*model.vis.shape, 2)) @ [1, 1j]
    gradient = jax.grad(lambda vis: model.replace(vis=vis).step(point).flux[3])(model.vis)
    ends = []
    for length in (3e-4, -3e-4):
        other, found = model.replace(vis=model.vis + length * change), point
        for _ in range(8):
            found = other.step(found)
        ends.append(float(found.flux[3]))
    assert (np.asarray(gradient) * change).sum().real == pytest.approx((ends[0] - ends[1]) / 6e-4, rel=1e-4)


def test_the_scanned_refinement_lowers_for_accelerators():
    with jax.enable_x64(False):
        model, parameters = jaxcal.as_model(*case("stokes-i")[:2])
        np.testing.assert_allclose(model.correlations(parameters), case("stokes-i")[2], atol=1e-4 * 8)

    def refine(model, parameters):
        return jax.lax.scan(lambda point, _: (model.step(point), None), parameters, length=3)[0]

    lowering.check(jax.jit(refine), model, parameters)


def test_a_gradient_s_working_memory_does_not_grow_with_the_times():
    """Beyond a few copies of the gains' coefficients, which the data of even this tiny array outweigh."""
    model, parameters = modelled("points")
    times, sizes = len(model.vis), []
    for count in (100, 1100):

        def longer(leaf, count=count):
            return jax.ShapeDtypeStruct((count * times, *leaf.shape[1:]), leaf.dtype)

        predictor = replace(model.predictor, sampling=jax.tree.map(longer, model.predictor.sampling))
        large = replace(model, vis=longer(model.vis), weight=longer(model.weight), predictor=predictor)
        sizes.append(gradient_of.lower(large, parameters).compile().memory_analysis().temp_size_in_bytes)
    assert sizes[1] - sizes[0] < 0.05 * 1000 * model.vis.nbytes


def test_what_it_cannot_model_is_refused():
    (observation, result, _), (model, parameters) = case("points"), modelled("points")
    layout, sky = observation.layout, result.sky
    linear = replace(sky.sources, logarithmic=np.zeros(2, bool))
    for data, other, cause in [
        (observation, replace(result, screens=replace(result.screens, chain=None)), "Fourier screens"),
        (observation, replace(result, sky=replace(sky, image=sky.image + 1)), "not the drawing"),
        (observation, replace(result, sky=replace(sky, sources=linear)), "source 'a'"),
        (observation, build(**CASES["two-hands"])[1], "hold only I"),
        (replace(observation, layout=replace(layout, time=layout.time + 1e5)), result, "4 times were not solved"),
        (replace(observation, layout=replace(layout, frequency=layout.frequency + 1e3)), result, "3 channels were not"),
        (replace(observation, weight=0 * observation.weight), result, "no cross-correlation"),
    ]:
        with pytest.raises(jaxcal.InputError, match=cause):
            jaxcal.as_model(data, other)
    with pytest.raises(jaxcal.InputError, match=r"parameters.flux has shape \(3,\)"):
        model.cost(parameters._replace(flux=parameters.flux[:3]))
    with pytest.raises(jaxcal.InputError, match=r"parameters.gains\['gian'\]"):
        model.cost(parameters._replace(gains=parameters.gains | {"gian": parameters.gains["gain"]}))
    with pytest.raises(jaxcal.InputError, match="variation has shape"):
        model.replace(variation=np.ones(4))
