"""Memory and bytes sent by the busiest rank during a recovery, for each engine. Run it on 1, 2, 4 and 8 ranks.

These are counts, so the ranks may outnumber the cores. Bytes are those of the package's exchanges and of PETSc's
point-to-point messages; reductions of a few numbers, and messages inside hypre and MUMPS, are not counted.
"""

import ctypes
import pickle

from common import (
    WORLD,
    arguments,
    covariance_matrix,
    function_shell,
    greens_matrix,
    header,
    peak_bytes,
    row,
    shell,
    sparse_mat,
)
from problems import factorised

from petsc_mrec import gallery, recover
from petsc_mrec.compat import libpetsc
from petsc_mrec.parallel.layout import Layout

sent = [0.0]


def count(method: str, size) -> None:
    plain = getattr(Layout, method)

    def counted(layout, data, *rest):
        sent[0] += size(layout.comm, data, *rest)
        return plain(layout, data, *rest)

    setattr(Layout, method, counted)


def petsc_bytes() -> float:
    return sum(ctypes.c_double.in_dll(libpetsc, name).value for name in ("petsc_send_len", "petsc_isend_len"))


def cases(k: int) -> dict:
    """Each engine's operator and keywords; k is 1 for the measurement, and larger to load the kernels."""

    def grid(side: int, contrast: float = 100):
        return gallery.grid((max(side // k, 12),) * 2, contrast)

    def free(M):
        return shell(sparse_mat(M).mult, M.shape[0])

    return {
        "entries, inverse": (lambda: greens_matrix(grid(70, 1e4)), {}),
        "factor": (lambda: covariance_matrix(4900 // k, "Matérn", 0.2, 1e-2), {"structure": "factor"}),
        "entries, forward": (lambda: sparse_mat(gallery.spectral_poisson(4, 80 // k, 2)), {}),
        "decoding": (lambda: free(grid(300)), {}),
        "probing, inverse": (lambda: function_shell(factorised(M := grid(120)), M.shape[0]), {}),
        "probing, landmarks": (lambda: free(gallery.spectral_poisson(8, 40 // k, 2)), {}),
        "descent": (lambda: sparse_mat(gallery.anisotropic_q1(100 // min(k, 8))), {"eps": 0.9}),
        "barrier": (lambda: greens_matrix(gallery.grid((6, 6) if k == 1 else (3, 3))), {"method": "barrier"}),
    }


def main() -> None:
    options = arguments(__doc__, *cases(10))
    count("gather", lambda comm, block: block.nbytes * (comm.size - 1))
    count("transfer", lambda comm, block, out, _: sum(block[run].nbytes for rank, run in out if rank != comm.rank))
    count("ring", lambda comm, parcel: len(pickle.dumps(parcel)) * (comm.size - 1))
    for build, keywords in (cases(10)[name] for name in options.parts):
        recover(build(), **keywords)
    header("engine", "n", "ranks", "memory, MB", "sent, MB")
    for name in options.parts:
        build, keywords = cases(10 if options.quick else 1)[name]
        A = build()
        sent[0] = -petsc_bytes()
        memory = peak_bytes(lambda A=A, keywords=keywords: recover(A, **keywords))
        figures = (max(WORLD.allgather(value)) / 1e6 for value in (memory, sent[0] + petsc_bytes()))
        row(name, A.getSize()[0], WORLD.size, *figures)


if __name__ == "__main__":
    main()
