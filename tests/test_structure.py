"""The rules of docs/development.md, read from the source."""

import ast
import re
from collections import Counter

from places import ROOT

from jaxcal import paper

SOURCES = {
    ".".join(path.relative_to(ROOT / "jaxcal").with_suffix("").parts): ast.parse(path.read_text())
    for path in sorted(ROOT.glob("jaxcal/**/*.py"))
}
TABLE = re.search(r"^\| Layer \|.*?\n\n", (ROOT / "docs/development.md").read_text(), re.DOTALL | re.MULTILINE)[0]
LAYERS = [
    name.strip("/").replace("/", ".")
    for row in TABLE.strip().splitlines()
    for name in re.findall("`(.*?)`", row.split("|")[2])
]
DOCUMENTED = {"_replace", "_asdict", "_fields", "_make", "_exit"}  # of named tuples, and of os


def nodes(kind):
    return [(module, node) for module, tree in SOURCES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def imports():
    """Pairs of a module and a full name that it imports from jaxcal, even inside a function."""
    found = [(module, alias.name) for module, node in nodes(ast.Import) for alias in node.names]
    for module, node in nodes(ast.ImportFrom):
        assert not node.level, f"{module} has a relative import"
        found += [(module, f"{node.module}.{alias.name}") for alias in node.names]
    return [(module, name.removeprefix("jaxcal.")) for module, name in found if name.startswith("jaxcal.")]


def layer(name):
    """Its place in the table. The package's own `__init__` and `__main__` come last."""
    places = [place for place, own in enumerate(LAYERS) if f"{name}.".startswith(f"{own}.")]
    assert places or name.startswith("__"), f"docs/development.md gives {name} no layer"
    return places[0] if places else len(LAYERS)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_run_down_the_layers():
    assert len(imports()) > 500
    assert [(module, name) for module, name in imports() if layer(name) > layer(module)] == []


def test_the_simulator_shares_no_operator_with_the_solvers():
    used = {name.split(".")[0] for module, name in imports() if module.startswith(("simulate.", "metrics"))}
    assert used <= {"errors", "units", "options", "data", "simulate"}


def test_a_class_name_has_one_meaning():
    names = Counter(node.name for _, node in nodes(ast.ClassDef))
    names.subtract(paper.__all__)
    assert [name for name, count in names.items() if count > 1] == []


def test_private_names_stay_private():
    assert [(module, name) for module, name in imports() if any(map(is_private, name.split(".")))] == []
    for module, tree in SOURCES.items():
        for part in tree.body:
            members = part.body if isinstance(part, ast.ClassDef) else []
            own = {member.name for member in members if isinstance(member, ast.FunctionDef)} | DOCUMENTED
            for node in ast.walk(part):
                if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own:
                    assert ast.unparse(node.value) == "self", (module, ast.unparse(node))


def test_a_frozen_class_is_set_only_while_it_is_made():
    setting = {node.name for _, node in nodes(ast.FunctionDef) if "object.__setattr__" in ast.unparse(node)}
    assert setting == {"__post_init__"}
