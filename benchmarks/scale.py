"""Memory and bytes sent by the busiest rank, for the engines on dense matrices and those that optimise.

Run it on 1, 2, 4 and 8 ranks. These are counts, so the ranks may outnumber the cores.
"""

from common import (
    WORLD,
    arguments,
    bytes_sent,
    covariance_matrix,
    greens_matrix,
    header,
    peak_bytes,
    row,
    sparse_mat,
)

from petsc_mrec import gallery, recover


def cases(k: int) -> dict:
    """Each engine's operator and keywords; k is 1 for the measurement, and larger to load the kernels."""

    def grid(side: int, contrast: float = 100):
        return gallery.grid((max(side // k, 12),) * 2, contrast)

    return {
        "entries, inverse": (lambda: greens_matrix(grid(70, 1e4)), {}),
        "factor": (lambda: covariance_matrix(4900 // k, "Matérn", 0.2, 1e-2), {"structure": "factor"}),
        "descent": (lambda: sparse_mat(gallery.anisotropic_q1(100 // min(k, 8))), {"eps": 0.9}),
        "barrier": (lambda: greens_matrix(gallery.grid((6, 6) if k == 1 else (3, 3))), {"method": "barrier"}),
    }


def main() -> None:
    options = arguments(__doc__, *cases(10))
    for build, keywords in (cases(10)[name] for name in options.parts):
        recover(build(), **keywords)
    header("engine", "n", "ranks", "memory, MB", "sent, MB")
    for name in options.parts:
        build, keywords = cases(10 if options.quick else 1)[name]
        A = build()
        before = bytes_sent()
        memory = peak_bytes(lambda A=A, keywords=keywords: recover(A, **keywords))
        figures = (max(WORLD.allgather(value)) / 1e6 for value in (memory, bytes_sent() - before))
        row(name, A.getSize()[0], WORLD.size, *figures)


if __name__ == "__main__":
    main()
