"""The fast solver's linear algebra, gridding and stored programs."""

import runpy
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small import solve_survey, solved_survey, survey

import jaxcal
from jaxcal import source_files
from jaxcal.imaging.gridding import back_project, halves
from jaxcal.runtime import cluster, programs
from jaxcal.runtime.programs import Program
from jaxcal.solver.gains.smoothing import Posterior


@pytest.mark.parametrize("tied", ["0", "01111", "01101"])
@pytest.mark.parametrize("modes", [1, 3])
def test_the_posterior_equals_a_dense_inverse(tied, modes):
    rng, tied = np.random.default_rng(0), np.array([link == "1" for link in tied])
    places, (level, roughness) = len(tied), rng.uniform(0.5, 3, (2, modes))
    root, right = rng.normal(size=(places, 2, modes, modes)), rng.normal(size=(places, 2, modes))
    posterior = Posterior(root @ root.mT, level, roughness, tied)
    solution, (blocks, cross) = posterior.solver()(right), posterior.covariance
    change, each = np.diff(np.eye(places), axis=0)[tied[1:]], np.arange(places)
    for antenna in range(2):
        dense = np.kron(np.eye(places), np.diag(level)) + np.kron(change.T @ change, np.diag(roughness))
        dense += np.einsum("ij,imn->imjn", np.eye(places), posterior.curvature[:, antenna]).reshape(dense.shape)
        inverse = np.linalg.inv(dense).reshape(places, modes, places, modes)
        np.testing.assert_allclose(solution[:, antenna], np.tensordot(inverse, right[:, antenna]), atol=1e-5)
        np.testing.assert_allclose(blocks[:, antenna], inverse[each, :, each], atol=1e-5)
        np.testing.assert_allclose(cross[:-1, antenna], inverse[each[:-1], :, each[1:]].diagonal(0, 1, 2), atol=1e-5)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("shape", "offset"), [((40, 40), (0, 0)), ((33, 47), (0, 0)), ((9, 36), (30.5, -12))])
def test_back_projection_equals_a_direct_sum(shape, offset, flat):
    rng, grid = np.random.default_rng(0), jaxcal.Grid(shape, 1e-3, (1.0, -0.5), offset)
    uvw, frequency = rng.uniform(-80, 80, (50, 3)), np.array([1e9, 1.4e9])
    values = rng.normal(size=(50, 2, 2)) @ [1, 1j]
    y, x = np.indices(shape)
    l, m = (shape[1] // 2 + offset[1] - x) * grid.cell, (y - shape[0] // 2 - offset[0]) * grid.cell
    delay = np.tensordot(uvw, [l, m, (np.sqrt(1 - l**2 - m**2) - 1) * (not flat)], 1) / 299792458
    expected = np.einsum("rc,crij->ij", values, np.exp(-2j * np.pi * np.multiply.outer(frequency, delay))).real
    image = back_project(grid, uvw, frequency, values, flat)
    assert np.linalg.norm(image - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.fixture
def cache_folder(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.jit(jnp.negative)(1.0)  # JAX keeps the folder in which it first compiles
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:200], lambda data: data[:-1] + b"?"])
def test_a_stored_program_saves_tracing_and_a_damaged_one_is_written_again(cache_folder, damage):
    traces = []

    def run():
        return Program(lambda x: traces.append(None) or 2 * x, "double")(np.arange(3.0)).tolist()

    assert (run(), run(), len(traces)) == ([0, 2, 4], [0, 2, 4], 1)
    (path,) = cache_folder.glob("lowered-*")
    path.write_bytes(damage(path.read_bytes()))
    assert (run(), run(), len(traces)) == ([0, 2, 4], [0, 2, 4], 2)


def test_nothing_is_kept_if_jax_is_told_to_keep_nothing(cache_folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert Program(lambda x: 2 * x, "double")(np.arange(3.0)).tolist() == [0, 2, 4]
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(cache_folder.iterdir())


def test_code_that_was_imported_before_an_upgrade_shares_no_program_with_the_new(cache_folder, monkeypatch):
    package = cache_folder / "package"
    package.mkdir()
    shutil.copy(source_files.__file__, package)

    def run(imported, factor):
        monkeypatch.setattr(programs, "source_checksum", imported["source_checksum"])
        return Program(lambda x: factor * x, "scale")(np.ones(1)).item()

    (package / "kernels.py").write_text("FACTOR = 2")
    old = runpy.run_path(str(package / "source_files.py"))
    (package / "kernels.py").write_text("FACTOR = 30")
    new = runpy.run_path(str(package / "source_files.py"))
    assert [run(old, 2), run(new, 30), run(old, 2)] == [2, 30, 2]
    assert len(list(cache_folder.glob("lowered-*"))) == 1


def test_a_solve_needs_few_programs_and_other_skies_times_and_channels_need_no_more(monkeypatch):
    """Each kernel is traced once for each set of its arguments' shapes."""
    solved_survey()
    signatures, compile_sweep = set(), cluster.compile_sweep

    def counting(kernel, mesh):
        def call(*arguments):
            leaves, tree = jax.tree.flatten(arguments)
            signatures.add((kernel, tree, *((np.shape(leaf), leaf.dtype) for leaf in leaves)))
            return compile_sweep(kernel, mesh)(*arguments)

        return call

    monkeypatch.setattr(cluster, "compile_sweep", counting)
    solve_survey()
    first = len(signatures)
    assert 5 <= first <= 10
    other = survey(seed=1, faint=40, times=5, channels=7)
    solve_survey(other.observation, other.known, size=256)
    assert len(signatures) == first


@pytest.mark.parametrize(("shape", "offset"), [((64, 64), (0, 0)), ((67, 50), (10.5, -3))])
def test_an_images_halves_make_the_whole(shape, offset):
    rng, grid = np.random.default_rng(0), jaxcal.Grid(shape, 1e-3, (1.0, -0.5), offset)
    data = rng.uniform(-80, 80, (50, 3)), np.array([1e9]), rng.normal(size=(50, 1, 2)) @ [1, 1j]
    whole, parts = back_project(grid, *data), [back_project(part, *data) for _, part in halves(grid)]
    assert np.linalg.norm(np.concatenate(parts) - whole) < 3e-3 * np.linalg.norm(whole)
