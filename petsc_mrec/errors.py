"""The package's exceptions. Each is raised on every rank, with the same message."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_naming: ContextVar[tuple[int, Sequence[str] | None]] = ContextVar("naming", default=(0, None))


class MrecError(Exception):
    """A failure whose message names its cause."""


class InputError(MrecError, ValueError):
    """An operator, vector, file or option that cannot be used."""


class BadValues(InputError):
    """An operator that cannot be used for what it holds, which a shorter time step might cure."""


class NotDefinite(BadValues):
    """An operator that can have no graph: it is not symmetric and semidefinite, or is zero, or is not linear."""


class Indefinite(NotDefinite):
    """One that has shown energies of both signs."""


class NotSparse(BadValues):
    """An operator whose entries cannot be had from its products."""

    def __init__(self, evidence: str, is_lasting: bool = False) -> None:
        """It `is_lasting` if the cause is in the operator's structure, and not in its present values."""
        super().__init__(f"the operator's entries cannot be found from a few products: {evidence}")
        self.is_lasting = is_lasting


class ConvergenceError(MrecError, RuntimeError):
    """A solve that did not reach its tolerance."""


def indefinite(evidence: str) -> NotDefinite:
    """The error for an operator that is not positive semidefinite."""
    return Indefinite(f"the operator is indefinite, not positive (semi)definite: {evidence}")


@contextmanager
def rows_named(first: int, labels: Sequence[str] | None) -> Iterator[None]:
    """Within this block, messages call rows what a file calls them."""
    token = _naming.set((first, labels))
    try:
        yield
    finally:
        _naming.reset(token)


def row_name(row: int | None) -> str:
    """For a message. Rows count from 0 unless `rows_named` says otherwise."""
    first, labels = _naming.get()
    return "?" if row is None else repr(labels[row]) if labels else str(row + first)
