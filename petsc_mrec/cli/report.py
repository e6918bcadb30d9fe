"""What the commands print, on the first rank: a short report for people, or the same facts as JSON."""

import json
import math
import sys
from typing import Any

from ..compat import MPI
from ..engines import stock
from ..errors import ConvergenceError
from ..recovery import Recovery, parts

Facts = dict[str, Any]

_MEANINGS = {
    "laplacian": "the graph approximates A",
    "inverse": "the graph approximates the inverse of A",
    "pinv": "the graph approximates the pseudoinverse of A",
    "factor": "a factored matrix approximates the inverse of A",
    "dictionary": "the combination approximates A",
}


class Reported(ConvergenceError):
    """A failure that the report has already described."""


def say(text: str = "") -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def warn(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"petsc-mrec: {text}", file=sys.stderr, flush=True)


def recovery_facts(recovery: Recovery, condition: float | None) -> Facts:
    null = parts(recovery).model.null
    return {
        "structure": recovery.structure,
        "method": recovery.method,
        "edges": recovery.edge_count,
        "null_space": 0 if null is None else null.count,
        "exact": bool(recovery.exact),
        "condition": 1.0 if recovery.exact else condition,
        "products": int(recovery.products),
        "notes": list(recovery.notes),
    }


def _lines(facts: Facts) -> list[tuple[str, str]]:
    ranks = f", on {facts['ranks']} ranks" * (facts["ranks"] > 1)
    lines = [("matrix", f"{facts['matrix']}: {facts['read_as']}, {facts['storage']}, n = {facts['size']}{ranks}")]
    if "rhs" in facts:
        lines.append(("right-hand side", facts["rhs"] or "A times a random vector"))
    lines += [("reading", note) for note in facts["read_notes"]]
    if "route" in facts:
        lines.append(("route", f"{facts['route']}: {facts['reason']}"))
    if facts.get("method") == stock.METHOD:
        lines.append(("products", f"{facts['products']}, on choosing the route"))
    elif "structure" in facts:
        meaning = "the graph has these resistances" if facts.get("resistances") else _MEANINGS[facts["structure"]]
        lines.append(
            ("structure", facts["structure"] + f" ({meaning})" * (facts["exact"] or "resistances" not in facts))
        )
        lines += [("edges", str(facts["edges"]))] * (facts["edges"] is not None)
        lines += [("null space", f"dimension {facts['null_space']}")] * bool(facts["null_space"])
        estimate = "not measured" if facts["condition"] is None else f"about {facts['condition']:.3g}"
        estimate = "1 (exact to rounding)" if facts["exact"] else estimate
        lines.append(("condition", f"{estimate}; that of the fit, not of A itself"))
        lines.append(("products", f"{facts['products']}, by method {facts['method']}"))
        lines += [("note", note) for note in facts["notes"]]
    if "iterations" in facts:
        lines.append(("iterations", f"{facts['iterations']} ({facts['ksp_type']} with {facts['pc_type']})"))
        lines.append(("true residual", f"{facts['residual']:.1e}" + " (not converged)" * (not facts["converged"])))
    lines.append(("seconds", ", ".join(f"{stage} {seconds:.3f}" for stage, seconds in facts["seconds"].items())))
    return lines + [("wrote", facts[name]) for name in ("output", "plot") if facts.get(name)]


def _finite(value: Any) -> Any:
    """JSON has no NaN or Inf."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_json(facts: Facts) -> None:
    say(json.dumps(_finite(facts), indent=2))


def show(facts: Facts) -> None:
    say("\n".join(f"{name:<16} {text}" for name, text in _lines(facts)))
