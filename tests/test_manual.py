"""The manual, the notebooks and the scripts run as they are written."""

import re
import runpy
import shlex
import subprocess
import sys
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import jax
import nbformat
import pytest
from joint_case import case
from nbclient import NotebookClient
from places import ROOT

import jaxcal
from jaxcal.cli.arguments import SOLVE_GROUPS, build_parser
from jaxcal.io.results.solution import write_solution

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = "objective", "paper", "priors", "fitting", "models", "simulate", "metrics", "plots"
PUBLIC = ["jaxcal", *(f"jaxcal.{name}" for name in MODULES)]


def compile_for(path, request):
    """Examples that call `solve` find its programs in the cache. The others compile their own, and run them once."""
    if not re.search(r"= jaxcal\.solve\(", path.read_text()):
        request.getfixturevalue("unoptimised")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch, request):
    compile_for(page, request)
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks(page, "python")))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # as a reader has them
        runpy.run_path("page.py")


def test_command_examples_parse():
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^(?:srun )?jaxcal (.*)", text, re.MULTILINE)
    assert len(commands) > 8
    for command in commands:
        build_parser().parse_args(shlex.split(command, comments=True))


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+\.\w+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_links_lead_to_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text()):
            headings = re.findall(r"^#+ (.*)", (page.parent / target if target else page).read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}, page.name


def test_every_option_and_public_name_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    for spec in (spec for group in SOLVE_GROUPS for spec in fields(group)):
        assert re.search(rf"--(no-)?{spec.name.replace('_', '-')}\b", text), spec.name
    for module in PUBLIC:
        for name in import_module(module).__all__:
            assert re.search(rf"[`.]{name}\b", text), (module, name)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, request):
    compile_for(path, request)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=tmp_path)
    assert any("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))


def script(name, *arguments):
    done = subprocess.run([sys.executable, ROOT / "scripts" / name, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_accelerator_script(tmp_path, unoptimised, monkeypatch, capsys):
    observation, result, _ = case("points")
    jaxcal.write_measurement_set(tmp_path / "obs.ms", observation)
    write_solution(tmp_path / "solution.h5", result)
    monkeypatch.setattr(sys, "argv", ["accelerator.py", str(tmp_path / "obs.ms"), str(tmp_path)])
    with jax.enable_x64(False):
        runpy.run_path(str(ROOT / "scripts" / "accelerator.py"))
    rows = re.findall(r"^(\w): (.*), (.*) ± (.*)$", capsys.readouterr().out, re.MULTILINE)
    assert [row[0] for row in rows] == list("acbd")
    for solved, refined, scatter in (map(float, row[1:]) for row in rows):
        assert refined == pytest.approx(solved, rel=0.1) and 1e-4 < scatter < 0.02


def test_the_quick_experiments_run_draw_and_resume(tmp_path, unoptimised):
    assert "stefcal-dde base" in script("experiments.py", tmp_path, "--quick")
    assert len(list(tmp_path.glob("*.png"))) == 10
    assert script("experiments.py", tmp_path, "--quick", "--experiments", "support") == ""
