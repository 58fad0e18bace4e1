import re
import socket
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from commands import difference, finish, run, start, write_case
from small import field, solved_field

import jaxcal
from jaxcal import api
from jaxcal.data.schedule import Schedule
from jaxcal.runtime import cluster

# Five scans of unequal length, so that neither two processes nor four devices divide them evenly.
SCANS = np.array([0, 0, 1, 2, 3, 4])
READS = """
import sys
from jaxcal.planning.problem import Problem
read = Problem._read
def logged(problem, batch):
    print("reads", *problem.schedule.times(batch), file=sys.stderr)
    return read(problem, batch)
Problem._read = logged
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder, simulation = tmp_path_factory.mktemp("scaling"), field()
    observation = replace(simulation.observation, layout=replace(simulation.observation.layout, scan=SCANS))
    command = [*write_case(folder, replace(simulation, observation=observation)), "--support", 3]
    assert run(*command, "--out", folder / "one") == 0
    return command, folder / "one"


def two_processes(command, out, preludes):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        flags = ["--out", out, "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2]
    processes = [start(*command, *flags, "--rank", rank, prelude=code) for rank, code in enumerate(preludes)]
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices_match_one(case, tmp_path):
    status, messages = finish(start(*case[0], "--out", tmp_path, JAX_NUM_CPU_DEVICES="4"))
    assert status == 0, messages
    assert "Devices: 4" in messages
    assert difference(case[1], tmp_path) < 1e-6


def test_two_processes_match_one_and_each_reads_its_own_times(case, tmp_path):
    outcomes = two_processes(case[0], tmp_path, [READS, READS])
    assert [status for status, _ in outcomes] == [0, 0], outcomes
    assert difference(case[1], tmp_path) < 1e-6
    first, second = ({*" ".join(re.findall("reads (.*)", messages)).split()} - {"-1"} for _, messages in outcomes)
    assert first and second
    assert sorted([*first, *second]) == list("012345")


@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_process_stops_the_other_with_a_message(case, tmp_path, lost):
    dying = "import os, jaxcal.runtime.progress; jaxcal.runtime.progress.advance = lambda _: os._exit(9)"
    outcomes = two_processes(case[0], tmp_path, [dying * (rank == lost) for rank in (0, 1)])
    status, messages = outcomes[1 - lost]
    assert status != 0
    assert "lost contact" in messages
    assert "Traceback" not in messages
    assert not (tmp_path / "summary.json").exists()


def test_arrays_kept_on_disk_give_the_same_result(monkeypatch):
    shelved, shelve, build = [], api.shelve, cluster.Cluster.__init__
    monkeypatch.setattr(api, "shelve", lambda arrays: shelved.append(None) or shelve(arrays))
    monkeypatch.setattr(
        cluster.Cluster, "__init__", lambda self, devices, batches, _, *rest: build(self, devices, batches, 0, *rest)
    )
    result = jaxcal.solve(field().observation, field().known)
    assert len(shelved) > 100
    np.testing.assert_array_equal(result.model, solved_field().model)


def test_a_growing_model_takes_memory_from_the_workers_before_it_is_refused():
    own = cluster.Cluster(jax.devices()[:1], batches=8, budget=100.0, shelf=api.shelve, workers=4)
    assert own.make_room(lambda batches: 50.0 - 20 * batches)
    assert (own.workers, own.budget) == (2, 10)
    assert not own.make_room(lambda batches: 50.0 - 60 * batches)
    assert (own.workers, own.budget) == (2, 10)


def test_an_image_that_cannot_fit_is_refused_before_any_data_are_read():
    class Unread:
        layout = field().observation.layout

        def read(self, start, stop):
            raise AssertionError("the data were read")

    with pytest.raises(jaxcal.InputError, match=r"needs at least 46\.\d+ GB.*4\.00 GB"):
        jaxcal.solve(Unread(), size=16384, scale=1e-6, memory=4e9)


@pytest.mark.parametrize("seed", range(20))
def test_batches_hold_whole_windows_and_no_more_than_the_memory_allows(seed):
    rng = np.random.default_rng(seed)
    times, window, batch, devices = rng.integers(1, [300, 20, 60, 6])
    layout = SimpleNamespace(time=np.arange(times) * 8.0, scan=np.cumsum(rng.random(times) < 0.03))
    schedule = Schedule.plan(layout, 1, window, batch, devices)
    assert schedule.length <= max(batch, window)
    assert np.isin(schedule.batches, schedule.windows).all()
    assert (schedule.batches[0], schedule.batches[-1], (len(schedule.batches) - 1) % devices) == (0, times, 0)
