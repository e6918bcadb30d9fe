"""The rules of docs/architecture.md that can be read off the source."""

import ast
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "petsc_mrec"
SOURCES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in sorted(PACKAGE.rglob("*.py"))}
ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text().split("\n## ")[0], re.M)
LEVELS = {room: level for level, row in enumerate(ROWS) for room in re.findall(r"`(\w+)", row)}
ROOMS = {name.split(".")[0] for name in SOURCES} - {"__init__", "__main__"}


def nodes(name):
    return ast.walk(ast.parse(SOURCES[name].read_text()))


def imported_rooms(name):
    for node in nodes(name):
        if isinstance(node, ast.ImportFrom) and node.level == name.count(".") + 1:
            yield from [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]


def test_every_room_is_in_the_table():
    assert set(LEVELS) == ROOMS


@pytest.mark.parametrize("room", sorted(ROOMS))
def test_a_room_imports_only_from_those_below_it(room):
    used = {other for name in SOURCES if name.split(".")[0] == room for other in imported_rooms(name)} & ROOMS
    order = list(LEVELS)
    assert [other for other in used - {room} if order.index(other) < order.index(room)] == []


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
