"""Every warning reaches the result, and a solve's progress reaches the log."""

import json
import logging
from dataclasses import replace

import pytest
from commands import run, write_case
from handmade_results import make_full_result
from small import field

import jaxcal
from jaxcal.io.visibilities.file_source import FileSource
from jaxcal.runtime import messages, progress

log = logging.getLogger("jaxcal.somewhere")


@pytest.fixture
def warning_everywhere(monkeypatch):
    """A reader and a solver that each warn."""

    def solver(*_):
        log.warning("From the %s.", "solver")
        log.warning("About the process.", extra=messages.ASIDE)
        return replace(make_full_result(), settings=make_full_result().settings | {"cycles": 5})

    monkeypatch.setattr("jaxcal.solver.solve.solve_fast", solver)
    monkeypatch.setattr(FileSource, "require_usable", lambda _: log.warning("From the reader."))


@pytest.mark.usefixtures("warning_everywhere")
@pytest.mark.parametrize("reader", [jaxcal.open_visibilities, jaxcal.read_visibilities])
@pytest.mark.parametrize(("level", "logged"), [("WARNING", 3), ("ERROR", 0)])
def test_a_result_has_the_warnings_of_its_reader_and_solver_even_if_they_are_silenced(
    tmp_path, caplog, reader, level, logged
):
    jaxcal.write_measurement_set(tmp_path / "obs.ms", field().observation)
    with caplog.at_level(level, "jaxcal"):
        result = jaxcal.solve(reader(tmp_path / "obs.ms"))
        assert logging.getLogger("jaxcal").level == logging.getLevelName(level)
    assert result.diagnostics.warnings == ("From the reader.", "From the solver.")
    assert len(caplog.messages) == logged


@pytest.mark.usefixtures("warning_everywhere")
def test_the_summary_has_the_warnings_of_the_models_reader_too(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcal.io.results.outputs._write_report", lambda *_: None)
    (tmp_path / "sky.txt").write_text(
        "Format = Name, Type, Ra, Dec, I, Q\na, POINT, 0rad, 0rad, 1, 0\nb, POINT, 0rad, 0rad, 0, 1\n"
    )
    assert run(*write_case(tmp_path)[:3], tmp_path / "sky.txt", "--out", tmp_path / "out") == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["verdict"] == "doubtful"
    assert [text[:15] for text in summary["warnings"]] == ["From the reader", "a listed source", "From the solver"]


def test_a_resumed_solve_repeats_the_warnings_of_its_first_run_once():
    with messages.collecting():
        log.warning("At the start.")
        log.warning("In every run.")
        stored = messages.stored()
    with messages.collecting() as warnings:
        log.warning("In every run.")
        messages.repeat(stored)
    assert warnings == ["In every run.", "At the start."]


def test_without_a_bar_each_cycle_is_a_line_of_the_log(caplog):
    with caplog.at_level("INFO", "jaxcal"), progress.showing(False, 40):
        progress.resume(3)
        progress.advance(0.01)
        progress.advance(0.0004)
    assert [line.partition(" of the data")[0] for line in caplog.messages] == [
        "Cycle 4 of at most 40: residual 1.00e-01",
        "Cycle 5 of at most 40: residual 2.00e-02",
    ]
