"""Flags and surroundings that could be misread in silence. Nothing here solves."""

import os

import jax
import pytest
from handmade_results import make_result

import jaxcal
from jaxcal.cli import runtime
from jaxcal.cli.arguments import parse


@pytest.mark.parametrize(
    "command", ["solve x --terms", "solve x --windows", "solve x --start", "apply d x --write-model", "demo --out"]
)
def test_a_repeated_flag_does_not_replace_the_first_in_silence(caplog, command):
    *before, flag = command.split()
    parse([*before, flag, "a", flag, "a"])
    assert not caplog.messages
    assert parse([*before, flag, "a", f"{flag}=b"])[flag[2:].replace("-", "_")] == "b"
    (message,) = caplog.messages
    assert message.startswith(f"{flag} is given twice, so b replaces a.")


@pytest.mark.parametrize("name", ["config", "start", "beam", "write_model", "write_residual", "write_corrected"])
def test_an_empty_value_is_refused(tmp_path, name):
    with pytest.raises(jaxcal.InputError, match=f"{name} is empty"):
        parse(["solve", "x", f"--{name.replace('_', '-')}="])
    (tmp_path / "a.toml").write_text(f'{name} = " "')
    with pytest.raises(jaxcal.InputError, match=name):
        parse(["solve", "x", "--config", str(tmp_path / "a.toml")])


def test_the_library_does_not_take_an_empty_name_for_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jaxcal.InputError, match="empty"):
        jaxcal.save(make_result(), "")
    assert not list(tmp_path.iterdir())


def slurm(tasks, node, number, gpus, **others):
    names = "SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID", "SLURM_LOCALID", "CUDA_VISIBLE_DEVICES"
    return dict(zip(names, (tasks, node, number, gpus), strict=True)) | others


EVERY, LEFT_TO_JAX = [], None


@pytest.mark.parametrize(
    ("environment", "devices"),
    [
        (slurm("1(x2)", 1, 0, "0,1,2,3"), EVERY),
        (slurm("1", 0, 0, ""), EVERY),
        (slurm("2(x3),1", 3, 0, "0,1,2,3"), EVERY),
        (slurm("2(x3),1", 2, 1, "4,5,6,7"), [2, 3]),
        (slurm("4(x2)", 0, 3, "0,1,2,3"), [3]),
        (slurm("4(x2)", 0, 3, "2"), EVERY),
        (slurm("2", 0, 1, "0,1", SLURM_GPUS_PER_TASK=2), EVERY),
        (slurm("4", 0, 1, ""), LEFT_TO_JAX),
        (slurm("1", 0, 0, "0,1", JAX_LOCAL_DEVICE_IDS=1), LEFT_TO_JAX),
        ({"OMPI_COMM_WORLD_LOCAL_RANK": 0, "OMPI_COMM_WORLD_LOCAL_SIZE": 1}, EVERY),
        ({}, LEFT_TO_JAX),
    ],
)
def test_the_tasks_of_a_node_share_all_of_its_gpus(monkeypatch, environment, devices):
    asked = []
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in environment.items()})
    monkeypatch.setattr(jax.distributed, "initialize", lambda *values, **_: asked.append(values[3]))
    runtime.join(None, None, None)
    assert asked == [devices]
