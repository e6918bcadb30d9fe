"""The one interface of the solvers: whether each applies, what it costs, how it is built, and what it then is."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..compat import PETSc
from ..errors import BadValues
from ..graphs.components import Components
from ..operators import DenseOperator, SparseOperator
from ..operators.fields import System
from ..parallel.jit import kernel
from ..parallel.lanes import LANES
from ..parallel.layout import Layout
from .traits import Traits

PRIVATE_PREFIX = "mrec_private_"
_CACHE_LINE = 64


class Failed(BadValues):
    """A factorisation has met a pivot that is not positive. The planner then takes its next best offer."""


class Price(NamedTuple):
    setup: float
    use: float
    """Work, in units of one entry of a sparse product: to build the inverse, and to apply it once."""
    iterations: float
    """Of CG, to gain `DIGITS` digits."""
    is_optimistic: bool = False
    """Whether it is the least that the solver may cost, and `Solver.counted` can tell more."""
    once: float = 0.0
    """Work that only the first set-up adds. It is negative if the analysis or trial has done the set-up already."""


@dataclass(frozen=True)
class Problem:
    """What an inverse is built from."""

    model: Any
    """The recovered `Graph`, `Combination` or `Factor`. For a stock method it only has A's null space."""
    A: SparseOperator | None = None
    """If its entries are known."""
    system: System = field(default_factory=System)
    prefix: str = PRIVATE_PREFIX
    options: dict[str, str] = field(default_factory=dict)
    """The user's for the inner PC, named without the prefix."""
    built: "Inverse | None" = None
    """For the model, by a trial. The solver takes it over."""
    last: "Inverse | None" = None
    """The one that is being refreshed. It is destroyed by now, and may have left something that can be used again."""
    dense: DenseOperator | None = None
    """A again, if it is stored so. A small shell whose columns were all read is both."""
    memory: float = math.inf
    """The most bytes that a factor may take on a rank."""
    dm: PETSc.DM | None = None
    """The host's. It tells a PC such as fieldsplit of the fields."""

    @property
    def sparse(self) -> SparseOperator:
        assert self.A is not None
        return self.A


@kernel
def _interleave(columns: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        for k in range(LANES):
            rows[i, k] = columns[k, i] if k < len(columns) else 0.0


@kernel
def _separate(rows: np.ndarray, columns: np.ndarray) -> None:
    for i in range(len(rows)):
        for k in range(len(columns)):
            columns[k, i] = rows[i, k]


class Inverse(ABC):
    """A linear map that is close to an inverse, and as a rule symmetric. Every method is collective."""

    layout: Layout
    use: float = 0.0
    """The work of one application, where that is known."""
    is_direct = False
    in_lanes = False
    """Whether a block of `LANES` columns takes it one pass."""

    @abstractmethod
    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        """Into x, for contiguous vectors or blocks of `LANES` columns in C order. b is read-only."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """For ``-ksp_view``."""

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(b.array_r, x.array_w)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.apply(b, x)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        count, result = block.shape[1], np.empty(block.shape, order="F")
        if not self.in_lanes or count == 1:
            for column in range(count):
                self.solve(read_only(np.ascontiguousarray(block[:, column], float)), result[:, column])
            return result
        columns, (b, x) = np.require(block.T, float, ["C", "W"]), self._lanes
        for first in range(0, count, LANES):
            _interleave(columns[first : first + LANES], b)
            self.solve(read_only(b), x)
            _separate(x, result.T[first : first + LANES])
        return result

    @cached_property
    def _lanes(self) -> tuple[np.ndarray, np.ndarray]:
        return aligned(self.layout.m, LANES), aligned(self.layout.m, LANES)

    @property
    def core(self) -> "Inverse":
        """Itself, without what goes around it."""
        return self

    @property
    def unscaled(self) -> "Inverse":
        """Itself, without what `scaled` has put around it."""
        return self

    def once(self) -> "Inverse":
        """Itself or, if it iterates, its preconditioner, which then takes its place."""
        return self

    def has_failed(self) -> bool:
        """On this rank."""
        return False

    def destroy(self) -> None:  # noqa: B027
        pass

    def __enter__(self) -> "Inverse":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class Around(Inverse):
    """An inverse that is made of another, and takes it over."""

    def __init__(self, inner: Inverse) -> None:
        self.inner, self.layout, self.use, self.in_lanes = inner, inner.layout, inner.use, inner.in_lanes

    @property
    def core(self) -> Inverse:
        return self.inner.core

    def view(self, viewer: PETSc.Viewer) -> None:
        self.inner.view(viewer)

    def has_failed(self) -> bool:
        return self.inner.has_failed()

    def destroy(self) -> None:
        self.inner.destroy()


class _Scaled(Around):
    def __init__(self, inner: Inverse, x: np.ndarray | None, null: Components | None) -> None:
        super().__init__(inner)
        self._x, self._null, self.is_direct = x, null, inner.is_direct
        self._work = np.empty(inner.layout.m)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        work = self._work if b.ndim == 1 else np.empty(b.shape)
        if self._null is not None:
            b = self._null.project(b, work)
        if self._x is not None:
            b = np.multiply(b.T, self._x, out=work.T).T
        self.inner.solve(read_only(b), x)
        self._leave(x)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] == 1:
            return super().__call__(block)
        block = block if self._null is None else self._null.project(block)
        return self._leave(self.inner(block if self._x is None else block * self._x[:, None]))

    def _leave(self, x: np.ndarray) -> np.ndarray:
        if self._x is not None:
            np.multiply(x.T, self._x, out=x.T)
        return x if self._null is None else self._null.project(x, x)

    @property
    def unscaled(self) -> Inverse:
        return self.inner.unscaled

    def once(self) -> Inverse:
        return _Scaled(self.inner.once(), self._x, self._null)


def scaled(inner: Inverse, x: np.ndarray | None, null: Components | None) -> Inverse:
    """P X B X P, where B is the `inner` one, X = diag(x), and P removes the null space."""
    return inner if x is None and null is None else _Scaled(inner, x, null)


class Solver(ABC):
    """A way to make an `Inverse`. It holds no state but its settings. Every method is collective."""

    route = "graph"
    """What users are told that it is: see `AutoPC.route`."""
    is_direct = False
    """Whether its iterations are known, and not only forecast."""
    correction = 1.2
    """The factor on its result within a smoother. Without A's positive entries, a graph is too stiff by about this."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For the line that explains a route."""

    def applies(self, traits: Traits) -> bool:
        return True

    @abstractmethod
    def price(self, traits: Traits) -> Price:
        """From the traits alone, at no cost."""

    def counted(self, problem: Problem, traits: Traits, budget: float) -> "tuple[Solver, Price] | None":
        """Replace an optimistic price that would win, by an analysis or a trial. Returns the solver to go on with too.

        None drops the offer. The price may stay optimistic if it is above the `budget`: the next best offer's work.
        """
        raise NotImplementedError

    @abstractmethod
    def build(self, problem: Problem) -> Inverse:
        """It may raise `Failed`."""

    def refresh(self, inverse: Inverse, problem: Problem) -> Inverse:
        """As `build`, for new values. It takes over an `inverse` of its own making, and uses what it can of that."""
        inverse.destroy()
        return self.build(replace(problem, last=inverse))

    def release(self) -> None:  # noqa: B027
        """Destroy what `counted` has left for `build`."""


def say(viewer: PETSc.Viewer, line: str) -> None:
    viewer.printfASCII(line.replace("%", " percent") + "\n")


def aligned(*shape: int) -> np.ndarray:
    """Zeros that begin a cache line, so that no row of a block straddles two."""
    count, spare = int(np.prod(shape)), _CACHE_LINE // 8
    padded = np.zeros(count + spare)
    return padded[-padded.ctypes.data % _CACHE_LINE // 8 :][:count].reshape(shape)


def read_only(array: np.ndarray) -> np.ndarray:
    """A view with the type of a locked Vec's array, so that a kernel is compiled once."""
    view = array.view()
    view.flags.writeable = False
    return view
