"""The finite-element examples, judged by their discretisation error."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
from support import ROOT


def figures(output):
    return np.array(re.findall(r"iterations (\d+) residual (\S+) error (\S+)", output), float).T


def test_scikit_fem_converges_at_the_order_of_its_elements(launch, lacking):
    if not find_spec("skfem"):
        lacking("skfem", "scikit-fem is not installed")
    iterations, residuals, errors = figures(launch("python", ROOT / "examples/skfem_poisson.py"))
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), [5, 5], atol=0.15)
    assert residuals.max() < 1e-8
    assert iterations.max() <= 90


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_cantilever_bends_as_a_beam_should(launch, lacking, ranks):
    if not find_spec("skfem"):
        lacking("skfem", "scikit-fem is not installed")
    iterations, residuals, errors = figures(launch("python", ROOT / "examples/cantilever.py", ranks=ranks))
    assert iterations.max() <= 35 and residuals.max() < 1e-5 and errors.max() < 0.03


def test_dolfinx_assembled_and_matrix_free_on_two_ranks(launch, lacking):
    if not find_spec("dolfinx"):
        lacking("dolfinx", "DOLFINx is not installed; scripts/setup-current makes an environment that has it")
    output = launch("python", ROOT / "examples/dolfinx_poisson.py", "-pc_mrec_monitor", ranks=2)
    iterations, residuals, errors = figures(output)
    assert "by the points" in output and int(output.split()[-1]) <= 30
    assert len(errors) == 2 and errors.max() < 1e-6
    np.testing.assert_allclose(errors[0], errors[1], rtol=1e-2)
    assert residuals.max() < 2e-10
    assert iterations.max() <= 45


def test_firedrake_assembled_and_matrix_free_on_two_ranks(launch, lacking):
    if not find_spec("firedrake"):
        lacking("firedrake", "Firedrake is not installed; scripts/setup-firedrake makes an environment that has it")
    output = launch("python", ROOT / "examples/firedrake_poisson.py", ranks=2)
    assert "by the points" in output
    found = re.findall(r"route (\w+) iterations (\d+) error (\S+)", output)
    assert len(found) == 2
    assert all(
        route in ("graph", "cholesky") and int(count) <= 50 and float(error) < 1e-7 for route, count, error in found
    )


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("host", "program"),
    [("dolfinx", "examples/dolfinx_newton.py"), ("firedrake", "tests/programs/firedrake_newton.py")],
)
def test_a_nonlinear_solver_needs_no_jacobian(host, program, ranks, launch, lacking):
    """With no preconditioner, a step takes over 200 iterations."""
    if not find_spec(host):
        lacking(host, f"{host} is not installed; the scripts setup-current and setup-firedrake install the hosts")
    output = launch("python", ROOT / program, ranks=ranks)
    steps, iterations, error = map(float, re.search(r"steps (\d+) iterations (\d+) error (\S+)", output).groups())
    assert steps <= 7 and iterations <= 25 * steps and error < 6e-4


def test_slepc_finds_the_lowest_modes(launch, lacking):
    if not find_spec("slepc4py"):
        lacking("slepc", "SLEPc is not installed; scripts/setup-current makes an environment that has it")
    iterations, error = re.search(
        r"iterations (\d+) error (\S+)", launch("python", ROOT / "examples/slepc_modes.py")
    ).groups()
    assert int(iterations) <= 40 and float(error) < 1e-8
