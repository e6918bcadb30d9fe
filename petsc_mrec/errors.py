"""The package's exceptions. Each is raised on every rank, with the same message."""


class MrecError(Exception):
    """A failure whose message names its cause."""


class InputError(MrecError, ValueError):
    """An operator, vector, file or option that cannot be used."""


class BadValues(InputError):
    """An operator that cannot be used for what it holds, which a shorter time step might cure."""


class ConvergenceError(MrecError, RuntimeError):
    """A solve that did not reach its tolerance."""


def indefinite(evidence: str) -> BadValues:
    """The error for an operator that is not positive semidefinite."""
    return BadValues(f"the operator is indefinite, not positive (semi)definite: {evidence}")
