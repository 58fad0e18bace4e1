"""Traced programs that are kept beside JAX's compilation cache."""

import runpy
import shutil
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcal import source_files
from jaxcal.runtime import programs
from jaxcal.runtime.programs import Program
from jaxcal.runtime.threads import in_threads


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


@pytest.mark.parametrize("name", ["double", None])
def test_two_threads_trace_a_program_once(cache_folder, name):
    traces, both = [], threading.Barrier(2)

    def double(x):
        traces.append(None)
        time.sleep(0.05)  # so that the other thread arrives meanwhile
        return 2 * x

    def call(program):
        both.wait()
        return program(np.arange(3.0)).tolist()

    assert list(in_threads(call, [Program(double, name)] * 2, 2)) == [[0, 2, 4]] * 2
    assert len(traces) == 1


@pytest.mark.parametrize("name", ["double", None])
def test_costly_programs_compile_in_turn_whether_or_not_they_are_kept(cache_folder, name):
    done = threading.Event()
    program = Program(lambda x: 2 * x, name)
    thread = threading.Thread(target=lambda: (program(np.arange(3.0)), done.set()))
    with programs._COMPILING:
        thread.start()
        assert not done.wait(0.5)
    thread.join()
    assert done.is_set()
