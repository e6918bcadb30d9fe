"""The benchmarks still run. Their figures are never asserted."""

import sys

import pytest
from support import ROOT


@pytest.mark.parametrize(
    "script",
    [
        "dense_inverse.py",
        "matrix_free.py --parts stencil jacobians",
        "landmarks.py --parts growth hubs",
        "scoreboard.py",
        "elasticity.py",
        "loops.py",
        "newton.py",
        "points.py",
        "graphs.py",
        "covariances.py",
        "inverse_shells.py",
        "files.py --parts grid",
    ],
)
def test_quick_mode(launch, script):
    name, *arguments = script.split()
    table = launch(sys.executable, ROOT / "benchmarks" / name, "--quick", *arguments).splitlines()
    assert sum(line.startswith("|") for line in table) >= 3
