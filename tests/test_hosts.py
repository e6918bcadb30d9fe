"""Programs that know nothing of the package, in C, Fortran and Python, run through ``petsc-mrec exec``."""

import re

import pytest
from support import ROOT

CG = ("-ksp_type", "cg", "-pc_type", "mrec")
GRAPH = ("-pc_type", "mrec_laplacian")
BY_CLASS = ("-python", "-ksp_type", "cg", "-pc_type", "python", "-pc_python_type", "petsc_mrec.AutoPC")
SCRIPT = """
import sys
import mpi4py.MPI
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

A = PETSc.Mat().createAIJ((50, 50), nnz=3)
for i in range(*A.getOwnershipRange()):
    for j in range(max(i - 1, 0), min(i + 2, 50)):
        A[i, j] = 2 if i == j else -1
A.assemble()
x, b = A.createVecs()
b.set(1)
ksp = PETSc.KSP().create()  # still alive at exit
ksp.setOperators(A)
ksp.setFromOptions()
ksp.setTolerances(rtol=1e-10)
ksp.solve(b, x)
PETSc.Sys.Print("iterations", ksp.getIterationNumber(), "residual", (A * x - b).norm() / b.norm())
"""
SPARSE_EXCHANGES = """
import sys

def patch(event, arguments):
    if event == "import" and arguments[0] == "petsc_mrec.pc.guest":
        import petsc_mrec.parallel.delivery as delivery

        delivery._ALL_TO_ALL_RANKS = 1
        print("patched")

sys.addaudithook(patch)
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    return tmp_path / "script.py"


def assert_solved(output, most):
    iterations, residual = re.search(r"iterations (\d+) residual (\S+)", output).groups()
    assert int(iterations) <= most and float(residual) < 2e-8


def test_c_with_a_shell_matrix_on_two_ranks_from_an_empty_cache(launch, compiled, tmp_path):
    cache = tmp_path / "a cache"
    reports = ("-ksp_view", "-options_left", "-log_view", "-citations")
    output = launch("petsc-mrec", "exec", compiled("shell_matrix.c"), *CG, *reports, ranks=2, PETSC_MREC_CACHE=cache)
    assert_solved(output, 20)
    for expected in ("type: mrec", "no unused options", "MRecRecover", "MRecInnerSetUp", "Jambulapati"):
        assert expected in output
    assert int(re.search(r"probing, (\d+) products", output)[1]) < 200
    assert len(list(cache.rglob("*.so"))) == 1


def test_fortran_on_two_ranks_with_the_printed_environment(launch, compiled):
    exports = launch("petsc-mrec", "exec", "--print-env")
    output = launch("sh", "-c", exports + 'mpiexec -n 2 "$@"', "sh", compiled("green_matrix.F90"), *CG, "-ksp_view")
    assert_solved(output, 2)
    assert "structure: inverse" in output and "399 edges" in output


def test_c_without_a_compiler(launch, compiled, tmp_path):
    program = compiled("shell_matrix.c")
    output = launch("petsc-mrec", "exec", program, *BY_CLASS, CC="no-such-compiler", PETSC_MREC_CACHE=tmp_path)
    assert "there is no C compiler" in output
    assert_solved(output, 20)


def test_c_is_told_the_cause_of_a_failure(launch, compiled):
    output = launch("petsc-mrec", "exec", compiled("shell_matrix.c"), *CG, *GRAPH, "-wind", 100, ranks=2, status=None)
    assert "PETSC ERROR: the operator is not symmetric" in output


def test_c_under_floating_point_traps(launch, compiled):
    assert_solved(launch("petsc-mrec", "exec", compiled("shell_matrix.c"), *CG, "-fp_trap"), 20)


@pytest.mark.parametrize("ranks", [1, 2])
def test_c_may_initialise_petsc_again_and_solve_on_another_thread(ranks, launch, compiled):
    program = compiled(str(ROOT / "tests/programs/sessions.c"))
    output = launch("petsc-mrec", "exec", program, *CG, "-log_view", "-citations", "-malloc_dump", ranks=ranks)
    solves = re.findall(r"iterations (\d+) residual (\S+)", output)
    assert len(solves) == 6 and all(int(count) <= 5 and float(residual) < 1e-8 for count, residual in solves)
    assert output.count("MRecRecover") == output.count("Jambulapati") == output.count("The host") == 3
    assert " bytes Petsc" not in output


def test_c_with_a_checked_heap_on_as_many_ranks_as_exchange_sparsely(launch, compiled, tmp_path):
    """Two stand for more than sixteen."""
    (tmp_path / "sitecustomize.py").write_text(SPARSE_EXCHANGES)
    program = compiled(str(ROOT / "tests/programs/sessions.c"))
    output = launch("petsc-mrec", "exec", program, *CG, "-malloc_debug", ranks=2, PYTHONPATH=tmp_path)
    assert output.count("residual") == 6 and "patched" in output


def test_the_library_has_the_suffix_that_petsc_strips_on_macos(launch):
    code = "import sys, runpy; sys.platform = 'darwin'; print(runpy.run_path(sys.argv[1])['SHIM_FILE'])"
    assert launch("python", "-c", code, ROOT / "petsc_mrec/pc/names.py").strip() == "libpetsc_mrec.dylib"


def test_a_script_that_never_imports_the_package_and_leaves_its_ksp_alive(launch, script):
    output = launch("petsc-mrec", "exec", "python", "-u", script, *CG, "-mrec_pc_type", "gamg", ranks=2, CC="none")
    assert_solved(output, 20)


def test_a_script_behind_a_wrapper_gets_help_and_an_entry_point(launch, script, tmp_path):
    (tmp_path / "offer.py").write_text("def itself(mat):\n    return [mat]\n")
    (tmp_path / "offer-1.dist-info").mkdir()
    (tmp_path / "offer-1.dist-info/METADATA").write_text("Name: offer\nVersion: 1\n")
    (tmp_path / "offer-1.dist-info/entry_points.txt").write_text("[petsc_mrec.dictionaries]\nitself = offer:itself\n")
    words = ("-ksp_type", "cg", "-pc_type", "itself", "-ksp_view", "-help")
    output = launch("petsc-mrec", "exec", "env", "python", script, *words, PYTHONPATH=tmp_path)
    assert_solved(output, 2)
    assert "type: itself" in output
    assert output.count("-pc_mrec_method <auto>: the engine (auto|entries|probing|descent|barrier)") == 1


def test_a_program_that_does_not_exist(launch):
    assert "cannot run ./absent: No such file" in launch("petsc-mrec", "exec", "./absent", status=127)
