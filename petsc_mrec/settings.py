"""What the user asked of a recovery, checked once for the API, the PC and the command."""

import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from .errors import InputError

INNER_PREFIX = "mrec_"
STRUCTURES = ("auto", "laplacian", "inverse", "pinv", "factor")
METHODS = ("auto", "entries", "probing", "descent", "barrier")
DICTIONARIES = ("edges", "signed", "pattern", "diagonal")
SCHEDULES = ("longest", "stated")


def check_choice(name: str, value: object, valid: Collection[str]) -> None:
    if value not in valid:
        raise InputError(f"unknown {name} {value!r}: the valid values are {', '.join(valid)}")


def _check_range(name: str, value: Any, kind: type, valid: Callable[[Any], bool], expected: str) -> None:
    if value is not None and not (isinstance(value, kind) and valid(value)):
        raise InputError(f"{name} must be {expected}, not {value!r}")


@dataclass(frozen=True)
class Settings:
    """The keywords of `recover`, which are also the ``-pc_mrec_`` options."""

    method: str = "auto"
    eps: float | None = None
    max_products: int | None = None
    max_degree: float | None = None
    solves: int = 1
    seed: int = 0
    monitor: bool | Callable[[str], None] = False
    gamma: float | None = None
    lam: float | None = None
    mu: float | None = None
    schedule: str = "longest"
    sketch: bool | None = None
    max_factor_memory: float = 4000
    """In MB a rank."""
    product_cost: float | None = None
    """What a shell's product costs, in entries a row of a sparse one. It is timed if this is not given."""
    perturbation: float = 1e-3
    """Under ``-snes_mf``: the share of its size by which each unknown is moved, to find the pattern off any kink."""

    @property
    def factor_bytes(self) -> float:
        return 1e6 * self.max_factor_memory

    @property
    def optimises(self) -> bool:
        """Whether descent is asked for, by name or by an accuracy."""
        return self.method == "descent" or self.eps is not None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        real, whole = numbers.Real, numbers.Integral
        _check_range("eps", self.eps, real, lambda v: 0 < v < 1, "between 0 and 1, exclusive")
        _check_range("max_products", self.max_products, whole, lambda v: v >= 1, "a positive integer")
        _check_range("max_degree", self.max_degree, real, lambda v: 0 < v < math.inf, "a positive number")
        _check_range("solves", self.solves, whole, lambda v: v >= 1, "a positive integer")
        _check_range("seed", self.seed, whole, lambda v: 0 <= v < 2**63, "a non-negative integer")
        _check_range("max_factor_memory", self.max_factor_memory, real, lambda v: v >= 0, "a number of MB, or zero")
        _check_range("product_cost", self.product_cost, real, lambda v: 0 < v < math.inf, "a positive number")
        _check_range("perturbation", self.perturbation, real, lambda v: 0 <= v < 1, "at least 0 and less than 1")
        check_choice("schedule", self.schedule, SCHEDULES)
        _check_range("gamma", self.gamma, real, lambda v: 0 < v <= 1, "above 0 and at most 1")
        for name, value in (("lam", self.lam), ("mu", self.mu)):
            _check_range(name, value, real, lambda v: 0 < v < math.inf, "a positive number")
