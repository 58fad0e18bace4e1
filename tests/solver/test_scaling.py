import os
import re
import socket
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from commands import difference, finish, run, start, write_case
from small import SURVEY, extended_survey, field, solved_field, solved_pixels

import jaxcal
from jaxcal import api
from jaxcal.runtime import cluster
from jaxcal.solver.data.batching import Batching

# Five scans of unequal length, so that neither two processes nor four devices divide them evenly.
SCANS = np.array([0, 0, 1, 2, 3, 4])
# Names the times that go into this process's batches.
READS = """
import sys
from jaxcal.solver.data import dataset
Batch = dataset.Batch
def logged(**parts):
    print("reads", *parts["time"][parts["weight"].any(axis=(1, 2, 3, 4))], file=sys.stderr)
    return Batch(**parts)
dataset.Batch = logged
"""
# In place of the solve: the gridder's three uses, with each process's own times and then with its strip of the image.
STRIPS = """
import os, sys
import numpy as np
from jaxcal.model.skies.components import Components
from jaxcal.runtime.cluster import sum_over_processes
from jaxcal.solver import schedule
from jaxcal.solver.data import strips
from jaxcal.solver.misfit.gridded import Gridded
def compare(solver, _):
    data, imager, results = solver.forward.data, solver.finder.imager, []
    sky = Components.of(np.ones(20), *np.random.default_rng(0).uniform(-60, 60, (2, 20)))
    shape = data.batching.slots, *[len(data.axes.antennas)] * 2
    pull = data.cluster.distribute(lambda batch: np.random.default_rng(batch).normal(size=shape).astype(data.dtype))
    for is_shared in (False, True):
        strips.is_worth_sharing = lambda *_: is_shared
        gridded = Gridded(data, sky, 2)
        gradient = gridded.gradient(pull, gridded.terms)
        results.append(([*data.cluster.own(gridded.shares)], gradient, imager.image(imager.first)))
    errors = [np.linalg.norm(np.subtract(*pair)) / np.linalg.norm(pair[0]) for pair in zip(*results)]
    print("errors", *errors, file=sys.stderr, flush=True)
    sum_over_processes(np.zeros(1))
    os._exit(0)
schedule.Solver.start = compare
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """For a method: the command, and its output folder from one device."""

    @cache
    def solved(method):
        folder, simulation = tmp_path_factory.mktemp("scaling"), field()
        observation = replace(simulation.observation, layout=replace(simulation.observation.layout, scan=SCANS))
        command = [*write_case(folder, replace(simulation, observation=observation)), "--method", method]
        command += ["--cycles", 5] if method == "pixel" else ["--precision", "double"]  # sums change their order
        assert run(*command, "--out", folder / "one") == 0
        return command, folder / "one"

    return solved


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


@pytest.mark.parametrize("method", ["fast", "pixel"])
def test_four_devices_match_one(case, tmp_path, method):
    command, one = case(method)
    status, messages = finish(start(*command, "--out", tmp_path, JAX_NUM_CPU_DEVICES="4"))
    assert status == 0, messages
    assert "Devices: 4" in messages
    assert difference(one, tmp_path) < 1e-6


@pytest.mark.parametrize("method", ["fast", "pixel"])
def test_two_processes_match_one_and_each_reads_its_own_times(case, tmp_path, method):
    command, one = case(method)
    outcomes = two_processes(command, tmp_path, [READS] * 2)
    assert [status for status, _ in outcomes] == [0, 0], outcomes
    assert difference(one, tmp_path) < 1e-6
    first, second = ({*" ".join(re.findall("reads (.*)", messages)).split()} - {"-1"} for _, messages in outcomes)
    assert first and second
    assert sorted([*first, *second]) == list("012345")


def test_two_processes_may_each_transform_half_of_the_image(case, tmp_path):
    for _, messages in two_processes(case("fast")[0], tmp_path, [STRIPS] * 2):
        assert "errors" in messages, messages
        errors = np.array(re.findall("errors (.*)", messages)[0].split(), float)
        assert len(errors) == 3
        assert (errors > 0).all() and (errors < 0.02).all()  # the gridder's accuracy


def test_three_cores_give_the_result_of_one(monkeypatch):
    simulation, results = extended_survey(remnant=0.3), []
    for cores in ({0}, {0, 1, 2}):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: cores, raising=False)
        results.append(jaxcal.solve(simulation.observation, size=SURVEY["size"], scale=SURVEY["scale"], cycles=5))
    assert results[0].sky.diffuse is not None
    np.testing.assert_array_equal(results[0].model, results[1].model)


@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_process_stops_the_other_with_a_message(case, tmp_path, lost):
    dying = "import os; from jaxcal.runtime.cluster import Cluster; Cluster.sweep = lambda *_, **__: os._exit(9)"
    outcomes = two_processes(case("fast")[0], tmp_path, [dying * (rank == lost) for rank in (0, 1)])
    status, messages = outcomes[1 - lost]
    assert status != 0
    # Rank 0 holds JAX's coordinator, whose loss JAX itself may notice first, and then it ends the process.
    assert "lost contact" in messages or (lost == 0 and "another task died" in messages)
    assert "Traceback" not in messages
    assert not (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(("method", "solved", "least"), [("fast", solved_field, 3), ("pixel", solved_pixels, 9)])
def test_arrays_kept_on_disk_give_the_same_result(monkeypatch, method, solved, least):
    expected = solved().model
    shelved, spill_to_disk = [], api.spill_to_disk
    monkeypatch.setattr(api, "spill_to_disk", lambda arrays: shelved.append(None) or spill_to_disk(arrays))
    always_zero = property(lambda own: 0, lambda own, budget: None)
    monkeypatch.setattr(cluster.Cluster, "budget", always_zero, raising=False)
    result = jaxcal.solve(field().observation, field().known, method=method)
    assert len(shelved) > least * result.settings["cycles"]
    np.testing.assert_array_equal(result.model, expected)


@pytest.mark.parametrize(("method", "need"), [("fast", r"\d+"), ("pixel", "46")])
def test_an_image_that_cannot_fit_is_refused_before_any_data_are_read(method, need):
    class Unread:
        layout = field().observation.layout

        def read(self, start, stop):
            raise AssertionError("the data were read")

    with pytest.raises(jaxcal.InputError, match=rf"needs at least {need}\.\d+ GB.*4\.00 GB"):
        jaxcal.solve(Unread(), method=method, size=16384, scale=1e-6, memory=4e9)


@pytest.mark.parametrize("seed", range(20))
def test_batches_for_fourier_screens_hold_every_time_and_no_more_than_the_memory_allows(seed):
    times, channels, longest = map(int, np.random.default_rng(seed).integers(1, [300, 20, 60]))
    batching = Batching.unpadded(times, channels, longest)
    assert batching.length <= longest and batching.slots == batching.length * channels
    assert [time for batch in range(batching.count) for time in range(times)[batching.span_of(batch)]] == [
        *range(times)
    ]
