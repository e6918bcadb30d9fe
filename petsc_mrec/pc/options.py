"""The ``-pc_mrec_`` options of one PC, and those of its inner PC."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..compat import PETSc
from ..errors import InputError

INNER_PREFIX = "mrec_"


def _flag(text: str) -> bool:
    if text.lower() not in ("", "1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError(text)
    return text.lower() in ("", "1", "true", "yes", "on")


class Option(NamedTuple):
    parse: Callable[[str], Any]
    value: str
    help: str


OPTIONS = {
    "method": Option(str, "auto|entries|probing|descent|barrier", "the engine"),
    "eps": Option(float, "a number", "optimise to within 1+O(eps) of the best condition number"),
    "max_products": Option(int, "an integer", "budget of products with the operator"),
    "max_degree": Option(float, "a number", "most edges at a vertex, on average"),
    "solves": Option(int, "an integer", "right-hand sides expected for each set-up"),
    "seed": Option(int, "an integer", "same seed, same result"),
    "monitor": Option(_flag, "true or false", "print a line a round"),
    "smooth": Option(_flag, "true or false", "Gauss-Seidel on a sparse operator around the inner PC"),
    "dictionary": Option(str, "edges|signed|pattern|diagonal", "a built-in dictionary to fit over"),
    "gamma": Option(float, "a number", "barrier: the paper's gamma"),
    "lam": Option(float, "a number", "barrier: the paper's lambda"),
    "mu": Option(float, "a number", "barrier: the paper's mu"),
    "schedule": Option(str, "longest|stated", "barrier: the step lengths"),
    "sketch": Option(_flag, "true or false", "barrier: force or forbid the sketched oracle"),
}


def read_options(prefix: str) -> dict[str, Any]:
    """The keywords of `recover` that the database sets under this prefix."""
    database, found = PETSc.Options(), {}
    for keyword, option in OPTIONS.items():
        name = f"{prefix}pc_mrec_{keyword}"
        if database.hasName(name):
            text = database.getString(name, "")
            try:
                found[keyword] = option.parse(text)
            except ValueError:
                raise InputError(f"-{name} takes {option.value}, not {text!r}") from None
    return found


def inner_options(prefix: str) -> dict[str, str]:
    """A copy of the inner PC's options. It is set up later, when some hosts have deleted them."""
    start = prefix + INNER_PREFIX
    return {
        name[len(start) :]: value or "" for name, value in PETSc.Options().getAll().items() if name.startswith(start)
    }
