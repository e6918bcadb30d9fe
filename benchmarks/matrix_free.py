"""Operators with only `mult`: a large stencil beside plain CG, products against n (products.png), and Jacobians."""

import time
from functools import partial

from common import (
    WORLD,
    arguments,
    best,
    cell,
    function_shell,
    header,
    peak_bytes,
    resident_peak,
    row,
    shell,
    solves,
    sparse_mat,
)
from problems import by_differences, convection, factorised, species

from petsc_mrec import gallery, recover, recover_sparse
from petsc_mrec.compat import PETSc


def stencil(quick: bool, contrast: float) -> None:
    header("2D stencil", "n", "mrec", "products", "process peak", "plain CG", "speed-up")
    side = 30 if quick else 1000
    A = shell(sparse_mat(gallery.grid((side, side), contrast)).mult, side**2)
    peak_bytes(lambda: best("mrec", A, 1))
    peak = f"{resident_peak() / 1e9:.2f} GB"
    ours, plain = best("mrec", A, 2), best("none", A, 1, max_it=6000)
    speed = f"{'' if plain.converged else '> '}{plain.total / ours.total:.1f}"
    row(f"contrast {contrast:g}", side**2, cell(ours), ours.recovery.products, peak, cell(plain), speed)


def jacobians(quick: bool) -> None:
    """Differenced products. The own time is that of finding the entries, less the products'."""
    k = 10 if quick else 1
    operators = {
        "diffusion and a vortex, cell Péclet number 1": convection(400 // k),
        "the same, 10": convection(400 // k, 10),
        "three species": species(250 // k, step=1000.0),
        "3D diffusion": gallery.grid((50 // k,) * 3, 100),
    }
    header("Jacobian", "n", "products", "changed", "unchanged", "own µs a row", "route", "mrec", "no PC")
    for name, M in operators.items():
        n, product, spent, factor = M.shape[0], by_differences(M).matvec, [0.0], [1.0]

        def timed(x, product=product, spent=spent, factor=factor):
            spent[0] -= time.perf_counter()
            y = factor[0] * product(x)
            spent[0] += time.perf_counter()
            return y

        A, pc, counts = function_shell(timed, n), PETSc.PC().create(), []
        pc.setOperators(A)
        pc.setType("mrec_sparse")
        for factor[0] in (1.0, 2.0, 2.0):
            A.assemble()
            pc.setUp()
            counts.append(pc.getPythonContext().recovery.products)
        spent[0], started = 0.0, time.perf_counter()
        recover_sparse(A).destroy()
        own = (time.perf_counter() - started - spent[0]) / n * 1e6
        gmres = {"ksp_type": "gmres", "ksp_rtol": "1e-5", "ksp_max_it": "1000"}
        ours, plain = (solves(A, gmres | {"pc_type": kind}, 1) for kind in ("mrec", "none"))
        times = (f"{s:.3g} s ({k})" if s < float("inf") else f"fails in {k}" for s, _, k in (ours, plain))
        row(name, n, *counts, own, ours.route, *times)
        pc.destroy()


def growth(quick: bool) -> None:
    from matplotlib.figure import Figure

    def forward(M):
        return shell(sparse_mat(M).mult, M.shape[0])

    def inverse(M):
        return function_shell(factorised(M), M.shape[0])

    families = {
        "5-point, contrast 1e6": (lambda s: forward(gallery.grid((s, s), 1e6)), (32, 100, 316, 1000)),
        "7-point, contrast 1e6": (lambda s: forward(gallery.grid((s, s, s), 1e6)), (10, 22, 46, 100)),
        "inverse 2D, contrast 1e4": (lambda s: inverse(gallery.grid((s, s), 1e4)), (32, 100, 250, 500)),
        "inverse 3D, contrast 1e4": (lambda s: inverse(gallery.grid((s, s, s), 1e4)), (10, 20, 34)),
    }
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    header("operator", "n", "products", "set-up", "exact")
    for (name, (build, sides)), marker in zip(families.items(), "os^v", strict=True):
        points = []
        for side in sides[:1] if quick else sides:
            A = build(side)
            started = time.perf_counter()
            recovery = recover(A)
            row(name, recovery.size, recovery.products, f"{time.perf_counter() - started:.3g} s", recovery.exact)
            points.append((recovery.size, recovery.products))
        axes.loglog(*zip(*points, strict=True), marker=marker, fillstyle="none", label=name)
    axes.loglog([1e3, 1e6], [1e3, 1e6], "k--", label="n products")
    axes.set(xlabel="n", ylabel="products with A", ylim=(20, 1e6))
    axes.legend()
    if WORLD.rank == 0:
        figure.savefig("products.png", dpi=110)


if __name__ == "__main__":
    parts = {"stencil": partial(stencil, contrast=1), "contrast": partial(stencil, contrast=1e4), "growth": growth}
    parts["jacobians"] = jacobians
    options = arguments(__doc__, *parts)
    recover(shell(sparse_mat(gallery.grid((20, 20))).mult, 400))
    for part in options.parts:
        parts[part](options.quick)
