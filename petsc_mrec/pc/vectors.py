"""Work vectors of the host's own type for its products."""

from ..compat import PETSc, dm_of
from ..operators.base import has_plain_vectors
from ..operators.wrap import is_shell
from .callers import on_every_rank


class Template:
    """A vector like those that the host's KSP would hand to a shell: its solution's, or before a solve its DM's.

    A shell that has plain vectors of its own may still count on their ghosts, local numbering or DM.
    """

    def __init__(self) -> None:
        self.vector: PETSc.Vec | None = None

    def is_wanted(self, pc: PETSc.PC) -> bool:
        A, P = pc.getOperators()
        if self.vector is not None:
            return False
        return A == P and is_shell(P) and on_every_rank(pc, has_plain_vectors(P))

    def find(self, pc: PETSc.PC, solution: PETSc.Vec | None) -> PETSc.Vec | None:
        """None where the Mat's own will do."""
        if not self.is_wanted(pc):
            return self.vector
        if solution is not None:
            self.vector = solution.duplicate()
        elif dm := dm_of(pc):
            self.vector = dm.createGlobalVec()
            if not on_every_rank(pc, self.vector.getLocalSize() == pc.getOperators()[1].getLocalSize()[0]):
                self.release()
        return self.vector

    def release(self) -> None:
        if self.vector is not None:
            self.vector.destroy()
        self.vector = None
