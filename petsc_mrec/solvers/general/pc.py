"""A PC of PETSc's on the operator itself, which takes new values without a new ordering or analysis."""

from abc import abstractmethod

import scipy.sparse as sp

from ... import compat
from ...compat import PETSc
from ...errors import InputError
from ...graphs import sparse
from ...operators import SparseOperator
from ..base import Failed, Inverse, Price, Problem, Solver
from ..inner_pc import InnerPC, is_plain
from ..traits import Traits
from .trial import row_sizes


def _can_share(A: SparseOperator, pivots: bool) -> bool:
    """PETSc's own factors refuse a parallel type of Mat, even on one rank."""
    if not A.mat or (A.layout.comm.size == 1 and A.mat.getType() != "seqaij"):
        return False
    return (pivots or not A.census.odd) and is_plain(A.layout, row_sizes(A))


class GeneralPC(InnerPC):
    """It shares the host's Mat if that will do, and otherwise has one with A's block size and near-null space."""

    def __init__(self, problem: Problem, pivots: bool, may_share: bool = True) -> None:
        """A factorisation that never `pivots` needs a place for every diagonal entry. Those would mislead any other."""
        A, self._pads = problem.A or problem.dense, not pivots
        assert A is not None
        if A.sparse is None:
            super().__init__(A.layout, A.host)
        elif may_share and _can_share(A.sparse, pivots):
            super().__init__(A.layout, A.sparse.mat)
        else:
            super().__init__(A.layout, self._rows(A.sparse), A.block_size, symmetric=False)
            if A.host and (modes := A.host.getNearNullSpace()):
                self.mat.setNearNullSpace(modes)
        self._is_shared = self.mat == A.host
        if problem.dm:
            self.pc.setDM(problem.dm)
        self._pattern = compat.nonzero_state(self.mat)

    def _rows(self, A: SparseOperator) -> sp.csr_matrix:
        return sparse.with_whole_diagonal(A.layout, A.rows()) if self._pads and A.census.odd else A.rows()

    def has_taken(self, problem: Problem) -> bool:
        """Whether its Mat now holds the operator's values, on the pattern that it was set up for."""
        A = problem.A or problem.dense
        assert A is not None
        if self._is_shared:
            return self.mat == A.host and compat.nonzero_state(self.mat) == self._pattern
        return sparse.refill(self.layout, self.mat, self._rows(problem.sparse) * self.factor)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.pc.applyTranspose(b, x)
        x.scale(self.factor)


class General(Solver):
    """A solver that is one such PC. Options that the user gives for the inner PC take the place of its own."""

    @property
    def pivots(self) -> bool:
        return False

    @abstractmethod
    def options(self, problem: Problem) -> dict[str, str]:
        """For PETSc, without a prefix."""

    def build(self, problem: Problem) -> Inverse:
        return self._set_up(GeneralPC(problem, self.pivots), problem)

    def refresh(self, inverse: Inverse, problem: Problem) -> Inverse:
        assert isinstance(inverse, GeneralPC)
        if inverse.has_taken(problem):
            return self._set_up(inverse, problem)
        inverse.destroy()
        return self.build(problem)

    def _set_up(self, pc: GeneralPC, problem: Problem) -> GeneralPC:
        """Some packages raise an error, and others leave a failed reason."""
        try:
            with compat.quiet_errors(), pc.layout.agreement(self.name):
                try:
                    pc.renew() if pc.is_set_up else pc.set_up(self.options(problem) | problem.options, problem.prefix)
                finally:
                    compat.clear_hypre_errors()
                has_failed = pc.has_failed()
        except InputError:
            has_failed = True
        if pc.layout.count(has_failed):
            pc.destroy()
            raise Failed(f"{self.name} failed")
        return pc


class Named(General):
    """The PC that the user's ``-mrec_pc_type`` names. Its errors and its failures are the user's to see."""

    name = "the inner PC that was named"

    def price(self, traits: Traits) -> Price:
        raise NotImplementedError("it is asked for, and never weighed")

    def options(self, problem: Problem) -> dict[str, str]:
        return {}

    def build(self, problem: Problem) -> Inverse:
        return self._set_up(GeneralPC(problem, pivots=False, may_share=False), problem)

    def _set_up(self, pc: GeneralPC, problem: Problem) -> GeneralPC:
        pc.renew() if pc.is_set_up else pc.set_up(problem.options, problem.prefix)
        return pc
