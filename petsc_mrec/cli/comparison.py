"""Several runs of one system side by side: their table, the verdict, and whether a direct solver dare be among them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..compat import PETSc
from ..operators import as_operator
from ..parallel.vectors import by_columns
from .peers import Run

# A separator of this many rows ends as a dense block of 0.4 GB, which takes seconds to factor.
_MOST_SEPARATOR_ROWS = 10_000
# A graph that is still narrow after this many levels is taken to stay so.
_MOST_SEARCH_LEVELS = 300


def may_factor(A: PETSc.Mat, widest: int = _MOST_SEPARATOR_ROWS) -> bool:
    """Whether the levels of a breadth-first search are narrow. A factorisation cannot be stopped once begun."""
    operator = as_operator(A)
    layout = operator.layout
    if layout.n <= widest or operator.sparse is None:
        return True
    seen, level = operator.sparse.lone_diagonal() != 0, np.zeros(layout.m, bool)
    heights = 1 + np.random.default_rng(0).random(layout.m)
    for _ in range(_MOST_SEARCH_LEVELS):
        if not (width := layout.count(level)):
            if (root := layout.first(~seen)) is None:
                break
            level = layout.rows == root
        if width > widest:
            return False
        seen |= level
        level = (by_columns(layout, A.mult, (level * heights)[:, None])[:, 0] != 0) & ~seen
    return True


def _ratio(value: float) -> str:
    """With at least two significant digits."""
    return f"{value:.2f}" if value >= 0.1 else np.format_float_positional(value, 2, fractional=False)


def table(runs: Sequence[Run]) -> str:
    """A row for each run, with its total time as a multiple of the first's."""
    width = max(len(name) for name in ("solver", *(found.name for found in runs)))
    lines = [f"{'solver':<{width}}  iterations  true residual  set-up s   solve s   total s  relative"]
    for found in runs:
        ratio = f"{_ratio(found.total / runs[0].total)}x" if found.converged and runs[0].converged else ""
        times = "".join(f"{seconds:10.4f}" for seconds in (found.setup, found.solve, found.total))
        remark = f"not converged: {found.failure}" if found.failure else ""
        lines.append(f"{found.name:<{width}}{found.iterations:12d}{found.residual:15.1e}{times}  {ratio:>8}  {remark}")
    return "\n".join(line.rstrip() for line in lines)


def verdict(runs: Sequence[Run]) -> dict[str, Any] | None:
    """The fastest run that converged, and the PETSc options that select it."""
    best = min((found for found in runs if found.converged), key=lambda found: found.total, default=None)
    if best is None:
        return None
    options = " ".join(f"-{name} {value}".strip() for name, value in best.options.items())
    return {"name": best.name, "total": best.total, "options": options}


def verdict_line(runs: Sequence[Run]) -> str:
    best = verdict(runs)
    return "fastest: no solver converged" if best is None else f"fastest: {best['name']}, with {best['options']}"
