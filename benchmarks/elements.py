"""Assembled finite-element Poisson problems of high and low order, beside the best stock solver."""

from common import arguments, best, cell, header, leader, row, sparse_mat, stock

from petsc_mrec import gallery

PROBLEMS = {
    "2D Q8": lambda quick: gallery.spectral_poisson(8, 4 if quick else 50, 2),
    "3D Q4": lambda quick: gallery.spectral_poisson(4, 2 if quick else 12, 3),
    "3D Q6": lambda quick: gallery.spectral_poisson(6, 1 if quick else 7, 3),
    "2D P2": lambda quick: gallery.lagrange_poisson(2, 3 if quick else 8),
    "2D P1": lambda quick: gallery.lagrange_poisson(1, 3 if quick else 9),
}


def main() -> None:
    options = arguments(__doc__, *PROBLEMS)
    header("problem", "n", "mrec", "best peer", "its time", "speed")
    for name in options.parts:
        A = sparse_mat(PROBLEMS[name](options.quick))
        ours = best("mrec", A)
        peer = leader(A, stock(A), 8 * ours.total + 1)
        row(name, A.getSize()[0], cell(ours), peer.name, cell(peer), peer.total / ours.total)
        A.destroy()


if __name__ == "__main__":
    main()
