"""The messages of one application of the PC, on the busiest rank. Run it as ``mpiexec -n P python messages.py``.

The operator is Q6 Poisson, in strips, so that a rank has two neighbours whatever P is.
"""

import ctypes

from common import WORLD, PETSc, arguments, header, row, sparse_mat

from petsc_mrec import gallery
from petsc_mrec.compat import default_options, libpetsc
from petsc_mrec.parallel.layout import Layout

counts = dict.fromkeys(("sent", "collectives"), 0)


def count(method: str, name: str, amount) -> None:
    plain = getattr(Layout, method)

    def counted(layout, *given):
        counts[name] += amount(*given)
        return plain(layout, *given)

    setattr(Layout, method, counted)


def petsc_messages() -> float:
    return sum(ctypes.c_double.in_dll(libpetsc, name).value for name in ("petsc_send_ct", "petsc_isend_ct"))


def main() -> None:
    cells = 8 if arguments(__doc__).quick else 32
    A = sparse_mat(gallery.spectral_poisson(6, cells, 2))
    count("transfer", "sent", lambda block, sent, received: len(sent))
    for method in ("_reduce", "plan", "gather"):
        count(method, "collectives", lambda *_: 1)
    header("inner PC", "ranks", "our messages", "our collectives", "PETSc's messages")
    for inner in ("jacobi", "gamg"):
        pc, (x, y) = PETSc.PC().create(), A.createVecs()
        pc.setOperators(A)
        with default_options("", {"pc_type": "mrec", "pc_mrec_smooth": "1", "mrec_pc_type": inner}):
            pc.setFromOptions()
            pc.setUp()
        x.set(1)
        counts.update(sent=0, collectives=0)
        before = petsc_messages()
        pc.apply(x, y)
        found = [*counts.values(), int(petsc_messages() - before)]
        row(inner, WORLD.size, *(max(WORLD.allgather(each)) for each in found))
        pc.destroy()


if __name__ == "__main__":
    main()
