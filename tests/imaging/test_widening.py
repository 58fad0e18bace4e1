"""The suggested grid grows for sources beyond it, and for nothing else. The data are direct sums."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from archives import unpack

import jaxcal
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.imaging import outliers
from jaxcal.imaging.checks import choose_grid
from jaxcal.imaging.default_grid import suggest_grid, widened
from jaxcal.io.visibilities.info import describe

CENTRAL = (1.0, 0.05, -0.1)  # flux, and l and m in sides of the plain grid
OUTLYING = (0.3, -0.3, 0.7)


def observe(*sources, seed=0, times=12, noise=0.1, phase_rms=0.0, places=None, turn=2.0):
    """An array that turns by `turn` radians, with phase errors that last. Returns the data and their plain grid."""
    rng = np.random.default_rng(seed)
    places = rng.normal(0, 1, (24, 3)) * [1000, 1000, 100] if places is None else places
    first, second = np.triu_indices(len(places), 1)
    baselines = places[first] - places[second]
    uv = np.outer(np.exp(1j * np.linspace(0, turn, times)), baselines[:, 0] + 1j * baselines[:, 1]).ravel()
    uvw = np.c_[uv.real, uv.imag, np.tile(baselines[:, 2], times)]
    rows = {
        "time": np.repeat(5e9 + 60.0 * np.arange(times), len(first)),
        "antenna1": np.tile(first, times),
        "antenna2": np.tile(second, times),
        "uvw": uvw,
        "frequency": [SPEED_OF_LIGHT],
        "phase_centre": (1.0, 0.5),
    }
    grid = suggest_grid(Observation.from_rows(**rows, vis=np.ones((len(uvw), 1))))
    vis = noise * (rng.normal(size=(len(uvw), 2)) @ [1, 1j])
    for flux, *place in sources:
        l, m = np.multiply(place, grid.shape[0] * grid.cell)
        vis += flux * np.exp(2j * np.pi * uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1])
    gains = np.exp(1j * rng.normal(0, phase_rms, len(places)))
    vis *= np.tile(gains[first] * gains[second].conj(), times)
    return Observation.from_rows(**rows, vis=vis[:, None]), grid


def test_a_source_beyond_the_grid_is_found_in_its_place():
    data, grid = observe(CENTRAL, OUTLYING)
    side = grid.shape[0]
    np.testing.assert_allclose(outliers.find_outliers(data, grid, 3 * side), [[1.2 * side, 0.8 * side]], atol=2)


def test_the_solve_and_info_widen_alike_and_say_so(tmp_path, caplog):
    data, grid = observe(CENTRAL, OUTLYING)
    with caplog.at_level(logging.INFO, "jaxcal"):
        wide = choose_grid(data, jaxcal.Sky(), jaxcal.Options())
    assert 1.4 < wide.shape[0] / grid.shape[0] < 2 and wide.cell == grid.cell
    assert f"widened to {wide.shape[0]}" in caplog.text
    jaxcal.write_measurement_set(tmp_path / "obs.ms", data)
    text = describe(tmp_path / "obs.ms")
    assert f"--size {wide.shape[0]} " in text and "widened" in text


def test_a_given_size_and_the_memory_limit_are_kept():
    data, grid = observe(CENTRAL, OUTLYING)
    assert choose_grid(data, jaxcal.Sky(), jaxcal.Options(size=grid.shape[0])) == grid
    assert choose_grid(data, jaxcal.Sky(), jaxcal.Options(method="paper")) == grid
    kept, remark = widened(data, grid, 7.01e8)
    assert kept == grid and "needs more --memory" in remark and "widened" not in remark


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kind",
    [{"noise": 1e4}, {"noise": 0.0}, {"phase_rms": 0.5}, {"phase_rms": 9.0}, {"phase_rms": 9.0, "times": 1}],
    ids=str,
)
def test_noise_sidelobes_artefacts_and_speckle_leave_the_grid_alone(kind, seed):
    data, grid = observe(CENTRAL, seed=seed, **kind)
    assert widened(data, grid, 1e10) == (grid, "")


def test_grating_lobes_leave_the_grid_alone(monkeypatch):
    """A snapshot by a nearly regular array repeats each source, at most of its height."""
    lattice = np.c_[np.indices((8, 8)).reshape(2, -1).T * 100.0, np.zeros(64)]
    places = lattice + np.random.default_rng(0).normal(0, 4, lattice.shape)
    data, grid = observe((1.0, 0.0, 0.0), places=places, times=1)
    grid = replace(grid, shape=(64, 64))
    monkeypatch.setattr(outliers, "_DECADES", 0)  # or the lobes' own wings would hide them
    assert widened(data, grid, 1e10) == (grid, "")
    monkeypatch.setattr(outliers, "_without_sidelobes", lambda *given: given[-1])
    assert widened(data, grid, 1e10)[0] != grid


def test_large_data_are_read_only_in_part(monkeypatch):
    data, grid = observe(CENTRAL, OUTLYING, times=200)
    read, whole = [], Observation.read
    monkeypatch.setattr(outliers, "_MOST_SAMPLES", 20 * data.layout.shape[1])
    monkeypatch.setattr(Observation, "read", lambda *given: read.extend(range(*given[1:])) or whole(*given))
    assert widened(data, grid, 1e10)[0].shape > grid.shape
    assert len(read) == 20 and max(read) - min(read) > 180


@pytest.mark.parametrize(("name", "size"), [("WideField20_VLA", 3072), ("3C286_VLA", 2048)])
def test_real_snapshots(real_data, tmp_path, name, size):
    """One has sources of about 10 mJy just beyond 2048 pixels. The other has the sidelobes of 15 Jy there."""
    source = jaxcal.open_visibilities(unpack(real_data / f"real/{name}.ms.tgz", tmp_path))
    assert suggest_grid(source, memory=1e10).shape == (size, size)
