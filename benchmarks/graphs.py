"""Graphs at contrast 1e6: what -pc_type mrec chooses, beside each inner PC by name. One thread."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import problems
from common import arguments, best, cell, header, row, sparse_mat

from petsc_mrec import gallery
from petsc_mrec.compat import has_package
from petsc_mrec.solvers import approximate
from petsc_mrec.warm import warm

GRAPHS = {
    "2D grid": lambda k: gallery.grid((316 // k,) * 2, 1e6),
    "3D grid": lambda k: gallery.grid((46 // k,) * 3, 1e6),
    "grid with shortcuts": lambda k: problems.shortcuts(316 // k, 1e6),
}


def main() -> None:
    options = arguments(__doc__)
    inners = [approximate.NAME] * approximate.is_installed() + ["hypre"] * has_package("hypre") + ["gamg"]
    warm()
    header("graph", "n", "mrec", *inners)
    for name, build in GRAPHS.items():
        A = sparse_mat(build(7 if options.quick else 1))
        settings = [{}, *({"mrec_pc_type": inner} for inner in inners)]
        row(name, A.getSize()[0], *(cell(best("mrec", A, rtol=1e-6, time_limit=5, options=each)) for each in settings))


if __name__ == "__main__":
    main()
