"""Two ranks beside one, with one thread each: a set-up and a solve, less the time of a shell's own products.

The machine's own speed-up is that of 50 steps of CG with Jacobi on the first graph. The best of a few runs counts.
"""

import json
import os
import subprocess
import sys
from timeit import timeit


def cases(side):
    import problems
    from common import sparse_mat

    from petsc_mrec import gallery

    return {
        "the machine: CG with Jacobi": lambda: (sparse_mat(gallery.grid((side, side))), "jacobi", 0),
        "a grid, contrast 1e4": lambda: (sparse_mat(gallery.grid((side, side), 1e4)), "mrec", 1e-8),
        "a 3D grid": lambda: (sparse_mat(gallery.grid((round(side ** (2 / 3)),) * 3)), "mrec", 1e-8),
        "a grid with shortcuts": lambda: (sparse_mat(problems.shortcuts(side)), "mrec", 1e-8),
        "the inverse of a grid, by products": lambda: (problems.poisson_inverse(side), "mrec_inverse", 1e-8),
        "a covariance, by products": lambda: (
            problems.pixel_covariance(round(1.225 * side), "exponential")[0],
            "mrec",
            1e-6,
        ),
    }


def seconds(A, kind, rtol, repeats):
    from common import WORLD, PETSc
    from inverse_shells import Timed

    shell = Timed(A) if hasattr(A, "matvec") else None
    mat = shell.mat if shell else A
    x, b = mat.createVecs()
    x.setRandom()
    mat.mult(x, b)

    def solve():
        ksp = PETSc.KSP().create()
        ksp.setOperators(mat)
        ksp.setType("cg")
        ksp.setTolerances(rtol, max_it=1000 if rtol else 50)
        ksp.getPC().setType(kind)
        ksp.solve(b, x)
        assert ksp.reason > 0 or not rtol
        ksp.destroy()

    return min(shell.own(solve) if shell else max(WORLD.allgather(timeit(solve, number=1))) for _ in range(repeats))


def main():
    if "--worker" in sys.argv:
        side, words, sys.argv = int(sys.argv[2]), sys.argv[3:], sys.argv[:1]
        from common import PETSc

        chosen = {name: build for name, build in cases(side).items() if not words or any(w in name for w in words)}
        found = {name: seconds(*build(), 2 if "products" in name else 5) for name, build in chosen.items()}
        return PETSc.Sys.Print(json.dumps(found))
    one_thread, words = (
        {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        [w for w in sys.argv[1:] if w[0] != "-"],
    )
    print("| problem | n | 1 rank | 2 ranks | speed-up |\n| --- | --- | --- | --- | --- |")
    for side in (40,) if "--quick" in sys.argv else (500,) if "--small" in sys.argv else (500, 1000):
        commands = (["mpiexec", "-n", ranks, sys.executable, __file__, "--worker", str(side), *words] for ranks in "12")
        one, two = (json.loads(subprocess.check_output(each, env=one_thread).splitlines()[-1]) for each in commands)
        for name in one:
            print(
                f"| {name} | {side**2} | {one[name]:.3g} s | {two[name]:.3g} s | {one[name] / two[name]:.2f} |",
                flush=True,
            )
    return None


if __name__ == "__main__":
    main()
