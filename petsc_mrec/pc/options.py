"""The ``-pc_mrec_`` options of one PC, and those of its inner PC."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from ..compat import PETSc, help_wanted
from ..errors import InputError
from ..settings import DICTIONARIES, INNER_PREFIX, Settings
from .failures import POLICIES

_DEFAULTS = asdict(Settings())


def _flag(text: str) -> bool:
    if text.lower() not in ("", "1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError(text)
    return text.lower() in ("", "1", "true", "yes", "on")


def _path(text: str) -> str:
    if not text:
        raise ValueError(text)
    return text


def _one_of(valid: tuple[str, ...]) -> Callable[[str], str]:
    return lambda text: valid[valid.index(text)]


class Option(NamedTuple):
    parse: Callable[[str], Any]
    value: str
    help: str


OPTIONS = {
    "method": Option(str, "auto|entries|probing|descent|barrier", "the engine"),
    "eps": Option(float, "a number", "optimise to within 1+O(eps) of the best condition number"),
    "max_products": Option(int, "an integer", "budget of products with the operator"),
    "max_degree": Option(float, "a number", "most edges at a vertex, on average"),
    "max_factor_memory": Option(float, "a number", "most MB a rank for a Cholesky factor that mrec chooses"),
    "solves": Option(int, "an integer", "right-hand sides expected for each set-up"),
    "keep": Option(_flag, "true or false", "keep the last preconditioner for a changed operator while that pays"),
    "product_cost": Option(float, "a number", "a shell's product in sparse entries a row; unset times it"),
    "perturbation": Option(
        float, "a number", "-snes_mf: how far the state is moved to find the pattern; 0 is not at all"
    ),
    "seed": Option(int, "an integer", "same seed, same result"),
    "monitor": Option(_flag, "true or false", "print a line a round"),
    "smooth": Option(_flag, "true or false", "Gauss-Seidel on a sparse operator around the inner PC"),
    "dictionary": Option(_one_of(DICTIONARIES), "|".join(DICTIONARIES), "a built-in dictionary to fit over"),
    "load": Option(_path, "a file name", "read the recovery from this file instead of making it"),
    "save": Option(_path, "a file name", "write the recovery to this file at each set-up"),
    "view_matrix": Option(str, "a viewer", "view the recovered matrix at each set-up"),
    "on_failure": Option(_one_of(POLICIES), "|".join(POLICIES), "for bad values; unset flags them under a SNES or TS"),
    "gamma": Option(float, "a number", "barrier: the paper's gamma"),
    "lam": Option(float, "a number", "barrier: the paper's lambda"),
    "mu": Option(float, "a number", "barrier: the paper's mu"),
    "schedule": Option(str, "longest|stated", "barrier: the step lengths"),
    "sketch": Option(_flag, "true or false", "barrier: force or forbid the sketched oracle"),
}


def read_options(prefix: str) -> dict[str, Any]:
    """The keywords of a PC that the database sets under this prefix, checked."""
    database, found = PETSc.Options(), {}
    for keyword, option in OPTIONS.items():
        name = f"{prefix}pc_mrec_{keyword}"
        if database.hasName(name):
            text = database.getString(name, "")
            try:
                found[keyword] = option.parse(text)
                if keyword in _DEFAULTS:
                    Settings(**{keyword: found[keyword]})
            except InputError as error:
                raise InputError(f"-{name}: {error}") from None
            except ValueError:
                raise InputError(f"-{name} takes {option.value}, not {text!r}") from None
    return found


_helped: set[str] = set()


def print_help(pc: PETSc.PC, prefix: str) -> None:
    """Under ``-help``, list the options in PETSc's form, once for each prefix."""
    if prefix in _helped or not help_wanted():
        return
    _helped.add(prefix)
    lines = ["  Matrix recovery (mrec) options"]
    for keyword, option in OPTIONS.items():
        default = _DEFAULTS.get(keyword, True if keyword == "keep" else None)
        shown = "unset" if default is None else str(default).lower()
        lines.append(f"  -{prefix}pc_mrec_{keyword} <{shown}>: {option.help} ({option.value})")
    lines.append(f"  -{prefix}{INNER_PREFIX}pc_type <unset>: contraction, blended, approx_chol, or PETSc's")
    PETSc.Sys.Print("\n".join(lines), comm=pc.comm)
