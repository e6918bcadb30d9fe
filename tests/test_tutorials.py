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
    "an unsymmetric Jacobian, set up anew": ("snes/tutorials/ex18.c", "-da_refine 4 -pc_mrec_keep false", 1, 10),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_linear_solve_converges_quickly(name, launch, compiled, lacking):
    source, words, ranks, most = RUNS[name]
    if not (SOURCES / source).exists():
        lacking("tutorials", "this needs PETSc's tutorials, which Debian has in libpetsc*-dev-examples")
    command = compiled(str(SOURCES / source)), *words.split(), "-pc_type", "mrec", "-ksp_converged_reason"
    solves = re.findall(r"Linear solve (\w+).* iterations (\d+)", launch("petsc-mrec", "exec", *command, ranks=ranks))
    assert solves and all(outcome == "converged" and int(count) <= most for outcome, count in solves), solves


def test_a_kept_preconditioner_costs_newton_no_step(launch, compiled, lacking):
    if not (source := SOURCES / "snes/tutorials/ex18.c").exists():
        lacking("tutorials", "this needs PETSc's tutorials, which Debian has in libpetsc*-dev-examples")
    command = (
        "petsc-mrec",
        "exec",
        compiled(str(source)),
        "-da_refine",
        "4",
        "-pc_type",
        "mrec",
        "-ksp_converged_reason",
    )
    kept, fresh = (
        [int(count) for count in re.findall(r"Linear solve converged.* iterations (\d+)", launch(*command, *words))]
        for words in ((), ("-pc_mrec_keep", "false"))
    )
    assert len(kept) == len(fresh) and kept[0] <= 10 and sum(kept) <= 10 * len(kept), (kept, fresh)


@pytest.mark.parametrize(
    ("source", "words", "ranks"),
    [
        ("snes/tutorials/ex19.c", "-da_refine 4 -lidvelocity 100 -grashof 1e3", 1),
        ("snes/tutorials/ex19.c", "-da_refine 3 -pc_type mrec_sparse -mrec_pc_type fieldsplit", 1),
        ("ts/tutorials/ex13.c", "-da_refine 5 -ts_max_steps 2", 2),
        ("ts/tutorials/ex13.c", "-da_refine 3 -ts_max_steps 2 -ksp_max_it 12", 2),  # where ILU would be the quickest
    ],
)
def test_no_jacobian_is_needed(source, words, ranks, launch, compiled, lacking):
    if not (SOURCES / source).exists():
        lacking("tutorials", "this needs PETSc's tutorials, which Debian has in libpetsc*-dev-examples")
    command = compiled(str(SOURCES / source)), "-snes_mf", "-pc_type", "mrec", *words.split(), "-ksp_converged_reason"
    output = launch("petsc-mrec", "exec", *command, "-ksp_view", ranks=ranks)
    solves = re.findall(r"Linear solve (\w+).* iterations (\d+)", output)
    is_split = "fieldsplit" in words
    assert solves and all(
        outcome == "converged" and int(count) <= (99 if is_split else 12) for outcome, count in solves
    )
    assert "type: mrec" in output and ("total splits = 4" in output) == is_split
