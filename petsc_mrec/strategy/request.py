"""All that the user has said about one recovery."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..dictionaries.named import as_dictionary
from ..engines import detect
from ..engines.base import Task
from ..engines.decoding import followed
from ..errors import InputError
from ..operators import BudgetSpent, Operator, Tally
from ..operators.entries import Oracle
from ..operators.hints import coordinate_rows, pattern_rows
from ..operators.survey import Survey
from ..parallel.random import Stream
from ..recovery import INVERSE_STRUCTURES, Recovery, parts
from ..settings import STRUCTURES, Settings, check_choice


@dataclass(frozen=True)
class Request:
    settings: Settings
    structure: str = "auto"
    dictionary: Any = None
    pattern: Any = None
    coordinates: Any = None
    start: Recovery | None = None
    entries: Oracle | None = None
    lenient: bool = False
    """Whether the operator may be slightly unsymmetric. The user's Krylov method may allow that, but ours does not."""
    factors: str = "first"
    """When a factor may stand in for a graph: ``first``, if A looks as if it had none; ``last``, if that proves poor;
    or ``never``. Any keyword that asks for a graph means the last of those."""

    KEYWORDS: ClassVar = frozenset(("structure", "dictionary", "pattern", "coordinates", "start", "entries"))
    """The user's keywords that are not `Settings`."""

    @classmethod
    def of(cls, **keywords: Any) -> "Request":
        """From the keywords of `recover`."""
        keywords.pop("comm", None)  # the operator has its own by now
        own = {name: keywords.pop(name) for name in cls.KEYWORDS if name in keywords}
        return cls(Settings(**keywords), **own)

    @property
    def demand(self) -> str | None:
        """Why the graph is wanted whatever it costs, if it is."""
        named = {
            "the structure": self.structure != "auto",
            "the method": self.settings.method != "auto",
            "eps": self.settings.eps is not None,
            "max_degree": self.settings.max_degree is not None,
            "a dictionary": self.dictionary is not None,
            "a pattern": self.pattern is not None,
        }
        return next((f"{name} was given" for name, given in named.items() if given), None)

    @property
    def _optimises(self) -> bool:
        """Descent and the barrier rest on Lanczos, so they need a symmetric part, which products do not give."""
        return self.settings.optimises or self.settings.method == "barrier" or self.dictionary is not None

    def oracle(self, A: Operator) -> Oracle | None:
        """For the entries of an operator that is not stored, unless the user has asked for a graph."""
        is_wanted = self.structure == "factor" or not (self.demand or self.factors == "never")
        return (self.entries or A.oracle) if is_wanted and not A.stored else None

    def begin(self, A: Operator) -> Task:
        """The `task`, with a fresh count of products. A shell whose entries the last set-up found gets its `copy`."""
        A.tally, A.copy = Tally(budget=self.settings.max_products or math.inf), None
        task, last = self.task(A), self.start and parts(self.start).copy
        has_own_way = self.settings.method == "barrier" or self.dictionary is not None or self.pattern is not None
        if last and not (A.stored or has_own_way or task.entries or self.structure in INVERSE_STRUCTURES):
            with suppress(BudgetSpent):
                followed(task, last)
        return task

    def task(self, A: Operator) -> Task:
        """Checked against the operator, and cut to this rank's rows. It takes no products, so its survey is blank."""
        layout, method, start = A.layout, self.settings.method, self.start
        check_choice("structure", self.structure, STRUCTURES)
        if method == "entries" and not A.stored:
            raise InputError("method 'entries' needs a matrix whose entries can be read; use 'probing' for a shell")
        if method in ("entries", "probing") and self.dictionary is not None:
            raise InputError(f"method '{method}' cannot fit a dictionary; use 'descent' or 'barrier'")
        if self.structure == "factor" and (other := replace(self, structure="auto").demand):
            raise InputError(f"the structure 'factor' is not a graph, but {other}")
        if self.entries is not None and not callable(self.entries):
            raise InputError("entries must be a function from two arrays of indices to the submatrix on them")
        pattern = None if self.pattern is None else pattern_rows(layout, self.pattern)
        return Task(
            A,
            Survey.blank(A),
            self.settings,
            Stream(self.settings.seed),
            self.structure,
            None if self.dictionary is None else as_dictionary(self.dictionary, A, pattern),
            pattern,
            None if self.coordinates is None else coordinate_rows(layout, self.coordinates),
            start if start and np.array_equal(parts(start).model.layout.ranges, layout.ranges) else None,
            lenient=self.lenient and (A.stored or not self._optimises),
            factors="never" if self.demand else self.factors,
            entries=self.oracle(A),
            detect=detect.signs,
        )
