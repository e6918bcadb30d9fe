"""The one interface of the engines: what they are given, what they cost, and what they return."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..dictionaries import AllEdges, Combination, Dictionary
from ..errors import NotSparse
from ..graphs.components import Components
from ..graphs.factor import Factor
from ..graphs.graph import Graph
from ..iterations.lanczos import Spectrum
from ..operators import DenseOperator, Operator, SparseOperator
from ..operators.blocks import separate_blocks
from ..operators.entries import Oracle
from ..operators.fields import System, system
from ..operators.frame import Frame
from ..operators.neighbourhoods import Neighbourhoods
from ..operators.samples import Samples
from ..operators.survey import Survey, survey
from ..parallel.layout import Layout
from ..parallel.random import Stream
from ..recovery import INVERSE_STRUCTURES, Recovery
from ..settings import Settings


@dataclass(frozen=True)
class Cost:
    """A count over all ranks, so that it depends on neither the machine nor the number of ranks."""

    products: float = 0.0
    """With A, by column."""
    work: float = 0.0
    """All else, in units of the time that one stored entry takes in a sparse product."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.products + other.products, self.work + other.work)

    def __mul__(self, factor: float) -> "Cost":
        return Cost(self.products * factor, self.work * factor)


FREE = Cost()


class Evidence(NamedTuple):
    """What a sample of A's entries shows."""

    structure: str
    row_length: float
    """The most entries above rounding in a sampled row."""
    reach: float
    """The most that are not exactly zero. A product that hides a solve reaches far, however fast its entries decay."""
    large: float
    """The most above a hundredth of the diagonal."""
    inexact: bool = False
    """Whether it looks like a Laplacian and yet has positive entries, so that at best it is close to a graph."""
    blocks: bool = False
    """Whether a sparse operator is a union of dense blocks, with positive entries."""
    mixed: bool = False
    """Whether a dense one has large entries of both signs."""
    neighbourhoods: Neighbourhoods | None = None
    graphless: bool = False
    """Whether a dense one is evidently neither near a Laplacian nor an inverse M-matrix, whatever its signs."""
    smooth: bool = False
    """Whether a shell's columns are flatter around the diagonal than potentials are, as those of a covariance."""
    flips: np.ndarray | None = None
    """For a shell: signs S for which the sampled columns of S A S are those of an inverse, if A's own are not."""
    stray: bool = False
    """Whether a shell's columns reach far from their own points, as they do if the coordinates are wrong."""
    finest: float = 0.0
    """For a shell whose columns are positive and peaked: about the Rayleigh quotient of a difference of neighbours."""


@dataclass
class Fit:
    model: Graph | Combination | Factor
    structure: str
    method: str
    exact: bool = False
    """Whether the model equals its target to rounding."""
    trusted: bool = False
    """Whether the engine vouches for it, so that it needs no judging."""
    spectrum: Spectrum | None = None
    """Of A preconditioned by the model, if it was measured."""
    diagonal: np.ndarray | None = None
    """The engine's estimate of A's diagonal, for a trial to use where that cannot be read."""
    jacobi: bool = False
    """Whether the model is that diagonal, because no graph did better."""
    may_be_exact: bool = False
    """Whether the engine saw that another might find an exact graph."""
    is_guess: bool = False
    """Whether it was not measured from A's entries, so that a later engine may well do better."""

    @property
    def graph(self) -> Graph:
        assert isinstance(self.model, Graph)
        return self.model

    @property
    def inverse(self) -> bool:
        return self.structure in INVERSE_STRUCTURES

    @property
    def condition(self) -> float:
        """As far as it was measured."""
        return 1.0 if self.spectrum is None else self.spectrum.condition


@dataclass
class Task:
    A: Operator
    survey: Survey
    settings: Settings
    stream: Stream
    asked: str = "auto"
    """The structure that the user named."""
    dictionary: Dictionary | AllEdges | None = None
    pattern: sp.csr_matrix | None = None
    """This rank's rows of a symmetric pattern that should hold the graph's edges."""
    coordinates: np.ndarray | None = None
    """A point for each local row."""
    start: Recovery | None = None
    """Of a similar operator, in the same layout."""
    lenient: bool = False
    """Whether A may be slightly unsymmetric."""
    factors: str = "never"
    """See `Request`."""
    entries: Oracle | None = None
    """For an operator that is not stored, if a factor is to be made from them."""
    notes: list[str] = field(default_factory=list)
    """What the user should know about the result."""

    detect: Callable[["Task"], Evidence] = lambda task: Evidence(
        task.asked, task.layout.n, task.layout.n, task.layout.n
    )
    meter: Callable[[Cost, Cost], None] | None = None
    """Both are the planner's: see `evidence` and `spend`."""
    best: Fit | None = None
    """So far, for the engines that improve on a fit."""
    settled: str | None = None
    """The structure to fit, whatever A looks like: ``laplacian`` once a search for its inverse has found none."""
    is_general: bool = False
    """Whether A is taken as given, with no survey and no reduction. It need be neither symmetric nor definite."""
    may_guess: bool = True
    """Whether a graph from the coordinates alone will do: not where a poor one could make a solve fail."""
    not_sparse: NotSparse | None = None
    """Why a shell's entries cannot be found, once that has been tried."""

    def __post_init__(self) -> None:
        self.given = self.A
        """A before any reduction."""
        self.estimate: Any = None
        """What white probes have shown of a shell's rows, which one engine leaves for the next."""

    @cached_property
    def decoded(self) -> SparseOperator | None:
        """All the entries of an operator that was probed. `A` is then a stored copy, and not the user's."""
        if self.A.is_decoded and self.A.dense is not None:
            return SparseOperator(self.layout, self.A.dense.rows())
        return self.A.sparse if self.A.is_decoded else None

    @property
    def layout(self) -> Layout:
        return self.A.layout

    @property
    def stored(self) -> bool:
        """Whether engines may read A's entries. The method ``probing`` forbids that."""
        return self.A.stored and (self.settings.method != "probing" or self.A.is_decoded)

    @property
    def sparse(self) -> SparseOperator | None:
        return self.A.sparse if self.stored else None

    @property
    def dense(self) -> DenseOperator | None:
        return self.A.dense if self.stored else None

    @property
    def is_symmetric(self) -> bool:
        """False for a slightly unsymmetric shell. Only entries give the symmetric part."""
        return self.A.stored or not self.A.frame.asymmetry

    @cached_property
    def evidence(self) -> Evidence:
        """Found on first use, which takes a shell a few products."""
        return self.detect(self)

    @cached_property
    def samples(self) -> Samples:
        return Samples(self.A, self.settings.seed)

    def forget_samples(self) -> None:
        vars(self).pop("samples", None)
        self.estimate = None

    @property
    def has_points(self) -> bool:
        """Whether the coordinates may be those of a mesh."""
        return self.coordinates is not None and self.coordinates.shape[1] <= 3

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of each coordinate, on all ranks."""
        layout, points = self.layout, self.coordinates
        assert points is not None
        return layout.min(points.min(axis=0, initial=np.inf)), layout.max(points.max(axis=0, initial=-np.inf))

    @cached_property
    def blocks(self) -> Components | None:
        """The diagonal blocks of a pseudoinverse, on each of which it vanishes on the constants. It takes products."""
        return (
            Components(self.layout, separate_blocks(self.A, self.survey, self.stream)) if self.survey.singular else None
        )

    @cached_property
    def system(self) -> System:
        return System() if self.sparse is None else system(self.sparse, self.coordinates)

    @property
    def detected(self) -> bool:
        return "evidence" in vars(self)

    @property
    def structure(self) -> str:
        """The one to fit."""
        return self.settled or (self.evidence.structure if self.asked == "auto" else self.asked)

    def run_survey(self, hastily: bool = False) -> None:
        """Survey A, and take what it reduces to."""
        self.survey = survey(self.A, self.stream, self.lenient, hastily)
        self.A = self.survey.operator

    def about(self, other: Operator) -> "Task":
        """The same task for a reduction of A, or for a stored copy, whose products are outside the budget.

        It has yet to `run_survey` it.
        """
        is_copy = other.tally is not self.A.tally
        if is_copy and other.copy is None:  # or else it is of the operator as it was given
            other.frame = self.A.frame
        other.is_decoded = self.A.is_decoded or (is_copy and not self.stored)
        # A shell's asymmetry has been checked, and its copy's may be noise.
        lenient = self.lenient or other.copy is not None
        task = replace(self, A=other, survey=Survey.blank(other), best=None, settled=None, meter=None, lenient=lenient)
        task.given, task.is_general = self.given, False
        return task

    def as_general(self, asymmetry: float = 0.0) -> "Task":
        """The same task for the operator as it was given, or for its entries if those have been found."""
        A = self.given.copy.operator(self.given) if self.given.copy and not self.given.stored else self.given
        task = self.about(copy(A).after(A, Frame(asymmetry=asymmetry)))
        task.is_general = True
        return task

    def spend(self, cost: Cost, ahead: Cost = FREE) -> None:
        """An engine whose work depends on what it finds reports each step, and what it sees `ahead` of that.

        The planner may stop it here, by raising.
        """
        if self.meter is not None:
            self.meter(cost, ahead)

    @contextmanager
    def reserving(self, products: float) -> Iterator[None]:
        """Keep some of the budget back, up to half of what remains, for the length of a block."""
        reserve = int(min(products, self.A.remaining / 2))
        self.A.tally.budget -= reserve
        try:
            yield
        finally:
            self.A.tally.budget += reserve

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
        if most := self.settings.max_products:
            self.note(f"the budget of max_products = {most} ran out; this is the best fit so far")


Findings = Iterator[list[Fit] | Operator | str]


class Engine(ABC):
    """An engine holds no state but its settings. Every method is collective."""

    def starts_from_inverse(self, task: Task) -> bool:
        """Whether it goes on from an earlier fit, and that is one of A's inverse."""
        return False

    @abstractmethod
    def applies(self, task: Task) -> bool:
        """Whether it can serve this operator and this request."""

    @abstractmethod
    def cost(self, task: Task) -> Cost:
        """Of the first thing that `fit` yields, if all goes well."""

    @abstractmethod
    def fit(self, task: Task) -> Findings:
        """Yield candidates to be judged together, and then better ones for as long as the planner asks for them.

        Or yield a stored copy or a reduction of A, for other engines to go on with; or the name of another kind of
        operator, if that is what A has turned out to be; or nothing, if A does not suit.
        """
