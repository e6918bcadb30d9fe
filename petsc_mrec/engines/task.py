"""What every engine is given, and what it returns."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ..dictionaries import Combination
from ..linalg.graph import Graph
from ..linalg.lanczos import Spectrum
from ..linalg.layout import Layout
from ..linalg.random import Stream
from ..operators import Operator
from ..operators.survey import Survey, survey
from ..settings import Settings


@dataclass
class Task:
    A: Operator
    survey: Survey
    settings: Settings
    stream: Stream
    pattern: sp.csr_matrix | None = None
    """This rank's rows of a symmetric pattern that should hold the graph's edges."""
    coordinates: np.ndarray | None = None
    """A point for each local row."""
    notes: list[str] = field(default_factory=list)
    """What the user should know about the result."""

    @property
    def layout(self) -> Layout:
        return self.A.layout

    def about(self, A: Operator) -> "Task":
        """The same task for a stored copy of the operator, whose products are free."""
        return replace(self, A=A, survey=survey(A, self.stream))

    def report(self, line: str) -> None:
        """One line of progress, on the first rank."""
        monitor = self.settings.monitor
        if monitor and self.layout.comm.rank == 0:
            text = f"mrec: {line} [{self.A.products} products]"
            monitor(text) if callable(monitor) else print(text, flush=True)

    def note(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

    def note_budget(self) -> None:
        self.note(f"the budget of max_products = {self.settings.max_products} ran out; this is the best fit so far")


@dataclass
class Fit:
    model: Graph | Combination
    method: str
    exact: bool = False
    """Whether the model equals its target to rounding."""
    spectrum: Spectrum | None = None
    """Of A preconditioned by the model, if it was measured."""
    decoded: sp.csr_matrix | None = None
    """This rank's rows of a matrix-free A, if they were all found."""

    @property
    def graph(self) -> Graph:
        assert isinstance(self.model, Graph)
        return self.model
