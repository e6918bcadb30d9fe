"""Operators with only `mult`: a large stencil beside plain CG, and products and time against n (products.png)."""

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
    peers,
    resident_peak,
    row,
    shell,
    sparse_mat,
)
from problems import factorised

from petsc_mrec import gallery, recover


def stencil(quick: bool, contrast: float) -> None:
    header("2D stencil", "n", "mrec", "products", "process peak", "plain CG", "speed-up")
    side = 30 if quick else 1000
    A = shell(sparse_mat(gallery.grid((side, side), contrast)).mult, side**2)
    peak_bytes(lambda: best("mrec", A, 1))
    peak = f"{resident_peak() / 1e9:.2f} GB"
    ours, plain = best("mrec", A, 2), best("none", A, 1, max_it=6000)
    speed = f"{'' if plain.converged else '> '}{plain.total / ours.total:.1f}"
    row(f"contrast {contrast:g}", side**2, cell(ours), ours.recovery.products, peak, cell(plain), speed)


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
    options = arguments(__doc__, *parts)
    peers.warm(WORLD)
    recover(shell(sparse_mat(gallery.grid((20, 20))).mult, 400))
    for part in options.parts:
        parts[part](options.quick)
