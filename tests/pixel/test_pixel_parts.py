import numpy as np
import pytest

from jaxcal.data.grid import Grid
from jaxcal.data.observation import Observation
from jaxcal.data.result import Beam
from jaxcal.data.schedule import Schedule
from jaxcal.data.screens import fourier_basis
from jaxcal.fourier.planning.modes import FourierModes
from jaxcal.imaging.restoring import convolve, fit_beam
from jaxcal.pixel import minor, tridiagonal


def test_tridiagonal_solve_and_covariance_match_the_dense_inverse():
    rng, (times, modes) = np.random.default_rng(0), (5, 3)
    root, link, right = (
        rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(times, 1, modes, modes), *2 * [(times, 1, modes)]]
    )
    link[[0, 3]] = 0
    diagonal = root @ root.conj().swapaxes(-1, -2) + 8 * np.eye(modes)
    dense = np.zeros((times, modes, times, modes), complex)
    for t in range(times):
        dense[t, :, t] = diagonal[t, 0]
        dense[t, :, t - 1] -= np.diag(link[t, 0])
        dense[t - 1, :, t] -= np.diag(link[t, 0].conj())
    inverse = np.linalg.inv(dense.reshape(15, 15))
    factors = tridiagonal.factorise(diagonal, link)
    np.testing.assert_allclose(tridiagonal.solve(factors, right).ravel(), inverse @ right.ravel(), atol=1e-11)
    blocks, cross = tridiagonal.covariance(factors)
    for t, rows in enumerate(inverse.reshape(dense.shape)[:-1]):
        np.testing.assert_allclose(blocks[t, 0], rows[:, t], atol=1e-11)
        np.testing.assert_allclose(cross[t, 0], np.diag(rows[:, t + 1]), atol=1e-11)


@pytest.mark.parametrize(
    "modes", [FourierModes(5, 1, 1, True), FourierModes(5, 3, 2, False), FourierModes(11, 2, 3, False)]
)
def test_modes_are_orthonormal_and_equal_their_fourier_form(modes):
    middles = (np.arange(300) + 0.5) / 300 - 0.5
    position = np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)
    basis = modes.basis(position)
    np.testing.assert_allclose(basis @ basis.T / len(position), np.eye(len(basis)), atol=0.02)
    fourier = modes.to_fourier(np.eye(len(modes))) @ fourier_basis(modes.support, modes.period, position[::997])
    np.testing.assert_allclose(fourier[np.arange(len(modes)), modes.table[0]], basis[modes.table[1], ::997], atol=1e-6)


def test_a_finer_basis_holds_the_coarser_screens():
    coarse, fine, position = (
        FourierModes(3, 3, 1, False),
        FourierModes(5, 3, 1, False),
        np.random.default_rng(0).uniform(-0.5, 0.5, (9, 2)),
    )
    np.testing.assert_allclose(coarse.projection(fine) @ fine.basis(position), coarse.basis(position), atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_schedules_hold_each_time_once_and_never_cross_a_gap(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(8, 40)
    gaps = np.isin(np.arange(count), rng.integers(1, count, 2))
    time, ones = np.cumsum(1 + 50 * gaps), np.ones(count, int)
    rows = {"antenna1": 0 * ones, "antenna2": ones, "uvw": np.ones((count, 3)), "vis": ones[:, None]}
    layout = Observation.from_rows(time=time, frequency=1e9, **rows).layout
    solint, window, batch, devices = rng.integers(1, 6, 4)
    schedule = Schedule.plan(layout, solint, window, batch, devices)
    batches = range(len(schedule.batches) - 1)
    times = np.concatenate([schedule.times(index) for index in batches])
    assert len(batches) % devices == 0
    assert np.array_equal(times[times >= 0], np.arange(count))
    tied = schedule.join(np.array([schedule.tied(index) for index in batches]))
    assert np.isin(np.flatnonzero(gaps), schedule.intervals[:-1][~tied]).all()
    assert np.array_equal(schedule.windows, Schedule.plan(layout, solint, window, 1, 1).windows)


def test_only_faint_pixels_beside_a_far_brighter_one_are_outshone():
    pixels = np.array([[10, 10], [11, 10], [12, 12], [10, 11], [13, 10], [40, 40]])
    flux = np.array([1.0, 5e-3, 5e-3, 0.02, 5e-3, 1e-6])
    assert minor.outshone(pixels, flux, beam=4).tolist() == [False, True, True, False, False, False]
    assert minor.outshone(pixels, flux, beam=1.5).tolist() == [False, True, False, False, False, False]


def test_the_beam_of_a_restored_point_is_the_restoring_beam():
    grid, beam = Grid((64, 48), 1e-5, (0.0, 0.0)), Beam(9e-5, 4e-5, 0.6)
    point = np.zeros(grid.shape)
    point[32, 24] = 1
    restored = convolve(point, beam, grid)
    assert restored[35, 22] > 2 * restored[35, 26]  # the major axis leans from north to east, which is left
    np.testing.assert_allclose(fit_beam(restored, grid), beam, rtol=1e-6)
