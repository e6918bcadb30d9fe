"""PETSc's own C tutorials, unmodified, where its installation has their sources."""

import re
from pathlib import Path

import petsc4py
import pytest

SOURCES = Path(petsc4py.get_config()["PETSC_DIR"], "share/petsc/examples/src")
RUNS = {
    "Dirichlet columns under CG": ("ksp/ksp/tutorials/ex45.c", "-da_refine 2 -ksp_type cg", 1, 10),
    "scaled rows": ("ksp/ksp/tutorials/ex29.c", "-da_refine 6 -rho 100", 2, 8),
    "elasticity with coordinates": ("ksp/ksp/tutorials/ex55.c", "-ne 60 -alpha 1e-3 -ksp_type cg", 1, 30),
    "a negative Jacobian with identity rows": ("snes/tutorials/ex3.c", "-n 2000", 2, 8),
    "an unsymmetric Jacobian": ("snes/tutorials/ex18.c", "-da_refine 4", 1, 10),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_linear_solve_converges_quickly(name, launch, compiled, lacking):
    source, words, ranks, most = RUNS[name]
    if not (SOURCES / source).exists():
        lacking("tutorials", "this needs PETSc's tutorials, which Debian has in libpetsc*-dev-examples")
    command = compiled(str(SOURCES / source)), *words.split(), "-pc_type", "mrec", "-ksp_converged_reason"
    solves = re.findall(r"Linear solve (\w+).* iterations (\d+)", launch("petsc-mrec", "exec", *command, ranks=ranks))
    assert solves and all(outcome == "converged" and int(count) <= most for outcome, count in solves), solves
