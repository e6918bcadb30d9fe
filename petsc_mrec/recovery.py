"""`Recovery`, the object that `recover` returns; and loading one from a file."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .compat import MPI, PETSc
from .dictionaries import Combination
from .errors import MrecError
from .graphs import sparse
from .graphs.factor import Factor
from .graphs.graph import Graph
from .io import archive
from .io.disk import FilePath
from .operators import Operator, as_operator
from .operators.copy import Copy
from .operators.frame import Frame
from .parallel.communicators import private
from .parallel.random import Stream
from .pencil import pencil_spectrum

INVERSE_STRUCTURES = ("inverse", "pinv", "factor")
KEPT_NOTE = "this is of an earlier operator, whose preconditioner was kept"
_TARGETS = {"inverse": "A^-1", "pinv": "A^+", "factor": "A^-1"}
# Lanczos for `bounds` stops when both ends have residuals within this fraction, or after this many products.
_BOUNDS_RTOL = 0.01
_BOUNDS_STEPS = 300


class _Product:
    def __init__(self, factor: Factor, frame: Frame) -> None:
        self._factor, (self._left, self._right) = factor, frame.sides(factor.layout)

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._factor((x.array_r / self._left)[:, None])[:, 0] / self._right

    multTranspose = mult


class Recovery:
    """A sparse matrix Σ wᵢMᵢ close to a target: A itself, its inverse or its pseudoinverse. Or a factor G, with GᵀG
    close to the inverse.

    Made by `recover`, by `load` and by the preconditioners. On several ranks `matrix`, `edges`, `weights`, `bounds`
    and all that use them are collective the first time, and `to_scipy` and `save` every time.
    """

    _present: "Callable[[], Recovery | None] | None" = None
    """See `of_earlier_operator`."""

    def __init__(
        self,
        model: Graph | Combination | Factor,
        structure: str,
        method: str,
        *,
        products: int = 0,
        exact: bool = False,
        notes: Sequence[str] = (),
        operator: Operator | None = None,
        extremes: tuple[float, float] | None = None,
        decoded: sp.csr_matrix | None = None,
        frame: Frame | None = None,
        copy: Copy | None = None,
        is_poor: bool = False,
        is_guess: bool = False,
    ) -> None:
        """The model, the operator and what was decoded are of the reduced operator, which the frame relates to A."""
        self._frame, self._copy, self._is_poor, self._is_guess = frame or Frame(), copy, is_poor, is_guess
        self._model, self._operator, self._decoded = model, operator, decoded
        self._extremes = (1.0, 1.0) if exact else extremes
        self.structure = structure
        """``laplacian`` or ``dictionary`` (matrix ≈ A), ``inverse`` or ``factor`` (≈ A⁻¹), or ``pinv`` (≈ A⁺)."""
        self.method = method
        """The engine that gave the result."""
        self.products = products
        """Products with A spent on the recovery, counted by column."""
        self.exact = exact
        """Whether the matrix equals its target to rounding."""
        self.notes = tuple(notes)
        """Warnings, such as a poor fit or a budget that ran out."""
        self.size = model.layout.n
        self.edge_count = model.edge_count if isinstance(model, Graph) else None
        """The number of edges on all ranks; None if the matrix is not a graph."""
        self.rank = model.rank if isinstance(model, Factor) else None
        """Of a factor's low-rank part; None for any other structure."""

    def _catch_up(self) -> None:
        """Every collective member begins with this."""
        present, self._present = self._present, None
        if present is not None and (recovery := present()) is not None:
            vars(self).update(vars(recovery), products=self.products)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The recovered matrix, in the operator's layout: AIJ, or for a factor a shell that multiplies by GᵀG."""
        self._catch_up()
        layout = self._model.layout
        if isinstance(self._model, Factor):
            return PETSc.Mat().createPython(layout.sizes, _Product(self._model, self._frame), layout.comm).setUp()
        mat = sparse.to_mat(layout, self._rows().copy())
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, not self._frame.is_rescaled(layout))
        return mat

    def _rows(self) -> sp.csr_matrix:
        return self._frame.outside(self._model.layout, self._model.rows(), self.structure in INVERSE_STRUCTURES)

    @cached_property
    def decoded(self) -> PETSc.Mat | None:
        """A itself as an AIJ Mat, if it was matrix-free and probing found all its entries."""
        self._catch_up()
        layout = self._model.layout
        if self._copy is not None:
            return self._copy.mat()
        return None if self._decoded is None else sparse.to_mat(layout, self._frame.outside(layout, self._decoded))

    @cached_property
    def _entries(self) -> tuple[np.ndarray | None, np.ndarray]:
        self._catch_up()
        if isinstance(self._model, Factor):
            return None, np.empty(0)
        return self._model.edges() if isinstance(self._model, Graph) else (None, self._model.weights)

    @property
    def edges(self) -> np.ndarray | None:
        """For a graph, the vertices (i, j) that go with each of this rank's `weights`; (i, i) is a ground."""
        return self._entries[0]

    @property
    def weights(self) -> np.ndarray:
        """w ≥ 0: this rank's share, or all of them for a list of matrices. A factor has none."""
        return self._entries[1]

    def _measured(self) -> tuple[float, float]:
        """The extreme eigenvalues of the matrix relative to its target."""
        self._catch_up()
        if self._extremes is None:
            if self._operator is None:
                raise MrecError("this recovery has no operator to measure its bounds against: use load(path, like=A)")
            inverse = self.structure in INVERSE_STRUCTURES
            found = pencil_spectrum(
                self._operator.uncounted, self._model, inverse, Stream(0), _BOUNDS_STEPS, _BOUNDS_RTOL
            )
            self._extremes = (found.lo, found.hi) if inverse else (1 / found.hi, 1 / found.lo)
        return self._extremes

    @property
    def bounds(self) -> tuple[float, float]:
        """(lo, 1), with lo·target ⪯ `scale`·matrix ⪯ target on the range of A.

        An estimate by Lanczos, made on first use: the true lo can be lower. Its products are not in `products`.
        """
        lo, hi = self._measured()
        return lo / hi, 1.0

    @property
    def scale(self) -> float:
        """The factor that brings the matrix just under its target. A preconditioner's scale does not affect CG."""
        return 1 / self._measured()[1]

    @property
    def condition(self) -> float:
        """hi / lo: the estimated condition number of A preconditioned by the matrix."""
        return 1 / self.bounds[0]

    @property
    def gamma(self) -> float:
        """The paper's γ that was reached, lo / hi."""
        return self.bounds[0]

    def to_scipy(self) -> sp.csr_matrix:
        """A copy of the whole recovered matrix, on every rank. That of a factor is full."""
        self._catch_up()
        whole = sparse.gather(self._model.layout, self._rows()).copy()
        whole.eliminate_zeros()
        return whole

    def save(self, path: FilePath) -> None:
        """Write the recovery to exactly this path, atomically, for `load` to read on any number of ranks."""
        self._catch_up()
        attributes = {name: getattr(self, name) for name in archive.ATTRIBUTES} | {"extremes": self._extremes}
        archive.write(path, archive.Contents(self._model, attributes, self._decoded, self._frame))

    def __str__(self) -> str:
        return "\n  ".join(["Recovery", *description(self)])

    def __repr__(self) -> str:
        return f"<Recovery {self.structure} by {self.method}, n={self.size}>"


def of_earlier_operator(recovery: Recovery, present: Callable[[], Recovery | None]) -> Recovery:
    """For a PC that was kept: a copy that says so, and becomes the `present` operator's on its first collective use.

    Its attributes may be read on some ranks only, so those cannot set that off.
    """
    earlier = copy.copy(recovery)
    for name in ("matrix", "decoded", "_entries"):
        vars(earlier).pop(name, None)
    earlier.exact, earlier.notes, earlier._present = False, (*recovery.notes, KEPT_NOTE), present
    earlier._extremes = None
    return earlier


def catch_up(recovery: Recovery | None) -> None:
    """Make it the present operator's now, if it is of an earlier one. Collective."""
    if recovery is not None:
        recovery._catch_up()


class Parts(NamedTuple):
    """What the rest of the package may know of a `Recovery`, beyond what users do."""

    model: Graph | Combination | Factor
    operator: Operator | None
    decoded: sp.csr_matrix | None
    extremes: tuple[float, float] | None
    copy: Copy | None
    is_poor: bool
    """Whether the fit is too poor for the next one to start from."""
    is_guess: bool
    """Whether its edges came from the coordinates alone."""
    frame: Frame


def parts(recovery: Recovery) -> Parts:
    return Parts(
        recovery._model,
        recovery._operator,
        recovery._decoded,
        recovery._extremes,
        recovery._copy,
        recovery._is_poor,
        recovery._is_guess,
        recovery._frame,
    )


def description(recovery: Recovery) -> list[str]:
    """Lines for people. They take no products and no communication."""
    model, _, _, extremes, *_ = parts(recovery)
    lines = [f"structure: {recovery.structure} (the matrix approximates {_TARGETS.get(recovery.structure, 'A')})"]
    lines.append(f"method: {recovery.method}, {recovery.products} products")
    if recovery.edge_count is not None:
        lines.append(f"graph: {recovery.size} vertices, {recovery.edge_count} edges")
    if isinstance(model, Factor):
        lines.append(f"factor: {model.sparse_entries / recovery.size:.0f} sparse entries a row, and rank {model.rank}")
    if model.null is not None:
        lines.append(f"null space: dimension {model.null.count}")
    if recovery.exact:
        lines.append("fit: exact to rounding")
    elif extremes is not None:
        lo, hi = extremes
        lines.append(f"fit: condition number about {hi / lo:.3g} (gamma {lo / hi:.3g})")
    else:
        lines.append("fit: approximate, condition number not measured")
    return lines + [f"note: {note}" for note in recovery.notes]


def load(path: FilePath, like: Any = None, comm: Any = None) -> Recovery:
    """Read what `Recovery.save` wrote, on any number of ranks.

    `like` is the operator to precondition, in any form that `recover` takes. Its size is checked, its division of
    rows is taken, and `bounds` that had not been measured are measured against it. Without it the rows are divided
    evenly over `comm`, or else are whole on each rank. Collective on that communicator, whose first rank reads.

    >>> from petsc_mrec import gallery, load, recover
    >>> A = gallery.inverse(gallery.grid((5, 5)))
    >>> recover(A).save("green.mrec")
    >>> load("green.mrec", like=A).edge_count
    40
    """
    operator = None if like is None else as_operator(like, comm)
    comm = operator.layout.comm if operator else private(MPI.COMM_SELF if comm is None else comm)
    model, attributes, decoded, frame = archive.read(path, comm, operator.layout if operator else None)
    if operator is not None:
        operator = operator.in_frame(frame)
    return Recovery(model, **attributes, operator=operator, decoded=decoded, frame=frame)
