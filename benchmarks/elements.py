"""Assembled finite-element Poisson problems beside Jacobi, BoomerAMG and GAMG, each with defaults and tuned.

"Tuned" is the settings that mrec gives its own inner PC. A peer is stopped once it is clearly not the best.
"""

from common import WORLD, arguments, best, cell, header, peers, row, sparse_mat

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
    peers.warm(WORLD)
    for number, name in enumerate(options.parts):
        A = sparse_mat(PROBLEMS[name](options.quick))
        rivals = [peer for peer in peers.applicable(A) if peer == "jacobi" or "amg" in peer]
        if not number:
            header("problem", "n", "mrec", *rivals, "speed-up")
        ours = best("mrec", A)
        runs = {peer: best(peer, A, 1, time_limit=4 * ours.total + 1) for peer in rivals}
        leader = min(runs.values(), key=lambda run: (not run.converged, run.total))
        runs[leader.name] = leader = min(leader, best(leader.name, A, 2), key=lambda run: run.total)
        row(name, A.getSize()[0], cell(ours), *map(cell, runs.values()), leader.total / ours.total)
        A.destroy()


if __name__ == "__main__":
    main()
