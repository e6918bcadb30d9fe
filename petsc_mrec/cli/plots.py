"""``--plot``: the residual histories, the spectrum before and after, and the recovered graph."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..compat import MPI
from ..errors import InputError
from ..io.disk import replacing, require_writable
from ..io.ranks import collect_rows, on_first
from ..iterations.lanczos import Krylov
from ..parallel.random import Stream
from ..recovery import Recovery, parts
from ..strategy import Host, precondition

_SUFFIXES = (".png", ".pdf", ".svg")
_MOST_LANCZOS_STEPS = 150
# On a rank. Lanczos keeps two vectors a step.
_MOST_LANCZOS_NUMBERS = 4e7
_MOST_DRAWN_VERTICES = 6000
_MOST_DRAWN_EDGES = 30_000
_MOST_DRAWN_LABELS = 40
_PIVOTS = 40


def check_picture(path: str) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw {path}: its name should end in one of {' '.join(_SUFFIXES)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib: pip install matplotlib")
    require_writable(path)


def _ritz_values(recovery: Recovery) -> dict[str, np.ndarray]:
    """Estimates of the spectrum of A on its range, without and with the preconditioner. Collective."""
    model, A, *_ = parts(recovery)
    null, layout = model.null, model.layout
    assert A is not None
    project = np.copy if null is None else null.project
    rank = layout.n - (0 if null is None else null.count)
    steps = min(rank, _MOST_LANCZOS_STEPS, max(20, int(_MOST_LANCZOS_NUMBERS * layout.comm.size / layout.n / 2)))
    start, preconditioner = project(Stream(0).white(layout.rows, 1)), precondition(recovery, A, Host())
    try:
        runs = {
            name: Krylov(layout, lambda X: project(A.uncounted(X)), K, start, K(start), steps, null)
            for name, K in (("A", project), ("preconditioned", preconditioner.inverse))
        }
    finally:
        preconditioner.destroy()
    return {name: run.values[0][run.values[0] > 0] for name, run in runs.items()}


def _draw_histories(axes: Any, histories: dict[str, list[float]]) -> None:
    for name, history in histories.items():
        ours = name == next(iter(histories))
        if len(history) > 1:
            style = {"linewidth": 2.5, "zorder": 3} if ours else {"linewidth": 1}
            axes.plot(np.maximum(history, 1e-17), label=name, marker="o" if len(history) < 12 else "", **style)
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.set(yscale="log", xlabel="iteration", ylabel="relative residual", title="Convergence", xlim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)
    if axes.lines:
        axes.legend(fontsize="small")


def _draw_spectra(axes: Any, spectra: dict[str, np.ndarray]) -> None:
    for (name, values), colour, height in zip(spectra.items(), ("C1", "C0"), (1, 0), strict=True):
        axes.vlines(values / values[-1], height - 0.22, height + 0.22, color=colour, linewidth=1.2)
        text = f"{name}: ratio of extremes {values[-1] / values[0]:.3g}"
        axes.text(0.03, height + 0.28, text, color=colour, transform=axes.get_yaxis_transform())
    least = min(0.1, *(values[0] / values[-1] for values in spectra.values()))
    axes.set(xscale="log", xlim=(least / 2, 2), ylim=(-0.5, 1.6), yticks=[], title="Spectrum, as Lanczos sees it")
    axes.set_xlabel("Ritz value / the largest")


def _positions(links: sp.csr_matrix) -> np.ndarray:
    """Points whose distances resemble those in a connected graph: classical scaling on a few far-apart pivots."""
    n, hops = links.shape[0], [csgraph.dijkstra(links, indices=0, unweighted=True)]
    while len(hops) < min(n, _PIVOTS):
        hops.append(csgraph.dijkstra(links, indices=np.min(hops, axis=0).argmax(), unweighted=True))
    squares = np.square(hops).T
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1)[:, None]
    vectors, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = np.pad(vectors * np.sqrt(sizes), ((0, 0), (0, 1)))[:, :2]
    # Vertices that are equally far from every pivot would hide one another.
    return points + np.random.default_rng(0).normal(0, 0.1 * np.ptp(points) / np.sqrt(n), points.shape) * (n > _PIVOTS)


def _draw_graph(axes: Any, matrix: sp.csr_matrix, labels: Sequence[str] | None) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    links = abs(matrix - sp.diags(matrix.diagonal())).tocsr()
    links.eliminate_zeros()
    _, component = csgraph.connected_components(links)
    root = (component == np.bincount(component).argmax()).argmax()
    shown = csgraph.breadth_first_order(links, root, return_predecessors=False)[:_MOST_DRAWN_VERTICES]
    part = links[shown][:, shown]
    points, edges = _positions(part), sp.triu(part, 1).tocoo()
    heavy = np.argsort(edges.data)[-_MOST_DRAWN_EDGES:]
    width = float(np.clip(25 / np.sqrt(len(shown)), 0.5, 2.5))
    if len(heavy):
        weights = edges.data[heavy]
        segments = np.stack((points[edges.row[heavy]], points[edges.col[heavy]]), axis=1)
        norm = LogNorm(weights[0] / 1.5, weights[-1] * 1.5)
        lines = LineCollection(list(segments), array=weights, norm=norm, linewidths=width, cmap="viridis_r")
        axes.figure.colorbar(axes.add_collection(lines), ax=axes, label="edge weight", shrink=0.8)
    axes.scatter(*points.T, s=4 * width**2, color="black", linewidths=0, zorder=3)
    if labels and len(shown) <= _MOST_DRAWN_LABELS:
        for vertex, point in zip(shown, points, strict=True):
            axes.annotate(labels[vertex], point, xytext=(4, 4), textcoords="offset points", parse_math=False)
    counts = ((len(shown), links.shape[0], "vertices"), (len(heavy), links.nnz // 2, "edges"))
    title = ", ".join(f"{some} of " * (some < total) + f"{total} {what}" for some, total, what in counts)
    axes.set_title(f"Recovered graph\n{title}")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def draw(
    path: str, title: str, recovery: Recovery | None, histories: dict[str, list[float]], labels: Sequence[str] | None
) -> None:
    """Write the panels for which there is something to show. Collective."""
    panels: list[tuple[Any, ...]] = [(_draw_histories, histories)] if histories else []
    if recovery is not None:
        panels.append((_draw_spectra, _ritz_values(recovery)))
        model = parts(recovery).model
        panels.append((_draw_graph, collect_rows(model.layout, model.rows()), labels))

    def write() -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.2 * len(panels), 4.8), layout="constrained")
        figure.suptitle(Path(title).name, parse_math=False)
        for axes, (panel, *data) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            panel(axes, *data)
        with replacing(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=120)

    on_first(MPI.COMM_WORLD, f"drawing {path}", write)
