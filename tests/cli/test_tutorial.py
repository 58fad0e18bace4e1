"""The tutorial's commands run in order, and give what it says."""

import json
import re
import runpy
import shlex
from pathlib import Path

from places import ROOT

from jaxcal.cli import main

PAGE = (ROOT / "docs" / "tutorial.md").read_text()


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in re.findall(r"^jaxcal (.*)", PAGE.replace("\\\n", ""), re.MULTILINE):
        assert main(shlex.split(command)) == 0, command
    verdicts = [json.loads(Path(folder, "summary.json").read_text())["verdict"] for folder in ("run", "early")]
    assert verdicts == ["good", "doubtful"]
    Path("page.py").write_text(re.search(r"^```py\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)[1])
    assert runpy.run_path("page.py")["catalogue"]["known"].sum() == 5
