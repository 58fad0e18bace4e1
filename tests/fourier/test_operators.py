from functools import partial

import jax
import numpy as np
import pytest

from jaxcal.data.grid import Grid
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.screens import fourier_basis
from jaxcal.data.statistics import survey
from jaxcal.fourier.operators.interface import Operator, adjoint_of
from jaxcal.fourier.operators.planning import Planner, Spectrum

pytestmark = pytest.mark.usefixtures("unoptimised")

ANTENNAS, TIMES, SUPPORT = 5, 2, 3


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


class Case:
    """A wide, off-centre field of odd shape with a missing baseline, and its sum written out term by term."""

    def __init__(self, form, period=2, accuracy=1e-7, dtype=np.float64, support=SUPPORT, baseline=20.0):
        rng = np.random.default_rng(0)
        gridded = form == "gridded"
        grid = Grid((12, 9), 0.01, (1.0, 0.3), offset=(1.5, -2.0))
        frequency = np.array([3e8] if gridded else [3e8, 3.5e8, 4e8])
        positions = rng.normal(size=(TIMES, ANTENNAS, 3)) * baseline
        if gridded:
            positions = (positions / 10).round() * [1 / 9, 1 / 12, 0] / grid.cell * SPEED_OF_LIGHT / frequency
        a, b = np.triu_indices(ANTENNAS, 1)
        uvw = positions[:, a] - positions[:, b]
        if form in ("direct", "lags"):
            uvw += rng.normal(size=uvw.shape)
        flag = np.zeros((TIMES, len(a), len(frequency)), bool)
        flag[1, 3] = True
        observation = Observation.from_rows(
            time=np.repeat(np.arange(TIMES), len(a)), antenna1=np.tile(a, TIMES), antenna2=np.tile(b, TIMES),
            uvw=uvw.reshape(-1, 3), frequency=frequency, vis=np.ones((TIMES * len(a), len(frequency))),
            flag=flag.reshape(-1, len(frequency)), phase_centre=grid.centre,
        )  # fmt: skip
        spectrum = Spectrum(frequency[:2], rng.random((len(frequency), 2)))
        planner = Planner(grid, survey(observation, grid), np.arange(ANTENNAS), spectrum, accuracy, np.dtype(dtype))
        self.recipe = planner.lattice(support, period) if form in ("lags", "gridded") else form
        targets = planner.pixel_targets(self.recipe, None, partial(fourier_basis, support, period))
        self.operator = Operator((planner.form(self.recipe, observation, capacity=64),), (targets,))
        self.mask = planner.matrices(observation, observation.weight)
        self.flux = rng.random((2, grid.size)).astype(dtype)
        gains = complex_normal(rng, 2, TIMES, len(frequency), ANTENNAS, support**2)
        self.left, self.right = gains.astype(np.result_type(dtype, np.complex64))

        y, x = np.indices(grid.shape).reshape(2, -1)
        l, m = -(x - 2.0) * 0.01, (y - 7.5) * 0.01
        modes = np.arange(support) - support // 2
        waves = np.array(
            [np.exp(2j * np.pi * (j * (y - 6) / 12 + k * (x - 4) / 9) / period) for j in modes for k in modes]
        )
        pairs = np.zeros((TIMES, ANTENNAS, ANTENNAS, 3))
        pairs[:, a, b], pairs[:, b, a] = uvw, -uvw
        delay = pairs @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / SPEED_OF_LIGHT
        phase = np.exp(2j * np.pi * delay[:, None] * frequency[:, None, None, None]) * self.mask[..., None]
        self.direct = lambda flux, left, right: np.einsum(
            "tcak,tcbk,ck,tcabk->tcab", left @ waves, (right @ waves).conj(), spectrum.mix @ flux, phase
        )

    def error(self, found, expected):
        return np.linalg.norm(np.asarray(found) * self.mask - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module", params=["components", "direct", "lags", "gridded"])
def case(request):
    return Case(request.param)


def test_every_route_matches_the_direct_sum(case):
    @jax.jit
    def routes(operator, flux, left, right):
        view = operator.view(flux)
        by_design = (operator.design(view, right) * left[:, :, :, None]).sum(-1)
        return operator.predict(flux, left, right), operator.correlate(view, left, right), by_design

    for found in routes(case.operator, case.flux, case.left, case.right):
        assert case.error(found, case.direct(case.flux, case.left, case.right)) < 1e-7


def test_jacobian_matches_finite_differences_and_has_an_adjoint(case):
    rng = np.random.default_rng(1)
    step, vis = rng.normal(size=case.flux.shape), complex_normal(rng, *case.mask.shape)

    @jax.jit
    def both(operator):
        jacobian = partial(operator.jacobian, operator.linearise(case.flux, case.left))
        return jacobian(step, case.right), adjoint_of(jacobian, step, case.right)(vis)

    forward, (to_flux, to_gains) = both(case.operator)
    ahead, behind = (
        case.direct(case.flux + h * step, case.left + h * case.right, case.left + h * case.right) for h in (1e-5, -1e-5)
    )
    assert case.error(forward, (ahead - behind) / 2e-5) < 1e-6
    assert np.vdot(forward, vis).real == pytest.approx(
        np.vdot(step, to_flux) + np.vdot(case.right, to_gains).real, rel=1e-11
    )


def test_sky_adjoint_passes_the_inner_product_test(case):
    vis = complex_normal(np.random.default_rng(2), *case.mask.shape)

    @jax.jit
    def both(operator):
        kernel = operator.kernel(case.left, case.right)
        return operator.apply(kernel, case.flux), operator.adjoint(kernel, vis, planes=2)

    forward, backward = both(case.operator)
    assert np.vdot(forward, vis).real == pytest.approx(np.vdot(case.flux, backward), rel=1e-11)


@pytest.mark.parametrize(("support", "period", "accuracy"), [(1, 1, 1e-3), (3, 1, 1e-6), (3, 3, 1e-4)])
def test_accuracy_is_a_setting(support, period, accuracy):
    case = Case("lags", period, accuracy, support=support)
    found = jax.jit(Operator.predict)(case.operator, case.flux, case.left)
    assert accuracy / 1000 < case.error(found, case.direct(case.flux, case.left, case.left)) < accuracy


def test_samples_on_the_lattice_need_no_interpolation():
    assert (Case("gridded").recipe.width, Case("gridded").recipe.planes) == (1, 1)


@pytest.mark.parametrize(("form", "baseline"), [("components", 2e4), ("direct", 2e4), ("lags", 20.0)])
def test_single_precision_keeps_long_baselines_accurate(form, baseline):
    case = Case(form, accuracy=1e-6, dtype=np.float32, baseline=baseline)
    found = jax.jit(Operator.predict)(case.operator, case.flux, case.left)
    assert found.dtype == np.complex64
    assert case.error(found, case.direct(case.flux, case.left, case.left)) < 1e-5
