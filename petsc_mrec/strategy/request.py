"""The user's keywords and the host's settings for one recovery, checked and turned into a `Task`."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..compat import PETSc, options_under
from ..dictionaries.named import as_dictionary
from ..engines import detect
from ..engines.base import Task
from ..engines.decoding import HostPattern, approximated, copied, followed
from ..errors import BadValues, InputError, NotSparse
from ..operators import BudgetSpent, Operator, Tally
from ..operators.entries import Oracle
from ..operators.hints import coordinate_rows, pattern_rows
from ..operators.survey import Survey
from ..parallel.random import Stream
from ..recovery import INVERSE_STRUCTURES, Recovery, parts
from ..settings import INNER_PREFIX, STRUCTURES, Settings, check_choice
from ..solvers.named import OURS


@dataclass(frozen=True)
class Host:
    """The inner PC's prefix and its options, named without that; and for a PC, its own keywords and its setting."""

    prefix: str = INNER_PREFIX
    options: dict[str, str] = field(default_factory=lambda: options_under(INNER_PREFIX))
    dm: PETSc.DM | None = None
    pattern: HostPattern | None = None
    is_pc: bool = False
    is_sparse_type: bool = False
    is_differenced: bool = False
    was_dropped: bool = False
    """Whether ``-snes_mf`` has tried to replace the PC."""
    is_in_loop: bool = False
    """Whether a SNES, a TS or TAO is calling."""
    smooth: bool | None = None
    load: str | None = None
    save: str | None = None
    view_matrix: str | None = None
    on_failure: str | None = None
    keep: bool | None = None

    KEYWORDS: ClassVar = ("smooth", "load", "save", "view_matrix", "on_failure", "keep")
    """The first four are about a graph."""

    @property
    def demand(self) -> str | None:
        return next((f"-pc_mrec_{name} was given" for name in self.KEYWORDS[:4] if vars(self)[name] is not None), None)

    @property
    def inner_demand(self) -> str | None:
        return next((f"-{self.prefix}{name} was given" for name in self.options), None)

    @property
    def names_stock_pc(self) -> bool:
        return self.options.get("pc_type") not in (None, *OURS)


@dataclass(frozen=True)
class Request:
    settings: Settings
    structure: str = "auto"
    dictionary: Any = None
    pattern: Any = None
    coordinates: Any = None
    start: Recovery | None = None
    entries: Oracle | None = None
    factors: str = "first"
    """When a factor may stand in for a graph: ``first``, if A looks as if it had none; ``last``, if that proves poor;
    or ``never``. Any keyword that asks for a graph means the last of those."""
    host: Host = field(default_factory=lambda: Host(options={}))

    KEYWORDS: ClassVar = frozenset(("structure", "dictionary", "pattern", "coordinates", "start", "entries"))
    """The user's keywords that are not `Settings`."""

    @classmethod
    def of(cls, **keywords: Any) -> "Request":
        """From the keywords of `recover`."""
        keywords.pop("comm", None)  # the operator has its own by now
        own = {name: keywords.pop(name) for name in (*cls.KEYWORDS, "host") if name in keywords}
        return cls(Settings(**keywords), **own)

    @property
    def demand(self) -> str | None:
        """Why the graph is wanted whatever it costs, if a keyword of `recover` says so."""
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
    def is_free(self) -> bool:
        """Whether an operator that can have no graph gets another preconditioner, and not an error."""
        host = self.host
        wants_graph = self.demand or (host.demand and not host.is_sparse_type) or host.options.get("pc_type") in OURS
        return host.is_pc and not wants_graph

    @property
    def seeks_entries(self) -> bool:
        """Those of a shell, whatever they cost."""
        return self.host.is_sparse_type or (self.host.is_differenced and not self.demand)

    @property
    def may_keep(self) -> bool:
        """False where the user counts on a preconditioner, or a recovery, of the present operator."""
        host = self.host
        is_named = host.is_sparse_type or self.structure != "auto" or self.dictionary is not None
        return host.keep is not False and not (is_named or host.load or host.save or host.view_matrix is not None)

    def begin(self, A: Operator, not_sparse: NotSparse | None = None) -> Task:
        """The `task`, with a fresh count of products. A shell gets its `copy`, if one is known or is sought.

        None is sought if an earlier search has shown why it is `not_sparse`.
        """
        if A.host is not None and (order := A.host.getSize()[0]) != A.layout.n:
            raise BadValues(
                f"the Mat has order {order}, but its ranks hold {A.layout.n} rows: "
                "the solver and its vectors may be on different communicators"
            )
        A.tally, A.copy = Tally(budget=self.settings.max_products or math.inf), None
        task, last = self.task(A), parts(self.start).copy if self.start else None
        has_own_way = self.settings.method == "barrier" or self.dictionary is not None or self.pattern is not None
        task.not_sparse, host = not_sparse, self.host
        has_own_way |= (host.is_differenced and self.seeks_entries) or self.structure in INVERSE_STRUCTURES
        if last and not (A.stored or has_own_way or task.entries):
            with suppress(BudgetSpent):
                followed(task, last)
        if self.seeks_entries and not (A.copy or A.sparse or not_sparse):
            try:
                if host.is_differenced:
                    approximated(task, last, host.pattern, compares=not self.may_keep)
                else:
                    copied(task, persists=True)
            except NotSparse as reason:
                if host.is_sparse_type:
                    raise
                task.not_sparse = reason.with_traceback(None)
        return task

    def task(self, A: Operator) -> Task:
        """Checked against the operator, and cut to this rank's rows. It takes no products, so its survey is blank."""
        layout, method, start, host = A.layout, self.settings.method, self.start, self.host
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
        # A factor has no inner PC, no smoother and no matrix to view.
        is_graph = self.demand or host.options or host.smooth is not None or host.view_matrix is not None
        factors = "never" if is_graph else self.factors
        # Descent and the barrier rest on Lanczos, so they need a symmetric part, which products do not give.
        optimises = self.settings.optimises or method == "barrier" or self.dictionary is not None
        has_oracle = not A.stored and (self.structure == "factor" or factors != "never")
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
            lenient=host.is_pc and (A.stored or not optimises),
            factors=factors,
            entries=(self.entries or A.oracle) if has_oracle else None,
            detect=detect.evidence,
        )
