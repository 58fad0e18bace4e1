import shutil
import signal
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import difference, finish, run, start, write_case
from places import TESTS
from small import field, solved_field, solved_pixels
from visibility_files import contents

import jaxcal
from jaxcal import models, priors
from jaxcal.data.chain import Chain, Shapes
from jaxcal.io.results.checkpoint import CheckpointFile
from jaxcal.runtime.arithmetic import phasor
from jaxcal.runtime.cluster import Cluster
from jaxcal.solver.schedule import Solver
from jaxcal.solver.start import first_state

# Sends this process a signal as it starts its n-th sweep over the data.
STOP = """
import itertools, os, signal
from jaxcal.runtime.cluster import Cluster
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit SIGINT as ignored
count, sweep = itertools.count(), Cluster.sweep
def stopping(*arguments, **keywords):
    if next(count) == {sweeps}:
        os.kill(os.getpid(), {signal})
    return sweep(*arguments, **keywords)
Cluster.sweep = stopping
"""
# Leaves no room on the disk once the first checkpoint is written.
FILL = """
import resource
from jaxcal.io.results.checkpoint import CheckpointFile
write = CheckpointFile.write
def filling(*arguments):
    write(*arguments)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
CheckpointFile.write = filling
"""


def solve(checkpoint, observation=None, known=None, **options):
    observation, known = observation or field().observation, known or field().known
    return jaxcal.solve(observation, known, checkpoint=checkpoint, checkpoint_seconds=0, resume=True, **options)


def test_a_run_killed_at_random_points_resumes_to_the_same_result(tmp_path, capsys, monkeypatch):
    command = [*write_case(tmp_path), "--checkpoint-seconds", 0]
    calls, sweep = [], Cluster.sweep
    monkeypatch.setattr(Cluster, "sweep", lambda *given, **named: calls.append(None) or sweep(*given, **named))
    assert run(*command, "--out", tmp_path / "whole") == 0
    before, command = (
        contents(tmp_path / "obs.ms"),
        [*command, "--out", tmp_path / "out", "--write-model", "MODEL_DATA"],
    )
    sweeps = np.random.default_rng(0).integers(0.2 * len(calls), 0.3 * len(calls), 3)  # so that none can finish
    for count, number in zip(sweeps, [signal.SIGKILL, signal.SIGINT, signal.SIGKILL], strict=True):
        status, messages = finish(start(*command, "--resume", prelude=STOP.format(sweeps=count, signal=int(number))))
        assert status == (130 if number == signal.SIGINT else -number), messages
        assert "Traceback" not in messages
        assert not (tmp_path / "out/summary.json").exists()
        assert contents(tmp_path / "obs.ms") == before
    assert "Resuming after cycle" in messages
    assert run(*command) == 2
    assert "unfinished" in capsys.readouterr().err
    assert run(*command, "--resume") == 0
    assert difference(tmp_path / "whole", tmp_path / "out") < 1e-12
    assert not (tmp_path / "out/checkpoint.h5").exists()


@pytest.mark.parametrize(("method", "cycles"), [("fast", 1), ("fast", 2), ("fast", 4), ("pixel", 1), ("pixel", 7)])
def test_resuming_after_any_cycle_changes_nothing(tmp_path, caplog, method, cycles):
    assert solve(tmp_path / "state.h5", method=method, cycles=cycles).status == jaxcal.Status.MAX_CYCLES
    with caplog.at_level("INFO", "jaxcal"):
        result = solve(tmp_path / "state.h5", method=method)
    assert "Resuming after cycle" in caplog.text
    np.testing.assert_array_equal(result.model, (solved_field if method == "fast" else solved_pixels)().model)


@pytest.mark.parametrize("method", ["fast", "pixel"])
def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path, method):
    path, observation, known = tmp_path / "state.h5", field().observation, field().known
    solve(path, method=method, cycles=2)
    vis = observation.vis.copy()
    vis[tuple(np.argwhere(observation.weight)[17])] *= 1.001
    for cause, change in [
        ("data", {"observation": replace(observation, vis=vis)}),
        ("data", {"observation": replace(observation, uvw=-observation.uvw)}),
        ("model", {"known": replace(known, image=1.01 * known.image)}),
        ("support", {"support": 3}),
    ]:
        with pytest.raises(jaxcal.InputError, match=f"other {cause}"):
            solve(path, method=method, **change)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 3
    with pytest.raises(jaxcal.InputError, match="upgrade"):
        solve(path, method=method)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(jaxcal.InputError, match="damaged"):
        solve(path, method=method)


def tilt(power):
    return models.ScreenModel(
        lambda slope, position, frequency: phasor((position @ slope)[None] * (1e9 / frequency[:, None]) ** power),
        np.ones(2),
    )


def shrinkage(strength):
    return priors.Custom(lambda image: strength * image.sum(), lambda image, step: image - strength * step)


@pytest.mark.parametrize(
    ("name", "make", "others", "cause"),
    [
        ("screen", tilt, [tilt(2), models.pointing(0.5, 1.0)], "screen model"),
        ("prior", shrinkage, [shrinkage(2)], "prior function"),
    ],
)
def test_a_checkpoint_knows_a_users_function_by_its_values(tmp_path, monkeypatch, name, make, others, cause):
    def check_and_stop(file, identity):
        if not file.path.exists():
            file.write(identity, {}, 2)
        raise InterruptedError(read(file, identity))

    read = CheckpointFile.read
    monkeypatch.setattr(CheckpointFile, "read", check_and_stop)
    for _ in range(2):  # another object, but the same function
        with pytest.raises(InterruptedError):
            solve(tmp_path / "state.h5", **{name: make(1)})
    for other in others:
        with pytest.raises(jaxcal.InputError, match=f"other {cause}"):
            solve(tmp_path / "state.h5", **{name: other})


def inputs_of_version_1():
    with np.load(TESTS / "stored/checkpoint-v1-inputs.npz") as stored:
        inputs = dict(stored)
    grid = jaxcal.Grid(inputs["image"].shape, 2.4e-5, (1.0, -0.6))
    known = jaxcal.Sky(inputs.pop("image"), grid)
    return jaxcal.Observation.from_rows(**inputs, phase_centre=grid.centre), known


@pytest.mark.parametrize("method", ["fast", "pixel"])
def test_a_stored_checkpoint_of_version_1_resumes(tmp_path, caplog, method, unoptimised):
    observation, known = inputs_of_version_1()
    path = shutil.copy(TESTS / "stored/checkpoint-v1.h5", tmp_path)
    with caplog.at_level("INFO", "jaxcal"):
        result = solve(path, observation, known, support=1, method=method)
    assert "Resuming after cycle 1 of an earlier release" in caplog.text
    afresh = jaxcal.solve(observation, known, support=1, method=method)
    np.testing.assert_allclose(result.model, afresh.model, atol=1e-4 if method == "fast" else 3e-4)
    np.testing.assert_array_equal(solve(path, observation, known, support=1, method=method).model, result.model)


def test_a_stored_checkpoint_of_version_2_resumes_with_its_own_screens(tmp_path, caplog, unoptimised):
    observation, known = inputs_of_version_1()
    path = shutil.copy(TESTS / "stored/checkpoint-v2.h5", tmp_path)
    with caplog.at_level("INFO", "jaxcal"):
        result = solve(path, observation, known)
    assert "Resuming after cycle 1." in caplog.text
    assert result.status == jaxcal.Status.CONVERGED
    assert result.model.sum() == pytest.approx(known.image.sum(), rel=0.1)
    assert CheckpointFile(Path(path), resume=True).identity()["screen degree"] == 5
    np.testing.assert_array_equal(solve(path, observation, known).model, result.model)


def test_the_sky_and_screens_of_version_1_become_the_start(tmp_path, monkeypatch, unoptimised):
    def stop(solver, state, *_):
        raise InterruptedError(solver.forward, state)

    def first():
        with pytest.raises(InterruptedError) as stopped:
            solve(path, observation, known, method="pixel", support=3)
        return stopped.value.args

    monkeypatch.setattr(Solver, "run", stop)
    observation, known = inputs_of_version_1()
    path = shutil.copy(TESTS / "stored/checkpoint-v1-screens.h5", tmp_path)
    forward, state = first()
    with h5py.File(path, "r+") as file:
        np.testing.assert_allclose(forward.pixels.values(state)[:, 0] * forward.data.unit, file["sky"][0])
        mean_square = first_state.misfit(forward, state) / np.count_nonzero(observation.weight)
        assert mean_square == pytest.approx(file["misfit"][-1], rel=0.4)  # the release's own, which held no rows out
        z = file["z"][:] = np.random.default_rng(0).normal(size=(*file["z"].shape, 2)) @ [1, 1j]
    forward, state = first()
    position, frequency = np.array([[0.1, -0.3], [-0.4, 0.2]]), observation.layout.frequency
    logs = Chain(tuple(forward.terms_of(state)), frequency).fields(np.arange(3), 6, position, frequency)[0, :, 0]
    np.testing.assert_allclose(np.exp(logs), z @ Shapes.fourier(3, 3).at(position), atol=1e-8)
    for cause, change in [("data", {"vis": 2 * observation.vis}), ("support", {})]:
        with pytest.raises(jaxcal.InputError, match=f"other .*{cause}"):
            solve(path, replace(observation, **change), known, method="pixel", support=5)


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path):
    command = [*write_case(tmp_path), "--checkpoint-seconds", 0, "--out", tmp_path / "out"]
    assert run(*command[:-1], tmp_path / "whole") == 0
    status, messages = finish(start(*command, prelude=FILL))
    assert status == 2
    assert "--resume" in messages.splitlines()[-1]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["checkpoint.h5"]
    assert run(*command, "--resume") == 0
    assert difference(tmp_path / "whole", tmp_path / "out") < 1e-12
