"""The rules of docs/architecture.md that can be read off the source."""

import ast
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "petsc_mrec"
SOURCES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in sorted(PACKAGE.rglob("*.py"))}
ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text().split("\n## ")[0], re.M)
LEVELS = {layer: level for level, row in enumerate(ROWS) for layer in re.findall(r"`(\w+)", row)}
LAYERS = {name.split(".")[0] for name in SOURCES} - {"__init__", "__main__"}


def nodes(name):
    return ast.walk(ast.parse(SOURCES[name].read_text()))


def imported_layers(name):
    for node in nodes(name):
        if isinstance(node, ast.ImportFrom) and node.level == name.count(".") + 1:
            yield from [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]


def test_every_layer_is_in_the_table():
    assert set(LEVELS) == LAYERS


@pytest.mark.parametrize("layer", sorted(LAYERS))
def test_a_layer_imports_only_from_those_below_it(layer):
    used = {other for name in SOURCES if name.split(".")[0] == layer for other in imported_layers(name)} & LAYERS
    order = list(LEVELS)
    assert [other for other in used - {layer} if order.index(other) < order.index(layer)] == []


def test_no_module_reads_the_private_attributes_of_another():
    own = {name: set(re.findall(r"self\.(_\w+)", path.read_text())) for name, path in SOURCES.items()}
    private = set().union(*own.values())
    reached = [
        (name, node.attr)
        for name in SOURCES
        for node in nodes(name)
        if isinstance(node, ast.Attribute) and node.attr in private - own[name]
    ]
    assert reached == []


def test_nothing_asks_for_an_operators_class():
    asking = [name for name, path in SOURCES.items() if re.search(r"isinstance\(.*\wOperator", path.read_text())]
    assert asking == []


def test_the_table_of_routes_loads_no_optimiser(launch):
    code = "import sys, petsc_mrec.strategy; print('scipy.optimize' in sys.modules)"
    assert launch("python", "-c", code).split()[-1] == "False"
