"""Iterations, and the messages of one application of the PC on the busiest rank: ``mpiexec -n P python messages.py``.

The meshes are in strips, so that a rank has two neighbours whatever P is. With shortcuts every rank is a neighbour.
"""

import ctypes
import re
import tempfile

import problems
from common import WORLD, PETSc, arguments, header, row, sparse_mat

from petsc_mrec import gallery
from petsc_mrec.compat import default_options, libpetsc

OPERATORS = {
    "2D grid": lambda k: gallery.grid((700 // k,) * 2, 10),
    "3D grid": lambda k: gallery.grid((64 // k,) * 3),
    "grid with shortcuts": lambda k: problems.shortcuts(316 // k),
    "2D Q6": lambda k: gallery.spectral_poisson(6, 48 // k, 2),
}


def sent() -> float:
    return sum(ctypes.c_double.in_dll(libpetsc, name).value for name in ("petsc_send_ct", "petsc_isend_ct"))


def collectives(pc: PETSc.PC) -> int:
    """One for each visit to the level that is copied."""
    with tempfile.NamedTemporaryFile("r") as file:
        pc.view(viewer := PETSc.Viewer().createASCII(WORLD.bcast(file.name)))
        viewer.destroy()
        return WORLD.bcast(sum(map(int, re.findall(r"(\d+) visits?: copied", file.read()))))


def main() -> None:
    k = 4 if arguments(__doc__).quick else 1
    header("operator", "n", "ranks", "iterations", "messages", "collectives")
    for name, build in OPERATORS.items():
        A, ksp = sparse_mat(build(k)), PETSc.KSP().create()
        x, b = A.createVecs()
        b.set(1)
        ksp.setOperators(A)
        with default_options("", {"ksp_type": "cg", "pc_type": "mrec", "ksp_rtol": "1e-8"}):
            ksp.setFromOptions()
        ksp.solve(b, x)
        pc, before = ksp.getPC(), sent()
        pc.apply(b, x)
        row(name, A.getSize()[0], WORLD.size, ksp.its, max(WORLD.allgather(int(sent() - before))), collectives(pc))
        ksp.destroy()


if __name__ == "__main__":
    main()
