"""-pc_type mrec, with no other option, beside the best stock method on each kind of problem. One thread.

A speed is the peer's time over ours, for set-up plus CG. A row that mrec refuses or does not finish counts as 0.01.
The part "repeated" solves twenty right-hand sides on one set-up, beside the best of the fixed routes.
The part "public" has those of its matrices that the folder PETSC_MREC_DATA holds, in any format that we read.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import statistics
from pathlib import Path

import numpy as np
import problems
import scipy.sparse as sp
from common import (
    MULTIGRID,
    WORLD,
    arguments,
    best,
    cell,
    function_shell,
    header,
    leader,
    peers,
    row,
    shell,
    solves,
    sparse_mat,
    stock,
)
from meshes import SHAPES, assemble

from petsc_mrec import MrecError, gallery
from petsc_mrec.io import formats
from petsc_mrec.io.contents import Request
from petsc_mrec.io.inputs import distribute

FAILED, SECONDS, SOLVES = 0.01, 10, 20
SCALAR = [
    ("poisson", "tri", 4, 70),
    ("poisson", "tri", 6, 45),
    ("poisson", "quad", 6, 45),
    ("poisson", "tet", 2, 22),
    ("poisson", "tet", 4, 10),
    ("poisson", "hex", 2, 21),
    ("poisson", "hex", 4, 10),
    ("jumps", "hex", 3, 13),
]
VECTOR = [("elastic", "tri", 2, 90), ("elastic", "tet", 2, 13), ("elastic", "hex", 2, 12)]


def elements(form, shape, degree, side, matrix_free=False):
    """A row: its name, a function from a divisor of its size to the operator, and how to pose it."""
    pose = {"matrix_free": matrix_free, "block": SHAPES[shape][0] if form == "elastic" else 1}
    return f"{form}, {shape} {degree}", lambda k: assemble(form, shape, degree, max(side // k, 2)), pose


def covariance(kernel, length, noise=0.0, dimension=2):
    name = f"{kernel} in {dimension}D, noise {noise:g}"
    return name, lambda k: problems.covariance(6000 // k**2, kernel, length, noise, dimension), {"rtol": 1e-6}


def public(*names):
    folder = os.environ.get("PETSC_MREC_DATA")
    paths = [path for name in names if folder for path in sorted(Path(folder).glob(f"{name}.*"))[:1]]
    return [
        (path.stem, lambda _, path=path: sp.csr_matrix(formats.read(path, Request()).values), {"in_range": True})
        for path in paths
    ]


GROUPS = {
    "elements": [
        *(elements(*spec) for spec in (*SCALAR, ("anisotropic", "tri", 3, 90), ("heat", "hex", 3, 13))),
        ("interior penalty, tri 2", lambda k: problems.interior_penalty(2, 70 // k), {}),
    ],
    "graphs": [
        ("expander", lambda k: problems.random_graph(50_000 // k**2), {}),
        ("grid with shortcuts", lambda k: problems.shortcuts(316 // k), {}),
        ("hubs, contrast 1e4", lambda k: gallery.hubs(100_000 // k**2, 3, 1e4), {}),
        ("negative Laplacian", lambda k: -gallery.grid((300 // k,) * 2), {}),
        ("3D grid, contrast 1e4", lambda k: gallery.grid((50 // k,) * 3, 1e4), {}),
        ("two-way fixed effects", lambda k: problems.fixed_effects(1500 // k**2), {"in_range": True}),
    ],
    "elasticity": [elements(*spec) for spec in VECTOR],
    "no-graph": [
        ("matting", lambda k: problems.matting(220 // k), {}),
        ("space frame", lambda k: problems.space_frame(60 // k, 6), {}),
        ("clamped plate", lambda k: problems.clamped_plate(120 // k), {}),
        ("interior point, banded", lambda k: problems.normal_equations(20_000 // k, 8, 60), {}),
        ("interior point, random", lambda k: problems.normal_equations(20_000 // k), {}),
    ],
    "public": public("1138_bus", "ani4", "apache1", "bcsstk17", "bcsstk25", "cvxbqp1", "s3rmt3m3"),
    "shell-elements": [elements(*spec, matrix_free=True) for spec in SCALAR],
    "shells": [
        ("Stokes", lambda k: problems.stokes(5 if k == 1 else 3), {}),
        ("stiffness plus inverse", lambda k: problems.stiffness_plus_inverse(60 // k), {}),
        (
            "Gaussian kernel",
            lambda k: problems.products_of(problems.covariance(n := 1000 // k, "Gaussian", 0.2, 1e-4).dot, n),
            {},
        ),
        ("inverse of a graph with hubs", lambda k: problems.hub_inverse(3000 // k), {}),
        ("Darcy", lambda k: problems.darcy(7 if k == 1 else 3), {}),
        ("differenced Jacobian", lambda k: problems.differenced(300 // k), {"rtol": 1e-5}),
    ],
    "dense": [
        covariance("exponential", 0.2),
        covariance("exponential", 0.2, dimension=3),
        covariance("Matérn", 0.2, 1e-2),
        covariance("Gaussian", 0.1, 1e-4),
        covariance("Matérn", 1.0, 1e-2, dimension=8),
        ("single layer", lambda k: problems.single_layer(6000 // k**2), {"rtol": 1e-6}),
    ],
}
REPEATED = [
    elements("poisson", "tet", 2, 22),
    elements("heat", "hex", 3, 13),
    elements("anisotropic", "tri", 3, 90),
    *GROUPS["graphs"][:5],
    elements("poisson", "hex", 2, 15, matrix_free=True),
    GROUPS["shells"][0],
    ("Darcy", lambda k: problems.darcy(6 if k == 1 else 3), {}),
    (
        "inverse of a grid",
        lambda k: problems.products_of(problems.factorised(gallery.grid((s := 70 // k, s))), s * s),
        {},
    ),
]


def posed(operator, matrix_free=False, block=1):
    """Our Mat, the peers' Mat, and the peers. For matrix-free elements they show what having the matrix would give."""
    if sp.issparse(operator):
        A = sparse_mat(operator, block)
        rivals = {MULTIGRID: stock(A)[MULTIGRID]} if matrix_free else stock(A)
        return shell(A.mult, operator.shape[0]) if matrix_free else A, A, rivals
    if isinstance(operator, np.ndarray):
        A = distribute(WORLD, operator)
        return A, A, {name: {} for name in ("cholesky", "jacobi") if name in peers.applicable(A)}
    A = function_shell(operator.matvec, operator.shape[0])
    return A, A, {"none": {}}


def score(name, operator, rtol=1e-8, in_range=False, **pose):
    ours_mat, A, rivals = posed(operator, **pose)
    limits = {"rtol": rtol, "max_it": 10**5, "in_range": in_range}
    peer = leader(A, rivals, SECONDS, **limits)
    try:
        ours = best("mrec", ours_mat, **limits, time_limit=SECONDS)
    except MrecError:
        row(name, operator.shape[0], "refused", "", "", peer.name, cell(peer), FAILED)
        return FAILED
    speed = peer.total / ours.total if ours.converged else FAILED
    row(name, operator.shape[0], ours.route["route"], ours.recovery.products, cell(ours), peer.name, cell(peer), speed)
    return speed


def repeated(name, operator, **pose):
    A, _, _ = posed(operator, **pose)
    stored = A.getType() != "python"
    fixed = {"graph": {"pc_type": "mrec", "pc_mrec_method": "entries" if stored else "probing"}}
    fixed |= {name: peers.options_of(name, A) | extra for name, extra in (stock(A) if stored else {"none": {}}).items()}
    (ours, route, _), totals = solves(A, {"pc_type": "mrec"}, SOLVES), {}
    for way, options in fixed.items():
        totals[way] = solves(A, options, SOLVES, min([2 * ours, *totals.values()])).seconds
    way = min(totals, key=totals.get)
    row(name, operator.shape[0], route, f"{ours:.3g} s", way, f"{totals[way]:.3g} s", totals[way] / ours)
    return totals[way] / ours


def main() -> None:
    options, summary = arguments(__doc__, *GROUPS, "repeated"), {}
    for part in options.parts:
        if part == "public" and not GROUPS[part]:
            continue
        if part == "repeated":
            header(part, "n", "last route", "mrec", "best fixed route", "its time", "speed")
        else:
            header(part, "n", "route", "products", "mrec", "best peer", "its time", "speed")
        measure, rows = (repeated, REPEATED) if part == "repeated" else (score, GROUPS[part])
        summary[part] = [measure(name, build(7 if options.quick else 1), **pose) for name, build, pose in rows]
    header("group", "geometric mean", "worst")
    for part, speeds in summary.items():
        row(part, statistics.geometric_mean(speeds), min(speeds))


if __name__ == "__main__":
    main()
