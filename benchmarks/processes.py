"""What needs fresh processes: two ranks against one, with one thread each; and the time to a first small solve.

--dense leaves out the sparse operators, and --start all the operators.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_SOLVE = """
import numpy as np, petsc_mrec
petsc_mrec.solve(np.minimum.outer(np.arange(1.0, 101), np.arange(1.0, 101)), np.ones(100))
"""


def time_problems(quick: bool) -> None:
    from common import WORLD, best, covariance_matrix, greens_matrix, peers, shell, sparse_mat
    from elements import PROBLEMS

    from petsc_mrec import gallery

    peers.warm(WORLD)
    builders = {}
    for side in (15,) if quick else (100, 142):
        grid = gallery.shuffled(gallery.grid((side, side), 1e4))
        builders[f"Green's matrix, n = {side**2:,}"] = lambda grid=grid: greens_matrix(grid)
        builders[f"Matérn covariance, n = {side**2:,}"] = lambda n=side**2: covariance_matrix(n, "Matérn", 0.2, 1e-2)
    builders |= {name: lambda name=name: sparse_mat(PROBLEMS[name](quick)) for name in ("2D Q8", "3D Q4", "3D Q6")}
    for name in ("2D Q8", "3D Q4"):
        builders[f"{name}, as a shell"] = lambda name=name: shell((A := builders[name]()).mult, A.getSize()[0])
    for name, build in builders.items():
        if "--dense" in sys.argv and "n = " not in name:
            continue
        A = build()
        run = best("mrec", A, 5, options={"pc_mrec_method": "probing"} if "shell" in name else {})
        assert run.converged
        if WORLD.rank == 0:
            print(name, run.total, sep="\t")
        A.destroy()


def seconds(code: str) -> float:
    timed = f"import time; started = time.perf_counter()\n{code}\nprint(time.perf_counter() - started)"
    return float(subprocess.run([sys.executable, "-c", timed], check=True, stdout=subprocess.PIPE).stdout)


def c_host() -> str:
    """The time and the peak memory of a whole run of a small C program, with the PC and without."""
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "petsc"], text=True).split()
    with tempfile.TemporaryDirectory() as folder:
        program, figures = os.path.join(folder, "host"), []
        subprocess.run(
            ["mpicc", Path(__file__).parents[1] / "examples/shell_matrix.c", "-o", program, *flags], check=True
        )
        for before, pc in ((["petsc-mrec", "exec"], "mrec"), ([], "none")):
            runs = []
            for _ in range(7):
                started, words = time.perf_counter(), [program, "-side", "20", "-ksp_type", "cg", "-pc_type", pc]
                usage = os.wait4(subprocess.Popen([*before, *words], stdout=subprocess.DEVNULL).pid, 0)[2]
                runs.append((time.perf_counter() - started, usage.ru_maxrss / 1e3))
            figures.append("{:.2f} s and {:.0f} MB".format(*min(runs)))
    return "A small C host: {} with mrec, {} with no preconditioner.".format(*figures)


def main() -> None:
    times: dict[str, list[float]] = {}
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for ranks in () if "--start" in sys.argv else ("1", "2"):
        command = ["mpiexec", "-n", ranks, sys.executable, __file__, "--worker", *sys.argv[1:]]
        for line in subprocess.run(
            command, env=one_thread, check=True, stdout=subprocess.PIPE, text=True
        ).stdout.splitlines():
            name, value = line.split("\t")
            times.setdefault(name, []).append(float(value))
    print("| problem | 1 rank | 2 ranks | speed-up |\n| --- | --- | --- | --- |")
    for name, (one, two) in times.items():
        print(f"| {name} | {one:.3g} s | {two:.3g} s | {one / two:.3g} |")
    ours, floor = (min(seconds(code) for _ in range(3)) for code in (FIRST_SOLVE, "from petsc4py import PETSc"))
    print(f"\nImport and a first solve: {ours:.2f} s. Starting PETSc alone: {floor:.2f} s.")
    print(c_host())


if __name__ == "__main__":
    time_problems("--quick" in sys.argv) if "--worker" in sys.argv else main()
