"""Elastic bodies whose Mat has its rigid-body modes, beside the best stock solver. One thread."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import problems
from common import MULTIGRID, PETSc, arguments, best, cell, header, leader, row, sparse_mat, stock
from meshes import assemble

# Rounding keeps the residual of a slender body above 1e-8.
RTOL = 1e-6
VARIANTS = {
    "aggressive BoomerAMG": (MULTIGRID, {"pc_hypre_boomeramg_agg_nl": "1"}),
    "GAMG with a threshold": ("gamg", {"pc_gamg_threshold": "0.01", "pc_gamg_coarse_eq_limit": "1000"}),
}
BODIES = {
    "square, P2": lambda k: assemble("elastic", "tri", 2, 90 // k, with_points=True),
    "cube, P2": lambda k: assemble("elastic", "tet", 2, max(13 // k, 2), with_points=True),
    "cube, Q2": lambda k: assemble("elastic", "hex", 2, max(12 // k, 2), with_points=True),
    "cube, Q3": lambda k: assemble("elastic", "hex", 3, max(8 // k, 2), with_points=True),
    "cube, P1": lambda k: problems.elastic_body((30 // k,) * 3, degree=1),
    "beam 40 x 1, P2": lambda k: problems.elastic_body((560 // k, 14 // k)),
    "beam 10 x 1 x 1, P2": lambda k: problems.elastic_body((40 // k, 4, 4)),
    "square, λ = 100 μ, P2": lambda k: problems.elastic_body((80 // k, 80 // k), 100),
}


def main() -> None:
    options = arguments(__doc__)
    header("body", "n", "route", "mrec", "best peer", "its time", "speed")
    for name, build in BODIES.items():
        matrix, points = build(7 if options.quick else 1)
        A = sparse_mat(matrix, points.shape[1])
        positions = A.createVecRight()
        positions.array_w[:] = points.ravel()[slice(*A.getOwnershipRange())]
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(positions))
        ours = best("mrec", A, rtol=RTOL)
        rivals = stock(A)
        peer = leader(A, rivals, 8 * ours.total + 1, rtol=RTOL)
        label = peer.name
        for variant, (kind, more) in VARIANTS.items():
            if kind in rivals:
                other = leader(A, {kind: rivals[kind] | more}, peer.total, rtol=RTOL)
                if other.converged and (other.total < peer.total or not peer.converged):
                    peer, label = other, variant
        row(name, matrix.shape[0], ours.route["route"], cell(ours), label, cell(peer), peer.total / ours.total)


if __name__ == "__main__":
    main()
